//! Only a repo's current PDS confirms it.

use serde_json::json;

use super::*;
use crate::cli::run;

/// As an ATCR hold, which has no `getLatestCommit`.
async fn atcr_network() -> Network {
    let network = Network::new().await;
    network.pds.reply("getLatestCommit", Reply::Status(404));
    network
}

fn hide_revision(network: &Network) {
    let status = json!({"did": network.owner, "active": true}).to_string();
    network.pds.reply(&format!("getRepoStatus?did={}", network.owner), Reply::Body(status.into()));
}

#[tokio::test]
async fn a_hold_with_no_get_latest_commit_is_confirmed_by_its_status() {
    let network = atcr_network().await;
    // With no stream to vouch for it, the hold would be stale after a second.
    network.pds.reply(SOCKET, Reply::Status(404));
    let flags = [QUICK_POLLS, "--max-staleness=1s", "--track", &network.owner];
    let muster = Muster::start(network.resolvers(), &flags).await;
    network.alice_becomes(&muster, "member").await;

    network.polls(&muster, 3).await;
    assert_eq!(network.alice_is(&muster).await, "member");
    assert_eq!(network.pds.requests("getRepo?"), 1);
}

#[tokio::test]
async fn a_removal_that_the_relay_missed_is_found_with_no_get_latest_commit() {
    for names_revision in [true, false] {
        let network = atcr_network().await;
        if !names_revision {
            hide_revision(&network);
        }
        let muster = network.muster(&[QUICK_POLLS, "--track", &network.owner]).await;
        network.alice_becomes(&muster, "member").await;

        drop(network.pds.repo(&network.owner, |repo| repo.delete(&format!("{CREW}/0"))));
        network.alice_becomes(&muster, "no-grant").await;
    }
}

#[tokio::test]
async fn polls_add_nothing_to_the_log_even_when_each_must_read_the_repo() {
    let network = atcr_network().await;
    hide_revision(&network);
    let muster = network.muster(&[QUICK_POLLS]).await;
    network.alice_becomes(&muster, "member").await;

    muster.verifies_handle(&network.hold, &network.alice).await;
    network.polls(&muster, 1).await;

    let seq = muster.metric("log_seq").await;
    let reads = muster.metric("repo_reads").await;
    muster.reaches("repo_reads", reads + 2).await;
    assert_eq!(muster.metric("log_seq").await, seq);
    assert_eq!(network.alice_is(&muster).await, "member");
}

#[tokio::test]
async fn doctor_accepts_a_hold_that_can_be_confirmed_in_any_way() {
    let network = atcr_network().await;
    let folder = tempfile::tempdir().unwrap();
    let finding = async || {
        let mut doctor = command();
        doctor.args(["doctor", "--listen=127.0.0.1:0", "--track", &network.owner]);
        let out = run(doctor.args(network.resolvers()).arg("--data").arg(folder.path())).await.1;
        out.lines().find(|line| line.contains(" account ")).unwrap().to_owned()
    };
    assert!(finding().await.starts_with("ok"));

    hide_revision(&network);
    let by_reading = finding().await;
    assert!(by_reading.starts_with("ok") && by_reading.contains("each poll reads"), "{by_reading}");

    network.pds.reply("getRepo?", Reply::Status(404));
    assert!(finding().await.starts_with("FAIL"));
}

/// Starts a muster, bars Alice behind the relay's back, and waits until the hold's last comparison
/// has lapsed. Another hold is polled meanwhile, and serves as the clock.
async fn idle_hold_with_an_unseen_bar(network: &Network) -> Muster {
    let (_, busy_hold) = network.pds.owner("busy.test", &[]);
    let muster = network.muster(&[QUICK_POLLS]).await;
    muster.becomes(&busy_hold, &network.alice, "no-grant").await;

    network.polls(&muster, 2).await;
    drop(network.bar_alice());
    network.polls(&muster, 3).await;
    muster
}

#[tokio::test]
async fn the_first_check_of_an_idle_hold_waits_for_its_pds() {
    let network = Network::new().await;
    let muster = idle_hold_with_an_unseen_bar(&network).await;
    assert_eq!(network.alice_is(&muster).await, "barred");
}

#[tokio::test]
async fn the_first_lists_of_an_idle_hold_wait_for_its_pds() {
    let network = Network::new().await;
    let muster = idle_hold_with_an_unseen_bar(&network).await;
    let holds = muster.ok("listHolds", &[("subject", &network.alice)]).await;
    assert_eq!(holds["holds"], json!([]));
}

#[tokio::test]
async fn an_allow_waits_for_the_group_that_a_bar_names() {
    let network = Network::new().await;
    let Network { pds, owner, hold, alice, .. } = &network;
    let (keeper, group) = pds.owner("keeper.test", &[]);
    drop(pds.repo(owner, |repo| repo.put(&format!("{BARRED}/g"), rule(&format!("group:{group}")))));
    let muster = network.muster(&[QUICK_POLLS, "--track", owner]).await;
    muster.reaches("repo_reads", 2).await;
    network.polls(&muster, 2).await;

    // Only the tracked hold is polled, since no check has come to the group.
    drop(pds.repo(&keeper, |repo| repo.put(&format!("{CREW}/a"), rule(alice))));
    network.polls(&muster, 3).await;
    assert_eq!(muster.reason(hold, alice).await, "barred");
}

