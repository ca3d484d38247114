package muster

import "testing"

func TestHoldAuthorizer(t *testing.T) {
	server := needServer(t)
	crew, client := newCrew(t), server.client(t)
	authorizer := client.HoldAuthorizer()

	reader, manager, stranger := newAccount(t), newAccount(t), newAccount(t)
	crew.owner.put(t, "io.atcr.hold.crew", "reader", object{"member": reader.DID, "role": "read"})
	crew.owner.put(t, "io.atcr.hold.crew", "manager", object{"member": manager.DID, "permissions": []string{"crew:admin"}})
	untilReason(t, client, Question{Hold: crew.hold, Subject: manager.DID, Action: Admin}, "member")

	type access struct{ read, write, isCrew bool }
	expect := func(who, did string, wanted access) {
		t.Helper()

		read, err := authorizer.CheckReadAccess(background, crew.hold, did)
		must(t, err)
		write, err := authorizer.CheckWriteAccess(background, crew.hold, did)
		must(t, err)
		isCrew, err := authorizer.IsCrewMember(background, crew.hold, did)
		must(t, err)

		if got := (access{read, write, isCrew}); got != wanted {
			t.Errorf("for %s, wanted %+v, got %+v", who, wanted, got)
		}
	}

	expect("the owner", crew.owner.DID, access{read: true, write: true, isCrew: true})
	expect("a writer", crew.member.DID, access{read: true, write: true, isCrew: true})
	expect("a reader", reader.DID, access{read: true, isCrew: true})
	expect("a manager", manager.DID, access{isCrew: true})
	expect("a stranger", stranger.DID, access{})
	expect("nobody", "", access{})

	crew.makePublic(t, client)
	expect("a writer of a public hold", crew.member.DID, access{read: true, write: true, isCrew: true})
	expect("a reader of a public hold", reader.DID, access{read: true})
	expect("a stranger to a public hold", stranger.DID, access{read: true})
	expect("nobody at a public hold", "", access{read: true})

	untilReason(t, client, crew.bar(t), "barred")
	expect("a barred writer of a public hold", crew.member.DID, access{read: true})

	isCrew, err := authorizer.IsCrewMember(background, "not a hold", crew.owner.DID)
	if expectError(t, err, Refused); isCrew {
		t.Error("true came with an error")
	}
}
