package muster

import (
	"net/url"
	"strings"
)

// An Action is what a subject wants to do to a hold.
type Action string

// The actions that muster knows.
const (
	Read  Action = "read"  // Pull blobs.
	Write Action = "write" // Push blobs.
	Admin Action = "admin" // Manage the crew.
)

// Anonymous is the Subject of a caller who has not signed in. An empty Subject is an error,
// so that a DID that was lost on the way is not taken for an anonymous caller.
const Anonymous = "anonymous"

// maxNameBytes is more than any DID or hold id needs. It limits the size of a cache entry.
const maxNameBytes = 4096

// A Question asks whether a subject may do something to a hold.
type Question struct {
	// Hold is the hold's own DID, or at://<DID>/io.atcr.hold/<name>.
	Hold string

	// Subject is a DID that you have authenticated, or Anonymous.
	Subject string

	// Action is required.
	Action Action

	// MinRev is optional: the commit.rev that a PDS returned for a write to the hold's repo.
	// The answer then reflects that write, and never comes from the cache.
	MinRev string
}

// validate refuses what muster would read as another question. The rest is muster's to judge.
func (q Question) validate() error {
	switch {
	case q.Hold == "":
		return invalidInput("the question names no hold")
	case len(q.Hold) > maxNameBytes || len(q.Subject) > maxNameBytes:
		return invalidInput("the hold or the subject is over %d bytes", maxNameBytes)
	case q.Subject != Anonymous && !strings.HasPrefix(q.Subject, "did:"):
		return invalidInput("the subject must be a DID or muster.Anonymous, not %.80q", q.Subject)
	case q.Action != Read && q.Action != Write && q.Action != Admin:
		return invalidInput("the action must be read, write or admin, not %.80q", q.Action)
	}
	return nil
}

// wireQuestion is a question as muster takes it.
type wireQuestion struct {
	Hold    string `json:"hold"`
	Subject string `json:"subject,omitempty"`
	Action  Action `json:"action"`
	MinRev  string `json:"minRev,omitempty"`
}

// wireBatch is the body of a checkMany request.
type wireBatch struct {
	Checks []wireQuestion `json:"checks"`
}

func (q Question) toWire() wireQuestion {
	wire := wireQuestion(q)
	if wire.Subject == Anonymous {
		wire.Subject = ""
	}
	return wire
}

func (q wireQuestion) query() string {
	values := url.Values{"hold": {q.Hold}, "action": {string(q.Action)}}
	if q.Subject != "" {
		values.Set("subject", q.Subject)
	}
	if q.MinRev != "" {
		values.Set("minRev", q.MinRev)
	}
	return values.Encode()
}
