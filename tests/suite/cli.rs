//! Starting, stopping, settings, and asking.

use std::{
    fs,
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::{queries::Harbour, support::*};

/// The exit code, and what was printed on each stream.
pub async fn run(command: &mut Command) -> (i32, String, String) {
    let command = std::mem::replace(command, Command::new(""));
    let output = tokio::process::Command::from(command).kill_on_drop(true).output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

pub async fn fails_with(command: &mut Command, expected: &str) {
    let (code, out, error) = run(command).await;
    assert_eq!((code, out.as_str(), error.lines().count()), (2, "", 1), "{error}");
    assert!(error.starts_with("muster: ") && error.contains(expected), "{error}");
}

#[tokio::test]
async fn each_mistake_at_start_gives_one_clear_line() {
    let fake = Fake::start().await;
    let running = Muster::serve(fake.flags("--relay"), &[]).await;
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("typo.toml"), "# muster\nmax-stalness = '1h'\n").unwrap();
    fs::create_dir(folder.path().join("future")).unwrap();
    fs::write(folder.path().join("future/FORMAT"), "99\n").unwrap();
    let serve = |flags: &[String]| {
        let mut command = command();
        command
            .current_dir(folder.path())
            .env("MUSTER_LISTEN", "127.0.0.1:0")
            .arg("serve")
            .args(flags);
        command
    };
    for (flag, expected) in [
        (format!("--listen=127.0.0.1:{}", fake.port), "give another --listen"),
        (format!("--data={}", running.data().display()), "is in use by another muster"),
        // Not even root can write below a file.
        ("--data=typo.toml/data".into(), "check that it is a writable folder"),
        ("--data=future".into(), "has format \"99\""),
        (
            "--config=typo.toml".into(),
            "typo.toml, line 2: unknown key \"max-stalness\"; did you mean \"max-staleness\"?",
        ),
        ("--config=absent.toml".into(), "cannot read the config file"),
        ("--listen=0.0.0.0:0".into(), "set --api-token"),
        ("--api-token= ".into(), "--api-token must be"),
    ] {
        fails_with(serve(&fake.flags("--relay")).arg(flag), expected).await;
    }
    fails_with(&mut serve(&fake.flags("--relay")[1..]), "no source is given; pass --relay URL")
        .await;
    assert!(!folder.path().join("muster-data").exists());
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let fake = Fake::start().await;
    let (_, hold) = fake.owner("skipper.test", &["*"]);
    let folder = tempfile::tempdir().unwrap();
    let config = format!(
        "relay = ['{0}']\nplc = '{0}'\nhandle-resolver = '{0}'\nlisten = 'localhost:0'\napi-token = 'file'\n",
        fake.url
    );
    fs::write(folder.path().join("muster.toml"), config).unwrap();
    for (variable, flag, token) in
        [("", None, "file"), ("env", None, "env"), ("env", Some("--api-token=flag"), "flag")]
    {
        let mut command = command();
        command
            .env("MUSTER_TRAK", "x")
            .current_dir(folder.path())
            .env("MUSTER_CONFIG", "muster.toml")
            .env("MUSTER_API_TOKEN", variable);
        let muster = Muster::spawn(command.arg("serve").args(flag)).await;
        muster.ready().await;
        muster.says("MUSTER_TRAK is ignored; did you mean MUSTER_TRACK?").await;

        for path in [format!("/xrpc/io.atcr.acl.check?hold={hold}"), "/metrics".into()] {
            assert_eq!(muster.get(&path).send().await.unwrap().status(), 401);
            for given in ["file", "env", "flag"] {
                let status = muster.get(&path).bearer_auth(given).send().await.unwrap().status();
                assert_eq!(status, if given == token { 200 } else { 401 });
            }
        }
    }

    let (_, help, _) = run(command()
        .current_dir(folder.path())
        .env("MUSTER_API_TOKEN", "hunter2")
        .args(["serve", "--config=muster.toml", "--help"]))
    .await;
    assert!(
        help.contains("MUSTER_API_TOKEN")
            && !help.contains("hunter2")
            && !help.contains("default: file")
    );
}

#[tokio::test]
async fn check_asks_a_server_or_opens_a_stopped_ones_data() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.corp.test");
    let bob = fake.account("bob.test");
    let (owner, hold) = fake.owner("skipper.test", &["*.corp.test"]);
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let server = format!("--server={}", muster.url);
    let data = format!("--data={}", muster.data().display());
    let answers = async |place: &str| {
        let (code, out, _) = run(command().args(["check", &hold, &alice, place])).await;
        let expected = format!(
            "allowed: pattern\nrule    at://{owner}/{CREW}/0\nhandle  alice.corp.test\nseq "
        );
        assert!(code == 0 && out.starts_with(&expected), "{out}");

        let (code, out, _) = run(command().args(["check", &hold, &bob, place, "--json"])).await;
        assert_eq!(
            (code, &serde_json::from_str::<Value>(&out).unwrap()["reason"]),
            (1, &"no-grant".into())
        );
        assert_eq!(
            run(command().args(["check", &hold, &alice, place, "--action=admin"])).await.0,
            1
        );
    };
    answers(&server).await;
    fails_with(command().args(["check", &hold, &data]), "ask it with --server").await;

    assert!(muster.terminate().await.success());
    answers(&data).await;
    assert_eq!(
        run(command().env("MUSTER_SERVER", &fake.url).args(["check", &hold, &alice, &data]))
            .await
            .0,
        0
    );
    assert_eq!(run(command().args(["check", &hold, &alice, &data, &server])).await.0, 2);
    fails_with(command().args(["check", &hold, "--server", &fake.url]), "start `muster serve`")
        .await;
    fails_with(command().args(["check", &hold, &format!("{data}/absent")]), "holds no muster data")
        .await;
}

