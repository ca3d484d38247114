package muster

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

const (
	someAllow = `{"allowed": true, "reason": "member", "seq": 10}`
	someTick  = `data: {"kind": "tick", "cursor": "10-1"}` + "\n\n"
)

var someQuestion = Question{Hold: "did:web:hold.test", Subject: "did:web:sailor.test", Action: Write}

// startFake starts a server that stands in for muster where a test needs it to lie or fail.
func startFake(t *testing.T, handler http.HandlerFunc) string {
	fake := httptest.NewServer(handler)
	t.Cleanup(fake.Close)
	return fake.URL
}

func replyWith(status int, mediaType, body string) http.HandlerFunc {
	return func(writer http.ResponseWriter, _ *http.Request) {
		writer.Header().Set("Content-Type", mediaType)
		writer.WriteHeader(status)
		io.WriteString(writer, body)
	}
}

func replyJSON(body string) http.HandlerFunc {
	return replyWith(http.StatusOK, "application/json", body)
}

func TestA200ThatIsNoAnswerDenies(t *testing.T) {
	for name, handler := range map[string]http.HandlerFunc{
		"a web page":      replyWith(http.StatusOK, "text/html", "<h1>Sign in</h1>"),
		"the wrong type":  replyWith(http.StatusOK, "text/plain", someAllow),
		"nothing":         replyJSON(""),
		"null":            replyJSON("null"),
		"no allowed":      replyJSON(`{"reason": "member", "seq": 1}`),
		"no reason":       replyJSON(`{"allowed": true, "seq": 1}`),
		"no seq":          replyJSON(`{"allowed": true, "reason": "member"}`),
		"a bad time":      replyJSON(`{"allowed": true, "reason": "member", "seq": 1, "validUntil": "soon"}`),
		"half an answer":  replyJSON(someAllow[:20]),
		"two answers":     replyJSON(someAllow + someAllow),
		"too many spaces": replyJSON(someAllow + strings.Repeat(" ", maxResponseBytes)),
	} {
		t.Run(name, func(t *testing.T) {
			client := connect(t, startFake(t, handler), Options{}, defaultTiming)

			answer, err := client.Check(background, someQuestion)
			expectError(t, err, BadResponse, answer)
		})
	}
}

func TestAFaultyBatchDeniesEveryQuestion(t *testing.T) {
	for _, results := range [][]string{{}, {someAllow}, {someAllow, "null"}, {someAllow, someAllow, someAllow}} {
		body := `{"seq": 10, "results": [` + strings.Join(results, ",") + `]}`
		client := connect(t, startFake(t, replyJSON(body)), Options{}, defaultTiming)

		answers, err := client.CheckMany(background, []Question{someQuestion, someQuestion})
		expectError(t, err, BadResponse, answers[0], answers[1])
	}
}

func TestRedirectsAndOtherStatusesDeny(t *testing.T) {
	elsewhere := startFake(t, replyJSON(someAllow))

	for _, status := range []int{202, 302, 307, 503} {
		url := startFake(t, func(writer http.ResponseWriter, request *http.Request) {
			writer.Header().Set("Location", elsewhere)
			replyWith(status, "application/json", someAllow)(writer, request)
		})

		answer, err := connect(t, url, Options{}, defaultTiming).Check(background, someQuestion)
		if failure := expectError(t, err, Refused, answer); failure.Status != status {
			t.Fatalf("wanted the status %d, got %v", status, failure)
		}
	}
}

