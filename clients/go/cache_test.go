package muster

import (
	"fmt"
	"testing"
	"time"
)

var allowAt10 = Answer{Allowed: true, Reason: "member", Seq: 10}

// newTrustedCache gives a cache whose stream has just ticked at seq 10.
func newTrustedCache() (*cache, *testClock) {
	clock := newTestClock()
	cache := newCache(3, clock.timing())
	cache.noteTick(10)
	return cache, clock
}

func isCached(cache *cache, question Question) bool {
	_, isFound := cache.lookUp(question)
	return isFound
}

// offer gives the cache an answer that nothing overtook, and says whether it was kept.
func offer(cache *cache, question Question, answer Answer) bool {
	cache.store(cache.newTicket(), question, answer, cache.timing.now())
	return isCached(cache, question)
}

func TestEveryEventButATickEndsCachedAndPendingAnswers(t *testing.T) {
	for _, kind := range []string{"tick", "rules", "repo", "expiry", "identity", "account", "gap", "settings", "novel", ""} {
		cache, clock := newTrustedCache()
		offer(cache, someQuestion, allowAt10)
		pending := cache.newTicket()

		// An expiry keeps the seq of the entry before it, so the seq alone would not show it.
		must(t, applyEvent(cache, event{Kind: kind, Cursor: "10-5", Cause: "source"}))
		if isCached(cache, someQuestion) != (kind == "tick") {
			t.Errorf("%q did the wrong thing to a cached answer", kind)
		}

		cache.store(pending, someQuestion, allowAt10, clock.now())
		if isCached(cache, someQuestion) != (kind == "tick") {
			t.Errorf("%q did the wrong thing to a pending answer", kind)
		}

		if !offer(cache, someQuestion, allowAt10) {
			t.Errorf("a new answer was not kept after %q", kind)
		}
	}
}

func TestAnAnswerAskedForBeforeAReconnectIsNotKept(t *testing.T) {
	cache, clock := newTrustedCache()

	beforeCut := cache.newTicket()
	cache.distrust()
	duringCut := cache.newTicket()
	cache.noteTick(10)

	cache.store(beforeCut, someQuestion, allowAt10, clock.now())
	cache.store(duringCut, someQuestion, allowAt10, clock.now())
	if isCached(cache, someQuestion) {
		t.Fatal("the answer was kept")
	}
}

func TestAnAnswerFromBehindTheStreamIsNotKept(t *testing.T) {
	for _, kind := range []string{"tick", "rules"} {
		cache, _ := newTrustedCache()
		must(t, applyEvent(cache, event{Kind: kind, Cursor: "11-5"}))

		if offer(cache, someQuestion, allowAt10) {
			t.Errorf("the answer was kept after %q", kind)
		}
	}
}

func TestACutOffNodeIsNotTrustedUntilItTicks(t *testing.T) {
	for _, cause := range []string{"cut-off", "novel"} {
		cache, _ := newTrustedCache()

		must(t, applyEvent(cache, event{Kind: "gap", Cursor: "10", Cause: cause}))
		must(t, applyEvent(cache, event{Kind: "rules", Cursor: "10"}))
		if offer(cache, someQuestion, allowAt10) {
			t.Errorf("an answer was kept after the gap %q", cause)
		}

		cache.noteTick(10)
		if !offer(cache, someQuestion, allowAt10) {
			t.Error("an answer was not kept after a tick")
		}
	}
}

func TestALateTickRevivesNothing(t *testing.T) {
	cache, clock := newTrustedCache()
	offer(cache, someQuestion, allowAt10)

	clock.advance(20 * time.Second)
	cache.noteTick(10)
	if isCached(cache, someQuestion) {
		t.Fatal("the answer outlived the silence")
	}
}

func TestOnlySoundAllowsAreKept(t *testing.T) {
	cache, _ := newTrustedCache()
	withRevision := someQuestion
	withRevision.MinRev = "3kspam2222222"

	if offer(cache, someQuestion, Answer{Reason: "barred", Seq: 10}) {
		t.Error("a denial was kept")
	}
	if offer(cache, someQuestion, Answer{Allowed: true, Reason: "member", Seq: 10, Degraded: true}) {
		t.Error("a degraded allow was kept")
	}
	if offer(cache, withRevision, allowAt10) {
		t.Error("an answer to a question with MinRev was kept")
	}
}

func TestLifetimesAllowForClockDifferences(t *testing.T) {
	now := time.Now()
	at := func(seconds time.Duration) time.Time { return now.Add(seconds * time.Second) }

	for _, test := range []struct {
		name                   string
		validUntil, serverTime time.Time
		wanted                 time.Duration
	}{
		{"the clocks agree", at(30), now, 28 * time.Second},
		{"muster is ahead", at(3630), at(3600), 28 * time.Second},
		{"the Date header is behind", at(30), at(-3600), 30 * time.Second},
		{"validUntil has passed", at(-1), now, 0},
		{"validUntil is distant", at(3600), now, time.Minute},
		{"there is no validUntil", time.Time{}, now, time.Minute},
		{"there is no Date header", at(30), time.Time{}, 0},
	} {
		got := newCache(1, defaultTiming).lifetime(Answer{ValidUntil: test.validUntil}, now, test.serverTime)
		if got != test.wanted {
			t.Errorf("when %s, wanted %v, got %v", test.name, test.wanted, got)
		}
	}
}

func TestTheCacheKeepsToItsSize(t *testing.T) {
	cache, _ := newTrustedCache()

	for index := 0; index < 20; index++ {
		question := someQuestion
		question.Subject = fmt.Sprintf("did:web:sailor%d.test", index)

		if !offer(cache, question, allowAt10) || len(cache.entries) > cache.capacity {
			t.Fatalf("answer %d was not kept, or %d entries are too many", index, len(cache.entries))
		}
	}
}
