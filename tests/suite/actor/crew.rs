//! Who may change the crew.

use std::cell::RefCell;

use super::*;

fn grant(who: &str, role: &str) -> Value {
    let mut record = rule(who);
    record["role"] = role.into();
    record
}

/// A hold that may have nine records and has five. `mate` is an admin, and `hand` has no access.
struct NearlyFull {
    ship: Ship,
    mate: Account,
    hand: Account,
}

impl NearlyFull {
    async fn new() -> Self {
        let ship = Ship::launch(&["--max-rules=9"]).await;
        let mate = ship.net.account("mate.test").await;
        let hand = ship.net.account("hand.test").await;
        ship.owner_sets(CREW, "mate", grant(&mate.did, "admin")).await;
        ship.owner_sets(CREW, "officers", rule("*.company.test")).await;
        ship.owner_sets(BARRED, "spam", rule("*.spam-pds.test")).await;
        ship.owner_sets(BARRED, "bosun", rule("did:web:bosun.test")).await;
        Self { ship, mate, hand }
    }
}

#[tokio::test]
async fn an_admin_cannot_write_what_bears_on_admins() {
    let ship = Ship::launch(&[]).await;
    let Ship { net, owner, .. } = &ship;
    let mate = net.account("mate.test").await;
    let bosun = net.account("bosun.company.test").await;
    let hand = net.account("hand.test").await;
    assert_eq!(ship.set(&mate, CREW, "me", rule(&mate.did)).await, is(403, "no-grant"));

    ship.owner_sets(CREW, "mate", grant(&mate.did, "admin")).await;
    ship.owner_sets(CREW, "officers", grant("*.company.test", "admin")).await;
    ship.owner_sets(BARRED, "spam", rule("*.spam-pds.test")).await;
    ship.owner_sets(BARRED, "bosun", rule(&bosun.did)).await;
    for (collection, key, record) in [
        (CREW, "new", grant(&hand.did, "owner")),
        (CREW, "new", json!({"member": hand.did, "role": "read", "permissions": [" Crew:Admin"]})),
        (CREW, "officers", rule(&hand.did)),
        (CREW, "mate", Value::Null),
        (BARRED, "new", rule("*.test")),
        (BARRED, "spam", rule(&hand.did)),
        (BARRED, "spam", Value::Null),
        (BARRED, "new", rule(&mate.did)),
        (BARRED, "new", rule(&owner.did)),
        // Only this bar keeps the bosun from being an admin by a pattern.
        (BARRED, "bosun", Value::Null),
        (BARRED, "bosun", json!({"member": bosun.did, "expiresAt": "2001-01-01T00:00:00Z"})),
    ] {
        assert_eq!(
            ship.set(&mate, collection, key, record.clone()).await,
            is(403, "OwnerOnly"),
            "{key} {record}"
        );
    }

    // Whoever is unbarred could take a handle that makes them an admin.
    assert_eq!(ship.set(&mate, BARRED, "hand", rule(&hand.did)).await, is(200, "ok"));
    assert_eq!(ship.set(&mate, BARRED, "hand", Value::Null).await, is(403, "OwnerOnly"));
}

#[tokio::test]
async fn an_admin_cannot_crowd_one_node_of_the_tree_or_fill_the_repo() {
    let NearlyFull { ship, mate, hand } = NearlyFull::new().await;
    let on_the_leaves = (0..)
        .map(|n| format!("k{n}"))
        .filter(|key| cid_of(format!("{CREW}/{key}").as_bytes()).hash().digest()[0] >= 0x40);
    let crowd = Vec::from_iter(
        on_the_leaves.take(150).map(|key| write("create", CREW, &key, rule(&hand.did))),
    );
    assert!(
        ship.write(&mate, "applyWrites", json!({"writes": crowd})).await.1["message"]
            .as_str()
            .unwrap()
            .contains("one node")
    );

    let filling = ["a", "b", "c", "d"].map(|key| write("create", CREW, key, rule(&hand.did)));
    assert_eq!(
        outcome(ship.write(&mate, "applyWrites", json!({"writes": filling})).await),
        is(413, "PayloadTooLarge")
    );
}

#[tokio::test]
async fn a_write_is_in_force_when_it_is_answered_and_names_its_actor() {
    let NearlyFull { ship, mate, hand } = NearlyFull::new().await;
    let Ship { muster, did, .. } = &ship;
    for (collection, record, reason) in [
        (CREW, rule(&hand.did), "member"),
        (BARRED, rule(&hand.did), "barred"),
        (BARRED, Value::Null, "member"),
    ] {
        assert_eq!(ship.set(&mate, collection, "hand", record).await, is(200, "ok"));
        assert_eq!(muster.reason(did, &hand.did).await, reason);
    }
    assert_eq!(ship.set(&hand, CREW, "x", rule("*")).await, is(403, "no-grant"));

    let history = muster.ok("history", &[("hold", did)]).await["changes"].take();
    assert_eq!(
        history.as_array().unwrap().iter().filter(|change| change["actor"] == *mate.did).count(),
        3
    );
}

