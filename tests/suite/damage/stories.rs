//! Particular kinds of damage, and what muster tells the operator of each.

use super::*;
use crate::cli::fails_with;

/// `verify` goes first, since a server that wrongly started would never exit.
async fn assert_refused(stopped: &Stopped, cause: &str, cure: &str) {
    let (code, said) = on_folder(&stopped.data(), "verify").await;
    assert!(code == 1 && said.contains(cause) && said.contains(cure), "{said}");

    let mut serve = serving(&stopped.data(), &stopped.own.muster.args);
    fails_with(serve.arg("--log=error"), cure).await;
}

#[tokio::test]
async fn a_zeroed_page_in_the_journal_is_refused_and_a_repair_says_what_was_lost() {
    let mut stopped = Stopped::new().await;
    let data = stopped.data();
    let end = ask(&data, "audit head").await.unwrap()["seq"].take();
    overwrite(&journal(&data), stopped.journal_before_bars, &[0; PAGE]);
    assert_refused(&stopped, "cannot be read at byte", "run `muster repair`").await;

    let (code, report) = on_folder(&data, "repair").await;
    assert_eq!(code, 0, "{report}");
    let undone = format!("{BARRED}/alice for {}", stopped.alice);
    for expected in [&format!(" to {end} or later, from "), &undone, "`muster key list`"] {
        assert!(report.contains(expected), "{expected}\n{report}");
    }

    stopped.own.muster.resume().await;
    let Stopped { own, followed, alice, .. } = &stopped;
    own.muster.ready().await;
    assert_eq!(own.muster.check(followed, alice).await["allowed"], false);

    own.muster.becomes(followed, alice, "barred").await;
    assert_eq!(own.muster.admin_acts("repaired").await[0]["act"]["repaired"]["reachedSeq"], end);

    // The revocation lay beyond the damage, and could still be read.
    assert_eq!(own.begin_upload(&stopped.revoked_key).await.0, 401);
    stopped.owner_bars_alice_again().await;
    assert_eq!(own.muster.verdict(OwnHold::DID, alice).await, "barred");
}

#[tokio::test]
async fn a_hole_in_the_journal_is_refused_even_with_no_mark() {
    let stopped = Stopped::new().await;
    overwrite(&journal(&stopped.data()), stopped.journal_before_bars, &[0; 512]);
    let _ = fs::remove_file(stopped.data().join("MARK"));
    assert_refused(&stopped, "cannot be read at byte", "run `muster repair`").await;
}

/// A record can hold bytes that look like a batch, so nothing past the damage may give access.
#[tokio::test]
async fn a_repair_takes_no_key_from_beyond_the_damage() {
    let stopped = Stopped::new().await;
    let data = stopped.data();
    assert_eq!(on_folder(&data, "key create did:key:zBob").await.0, 0);
    overwrite(&journal(&data), stopped.journal_before_bars, &[0; 512]);

    assert_eq!(on_folder(&data, "repair").await.0, 0);
    assert_eq!(ask(&data, "key list").await.unwrap()["keys"], json!([]));
}

#[tokio::test]
async fn a_repair_keeps_earlier_bindings_and_revives_no_key_or_token_that_ended_later() {
    let mut own = OwnHold::start(Fake::start().await, &["--registry={handle}/*"]).await;
    let [alice, bob] = ["alice.test", "bob.test"].map(|handle| own.fake.account(handle));
    own.owner_sets(CREW, "all", rule("*")).await;
    let operate = async |own: &OwnHold, method: &str, input: Value| {
        own.muster.call(&format!("/xrpc/io.atcr.acl.{method}"), &input).await.1
    };
    let key_of = async |own: &OwnHold, did: &str| {
        let (_, made) = own.call_as(did, "io.atcr.hold.createKey", json!({"name": "ci"})).await;
        made["secret"].as_str().unwrap().to_owned()
    };
    let ask_registry = async |own: &OwnHold, key: &str, scope: &str| {
        let request =
            client().get(format!("{}/registry/token?scope=repository:{scope}", own.url()));
        read(request.basic_auth("anyone", Some(key))).await.0
    };

    let [kept_key, ended_key] = [key_of(&own, &alice).await, key_of(&own, &bob).await];
    let token = operate(&own, "createToken", json!({"name": "ci", "scopes": ["admin"]})).await;
    assert_eq!(ask_registry(&own, &kept_key, "alice.test/app:push").await, 200);
    let damage_at = used_length(&journal(&own.muster.data()));

    for number in 0..3 {
        own.owner_sets(CREW, &format!("later{number}"), rule(&format!("did:key:z{number}"))).await;
    }
    assert_eq!(ask_registry(&own, &ended_key, "bob.test/app:push").await, 200);
    operate(&own, "revokeToken", json!({"id": token["id"]})).await;
    // After this many, the row of the first revoked key has been discarded.
    let mut key = ended_key.clone();
    for _ in 0..53 {
        assert_eq!(own.call_as(&bob, "io.atcr.hold.revokeKey", json!({"id": key})).await.0, 200);
        key = key_of(&own, &bob).await;
    }
    assert!(own.muster.terminate().await.success());

    overwrite(&journal(&own.muster.data()), damage_at, &[0; 256]);
    let (code, report) = on_folder(&own.muster.data(), "repair").await;
    assert!(
        code == 0 && report.contains(&format!("bob.test may no longer be bound to {bob}")),
        "{report}"
    );
    own.muster.resume().await;
    own.muster.ready().await;

    // A writer may delete only under a handle that is bound to them.
    assert_eq!(ask_registry(&own, &kept_key, "alice.test/app:delete").await, 200);
    assert_eq!(own.begin_upload(&ended_key).await.0, 401);
    let request = own.muster.get("/xrpc/io.atcr.acl.getStatus");
    assert_eq!(read(request.bearer_auth(token["token"].as_str().unwrap())).await.0, 401);
}

