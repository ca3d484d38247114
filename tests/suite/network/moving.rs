//! Owners who move between PDSes, or import their own repos.

use super::*;
use crate::cli::run;

/// Two reference PDSes, with a hold at the first whose crew is Alice.
struct Migration {
    net: Testnet,
    owner: Account,
    hold: String,
    alice: Account,
}

impl Migration {
    async fn new() -> Self {
        let net = Testnet::start(&["--second-pds"]).await;
        let (owner, hold) = net.owner("skipper.test").await;
        let alice = net.account("alice.test").await;
        net.put(&owner, CREW, "a", rule(&alice.did)).await;
        Self { net, owner, hold, alice }
    }

    /// A muster to which a repo is stale two seconds after its last confirmation.
    async fn impatient_muster(&self) -> Muster {
        // The relay carries nothing, so only polls confirm.
        let relay = format!("--relay={}", Fake::start().await.url);
        let flags = [QUICK_POLLS, "--max-staleness=2s", "--allow-private-network", &relay];
        let muster = Muster::serve(
            self.net.resolvers(),
            &[&flags[..], &["--track", &self.owner.did]].concat(),
        )
        .await;
        muster.becomes(&self.hold, &self.alice.did, "member").await;
        muster
    }

    async fn assert_stays_confirmed(&self, muster: &Muster) {
        let polls = muster.metric("repo_compares_total{outcome=\"ok\"}").await;
        muster.reaches("repo_compares_total{outcome=\"ok\"}", polls + 4).await;
        assert_eq!(muster.reason(&self.hold, &self.alice.did).await, "member");
    }
}

#[tokio::test]
async fn an_owner_who_migrates_stays_confirmed_without_writing() {
    let story = Migration::new().await;
    let Migration { net, owner, hold, alice } = &story;
    let polling = story.impatient_muster().await;
    let streaming =
        Muster::serve(net.resolvers(), &["--allow-private-network", "--track", &owner.did]).await;

    let moved = net.migrate(owner, "skipper.test").await;
    net.set_active(owner, false).await;
    story.assert_stays_confirmed(&polling).await;
    streaming.says(&format!("source {}: connected", net.second_pds())).await;
    streaming.becomes(hold, &alice.did, "member").await;

    net.put(&moved, BARRED, "a", rule(&alice.did)).await;
    for muster in [&polling, &streaming] {
        muster.becomes(hold, &alice.did, "barred").await;
    }
}

#[tokio::test]
async fn an_owner_who_imports_their_own_export_stays_confirmed() {
    let story = Migration::new().await;
    let muster = story.impatient_muster().await;
    story.net.copy_repo(&story.owner, &story.owner).await;
    story.assert_stays_confirmed(&muster).await;
    assert_eq!(muster.metric("repo_reads").await, 1);
}

#[tokio::test]
async fn a_bar_at_the_new_pds_is_found_though_the_old_one_is_never_told() {
    let Migration { net, owner, hold, alice } = Migration::new().await;
    let muster = Muster::serve(net.flags(), &[QUICK_POLLS, "--allow-private-network"]).await;
    assert_eq!(muster.reason(&hold, &alice.did).await, "member");

    let moved = net.migrate(&owner, "skipper.test").await;
    net.put(&moved, BARRED, "a", rule(&alice.did)).await;
    muster.becomes(&hold, &alice.did, "barred").await;
}

#[tokio::test]
async fn a_member_who_deactivates_before_moving_is_allowed_again_with_no_event() {
    let Migration { net, hold, alice, .. } = Migration::new().await;
    let muster = Muster::serve(net.flags(), &["--allow-private-network"]).await;
    assert_eq!(muster.reason(&hold, &alice.did).await, "member");

    net.set_active(&alice, false).await;
    muster.becomes(&hold, &alice.did, "account-inactive").await;

    net.migrate(&alice, "alice.test").await;
    muster.becomes(&hold, &alice.did, "member").await;
}

#[tokio::test]
async fn a_new_muster_reads_a_migrated_repo_and_its_export_verifies() {
    let story = Migration::new().await;
    story.net.migrate(&story.owner, "skipper.test").await;
    let muster = story.impatient_muster().await;

    let lines = muster.export("changes").await;
    assert!(lines.iter().any(|line| line["records"]["formerKey"] == true));
    let file = tempfile::NamedTempFile::new().unwrap();
    let export = run(command().args(["audit", "export", "--server", &muster.url])).await.1;
    std::fs::write(&file, export).unwrap();
    let (code, _, error) = run(command().args(["audit", "verify"]).arg(file.path())).await;
    assert_eq!(code, 0, "{error}");
}

#[tokio::test]
async fn a_commit_by_a_nullified_key_is_not_read() {
    let network = Network::new().await;
    network.pds.repo(&network.owner, |repo| {
        repo.import_under(Key::k256("recovered"));
        repo.former_keys[0].1 = true;
    });
    let muster = network.muster(&[]).await;
    failure_becomes(&muster, &network.hold, "bad-signature").await;
    assert_eq!(network.alice_is(&muster).await, "unknown-hold");
}

#[tokio::test]
async fn a_former_key_counts_in_no_stream() {
    let network = Network::new().await;
    let Network { relay, pds, owner, hold, .. } = &network;
    let mut thief = pds.repo(owner, |repo| repo.clone());
    pds.repo(owner, |repo| repo.import_under(Key::k256("new")));
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    relay.emit(thief.put(&format!("{CREW}/m"), rule("did:key:mallory")));
    muster.reaches("cause=\"signature\"", 1).await;
    relay.emit(network.bar_alice());
    network.alice_becomes(&muster, "barred").await;
    assert_eq!(muster.reason(hold, "did:key:mallory").await, "no-grant");
}

#[tokio::test]
async fn an_older_export_at_the_new_pds_brings_no_barred_member_back() {
    let network = Network::new().await;
    let Network { relay, pds, owner, hold, alice } = &network;
    let muster = network.muster(&[]).await;

    let mut exported = pds.repo(owner, |repo| repo.clone());
    relay.emit(network.bar_alice());
    network.alice_becomes(&muster, "barred").await;

    exported.import_under(Key::k256("new"));
    pds.world().repos.insert(owner.clone(), exported);
    relay.emit(Event::identity(owner));
    failure_becomes(&muster, hold, "older-revision").await;
    assert_eq!(muster.verdict(hold, alice).await, "stale");

    // The owner follows the advice, and what the new PDS has then stands.
    relay.emit(pds.repo(owner, |repo| repo.put(&format!("{CREW}/b"), rule("did:key:bob"))));
    muster.becomes(hold, "did:key:bob", "member").await;
}

#[tokio::test]
async fn a_pds_that_may_have_been_left_cannot_dismiss_a_rejected_commit() {
    let network = Network::new().await;
    let Network { relay, pds, owner, hold, .. } = &network;
    let muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    // The owner moves and writes with a new key, while the directory is down.
    pds.reply(&format!("/{owner}"), Reply::Status(503));
    let mut moved = pds.repo(owner, |repo| repo.clone());
    moved.key = Key::k256("new");
    relay.emit(moved.put(&format!("{BARRED}/alice"), rule(&network.alice)));

    muster.reaches("repo_reads_total{outcome=\"failed\"}", 2).await;
    let history = muster.ok("history", &[("hold", hold)]).await;
    let mut states =
        history["changes"].as_array().unwrap().iter().filter(|it| it["kind"] == "repo");
    assert_eq!(states.next_back().unwrap()["behind"], true, "{history}");
}