#[tokio::test]
async fn a_faulty_write_or_a_failed_swap_changes_nothing() {
    let NearlyFull { ship, hand, .. } = NearlyFull::new().await;
    let Ship { owner, did, .. } = &ship;
    ship.owner_sets(CREW, "hand", rule(&hand.did)).await;
    let head = ship.head().await;
    let old = ship.get("repo.getRecord", &[("collection", CREW), ("rkey", "hand")]).await;
    let put = |fields: Value| {
        let mut input =
            json!({"collection": CREW, "rkey": "hand", "record": grant(&hand.did, "read")});
        for (name, value) in fields.as_object().unwrap() {
            input[name] = value.clone();
        }
        input
    };

    for (method, input, error, cause) in [
        ("putRecord", put(json!({"swapRecord": null})), "InvalidSwap", "exists already"),
        ("putRecord", put(json!({"swapRecord": head["cid"]})), "InvalidSwap", "is now"),
        ("deleteRecord", put(json!({"swapCommit": old["cid"]})), "InvalidSwap", "commit is now"),
        ("createRecord", put(json!({})), "InvalidSwap", "exists already"),
        (
            "putRecord",
            put(json!({"record": {"member": "hand.test", "role": "write"}})),
            "InvalidRequest",
            "is not a DID",
        ),
        (
            "putRecord",
            put(json!({"record": {"member": hand.did, "role": "boss"}})),
            "InvalidRequest",
            "`role`",
        ),
        (
            "putRecord",
            put(json!({"record": {"member": hand.did, "role": "read", "hold": team(did)}})),
            "InvalidRequest",
            "another hold",
        ),
        (
            "putRecord",
            put(json!({"record": {"$type": BARRED, "member": hand.did}})),
            "InvalidRequest",
            "`$type`",
        ),
        (
            "putRecord",
            put(json!({"collection": "io.atcr.hold.captain", "rkey": "self"})),
            "InvalidRequest",
            "captain",
        ),
        (
            "applyWrites",
            json!({"writes": [write("create", CREW, "ok", rule("*")), write("delete", CREW, "gone", Value::Null)]}),
            "InvalidSwap",
            "does not exist",
        ),
        (
            "applyWrites",
            json!({"writes": (["a", "b", "c", "d"].map(|key| write("create", CREW, key, rule("*"))))}),
            "PayloadTooLarge",
            "--max-rules",
        ),
    ] {
        let (_, answer) = ship.write(owner, method, input).await;
        assert!(
            answer["error"] == error && answer["message"].as_str().unwrap().contains(cause),
            "{cause}: {answer}"
        );
    }

    ship.owner_sets(CREW, "hand", rule(&hand.did)).await;
    ship.owner_sets(CREW, "gone", Value::Null).await;
    assert_eq!(ship.head().await, head);
    let swapped = ship
        .write(
            owner,
            "putRecord",
            put(json!({"swapRecord": old["cid"], "swapCommit": head["cid"]})),
        )
        .await
        .1;
    assert_eq!(swapped["commit"], ship.head().await);
    ship.verified().await;
}

#[tokio::test]
async fn a_write_needs_an_unused_token_for_exactly_its_method() {
    let ship = Ship::launch(&[]).await;
    let Ship { net, muster, owner, did, .. } = &ship;
    let method = "com.atproto.repo.createRecord";
    let input = json!({"repo": did, "collection": CREW, "record": rule("did:web:a.test")});
    let key =
        muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": owner.did})).await.1["secret"]
            .as_str()
            .unwrap()
            .to_owned();

    let exact = net.token(owner, did, method).await;
    for (token, status) in [
        (net.token(owner, did, "").await, 401),
        (net.token(owner, did, "com.atproto.repo.getRecord").await, 401),
        (key, 401),
        (exact.clone(), 200),
        (exact, 401),
    ] {
        assert_eq!(read(ship.post(method).bearer_auth(token).json(&input)).await.0, status);
    }
    assert_eq!(read(ship.post(method).json(&input)).await.0, 401);
    ship.verified().await;
}

/// A hold that accounts ask to join, and the calls that they have made.
struct Applications {
    ship: Ship,
    calls: RefCell<Vec<Value>>,
}

impl Applications {
    /// Calls `requestCrew`. Gives the answer's `status`, or else why the call was refused.
    async fn ask(&self, who: &Account, input: Value) -> String {
        let ship = &self.ship;
        let id = "io.atcr.hold.requestCrew";
        let token = ship.net.token(who, &ship.did, "com.atproto.repo.getRecord").await;
        let (status, output) = read(ship.post(id).bearer_auth(token).json(&input)).await;

        self.calls
            .borrow_mut()
            .push(json!({"id": id, "input": input, "status": status, "output": output}));
        output["status"].as_str().map_or(outcome((status, output.clone())).1, String::from)
    }

    /// The actions that an account is allowed, with spaces between them.
    async fn may(&self, who: &Account) -> String {
        let mut allowed = Vec::new();
        for action in ["read", "write", "admin"] {
            let question = [("hold", &*self.ship.did), ("subject", &who.did), ("action", action)];
            if self.ship.muster.ok("check", &question).await["allowed"] == true {
                allowed.push(action);
            }
        }
        allowed.join(" ")
    }
}

