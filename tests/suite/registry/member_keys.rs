//! The API keys that members make for themselves.

use chrono::{DateTime, TimeDelta};
use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{Gatekeeper, assert_refused};
use crate::{support::*, uploads::calls_fit_the_lexicons};

const CREATE: &str = "io.atcr.hold.createKey";
const LIST: &str = "io.atcr.hold.listKeys";
const REVOKE: &str = "io.atcr.hold.revokeKey";

impl Gatekeeper {
    async fn list_keys(&self, did: &str, query: &str) -> (u16, Value) {
        let token = self.hold.fake.token(did, OwnHold::DID, LIST);
        read(client().get(format!("{}/xrpc/{LIST}?{query}", self.url)).bearer_auth(token)).await
    }

    async fn make_key(&self, did: &str, input: Value) -> Outcome {
        outcome(self.hold.call_as(did, CREATE, input).await)
    }
}

#[tokio::test]
async fn a_member_makes_lists_and_revokes_a_key_that_lasts_90_days() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;

    let input = json!({"name": "laptop"});
    let (_, made) = gate.hold.call_as(&alice, CREATE, input.clone()).await;
    let time = |field: &str| DateTime::parse_from_rfc3339(made["key"][field].as_str().unwrap());
    assert_eq!(time("expiresAt").unwrap() - time("createdAt").unwrap(), TimeDelta::days(90));
    let secret = made["secret"].as_str().unwrap();
    assert_eq!(gate.hold.begin_upload(secret).await, is(200, "ok"));

    let (_, listed) = gate.list_keys(&alice, "").await;
    assert_eq!(listed, json!({"keys": [made["key"]]}));

    let id = json!({"id": made["key"]["id"]});
    let (_, revoked) = gate.hold.call_as(&alice, REVOKE, id.clone()).await;
    assert_eq!(gate.hold.begin_upload(secret).await.0, 401);

    let calls = json!([
        {"id": CREATE, "status": 200, "input": input, "output": made},
        {"id": LIST, "status": 200, "output": listed},
        {"id": REVOKE, "status": 200, "input": id, "output": revoked},
    ]);
    calls_fit_the_lexicons(calls, 3).await;
}

#[tokio::test]
async fn only_an_account_that_some_hold_admits_gets_a_key() {
    let gate = Gatekeeper::start(&[]).await;
    let named = || json!({"name": "laptop"});

    // Anyone may read the public hold, which makes nobody a member.
    let stranger = gate.hold.fake.account("stranger.test");
    assert_eq!(gate.make_key(&stranger, named()).await, is(403, "no-grant"));
    assert_eq!(gate.make_key(&gate.rival, named()).await, is(200, "ok"));

    let mallory = gate.member("mallory.test", "write").await;
    gate.hold.owner_sets(BARRED, "mallory", rule(&mallory)).await;
    assert_eq!(gate.make_key(&mallory, named()).await, is(403, "barred"));
}

#[tokio::test]
async fn keys_are_managed_only_with_a_fresh_token_for_that_very_method() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let key = gate.key_of(&alice).await;
    let token_for = |method| gate.hold.fake.token(&alice, OwnHold::DID, method);
    let spent = token_for(CREATE);
    assert_eq!(gate.hold.call(&spent, CREATE, json!({"name": "once"})).await.0, 200);

    for credential in [&key, &spent, &token_for(super::USE_REGISTRY), &token_for(LIST)] {
        assert_eq!(gate.hold.call(credential, CREATE, json!({"name": "more"})).await.0, 401);
        assert_eq!(gate.hold.call(credential, REVOKE, json!({"id": key})).await.0, 401);
    }
}

#[tokio::test]
async fn a_read_only_key_only_pulls() {
    let gate = Gatekeeper::start(&["--hold-allow-all-crew"]).await;
    let input = json!({"name": "deploy", "readOnly": true});
    let (_, made) = gate.hold.call_as(&gate.hold.owner, CREATE, input).await;
    let key = made["secret"].as_str().unwrap();

    assert_eq!(gate.granted(key, &["repository:team/app:*"]).await.unwrap(), ["team/app:pull"]);
    assert_refused(gate.granted(key, &["repository:team/app:pull,push"]).await, "read-only");
    assert_eq!(gate.hold.begin_upload(key).await, is(403, "ReadOnlyKey"));
    let sign_on = gate.hold.call(key, "io.atcr.hold.requestCrew", json!({})).await;
    assert_eq!(outcome(sign_on), is(403, "ReadOnlyKey"));

    let absent =
        format!("{}/xrpc/com.atproto.sync.getBlob?cid=sha256:{}", gate.url, "0".repeat(64));
    assert_eq!(outcome(read(client().get(absent).bearer_auth(key)).await), is(404, "BlobNotFound"));
}