#[tokio::test]
async fn untidy_requests_get_the_same_answer_and_bad_ones_get_400() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.test");
    let (owner, hold) = fake.owner("skipper.test", &[&alice]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    for did in [&owner, &alice] {
        muster.verifies_handle(&hold, did).await;
    }

    let untidy = [
        ("hold", &*format!(" {hold}/\r\n")),
        ("subject", &*format!("@{}", alice.to_uppercase())),
        ("action", "Write "),
    ];
    assert_eq!(muster.check(&hold, &alice).await, muster.ok("check", &untidy).await);

    let hold = ("hold", hold.as_str());
    for (params, expected) in [
        (vec![], "`hold` is required"),
        (vec![("hold", "at://skipper.test/io.atcr.hold/team")], "give its DID"),
        (vec![hold, ("subject", "alice")], "is not a DID"),
        (vec![hold, ("action", "delete")], "read, write or admin"),
        (vec![hold, ("action", "")], "read, write or admin"),
        (vec![hold, ("acton", "admin")], "unknown parameter `acton`"),
        (vec![hold, hold], "given twice"),
    ] {
        let (status, body) = muster.query("check", &params).await;
        assert_eq!((status, &body["error"]), (400, &"InvalidRequest".into()));
        assert!(body["message"].as_str().unwrap().contains(expected), "{body}");
    }
    assert_eq!(muster.query("nothing", &[]).await.0, 501);
}

/// The harbour's hold, named untidily by its owner's handle.
const HOLD_BY_HANDLE: &str = "at://@Owner.test/io.atcr.hold/team";

/// A folder with the files that commands read, and a config file that leads to `muster`.
fn working_folder(muster: &Muster) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let hold = HOLD_BY_HANDLE;
    fs::write(
        folder.path().join("checks"),
        format!(
            "\u{feff}Hold,Subject\r\n{hold},alice.corp.test\r\n\r\n{hold} carol.test ADMIN\r\n"
        ),
    )
    .unwrap();
    fs::write(
        folder.path().join("bar.json"),
        format!(r#"{{"$type": "{BARRED}", "memberPattern": "carol.*"}}"#),
    )
    .unwrap();
    let config = format!(
        "data = {:?}\nlisten = {:?}\n",
        muster.data(),
        muster.url.trim_start_matches("http://")
    );
    fs::write(folder.path().join("muster.toml"), config).unwrap();
    folder
}

fn command_in(folder: &TempDir, args: &[&str]) -> Command {
    let mut command = command();
    command.current_dir(folder.path()).env("MUSTER_CONFIG", "muster.toml").args(args);
    command
}

async fn every_query_command_answers(folder: &TempDir) {
    let hold = HOLD_BY_HANDLE;
    let commands: [(&[&str], i32, &str); 12] = [
        (&["check", hold, "@Alice.corp.test"], 0, "allowed: pattern"),
        (&["check", hold, "alice.corp.test", "--at", "2h ago"], 1, "denied: unknown-hold"),
        (&["check-many", "checks"], 1, "admin   denied: no-grant"),
        (&["explain", hold, "bob.corp.test"], 1, "would make it allowed: member"),
        (&["rules", hold], 0, "*.corp.test, !bot*"),
        (&["members", hold], 0, "not a complete list"),
        (&["holds", "carol.test"], 0, "io.atcr.hold/team  read, write"),
        (&["problems", hold], 0, "fix:   delete it, or set a later"),
        (
            &["simulate", hold, "--add", "bar.json", "--grant", "mallory.test"],
            0,
            "loses read, write  member -> barred",
        ),
        (&["history", hold, "bob.corp.test", "--since", "2020-01-01"], 0, "=> denied: barred"),
        (&["diff", hold, "--from", "1d ago"], 0, "create bar io.atcr.hold.crew.barred/bob"),
        (&["audit", "head"], 0, "bafy"),
    ];

    for (args, expected_code, expected) in commands {
        let (code, out, error) = run(&mut command_in(folder, args)).await;
        assert!(code == expected_code && out.contains(expected), "{args:?}: {code} {out}{error}");

        let (_, json, _) = run(command_in(folder, args).arg("--json")).await;
        assert!(serde_json::from_str::<Value>(&json).unwrap().is_object());
    }
    fails_with(&mut command_in(folder, &["check", hold, "nobody.test"]), "give the DID").await;
}

#[tokio::test]
async fn each_query_has_a_command_that_takes_handles_on_a_server_and_on_its_data() {
    let mut harbour = Harbour::new().await;
    let folder = working_folder(&harbour.muster);
    every_query_command_answers(&folder).await;

    harbour.muster.terminate().await;
    every_query_command_answers(&folder).await;
}

#[tokio::test]
async fn watch_prints_each_change_and_fails_when_the_server_stops() {
    let mut harbour = Harbour::new().await;
    let folder = working_folder(&harbour.muster);
    let watch = command_in(&folder, &["watch", HOLD_BY_HANDLE, "--cursor=0"]);
    let mut watch = tokio::process::Command::from(watch)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();

    harbour.fake.put(&harbour.owner, CREW, "late", rule("late.*"));
    let expected = "create grant io.atcr.hold.crew/late late.* (read, write)";
    while !lines.next_line().await.unwrap().unwrap().ends_with(expected) {}

    harbour.muster.terminate().await;
    assert_eq!(watch.wait().await.unwrap().code(), Some(2));
}

#[tokio::test]
async fn completions_name_the_flags() {
    assert!(run(command().args(["completions", "bash"])).await.1.contains("--min-rev"));
}