func TestTimeOutsAndContextsEndACheck(t *testing.T) {
	ctx, cancel := context.WithCancel(background)
	url := startFake(t, func(writer http.ResponseWriter, request *http.Request) {
		replyJSON(someAllow)(writer, request)
		writer.(http.Flusher).Flush()

		// The body never ends.
		cancel()
		<-request.Context().Done()
	})

	answer, err := connect(t, url, Options{}, defaultTiming).Check(ctx, someQuestion)
	if !errors.Is(expectError(t, err, Unreachable, answer), context.Canceled) {
		t.Fatalf("got %v", err)
	}

	answer, err = connect(t, url, Options{Timeout: 50 * time.Millisecond}, defaultTiming).Check(background, someQuestion)
	if !errors.Is(expectError(t, err, Unreachable, answer), context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
}

func TestDegradedAllowsCanBeDenied(t *testing.T) {
	degraded := `{"allowed": true, "reason": "member", "seq": 10, "degraded": true}`

	url := startFake(t, replyJSON(degraded))
	expectAnswer(t, connect(t, url, Options{}, defaultTiming), someQuestion, true, "member")
	expectAnswer(t, connect(t, url, Options{DenyDegraded: true}, defaultTiming), someQuestion, false, "degraded")

	url = startFake(t, replyJSON(`{"seq": 10, "results": [`+degraded+`,`+someAllow+`]}`))
	client := connect(t, url, Options{DenyDegraded: true}, defaultTiming)
	answers, err := client.CheckMany(background, []Question{someQuestion, someQuestion})
	must(t, err)
	if answers[0].Allowed || !answers[1].Allowed {
		t.Fatalf("got %+v", answers)
	}
}

func TestAFaultyStreamDropsTheCache(t *testing.T) {
	for name, fault := range map[string]string{
		"an error event":   `data: {"kind": "error", "cursor": "10", "error": "Stopping"}` + "\n\n",
		"no JSON":          "data: <html>\n\n",
		"no cursor":        `data: {"kind": "tick"}` + "\n\n",
		"too long a line":  "data: " + strings.Repeat("x", maxEventBytes),
		"too many of them": strings.Repeat("data: "+strings.Repeat("x", 1<<20)+"\n", 17),
	} {
		fault := fault
		t.Run(name, func(t *testing.T) {
			faults := make(chan string, 1)
			url := startFake(t, func(writer http.ResponseWriter, request *http.Request) {
				if !strings.HasSuffix(request.URL.Path, "watch") {
					replyJSON(someAllow)(writer, request)
					return
				}

				// The stream stays open, so that only its content can end it.
				replyWith(http.StatusOK, "text/event-stream", someTick)(writer, request)
				for {
					writer.(http.Flusher).Flush()
					select {
					case text := <-faults:
						io.WriteString(writer, text)
					case <-request.Context().Done():
						return
					}
				}
			})

			// Neither silence nor age may be what drops the entry.
			timing := cacheTiming{now: time.Now, maxSilence: time.Hour, maxAge: time.Hour}
			client := connect(t, url, Options{CacheSize: 10}, timing)
			until(t, "the allow is cached", func() bool {
				expectAnswer(t, client, someQuestion, true, "member")
				return isCached(client.cache, someQuestion)
			})

			faults <- fault
			until(t, "the allow is dropped", func() bool { return !isCached(client.cache, someQuestion) })
		})
	}
}

func TestAnAnswerThatAnEventOvertakesIsNotKept(t *testing.T) {
	cache, _ := newTrustedCache()
	url := startFake(t, func(writer http.ResponseWriter, request *http.Request) {
		cache.noteChange(10)
		replyJSON(someAllow)(writer, request)
	})

	client := connect(t, url, Options{}, defaultTiming)
	client.cache = cache

	expectAnswer(t, client, someQuestion, true, "member")
	if isCached(cache, someQuestion) {
		t.Fatal("the answer was kept")
	}
}

func TestAStreamOfCommentsIsReplaced(t *testing.T) {
	opened := make(chan struct{}, 100)
	url := startFake(t, func(writer http.ResponseWriter, request *http.Request) {
		opened <- struct{}{}
		replyWith(http.StatusOK, "text/event-stream", someTick)(writer, request)

		comments := time.NewTicker(5 * time.Millisecond)
		defer comments.Stop()
		for request.Context().Err() == nil {
			io.WriteString(writer, ": still here\n\n")
			writer.(http.Flusher).Flush()
			<-comments.C
		}
	})

	timing := defaultTiming
	timing.maxSilence = 200 * time.Millisecond
	connect(t, url, Options{CacheSize: 10}, timing)

	until(t, "a second stream is opened", func() bool { return len(opened) >= 2 })
}
