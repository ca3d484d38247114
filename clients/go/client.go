// Package muster asks a muster server whether an account may use a hold.
//
// An error is a denial: whatever is returned beside an error allows nothing.
package muster

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	// muster may wait 5 s for a revision, and then 3 s for look-ups.
	defaultTimeout = 10 * time.Second

	// maxBatchSize is the most checks that muster answers at one position.
	maxBatchSize = 1000
)

// Options are the settings of a Client. The zero value is usable.
type Options struct {
	// Token is the server's --api-token, if it has one.
	Token string

	// Timeout limits each request, as does the call's context. Zero means 10 s.
	Timeout time.Duration

	// DenyDegraded turns each degraded allow into a denial with the reason "degraded".
	DenyDegraded bool

	// CacheSize is the most allows to keep in memory. Zero means no cache. A client with a
	// cache keeps a watch stream open until Close is called.
	CacheSize int

	// Transport makes the requests. Nil means direct connections, with no proxy.
	Transport http.RoundTripper

	// OnError is told of errors that no call returns: those of the middleware, and the end of
	// each watch stream. It may be called from several goroutines, and must not call Close.
	OnError func(error)
}

// A Client talks to one muster server or cluster. It is safe for concurrent use.
type Client struct {
	baseURL string
	options Options
	http    *http.Client

	// Without a cache no stream is opened, so this one stays empty and is never trusted.
	cache *cache

	stopWatching func()
}

// New makes a client for the server at baseURL, such as "http://127.0.0.1:7410".
// It does not wait for the server, which need not be up yet.
func New(baseURL string, options Options) (*Client, error) {
	return newClient(baseURL, options, defaultTiming)
}

func newClient(baseURL string, options Options, timing cacheTiming) (*Client, error) {
	if !isServerURL(baseURL) {
		return nil, invalidInput("the server's URL must be http or https, with no user, query or fragment")
	}
	if options.Timeout < 0 || options.CacheSize < 0 {
		return nil, invalidInput("Timeout and CacheSize cannot be negative")
	}

	if options.Timeout == 0 {
		options.Timeout = defaultTimeout
	}
	if options.OnError == nil {
		options.OnError = func(error) {}
	}

	client := &Client{
		baseURL:      strings.TrimRight(baseURL, "/"),
		options:      options,
		http:         newHTTPClient(options.Transport),
		cache:        newCache(options.CacheSize, timing),
		stopWatching: func() {},
	}
	if options.CacheSize > 0 {
		client.stopWatching = client.startWatching()
	}
	return client, nil
}

func isServerURL(text string) bool {
	parsed, err := url.Parse(text)
	if err != nil || strings.ContainsAny(text, "?#") {
		return false
	}

	isHTTP := parsed.Scheme == "http" || parsed.Scheme == "https"
	return isHTTP && parsed.Host != "" && parsed.User == nil
}

// Close ends the watch stream and drops the cache. Later checks all go to the server.
func (c *Client) Close() {
	c.stopWatching()

	// A transport that was passed in may be shared with other clients.
	if c.options.Transport == nil {
		c.http.CloseIdleConnections()
	}
}

// Check answers one question, from the cache if it can. A denial is not an error.
func (c *Client) Check(ctx context.Context, question Question) (Answer, error) {
	if err := question.validate(); err != nil {
		return Answer{}, err
	}
	if err := ctx.Err(); err != nil {
		return Answer{}, unreachable(err)
	}

	if answer, isCached := c.cache.lookUp(question); isCached {
		return answer, nil
	}

	// The ticket is taken first, so that it shows any event that comes while we wait.
	ticket := c.cache.newTicket()

	var received wireAnswer
	serverTime, err := c.call(ctx, "check?"+question.toWire().query(), nil, &received)
	if err != nil {
		return Answer{}, err
	}

	answer, err := received.toAnswer()
	if err != nil {
		return Answer{}, err
	}

	c.cache.noteAnswer(question, answer)
	c.cache.store(ticket, question, answer, serverTime)
	return c.applyOptions(answer), nil
}

// CheckMany answers up to 1,000 questions at one position of muster's log, in the order asked.
// It always asks the server, since cached answers come from different positions.
//
// There is always one answer for each question. With an error, all of them are denials.
func (c *Client) CheckMany(ctx context.Context, questions []Question) ([]Answer, error) {
	answers, err := c.askMany(ctx, questions)
	if err != nil {
		return make([]Answer, len(questions)), err
	}

	for index, answer := range answers {
		c.cache.noteAnswer(questions[index], answer)
		answers[index] = c.applyOptions(answer)
	}
	return answers, nil
}

func (c *Client) askMany(ctx context.Context, questions []Question) ([]Answer, error) {
	if len(questions) == 0 {
		return nil, nil
	}
	if len(questions) > maxBatchSize {
		return nil, invalidInput("a batch takes at most %d questions, not %d", maxBatchSize, len(questions))
	}

	var batch wireBatch
	for _, question := range questions {
		if err := question.validate(); err != nil {
			return nil, err
		}
		batch.Checks = append(batch.Checks, question.toWire())
	}

	var received wireResults
	if _, err := c.call(ctx, "checkMany", batch, &received); err != nil {
		return nil, err
	}
	return received.toAnswers(len(questions))
}

func (c *Client) applyOptions(answer Answer) Answer {
	if answer.Allowed && answer.Degraded && c.options.DenyDegraded {
		answer.Allowed = false
		answer.Reason = "degraded"
	}
	return answer
}
