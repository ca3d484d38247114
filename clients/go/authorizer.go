package muster

import "context"

// A HoldAuthorizer is shaped like ATCR's interface auth.HoldAuthorizer. That shape is from
// memory and unconfirmed: the real interface may differ, or have more methods.
//
// In each method, holdDID may also be at://<DID>/io.atcr.hold/<name>, and an empty userDID
// stands for an anonymous caller. With an error, the result is always false.
type HoldAuthorizer struct {
	client *Client
}

// HoldAuthorizer gives an adapter that asks through this client, and shares its cache.
func (c *Client) HoldAuthorizer() *HoldAuthorizer {
	return &HoldAuthorizer{client: c}
}

// CheckReadAccess says whether the user may pull from the hold.
func (a *HoldAuthorizer) CheckReadAccess(ctx context.Context, holdDID, userDID string) (bool, error) {
	answer, err := a.check(ctx, holdDID, userDID, Read)
	return answer.Allowed, err
}

// CheckWriteAccess says whether the user may push to the hold.
func (a *HoldAuthorizer) CheckWriteAccess(ctx context.Context, holdDID, userDID string) (bool, error) {
	answer, err := a.check(ctx, holdDID, userDID, Write)
	return answer.Allowed, err
}

// IsCrewMember says whether the user owns the hold, or is allowed some action by a grant.
//
// On a public hold it is false for crew who may only read. muster allows a public read before
// it looks at grants or bars, so such an answer says nothing about who is crew.
func (a *HoldAuthorizer) IsCrewMember(ctx context.Context, holdDID, userDID string) (bool, error) {
	// Most crew may write, so that question comes first.
	for _, action := range []Action{Write, Read, Admin} {
		answer, err := a.check(ctx, holdDID, userDID, action)
		if err != nil {
			return false, err
		}

		isByMembership := answer.Reason == "owner" || answer.Reason == "member" || answer.Reason == "pattern"
		if answer.Allowed && isByMembership {
			return true, nil
		}
	}
	return false, nil
}

func (a *HoldAuthorizer) check(ctx context.Context, hold, subject string, action Action) (Answer, error) {
	if subject == "" {
		subject = Anonymous
	}
	return a.client.Check(ctx, Question{Hold: hold, Subject: subject, Action: action})
}
