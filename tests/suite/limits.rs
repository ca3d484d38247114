//! What a repo may cost.

use serde_json::json;

use crate::support::*;

const ALICE: &str = "did:key:alice";

#[tokio::test]
async fn a_repo_with_too_many_rules_is_over_the_limit_until_it_sheds_some() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE, "a.test"]);
    let (_, big_hold) = fake.owner("big.test", &[ALICE, "a.test", "b.test"]);
    let mut muster = Muster::serve(fake.flags("--relay"), &["--max-rules=3"]).await;
    assert_eq!(muster.reason(&big_hold, ALICE).await, "over-limit");
    assert_eq!(muster.reason(&hold, ALICE).await, "member");

    fake.put(&owner, BARRED, "a", rule(ALICE));
    muster.becomes(&hold, ALICE, "over-limit").await;
    assert_eq!(muster.reason(&hold, &owner).await, "owner");

    fake.emit(fake.repo(&owner, |repo| repo.delete(&format!("{CREW}/1"))));
    muster.becomes(&hold, ALICE, "barred").await;

    muster.terminate().await;
    muster.args.pop();
    muster.resume().await;
    muster.becomes(&big_hold, ALICE, "member").await;

    muster.terminate().await;
    muster.args.push("--max-rules=3".into());
    muster.resume().await;
    muster.becomes(&big_hold, ALICE, "over-limit").await;
}

#[tokio::test]
async fn byte_limits_bind_only_repos_that_the_operator_did_not_name() {
    let heavy =
        |n| json!({"member": ALICE, "role": "write", "note": format!("{n}").repeat(10_000)});
    for (limit, others_too) in [("--daily-limit=50KB", false), ("--disk-budget=50KB", true)] {
        let fake = Fake::start().await;
        let (owner, hold) = fake.owner("skipper.test", &[]);
        let (other, other_hold) = fake.owner("other.test", &[]);
        let mut open = Muster::serve(fake.flags("--relay"), &[limit]).await;
        let named = Muster::serve(fake.flags("--relay"), &[limit, "--track", &owner]).await;

        (0..5).for_each(|n| fake.put(&owner, CREW, "a", heavy(n)));
        open.becomes(&hold, ALICE, "over-limit").await;
        named.reaches("\"applied\"", 5).await;
        named.becomes(&hold, ALICE, "member").await;

        // A restart forgives nothing.
        open.terminate().await;
        open.resume().await;
        open.ready().await;

        fake.put(&other, CREW, "a", heavy(0));
        open.becomes(&other_hold, ALICE, if others_too { "over-limit" } else { "member" }).await;
        assert_eq!(open.reason(&hold, ALICE).await, "over-limit");
    }
}

#[tokio::test]
async fn a_download_past_the_size_limit_is_refused() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    drop(fake.repo(&owner, |repo| {
        repo.put("app.bsky.feed.post/a", json!({"text": "x".repeat(20_000)}))
    }));
    let muster = Muster::serve(fake.flags("--relay"), &["--max-repo-size=10KB"]).await;
    assert_eq!(muster.reason(&hold, ALICE).await, "over-limit");
    muster.says("is past --max-repo-size").await;
}

#[tokio::test]
async fn holds_answer_the_same_when_they_do_not_all_fit_in_memory() {
    let fake = Fake::start().await;
    let owners: Vec<_> = (0..4).map(|n| fake.owner(&format!("owner{n}.test"), &["*"])).collect();
    let muster = Muster::serve(fake.flags("--relay"), &["--cache-size=1"]).await;

    for (owner, hold) in &owners {
        assert_eq!(muster.reason(hold, ALICE).await, "pattern");
        fake.put(owner, BARRED, "a", rule(ALICE));
    }

    futures_util::future::join_all(
        owners.iter().map(|(_, hold)| muster.becomes(hold, ALICE, "barred")),
    )
    .await;
}

#[tokio::test]
async fn strangers_cannot_use_up_the_budget_of_a_named_holds_groups() {
    let fake = Fake::start().await;
    let (stranger, theirs) = fake.owner("other.test", &[]);
    let (keeper, group) = fake.owner("keeper.test", &[]);
    let (owner, hold) = fake.owner("skipper.test", &[ALICE]);
    fake.put(&owner, BARRED, "g", rule(&format!("group:{group}")));
    let flags = [
        "--disk-budget=50KB",
        "--hold-listen=127.0.0.1:0",
        "--no-manage-allow-all",
        "--hold-acl",
        &hold,
    ];
    let muster = Muster::serve(fake.flags("--relay"), &flags).await;
    muster.becomes(&hold, ALICE, "member").await;

    let heavy =
        |n| json!({"member": ALICE, "role": "write", "note": format!("{n}").repeat(10_000)});
    (0..5).for_each(|n| fake.put(&stranger, CREW, "a", heavy(n)));
    muster.becomes(&theirs, ALICE, "over-limit").await;

    fake.put(&keeper, CREW, "a", heavy(0));
    muster.becomes(&hold, ALICE, "barred").await;
}