#[tokio::test]
async fn unclear_terms_make_no_key() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;

    for input in [
        json!({}),
        json!({"name": " "}),
        json!({"name": "x".repeat(201)}),
        json!({"name": "ci", "readonly": true}),
        json!({"name": "ci", "did": gate.hold.owner}),
        json!({"name": "ci", "expiresAt": "2020-01-01T00:00:00Z"}),
        json!({"name": "ci", "expiresAt": "2999-01-01T00:00:00Z"}),
    ] {
        assert_eq!(
            gate.make_key(&alice, input.clone()).await,
            is(400, "InvalidRequest"),
            "{input}"
        );
    }
    assert_eq!(gate.list_keys(&alice, "").await.1, json!({"keys": []}));
}

#[tokio::test]
async fn an_account_has_at_most_20_working_keys_even_if_it_asks_for_more_at_once() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let first = gate.key_of(&alice).await;

    let outcomes = join_all((0..25).map(|_| gate.make_key(&alice, json!({"name": "ci"})))).await;
    let count = |status| outcomes.iter().filter(|outcome| outcome.0 == status).count();
    assert_eq!([count(200), count(429)], [19, 6]);

    assert_eq!(gate.hold.call_as(&alice, REVOKE, json!({"id": first})).await.0, 200);
    gate.key_of(&alice).await;
}

#[tokio::test]
async fn an_account_that_keeps_replacing_its_key_leaves_a_bounded_list() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let kept = gate.key_of(&alice).await;

    for _ in 0..53 {
        let key = gate.key_of(&alice).await;
        assert_eq!(gate.hold.call_as(&alice, REVOKE, json!({"id": key})).await.0, 200);
    }
    let stored = gate.hold.muster.ok("listKeys", &[]).await;
    assert_eq!(stored["keys"].as_array().unwrap().len(), 51);
    assert_eq!(gate.hold.begin_upload(&kept).await, is(200, "ok"));
}

#[tokio::test]
async fn only_the_owner_sees_and_revokes_other_accounts_keys() {
    let gate = Gatekeeper::start(&[]).await;
    let owner = &gate.hold.owner;
    let alice = gate.member("alice.test", "write").await;
    let admin = gate.member("ada.test", "admin").await;
    let key = gate.key_of(&alice).await;
    gate.key_of(&alice).await;
    gate.key_of(&admin).await;

    for other in [&admin, &gate.rival] {
        assert_eq!(outcome(gate.list_keys(other, "all=true").await), is(403, "OwnerOnly"));
        assert_eq!(gate.hold.call_as(other, REVOKE, json!({"id": key})).await.0, 400);
    }
    assert_eq!(gate.list_keys(&admin, "").await.1["keys"].as_array().unwrap().len(), 1);
    assert_eq!(gate.hold.begin_upload(&key).await.0, 200);

    let (_, first) = gate.list_keys(owner, "all=true&limit=2").await;
    let rest = format!("all=true&cursor={}", first["cursor"].as_str().unwrap());
    let (_, last) = gate.list_keys(owner, &rest).await;
    assert_eq!([&first, &last].map(|page| page["keys"].as_array().unwrap().len()), [2, 1]);
    assert!(
        last["cursor"].is_null() && !first["keys"].as_array().unwrap().contains(&last["keys"][0])
    );

    assert_eq!(gate.hold.call_as(owner, REVOKE, json!({"id": key})).await.0, 200);
    assert_eq!(gate.hold.begin_upload(&key).await.0, 401);
}

#[tokio::test]
async fn a_reader_of_a_public_hold_gets_a_key_only_by_a_grant() {
    let gate = Gatekeeper::start(&["--hold-public"]).await;
    let reader = gate.member("rita.test", "read").await;
    let stranger = gate.hold.fake.account("stranger.test");

    assert_eq!(gate.make_key(&reader, json!({"name": "ci"})).await, is(200, "ok"));
    assert_eq!(gate.make_key(&stranger, json!({"name": "ci"})).await, is(403, "no-grant"));
}
