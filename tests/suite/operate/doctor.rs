//! `muster doctor` and `muster status`, secrets, and the log's format.

use std::fs;

use serde_json::Value;

use super::output;
use crate::{
    cli::{fails_with, run},
    support::*,
};

#[tokio::test]
async fn doctor_passes_a_sound_hold_and_names_each_fault() {
    let net = Testnet::start(&["--s3"]).await;
    let fake = Fake::start().await;
    let port = free_port();
    let owner = net.account("skipper.test").await;
    let folder = tempfile::tempdir().unwrap();
    let mut flags = net.flags();
    flags.extend([
        format!("--hold-listen=127.0.0.1:{port}"),
        format!("--hold-url=http://localhost:{port}"),
        format!("--hold-owner={}", owner.did),
        "--s3-bucket=testnet".into(),
        format!("--s3-endpoint={}", net.s3("endpoint")),
    ]);

    let keys = [
        ("AWS_ACCESS_KEY_ID", net.s3("accessKeyId")),
        ("AWS_SECRET_ACCESS_KEY", net.s3("secretAccessKey")),
    ];
    let data = folder.path().join("data");

    // `changed` takes the place of the flag with its name.
    let doctor = async |changed: &str| {
        let name = |flag: &str| flag.split('=').next().map(String::from);
        let mut doctor = command();
        doctor
            .envs(keys.clone())
            .env("MUSTER_LISTEN", "127.0.0.1:0")
            .arg("doctor")
            .arg("--data")
            .arg(&data);
        let (code, out, error) =
            run(doctor.args(flags.iter().filter(|flag| name(flag) != name(changed))).arg(changed))
                .await;
        let failed =
            out.lines().filter_map(|line| line.strip_prefix("FAIL")?.split_whitespace().next());
        let failed = Vec::from_iter(failed).join(" ");
        assert_eq!((code, error.as_str()), (i32::from(!failed.is_empty()), ""), "{out}");
        (failed, out)
    };
    let (failed, out) = doctor("--log=warn").await;
    assert_eq!((failed.as_str(), data.exists()), ("", false), "{out}");

    fake.reply("/", Reply::Status(502));
    for (flag, expected, fix) in [
        (format!("--listen=127.0.0.1:{}", fake.port), "port", "give another --listen"),
        (format!("--pds={}", fake.url), "source", "check --pds"),
        (format!("--handle-resolver={}", fake.url), "handles", "give --handle-resolver"),
        (format!("--plc={}", fake.url), "directory account", "check --plc"),
        ("--s3-bucket=absent".into(), "bucket", "absent"),
        ("--hold-acl=did:web:other.test".into(), "settings", "drop one of them"),
    ] {
        let (failed, out) = doctor(&flag).await;
        assert!(failed == expected && out.contains(fix), "{flag}\n{out}");
    }

    let muster = Muster::spawn(serving(&data, &flags).envs(keys.clone())).await;
    muster.ready().await;
    let (failed, out) = doctor("--log=warn").await;
    assert!(failed.is_empty() && out.contains("has our key"), "{out}");

    // The hold's URL leads to another server, as a misconfigured proxy would.
    fake.reply("/", Reply::Body("{}".into()));
    let (failed, out) = doctor(&format!("--hold-url=http://localhost:{}", fake.port)).await;
    assert!(failed == "hold" && out.contains("lacks our key"), "{out}");
}

#[tokio::test]
async fn status_reports_a_source_that_is_down_and_the_log_has_no_token() {
    let fake = Fake::start().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("token");
    fs::write(&file, "\u{feff}hunter2\r\n").unwrap();
    fake.owner("owner.test", &["*"]);
    let token = format!("--api-token-file={}", file.display());
    let mut muster =
        Muster::serve(fake.flags("--relay"), &[&token, "--log=debug", "--log-format=json"]).await;
    let status = |flag: &str| {
        let mut status = command();
        status.args(["status", "--server", &muster.url, flag]);
        status
    };

    let shown = output(&mut status("--api-token=hunter2")).await;
    assert!(shown.contains(&fake.url) && shown.contains("1 followed"), "{shown}");
    fails_with(&mut status("--api-token=hunter22"), "token").await;
    fails_with(&mut status("--api-token-file=absent"), "cannot read a secret").await;
    fake.reply("subscribeRepos", Reply::Status(503));
    fake.hang_up();
    until(async || {
        let (code, out, _) = run(&mut status(&token)).await;
        (code == 1 && out.contains("not live") && out.contains("503")).then_some(()).ok_or(out)
    })
    .await;

    assert!(muster.terminate().await.success());
    let said = muster.output();
    for line in said.lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        assert!(
            ["timestamp", "level", "message"].iter().all(|field| line[field].is_string()),
            "{line}"
        );
    }
    assert!(!said.contains("hunter2"), "{said}");
}

#[tokio::test]
async fn no_error_or_help_shows_a_secret() {
    let folder = tempfile::tempdir().unwrap();
    let mut said = String::new();
    let config = folder.path().join("muster.toml");
    fs::write(&config, "api-token = 'hunter2'\napp-password = 'hunter2'\nhold-token = 'hunter2'")
        .unwrap();
    for url in ["https://key:hunter2@s3.test", "https://s3.test?token=hunter2"] {
        let (code, _, error) = run(command().arg("serve").env("MUSTER_S3_ENDPOINT", url)).await;
        assert!(code == 2 && error.contains("s3.test"), "{error}");
        said += &error;
    }

    for words in ["serve", "status", "login", "blob push"] {
        let mut help = command();
        said +=
            &output(help.args(words.split(' ')).arg("--help").env("MUSTER_CONFIG", &config)).await;
        let secrets = ["API_TOKEN", "APP_PASSWORD", "HOLD_TOKEN"]
            .map(|name| (format!("MUSTER_{name}"), "hunter2"));
        said += &output(command().args(words.split(' ')).arg("--help").envs(secrets)).await;
    }
    assert!(!said.contains("hunter2"), "{said}");
}
