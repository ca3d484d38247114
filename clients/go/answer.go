package muster

import "time"

// An Answer is muster's decision. The zero value is a denial.
type Answer struct {
	// Allowed is the decision.
	Allowed bool

	// Reason names the line of the decision table that applied, such as "member" or "barred".
	// Later servers may add reasons.
	Reason string

	// Rule is the URI of the deciding record, if there is one.
	Rule string

	// Handle is the subject's verified handle, if muster has looked it up.
	Handle string

	// Seq is the position in muster's log that the answer comes from.
	Seq uint64

	// Degraded is true when muster knows that its facts may be out of date.
	Degraded bool

	// ValidUntil is when an expiry or a re-check could next change the answer, by muster's
	// clock. It is zero if none is due. A new record can change the answer at any time.
	ValidUntil time.Time
}

// wireAnswer is an answer as muster sends it. The pointers tell a missing field from a zero.
type wireAnswer struct {
	Allowed    *bool      `json:"allowed"`
	Reason     string     `json:"reason"`
	Rule       string     `json:"rule"`
	Handle     string     `json:"handle"`
	Seq        *uint64    `json:"seq"`
	Degraded   bool       `json:"degraded"`
	ValidUntil *time.Time `json:"validUntil"`
}

func (w wireAnswer) toAnswer() (Answer, error) {
	if w.Allowed == nil || w.Reason == "" || w.Seq == nil {
		return Answer{}, badResponse("an answer lacks allowed, reason or seq")
	}

	answer := Answer{
		Allowed:  *w.Allowed,
		Reason:   w.Reason,
		Rule:     w.Rule,
		Handle:   w.Handle,
		Seq:      *w.Seq,
		Degraded: w.Degraded,
	}
	if w.ValidUntil != nil {
		answer.ValidUntil = *w.ValidUntil
	}
	return answer, nil
}

// wireResults is the body of a checkMany response.
type wireResults struct {
	Results []wireAnswer `json:"results"`
}

func (w wireResults) toAnswers(questionCount int) ([]Answer, error) {
	// Only its place ties an answer to its question, so a list of another length says nothing.
	if len(w.Results) != questionCount {
		return nil, badResponse("%d answers came for %d questions", len(w.Results), questionCount)
	}

	answers := make([]Answer, 0, questionCount)
	for _, result := range w.Results {
		answer, err := result.toAnswer()
		if err != nil {
			return nil, err
		}
		answers = append(answers, answer)
	}
	return answers, nil
}
