package muster

import (
	"errors"
	"net/http"
)

// Middleware lets a request through only if muster allows it.
//
// The function ask authenticates the request, and gives the question to check. It returns an
// error if the credentials are bad, and the subject Anonymous if it accepts that there are none.
//
// A request that is not let through gets one of these statuses, and is not told the reason:
//   - 401 if ask fails or gives an empty subject, or if an anonymous caller is denied;
//   - 403 if any other subject is denied;
//   - 400 if the question is malformed;
//   - 503 if there is no answer.
func (c *Client) Middleware(ask func(*http.Request) (Question, error)) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
			status := c.judge(request, ask)
			if status != http.StatusOK {
				http.Error(writer, http.StatusText(status), status)
				return
			}

			next.ServeHTTP(writer, request)
		})
	}
}

// judge gives 200 for a request that may go on, and otherwise the status to refuse it with.
func (c *Client) judge(request *http.Request, ask func(*http.Request) (Question, error)) int {
	question, err := ask(request)
	if err != nil || question.Subject == "" {
		return http.StatusUnauthorized
	}

	answer, err := c.Check(request.Context(), question)
	if err != nil {
		c.options.OnError(err)
		return statusForError(err)
	}

	switch {
	case answer.Allowed:
		return http.StatusOK
	case question.Subject == Anonymous:
		return http.StatusUnauthorized
	}
	return http.StatusForbidden
}

func statusForError(err error) int {
	var failure *Error
	if errors.As(err, &failure) && (failure.Kind == InvalidInput || failure.Name == "InvalidRequest") {
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}
