//! Every way of asking shows the path through groups.

use serde_json::json;

use super::{Fleet, ITEM, item, way};
use crate::{cli::run, support::*};

/// A muster that has read every group on the way to Alice, and has allowed her once.
async fn serve(fleet: &Fleet) -> Muster {
    let muster = Muster::serve(fleet.fake.flags("--relay"), &[]).await;
    muster.becomes(&fleet.hold, &fleet.alice, "pattern").await;
    muster
}

#[tokio::test]
async fn explanations_lists_and_simulations_show_the_way() {
    let fleet = Fleet::new().await;
    let Fleet { hold, lead, curator, alice, bob, way: expected, .. } = &fleet;
    let muster = serve(&fleet).await;
    let of_hold = ("hold", &**hold);
    let of_alice = ("subject", &**alice);

    let explained = muster.ok("explain", &[of_hold, of_alice]).await;
    assert_eq!(way(&explained), expected);
    assert_eq!(explained["via"][1]["rule"], format!("at://{curator}/{ITEM}/a"));
    assert_eq!(
        [&explained["groups"][1]["path"], &explained["groups"][1]["member"]],
        [&json!(expected), &json!("yes")]
    );

    let members = muster.pages("listMembers", &[of_hold], "members").await;
    let listed =
        |did: &str| members.as_array().unwrap().iter().find(|it| it["did"] == did).map(way);
    assert_eq!(
        (listed(alice).unwrap(), listed(lead).unwrap().len()),
        (expected.iter().map(String::as_str).collect(), 1)
    );
    assert_eq!([listed(bob), listed(curator)], [None, None]);

    let holds = muster.pages("listHolds", &[of_alice], "holds").await;
    assert_eq!(
        way(holds.as_array().unwrap().iter().find(|it| it["hold"] == *hold).unwrap()),
        expected
    );

    let bar = json!({"hold": hold, "add": [{"collection": BARRED, "record": {"memberPattern": expected[1]}}]});
    let losses = muster.call("/xrpc/io.atcr.acl.simulate", &bar).await.1["losses"].take();
    assert_eq!(
        (&losses[0]["did"], way(&losses[0]), &losses[1]),
        (&json!(alice), vec![&*expected[1]], &json!(null))
    );

    for words in [&["explain", hold, alice][..], &["members", hold], &["holds", alice]] {
        let (_, out, error) = run(command().args(words).args(["--server", &muster.url])).await;
        assert!(out.contains(&expected.join(" > ")), "{out}{error}");
    }
}

/// Adds a hold that refers to the curator's follows, so that muster logs those too. Gives its owner.
fn add_unrelated_hold(fleet: &Fleet) -> String {
    fleet.fake.owner("stranger.test", &[&format!("follows:{}", fleet.curator)]).0
}

/// The curator follows the stranger, and then puts Bob on the list in Alice's place.
fn edit_follows_and_list(fleet: &Fleet, stranger: &str) {
    let Fleet { fake, curator, bob, .. } = fleet;
    fake.put(curator, super::FOLLOW, "x", json!({"subject": stranger}));
    fake.put(curator, ITEM, "a", item(curator, bob));
}

#[tokio::test]
async fn a_change_in_a_group_shows_in_watch_diff_and_history() {
    let fleet = Fleet::new().await;
    let Fleet { hold, curator, alice, bob, way: expected, .. } = &fleet;
    let stranger = add_unrelated_hold(&fleet);
    let muster = serve(&fleet).await;
    let of_hold = ("hold", &**hold);
    let of_alice = ("subject", &**alice);
    let then = muster.ok("explain", &[of_hold, of_alice]).await["seq"].to_string();
    let mut watcher = muster.watch(&[of_hold]).await;
    watcher.until(|event| event["kind"] == "tick").await;

    edit_follows_and_list(&fleet, &stranger);
    let event = watcher.until(|event| event["kind"] == "rules").await.pop().unwrap();
    assert_eq!(
        (&event["rules"][0]["through"], &event["rules"][0]["rule"]["kind"]),
        (&json!(expected), &json!("listItem"))
    );
    assert_eq!(muster.verdict(hold, alice).await, "no-grant");
    assert_eq!(way(&muster.ok("check", &[of_hold, of_alice, ("at", &then)]).await), expected);

    let diff = muster.ok("diff", &[of_hold, ("from", &then)]).await;
    assert_eq!([&diff["losses"][0]["did"], &diff["gains"][0]["did"]], [alice, bob]);
    let history = muster.pages("history", &[of_hold, of_alice], "changes").await;
    let last = history.as_array().unwrap().iter().rfind(|it| it["kind"] == "rules").unwrap();
    assert_eq!((&last["did"], &last["answer"]["reason"]), (&json!(curator), &json!("no-grant")));
}

#[tokio::test]
async fn exports_show_the_way_and_verify_as_does_the_folder() {
    let fleet = Fleet::new().await;
    let Fleet { hold, curator, bob, way: expected, .. } = &fleet;
    let stranger = add_unrelated_hold(&fleet);
    let mut muster = serve(&fleet).await;
    edit_follows_and_list(&fleet, &stranger);
    muster.becomes(hold, bob, "pattern").await;

    assert!(muster.export("decisions").await.iter().any(|line| way(line) == expected));
    let folder = tempfile::tempdir().unwrap();
    for filter in [&[][..], &["--hold", hold]] {
        let (_, export, _) =
            run(command().args(["audit", "export", "--server", &muster.url]).args(filter)).await;
        assert!(
            export.contains(&format!("at://{curator}/{ITEM}/a"))
                && (filter.is_empty() || !export.contains(&stranger))
        );

        std::fs::write(folder.path().join("export"), export).unwrap();
        assert_eq!(
            run(command().args(["audit", "verify"]).arg(folder.path().join("export"))).await.0,
            0
        );
    }

    muster.terminate().await;
    for words in [&["verify"][..], &["rebuild"], &["check", hold, bob]] {
        let (code, out, error) = run(command().args(words).arg("--data").arg(muster.data())).await;
        assert_eq!(code, 0, "{words:?}: {out}{error}");
    }
}

#[tokio::test]
async fn a_recording_replays_with_its_groups() {
    let Fleet { fake, owner, hold, curator, alice, bob, .. } = &Fleet::new().await;
    let folder = tempfile::tempdir().unwrap();
    let mut record = command();
    record.current_dir(&folder).args(["record", "file", "--listen=127.0.0.1:0", "--track", owner]);
    let mut recorder = Muster::spawn(record.args(fake.flags("--relay"))).await;
    recorder.becomes(hold, alice, "pattern").await;

    fake.put(curator, ITEM, "a", item(curator, bob));
    recorder.becomes(hold, bob, "pattern").await;
    assert!(recorder.terminate().await.success());
    let replay = Muster::spawn(command().current_dir(&folder).args([
        "replay",
        "file",
        "--listen=127.0.0.1:0",
    ]))
    .await;
    assert_eq!(
        [replay.verdict(hold, alice).await, replay.verdict(hold, bob).await],
        ["no-grant", "pattern"]
    );
}
