package muster

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestMiddleware(t *testing.T) {
	server := needServer(t)
	crew, client := newCrew(t), server.client(t)
	crew.makePublic(t, client)
	untilReason(t, client, crew.push, "member")

	// The guarded handler is the only source of this status.
	const reached = http.StatusTeapot

	expect := func(wanted int, subject string, action Action, askError error) {
		t.Helper()

		guard := client.Middleware(func(*http.Request) (Question, error) {
			return Question{Hold: crew.hold, Subject: subject, Action: action}, askError
		})
		wasReached := false
		handler := guard(http.HandlerFunc(func(writer http.ResponseWriter, _ *http.Request) {
			wasReached = true
			writer.WriteHeader(reached)
		}))

		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequest("GET", "/", nil))
		if recorder.Code != wanted || wasReached != (wanted == reached) {
			t.Errorf("for %q to %s, wanted %d, got %d (reached: %v)", subject, action, wanted, recorder.Code, wasReached)
		}
	}

	expect(reached, crew.member.DID, Write, nil)
	expect(reached, Anonymous, Read, nil)
	expect(http.StatusForbidden, crew.member.DID, Admin, nil)
	expect(http.StatusUnauthorized, Anonymous, Write, nil)
	expect(http.StatusUnauthorized, "", Read, nil)
	expect(http.StatusUnauthorized, crew.member.DID, Write, errors.New("a bad signature"))
	expect(http.StatusBadRequest, " ", Read, nil)
	expect(http.StatusBadRequest, "did:", Read, nil)

	client = connect(t, startProxy(t, "").url(), Options{}, defaultTiming)
	expect(http.StatusServiceUnavailable, crew.member.DID, Write, nil)
}
