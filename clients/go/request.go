package muster

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net/http"
	"time"
)

const (
	methodPrefix = "/xrpc/io.atcr.acl."

	maxResponseBytes = 16 << 20
	maxRefusalBytes  = 64 << 10
)

func newHTTPClient(transport http.RoundTripper) *http.Client {
	if transport == nil {
		// Go keeps only two idle connections by default, and a hold checks many requests at once.
		transport = &http.Transport{MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second}
	}

	return &http.Client{
		Transport: transport,

		// muster never redirects. To follow one would let some other server decide.
		CheckRedirect: func(*http.Request, []*http.Request) error {
			return http.ErrUseLastResponse
		},
	}
}

// call makes one request within the time-out, and decodes the response into output.
// It gives the time in the response's Date header, or zero if there is none.
func (c *Client) call(ctx context.Context, method string, input, output any) (time.Time, error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.Timeout)
	defer cancel()

	response, err := c.open(ctx, method, input, "application/json")
	if err != nil {
		return time.Time{}, err
	}
	defer response.Body.Close()

	body, err := io.ReadAll(io.LimitReader(response.Body, maxResponseBytes+1))
	if err != nil {
		return time.Time{}, unreachable(err)
	}
	if len(body) > maxResponseBytes {
		return time.Time{}, badResponse("the response is over %d bytes", maxResponseBytes)
	}
	if err := json.Unmarshal(body, output); err != nil {
		return time.Time{}, badResponse("the response cannot be read: %w", err)
	}

	serverTime, _ := http.ParseTime(response.Header.Get("Date"))
	return serverTime, nil
}

// open sends a request, and gives the response only if it is a 200 of the wanted media type.
func (c *Client) open(ctx context.Context, method string, input any, wanted string) (*http.Response, error) {
	request, err := c.newRequest(ctx, method, input)
	if err != nil {
		return nil, invalidInput("the request cannot be made: %w", err)
	}
	request.Header.Set("Accept", wanted)

	response, err := c.http.Do(request)
	if err != nil {
		return nil, unreachable(err)
	}

	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, readRefusal(response)
	}

	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	if mediaType != wanted {
		response.Body.Close()
		return nil, badResponse("the response is %.80q, not %s", mediaType, wanted)
	}
	return response, nil
}

// newRequest makes a GET, or a POST if there is an input.
func (c *Client) newRequest(ctx context.Context, method string, input any) (*http.Request, error) {
	verb := http.MethodGet
	var body io.Reader
	if input != nil {
		encoded, err := json.Marshal(input)
		if err != nil {
			return nil, err
		}
		verb, body = http.MethodPost, bytes.NewReader(encoded)
	}

	request, err := http.NewRequestWithContext(ctx, verb, c.baseURL+methodPrefix+method, body)
	if err != nil {
		return nil, err
	}

	// A proxy on the way does not watch for changes, so it must not answer from a cache.
	request.Header.Set("Cache-Control", "no-cache, no-store")

	if input != nil {
		request.Header.Set("Content-Type", "application/json")

		// This sends no header. It lets Go try again if an idle connection has just been closed.
		request.Header["Idempotency-Key"] = nil
	}
	if c.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	return request, nil
}

func readRefusal(response *http.Response) error {
	var body struct {
		Name    string `json:"error"`
		Message string `json:"message"`
	}

	// A proxy's error page is not JSON. The status alone must then do.
	cause := fmt.Errorf("status %d", response.StatusCode)
	if json.NewDecoder(io.LimitReader(response.Body, maxRefusalBytes)).Decode(&body) == nil {
		cause = fmt.Errorf("status %d, %.80q: %.400q", response.StatusCode, body.Name, body.Message)
	}

	return &Error{Kind: Refused, Status: response.StatusCode, Name: body.Name, cause: cause}
}
