package muster

import "fmt"

// An ErrorKind says where a call went wrong. Later versions may add kinds.
type ErrorKind string

const (
	// InvalidInput means that the client refused a question or a setting, and sent nothing.
	InvalidInput ErrorKind = "invalid input"

	// Unreachable means that the connection failed, or that time ran out or the context ended.
	Unreachable ErrorKind = "unreachable"

	// Refused means that the response had a status other than 200. That includes redirects.
	Refused ErrorKind = "refused"

	// BadResponse means that a 200 did not hold what muster would have sent.
	BadResponse ErrorKind = "bad response"
)

// Error is the type of every error that this package returns.
type Error struct {
	Kind ErrorKind

	// Status is the HTTP status, for the kind Refused.
	Status int

	// Name is muster's name for a refusal, such as "NotCaughtUp", if the response gave one.
	Name string

	cause error
}

// Error describes the error for a log.
func (e *Error) Error() string {
	return fmt.Sprintf("muster: %s: %v", e.Kind, e.cause)
}

// Unwrap gives the cause, so that errors.Is finds context.DeadlineExceeded and the like.
func (e *Error) Unwrap() error {
	return e.cause
}

func invalidInput(format string, args ...any) error {
	return &Error{Kind: InvalidInput, cause: fmt.Errorf(format, args...)}
}

func unreachable(cause error) error {
	return &Error{Kind: Unreachable, cause: cause}
}

func badResponse(format string, args ...any) error {
	return &Error{Kind: BadResponse, cause: fmt.Errorf(format, args...)}
}