#[tokio::test]
async fn accounts_sign_on_only_where_they_may() {
    let mut hold = Applications { ship: Ship::launch(&[]).await, calls: RefCell::default() };
    let alice = hold.ship.net.account("alice.test").await;
    a_closed_hold_takes_nobody_on(&hold, &alice).await;

    hold.ship.restart(&["HOLD_ALLOW_ALL_CREW=true"]).await;
    an_account_signs_on_once_and_never_as_an_admin(&hold, &alice).await;
    asking_again_widens_and_renews_no_grant(&hold).await;
    a_barred_account_and_unusable_permissions_are_refused(&hold).await;
    a_flood_of_requests_is_limited(&hold, &alice).await;

    assert_eq!(hold.ship.verified().await.len(), 5);
    crate::uploads::calls_fit_the_lexicons(hold.calls.take().into(), 1).await;
}

async fn a_closed_hold_takes_nobody_on(hold: &Applications, alice: &Account) {
    let ship = &hold.ship;
    assert_eq!(hold.ask(alice, json!({})).await, "RegistrationDisabled");
    assert_eq!(hold.ask(&ship.owner, json!({})).await, "already_member");
    assert_eq!(outcome(read(ship.post("io.atcr.hold.requestCrew")).await), is(401, "AuthRequired"));
}

async fn an_account_signs_on_once_and_never_as_an_admin(hold: &Applications, alice: &Account) {
    assert_eq!(hold.may(alice).await, "");
    let greedy = json!({"role": "owner", "permissions": ["blob:write", "crew:admin"]});
    let mut at_once =
        futures_util::future::join_all((0..4).map(|_| hold.ask(alice, greedy.clone()))).await;
    at_once.sort();
    assert_eq!(at_once, ["already_member", "already_member", "already_member", "created"]);
    assert_eq!(hold.may(alice).await, "read write");
}

async fn asking_again_widens_and_renews_no_grant(hold: &Applications) {
    let ship = &hold.ship;
    let bob = &ship.net.account("bob.test").await;
    let carol = &ship.net.account("carol.test").await;
    assert_eq!(hold.ask(bob, json!({"permissions": ["blob:read"]})).await, "created");
    ship.owner_sets(
        CREW,
        "carol",
        json!({"member": carol.did, "role": "write", "expiresAt": "2001-01-01T00:00:00Z"}),
    )
    .await;

    for who in [bob, carol] {
        assert_eq!(hold.ask(who, json!({})).await, "already_member");
    }
    assert_eq!([hold.may(bob).await, hold.may(carol).await], ["read", ""]);
}

async fn a_barred_account_and_unusable_permissions_are_refused(hold: &Applications) {
    let ship = &hold.ship;
    let dave = &ship.net.account("dave.spam-pds.test").await;
    let erin = &ship.net.account("erin.test").await;

    ship.owner_sets(BARRED, "spam", rule("*.spam-pds.test")).await;
    assert_eq!(hold.ask(dave, json!({})).await, "barred");
    assert_eq!(hold.ask(erin, json!({"permissions": ["crew:admin"]})).await, "InvalidRequest");
    assert_eq!(hold.ask(erin, json!({"permissions": []})).await, "InvalidRequest");
}

async fn a_flood_of_requests_is_limited(hold: &Applications, alice: &Account) {
    // On a slow machine, one burst may be spread over enough time to stay within the limit.
    until(async || {
        let burst =
            futures_util::future::join_all((0..60).map(|_| hold.ask(alice, json!({})))).await;
        burst.contains(&"RateLimitExceeded".into()).then_some(()).ok_or(format!("{burst:?}"))
    })
    .await;
}

#[tokio::test]
async fn nobody_signs_on_while_a_bar_is_uncertain() {
    let fake = Fake::start().await;
    let port = free_port();
    let owner = fake.account("owner.test");
    let alice = fake.account("alice.test");
    let did = format!("did:web:localhost%3A{port}");
    let flags = [
        &format!("--hold-listen=127.0.0.1:{port}"),
        "--hold-owner",
        &owner,
        "--hold-allow-all-crew",
    ];

    let muster = Muster::serve(fake.flags("--relay"), &flags).await;
    let post = |method: &str| client().post(format!("http://localhost:{port}/xrpc/{method}"));
    let method = "com.atproto.repo.createRecord";
    let bar = json!({"repo": did, "collection": BARRED, "record": rule("*.spam.test")});
    assert_eq!(
        read(post(method).bearer_auth(fake.token(&owner, &did, method)).json(&bar)).await.0,
        200
    );

    // With an API key, Alice can call while her DID document and her handle are unknown.
    let key =
        muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": alice})).await.1["secret"].take();
    let ask = async || {
        outcome(read(post("io.atcr.hold.requestCrew").bearer_auth(key.as_str().unwrap())).await)
    };
    fake.reply(&format!("/{alice}"), Reply::Status(500));
    assert_eq!(ask().await, is(403, "uncertain"));

    fake.clear(&format!("/{alice}"));
    muster.becomes(&did, &alice, "no-grant").await;
    assert_eq!(ask().await, is(200, "ok"));
}
