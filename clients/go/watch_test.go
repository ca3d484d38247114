package muster

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// warmCache is a client that reaches a real muster through a proxy, and has cached crew.push.
type warmCache struct {
	crew
	server *server
	proxy  *proxy
	client *Client

	streamsEnded atomic.Int64
}

func newWarmCache(t *testing.T, timing cacheTiming) *warmCache {
	t.Helper()

	w := &warmCache{server: needServer(t), crew: newCrew(t)}
	w.proxy = startProxy(t, w.server.address)

	options := Options{Token: testToken, CacheSize: 100, OnError: func(error) { w.streamsEnded.Add(1) }}
	w.client = connect(t, w.proxy.url(), options, timing)

	w.warm(t, w.push)
	return w
}

// warm asks until twenty allows in a row have come with no request through the proxy.
func (w *warmCache) warm(t *testing.T, question Question) {
	t.Helper()

	until(t, "the cache is warm", func() bool {
		before := w.proxy.checks.Load()
		for count := 0; count < 20; count++ {
			answer, err := w.client.Check(background, question)
			if err != nil || !answer.Allowed || w.proxy.checks.Load() != before {
				return false
			}
		}
		return true
	})
}

// breakStream does something that ends the stream, and waits until the client has noticed.
func (w *warmCache) breakStream(t *testing.T, harm func()) {
	t.Helper()

	before := w.streamsEnded.Load()
	harm()
	until(t, "the stream has ended", func() bool { return w.streamsEnded.Load() > before })
}

// expectRequest checks that the member is allowed, and that it was muster who said so.
func (w *warmCache) expectRequest(t *testing.T) {
	t.Helper()

	before := w.proxy.checks.Load()
	expectAnswer(t, w.client, w.push, true, "member")
	if w.proxy.checks.Load() == before {
		t.Fatal("the answer came from the cache")
	}
}

func (w *warmCache) ownerPush() Question {
	return Question{Hold: w.hold, Subject: w.owner.DID, Action: Write}
}

func TestABarEndsAWarmAllow(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	// muster takes this for the same DID, though its events never spell it so.
	shouted := w.push
	shouted.Subject = "did:plc:" + strings.ToUpper(strings.TrimPrefix(w.member.DID, "did:plc:"))
	w.warm(t, shouted)

	w.bar(t)
	untilReason(t, w.client, shouted, "barred")
	expectAnswer(t, w.client, w.push, false, "barred")
}

func TestABarThroughAnotherRepoEndsAWarmAllow(t *testing.T) {
	w := newWarmCache(t, defaultTiming)
	moderator := newAccount(t)

	indexed := w.push
	indexed.MinRev = w.owner.put(t, "io.atcr.hold.crew.barred", "followed", object{"memberPattern": "follows:" + moderator.DID})
	untilReason(t, w.client, indexed, "member")
	w.warm(t, w.push)

	moderator.put(t, "app.bsky.graph.follow", "3kspam2222222", object{"subject": w.member.DID})
	untilReason(t, w.client, w.push, "barred")
}

func TestADeactivationEndsAWarmAllow(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	w.member.call(t, "server.deactivateAccount", object{}, nil)
	untilReason(t, w.client, w.push, "account-inactive")
}

func TestARestartOfMusterDropsAWarmCache(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	w.proxy.setTarget("")
	w.breakStream(t, w.server.kill)
	answer, err := w.client.Check(background, w.push)
	expectError(t, err, Unreachable, answer)

	// The bar is indexed before the client is let back in, so no stream ever tells of it.
	barred := w.bar(t)
	w.server.start(t)
	untilReason(t, w.server.client(t), barred, "barred")
	w.proxy.setTarget(w.server.address)

	w.warm(t, w.ownerPush())
	expectAnswer(t, w.client, w.push, false, "barred")
}

func TestACutStreamDropsAWarmCache(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	w.breakStream(t, func() { w.proxy.setCut(true) })
	w.expectRequest(t)
	w.expectRequest(t)

	untilReason(t, w.server.client(t), w.bar(t), "barred")
	w.proxy.setCut(false)

	w.warm(t, w.ownerPush())
	expectAnswer(t, w.client, w.push, false, "barred")
}

func TestASilentStreamDropsAWarmCache(t *testing.T) {
	clock := newTestClock()
	w := newWarmCache(t, clock.timing())

	w.proxy.isMuted.Store(true)
	untilReason(t, w.server.client(t), w.bar(t), "barred")

	clock.advance(20 * time.Second)
	expectAnswer(t, w.client, w.push, false, "barred")
}

func TestADenialFromMusterOverrulesAWarmCache(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	w.proxy.isMuted.Store(true)
	untilReason(t, w.client, w.bar(t), "barred")
	expectAnswer(t, w.client, w.push, false, "barred")
}

func TestAWarmAllowEndsAtValidUntil(t *testing.T) {
	// Only validUntil can end an entry here, as the other limits are far off.
	clock := newTestClock()
	w := newWarmCache(t, cacheTiming{now: clock.now, maxSilence: time.Hour, maxAge: time.Hour})

	answer, err := w.client.Check(background, w.push)
	must(t, err)

	clock.advance(answer.ValidUntil.Sub(clock.now()))
	w.expectRequest(t)
}

func TestCloseDropsAWarmCache(t *testing.T) {
	w := newWarmCache(t, defaultTiming)

	w.client.Close()
	w.expectRequest(t)
	w.expectRequest(t)
}
