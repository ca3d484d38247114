//! Recording, replaying, and the demo.

use std::fs;

use crate::{
    cli::{fails_with, run},
    support::*,
};

#[tokio::test]
async fn a_recording_replays_offline_to_the_same_answers() {
    let net = Testnet::start(&[]).await;
    let (owner, hold) = net.owner("skipper.test").await;
    let alice = net.account("alice.company.test").await;
    let bob = net.account("bob.company.test").await;
    net.put(&owner, CREW, "team", rule("*.company.test")).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("run.jsonl");
    let mut record = command();
    record.arg("record").arg(&file).args(net.flags()).args([
        "--listen=127.0.0.1:0",
        "--subject",
        &alice.did,
    ]);
    let mut recorder = Muster::spawn(&mut record).await;
    recorder.ready().await;

    let carol = net.account("carol.company.test").await;
    net.rename(&bob, "bob.test").await;
    net.rotate_key(&owner).await;
    net.take_down(&carol, true).await;
    let (late, late_hold) = net.owner("late.test").await;
    net.put(&late, CREW, "b", rule(&bob.did)).await;
    net.put(&owner, BARRED, "l", rule(&late.did)).await;
    let expected = [
        (&hold, &bob, "no-grant"),
        (&hold, &carol, "account-inactive"),
        (&hold, &late, "barred"),
        (&late_hold, &bob, "member"),
    ];
    for (hold, who, reason) in expected {
        recorder.becomes(hold, &who.did, reason).await;
    }

    assert!(recorder.terminate().await.success());
    fails_with(&mut record, "give a new file").await;
    drop(net);

    let mut summaries = Vec::new();
    for _ in 0..2 {
        let replay =
            Muster::spawn(command().arg("replay").arg(&file).arg("--listen=127.0.0.1:0")).await;
        for (hold, who, reason) in expected.into_iter().chain([(&hold, &alice, "pattern")]) {
            assert_eq!(replay.reason(hold, &who.did).await, reason);
        }

        summaries.push(
            replay.output().lines().find(|line| line.starts_with("Replayed")).unwrap().to_owned(),
        );
    }
    assert_eq!(summaries[0], summaries[1]);
}

#[tokio::test]
async fn a_recording_survives_resaving_and_says_what_is_wrong_with_it() {
    let clean = include_str!("../../replay-fixtures/demo.jsonl");
    let folder = tempfile::tempdir().unwrap();
    let replay = |text: &str| {
        fs::write(folder.path().join("file"), text).unwrap();
        let mut command = command();
        command.current_dir(folder.path()).args(["replay", "file"]);
        command
    };
    let expected = run(replay(clean).arg("--data=kept")).await;
    assert_eq!((expected.0, expected.2.as_str()), (0, ""));
    assert_eq!(
        run(&mut replay(&format!("\u{feff}{}\r\n", clean.replace('\n', "\r\n")))).await,
        expected
    );

    let (code, _, warning) = run(&mut replay(&clean[..clean.len() - 10])).await;
    assert!(code == 0 && warning.contains("no closing line"), "{warning}");

    fails_with(replay(clean).arg("--data=kept"), "already holds a log").await;
    fails_with(&mut replay("hello\n"), "not a muster recording").await;
    fails_with(&mut replay(&clean.replacen("\"version\":1", "\"version\":2", 1)), "has version 2")
        .await;
    fails_with(
        &mut replay(&clean.replacen('\n', "\n{oops\n", 1)),
        "line 2 of the recording is damaged",
    )
    .await;
}

/// The recording's contractor expired minutes after it was made, so the story holds only if the
/// replay keeps the recording's clock.
#[tokio::test]
async fn the_demo_tells_its_story_and_its_curl_works() {
    let (code, out, error) = run(command().args(["demo", "--exit"])).await;
    assert_eq!((code, error.as_str()), (0, ""));
    let decisions: Vec<_> = out
        .lines()
        .filter(|line| line.starts_with("  "))
        .map(|line| line.split_whitespace().take(3).collect::<Vec<_>>().join(" "))
        .collect();
    let expected = [
        "alice allowed pattern",
        "bob allowed pattern",
        "carol denied no-grant",
        "carol allowed member",
        "bob denied barred",
        "alice denied no-grant",
        "mallory denied no-grant",
        "carol allowed member",
    ];
    assert_eq!(decisions[..8], expected);
    assert!(
        decisions[8].starts_with("carol stored sha256:") && decisions[9] == "bob refused 403:",
        "{out}"
    );

    let mut demo = Muster::spawn(command().args(["demo", "--listen=127.0.0.1:0"])).await;
    demo.says("curl '").await;
    let url = demo.output().split("curl '").nth(1).unwrap().split('\'').next().unwrap().to_owned();
    let answer: serde_json::Value = client().get(url).send().await.unwrap().json().await.unwrap();
    assert_eq!(answer["reason"], "member");
    assert!(demo.is_ready().await && demo.terminate().await.success());
}