#[tokio::test]
async fn a_pds_that_is_down_leaves_answers_degraded_and_not_stale() {
    let network = Network::new().await;
    let muster = network.muster(&[QUICK_POLLS, "--max-staleness=1s"]).await;
    network.alice_becomes(&muster, "member").await;
    muster.verifies_handle(&network.hold, &network.alice).await;

    network.pds.reply("getLatestCommit", Reply::Status(503));
    network.alice_becomes(&muster, "member?").await;
    let seq = muster.metric("log_seq").await;
    network.polls(&muster, 4).await;
    assert_eq!(network.alice_is(&muster).await, "member?");
    assert_eq!(failure_of(&muster, &network.hold).await, "pds-unreachable");
    assert_eq!(muster.metric("log_seq").await, seq, "a failure is logged once");

    network.pds.clear("getLatestCommit");
    network.alice_becomes(&muster, "member").await;
}

#[tokio::test]
async fn a_repo_that_its_pds_no_longer_has_goes_stale() {
    let network = Network::new().await;
    let muster = network.muster(&[QUICK_POLLS, "--max-staleness=2s"]).await;
    network.alice_becomes(&muster, "member").await;

    network.pds.reply(&format!("did={}", network.owner), Reply::Refusal("RepoNotFound"));
    network.alice_becomes(&muster, "stale?").await;
    assert_eq!(failure_of(&muster, &network.hold).await, "not-found");
}

#[tokio::test]
async fn a_repo_that_sheds_rules_unseen_leaves_its_limit_at_the_next_poll() {
    let network = Network::new().await;
    let extra = format!("{CREW}/extra");
    drop(network.pds.repo(&network.owner, |repo| repo.put(&extra, rule("*"))));
    let muster = network.muster(&[QUICK_POLLS, "--max-rules=2"]).await;
    network.alice_becomes(&muster, "over-limit").await;

    // While its commit stays the same, polls do not read it.
    network.polls(&muster, 3).await;
    let reads = network.pds.requests("getRepo?");
    network.polls(&muster, 2).await;
    assert_eq!(network.pds.requests("getRepo?"), reads);

    drop(network.pds.repo(&network.owner, |repo| repo.delete(&extra)));
    network.alice_becomes(&muster, "member").await;
}

#[tokio::test]
async fn a_repo_that_cannot_be_read_shows_why_in_problems_explain_and_status() {
    let network = Network::new().await;
    network.pds.reply("getRepo?", Reply::Status(403));
    let muster = network.muster(&[]).await;
    failure_becomes(&muster, &network.hold, "refused").await;

    let Network { hold, alice, owner, .. } = &network;
    let explain = format!("explain {hold} {alice}");
    for line in ["problems", &format!("problems --repo {owner}"), &explain, "status"] {
        let out = run(command().args(line.split(' ')).args(["--server", &muster.url])).await.1;
        for part in [owner, "its PDS refuses to serve the repo", "its owner should use a PDS"] {
            assert!(out.contains(part), "{line}: {out}");
        }
    }
    muster.reaches("muster_repos_failing", 1).await;
    assert_eq!(muster.metric("muster_repos_failing").await, 1);

    network.pds.clear("getRepo?");
    network.alice_becomes(&muster, "member").await;
    assert_eq!(failure_of(&muster, hold).await, "none");
}

#[tokio::test]
async fn a_missed_commit_that_cannot_be_read_is_as_old_as_the_last_word_of_its_pds() {
    let network = Network::new().await;
    let Network { pds, hold, alice, .. } = &network;
    let muster = network.muster(&[QUICK_POLLS, "--ping-interval=1s"]).await;
    assert_eq!(network.alice_is(&muster).await, "member");

    pds.reply("getLatestCommit", Reply::Status(500));
    failure_becomes(&muster, hold, "pds-unreachable").await;
    let last_word = muster.ok("getStatus", &[]).await["time"].take();
    network.bar_alice();
    pds.reply("getRepo?", Reply::Status(500));
    pds.clear("getLatestCommit");
    muster.reaches("repo_reads_total{outcome=\"failed\"}", 1).await;

    let explained = muster.ok("explain", &[("hold", hold), ("subject", alice)]).await;
    let confirmed_at = explained["repo"]["confirmedAt"].as_str().unwrap();
    assert!(confirmed_at < last_word.as_str().unwrap(), "{explained}");
}

#[tokio::test]
async fn an_allow_is_degraded_while_the_holds_status_is_slow_to_come() {
    let network = Network::new().await;
    let Network { relay, owner, .. } = &network;
    let mut muster = network.muster(&[]).await;
    assert_eq!(network.alice_is(&muster).await, "member");
    muster.terminate().await;

    let status = format!("getRepoStatus?did={owner}");
    relay.world().statuses.insert(owner.clone(), Some("takendown"));
    relay.reply(&status, Reply::Held);
    relay.reply(SOCKET, Reply::Status(503));
    muster.resume().await;
    assert_eq!(network.alice_is(&muster).await, "member?");

    relay.clear(&status);
    relay.clear(SOCKET);
    assert_eq!(muster.leaves(&network.hold, &network.alice, "member").await, "hold-inactive");
}
