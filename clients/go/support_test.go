package muster

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"
)

// patience is how long a test waits for a condition. It is less than the cache's longest
// lifetime, so an entry that should have been dropped cannot pass a test by expiring.
const patience = 40 * time.Second

var background = context.Background()

// until polls a condition, and fails the test if it never comes true.
func until(t *testing.T, what string, isTrue func() bool) {
	t.Helper()

	deadline := time.Now().Add(patience)
	for !isTrue() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T, url string, options Options, timing cacheTiming) *Client {
	t.Helper()

	if options.Timeout == 0 {
		options.Timeout = patience
	}
	client, err := newClient(url, options, timing)
	must(t, err)

	t.Cleanup(client.Close)
	return client
}

// expectError checks an error's type and kind, and that no allow came with it.
func expectError(t *testing.T, err error, kind ErrorKind, answers ...Answer) *Error {
	t.Helper()

	var failure *Error
	if !errors.As(err, &failure) || failure.Kind != kind {
		t.Fatalf("wanted an error of the kind %q, got %v", kind, err)
	}
	for _, answer := range answers {
		if answer != (Answer{}) {
			t.Fatalf("%+v came with the error %v", answer, err)
		}
	}
	return failure
}

// expectAnswer checks once, and so does not let a wrong answer heal.
func expectAnswer(t *testing.T, client *Client, question Question, allowed bool, reason string) {
	t.Helper()

	answer, err := client.Check(background, question)
	must(t, err)
	if answer.Allowed != allowed || answer.Reason != reason {
		t.Fatalf("for %+v, wanted %v (%s), got %+v", question, allowed, reason, answer)
	}
}

func untilReason(t *testing.T, client *Client, question Question, reason string) {
	t.Helper()

	until(t, "the reason is "+reason, func() bool {
		answer, err := client.Check(background, question)
		return err == nil && answer.Reason == reason && !answer.Degraded
	})
}

// testClock stands still until a test moves it.
type testClock struct {
	start   time.Time
	elapsed atomic.Int64
}

func newTestClock() *testClock {
	return &testClock{start: time.Now()}
}

func (c *testClock) now() time.Time {
	return c.start.Add(time.Duration(c.elapsed.Load()))
}

func (c *testClock) advance(by time.Duration) {
	c.elapsed.Add(int64(by))
}

func (c *testClock) timing() cacheTiming {
	timing := defaultTiming
	timing.now = c.now
	return timing
}