#[tokio::test]
async fn a_damaged_node_of_a_cluster_is_told_to_start_empty() {
    let fake = Fake::start().await;
    let nats = Nats::start(1).await;
    fake.owner("skipper.test", &["*"]);
    let mut node = nats.node("a", fake.flags("--relay")).await;
    node.kill();

    let journal = journal(&node.data());
    overwrite(&journal, used_length(&journal) / 4, &[0; 64]);
    let (code, said) = on_folder(&node.data(), "verify").await;
    assert!(code == 1 && said.contains("start this node with an empty --data folder"), "{said}");
}

#[tokio::test]
async fn a_journal_that_has_lost_only_a_keys_revocation_is_refused() {
    let stopped = Stopped::new().await;
    let data = stopped.data();
    assert_eq!(on_folder(&data, "key create did:key:zBob").await.0, 0);
    let before = used_length(&journal(&data));
    let keys = ask(&data, "key list").await.unwrap();
    let key = keys["keys"].as_array().unwrap().iter().find(|key| key["did"] == "did:key:zBob");
    let revoke = format!("key revoke {}", key.unwrap()["id"].as_str().unwrap());
    assert_eq!(on_folder(&data, &revoke).await.0, 0);

    cut(&journal(&data), before);
    assert_refused(&stopped, "its log ends at entry", "run `muster repair`").await;
}

#[tokio::test]
async fn a_view_that_is_ahead_of_its_log_is_refused_even_with_no_mark() {
    let stopped = Stopped::new().await;
    let data = stopped.data();
    flush_to_tables(&data, "view");
    cut(&journal(&data), stopped.journal_before_bars);
    let _ = fs::remove_file(data.join("MARK"));

    assert_refused(&stopped, "but the log ends at entry", "run `muster repair`").await;
    let (code, said) = on_folder(&data, "rebuild").await;
    assert!(code == 2 && said.contains("run `muster repair`"), "{said}");
}

#[tokio::test]
async fn a_damaged_table_of_the_view_is_cured_by_a_rebuild() {
    let stopped = Stopped::new().await;
    let data = stopped.data();
    let old = stopped.answers(&data).await.unwrap();
    let table = files_under(&data.join("db/keyspaces/4/tables")).remove(0);
    overwrite(&table, 100, b"damage");

    assert_refused(&stopped, "does not match its checksum", "run `muster rebuild`").await;
    assert_eq!(on_folder(&data, "rebuild").await.0, 0);
    assert_eq!(stopped.answers(&data).await, Ok(old));
}

#[tokio::test]
async fn a_torn_tail_and_a_mark_that_lags_are_no_damage() {
    let stopped = Stopped::new().await;
    let data = stopped.data();
    let old = stopped.answers(&data).await.unwrap();

    for mark in [None, Some(&stopped.mark_before_bars[..]), Some(&[][..])] {
        let start_of_a_batch = fs::read(journal(&data)).unwrap()[..40].to_vec();
        overwrite(&journal(&data), used_length(&journal(&data)), &start_of_a_batch);
        if let Some(mark) = mark {
            fs::write(data.join("MARK"), mark).unwrap();
        }
        assert_eq!(stopped.answers(&data).await.as_ref(), Ok(&old));
    }

    let (code, said) = on_folder(&data, "repair").await;
    assert!(code == 0 && said.contains("was left as it is"), "{said}");
}
