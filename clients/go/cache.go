package muster

import (
	"sync"
	"time"
)

// dateMargin covers the Date header's error: it has whole seconds, and servers reuse it for one.
const dateMargin = 2 * time.Second

// cacheTiming is the cache's clock and time limits. Only tests use other than the default.
type cacheTiming struct {
	now func() time.Time

	// maxSilence is how long the stream is trusted after an event. muster ticks every 15 s.
	maxSilence time.Duration

	// maxAge limits an answer with a distant validUntil or none. It also limits the harm of a
	// stream that runs late, which cannot be told from one that is on time.
	maxAge time.Duration
}

var defaultTiming = cacheTiming{now: time.Now, maxSilence: 20 * time.Second, maxAge: time.Minute}

// cache keeps allows for as long as the watch stream shows that nothing has changed.
//
// Any change drops every entry. An answer does not name the groups that its hold's bars refer
// to, so a change to any repo or account could bear on it. This also means that no DIDs are
// compared here, and so their spelling cannot matter.
type cache struct {
	capacity int
	timing   cacheTiming

	mutex   sync.Mutex
	entries map[Question]cacheEntry

	// generation counts the times that the entries have been dropped.
	generation uint64

	// streamSeq is how far the stream has come. It will not tell of anything before that.
	streamSeq uint64

	// trustedUntil is when the stream will have been silent for too long. It is zero while
	// the stream is closed or in doubt.
	trustedUntil time.Time
}

type cacheEntry struct {
	answer  Answer
	expires time.Time
}

// A ticket records the state of the cache just before a request was sent.
type ticket struct {
	generation uint64
	issued     time.Time
}

func newCache(capacity int, timing cacheTiming) *cache {
	return &cache{capacity: capacity, timing: timing}
}

// lookUp gives a cached allow. It finds none for a question with MinRev, as none is stored.
func (c *cache) lookUp(question Question) (Answer, bool) {
	c.mutex.Lock()
	defer c.mutex.Unlock()

	entry, isFound := c.entries[question]
	if !isFound || !c.isTrusted() || c.hasPassed(entry.expires) {
		return Answer{}, false
	}
	return entry.answer, true
}

func (c *cache) newTicket() ticket {
	c.mutex.Lock()
	defer c.mutex.Unlock()

	return ticket{generation: c.generation, issued: c.timing.now()}
}

// store keeps an answer, provided that the stream will tell of whatever could change it.
func (c *cache) store(ticket ticket, question Question, answer Answer, serverTime time.Time) {
	if !answer.Allowed || answer.Degraded || question.MinRev != "" {
		return
	}

	c.mutex.Lock()
	defer c.mutex.Unlock()

	// In either case, the event that ends this answer may already have gone by.
	wasOvertaken := ticket.generation != c.generation
	isBehindStream := answer.Seq < c.streamSeq
	if wasOvertaken || isBehindStream || !c.isTrusted() {
		return
	}

	expires := ticket.issued.Add(c.lifetime(answer, ticket.issued, serverTime))
	if c.hasPassed(expires) {
		return
	}

	c.makeRoomFor(question)
	c.entries[question] = cacheEntry{answer: answer, expires: expires}
}

// lifetime says how long an answer may be used, counted from when it was asked for.
func (c *cache) lifetime(answer Answer, asked, serverTime time.Time) time.Duration {
	if answer.ValidUntil.IsZero() {
		return c.timing.maxAge
	}

	// ValidUntil is by muster's clock. With no Date header, we cannot tell how far ours is off.
	if serverTime.IsZero() {
		return 0
	}

	// The Date header may be a proxy's, so whichever clock is further ahead counts.
	now := serverTime.Add(dateMargin)
	if asked.After(now) {
		now = asked
	}

	remaining := answer.ValidUntil.Sub(now)
	switch {
	case remaining < 0:
		return 0
	case remaining > c.timing.maxAge:
		return c.timing.maxAge
	}
	return remaining
}

func (c *cache) makeRoomFor(question Question) {
	if c.entries == nil {
		c.entries = make(map[Question]cacheEntry)
	}
	delete(c.entries, question)

	// Go starts each walk of a map at a random place, so this evicts at random.
	for other := range c.entries {
		if len(c.entries) < c.capacity {
			break
		}
		delete(c.entries, other)
	}
}

// noteAnswer drops everything if the server has denied what the cache allows, since the event
// that says why has evidently not arrived yet.
func (c *cache) noteAnswer(question Question, answer Answer) {
	if answer.Allowed {
		return
	}

	c.mutex.Lock()
	defer c.mutex.Unlock()

	question.MinRev = ""
	if _, isFound := c.entries[question]; isFound {
		c.dropEntries()
	}
}

// noteTick takes muster's word that the stream is sound. Only a tick starts the trust in it.
func (c *cache) noteTick(seq uint64) {
	c.mutex.Lock()
	defer c.mutex.Unlock()

	// Nothing that was stored or asked for before the trust began may be used after it.
	if !c.isTrusted() {
		c.dropEntries()
	}

	c.streamSeq = seq
	c.trustedUntil = c.timing.now().Add(c.timing.maxSilence)
}

// noteChange drops everything. The stream stays trusted if it was.
func (c *cache) noteChange(seq uint64) {
	c.mutex.Lock()
	defer c.mutex.Unlock()

	c.dropEntries()
	c.streamSeq = seq
	if c.isTrusted() {
		c.trustedUntil = c.timing.now().Add(c.timing.maxSilence)
	}
}

// distrust drops everything, and keeps the cache out of use until the next tick.
func (c *cache) distrust() {
	c.mutex.Lock()
	defer c.mutex.Unlock()

	c.dropEntries()
	c.trustedUntil = time.Time{}
}

func (c *cache) dropEntries() {
	c.entries = nil
	c.generation++
}

func (c *cache) isTrusted() bool {
	return !c.hasPassed(c.trustedUntil)
}

// hasPassed asks both of Go's clocks. The monotonic one may stand still while the machine is
// suspended, and the wall clock, which Round(0) selects, may be set back.
func (c *cache) hasPassed(deadline time.Time) bool {
	now := c.timing.now()
	return !now.Before(deadline) || !now.Round(0).Before(deadline)
}
