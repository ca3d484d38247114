//! `muster blob`, and the hold as others see it.

use std::{fs, process::Command};

use super::*;
use crate::cli::{fails_with, run};

pub async fn an_oci_image_goes_in_and_comes_back(dock: &Dock) {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let token = dock.token(&dock.alice).await;
    let umoci = async |args: &str| {
        let (code, _, error) =
            run(Command::new("umoci").current_dir(folder.path()).args(args.split(' '))).await;
        assert_eq!(code, 0, "{args}: {error}");
    };

    fs::write(path("big"), bytes(5, 2 * PART + 77))
        .and_then(|()| fs::write(path("small"), "hello"))
        .unwrap();
    for step in [
        "init --layout made",
        "new --image made:v1",
        "insert --rootless --image made:v1 big /big",
        "insert --rootless --image made:v1 small /small",
    ] {
        umoci(step).await;
    }

    let blob = |args: &[&str]| {
        let mut command = command();
        command
            .current_dir(folder.path())
            .env("MUSTER_HOLD_URL", &dock.url)
            .env("MUSTER_HOLD_TOKEN", &token);
        command.arg("blob").args(args).arg("--part-size=5MiB");
        command
    };

    fs::create_dir_all(path("back/blobs/sha256")).unwrap();
    for file in files_under(&path("made/blobs")) {
        let hex = file.file_name().unwrap().to_str().unwrap();
        assert_eq!(
            run(&mut blob(&["push", file.to_str().unwrap()])).await,
            (0, format!("sha256:{hex}\n"), String::new())
        );
        assert_eq!(
            run(&mut blob(&[
                "pull",
                &format!("sha256:{hex}"),
                "-o",
                &format!("back/blobs/sha256/{hex}")
            ]))
            .await
            .0,
            0
        );
    }

    for name in ["index.json", "oci-layout"] {
        fs::copy(path("made").join(name), path("back").join(name)).unwrap();
    }

    // Unpacking checks every digest.
    umoci("unpack --rootless --image back:v1 bundle").await;
    assert!(fs::read(path("bundle/rootfs/big")).unwrap() == bytes(5, 2 * PART + 77));

    fails_with(&mut blob(&["pull", &sha256(b"absent")]), "no such blob").await;
    fails_with(&mut blob(&["pull", &sha256(b"second"), "-o", "planted"]), "nothing was written")
        .await;
    fails_with(blob(&["push", "small"]).env_remove("MUSTER_HOLD_TOKEN"), "401").await;
    fails_with(&mut blob(&["pull", &sha256(b""), "-o", "back"]), "not a regular file").await;
    assert!(!path("planted").exists());
}

/// The AppView names the image's owner and a method, and then uses that method on the URL it gets.
pub async fn blobs_are_found_as_atcrs_appview_asks_for_them(dock: &Dock) {
    let (status, health) = read(dock.http.get(format!("{}/xrpc/_health", dock.url))).await;
    assert_eq!((status, health), (200, json!({"version": env!("CARGO_PKG_VERSION")})));

    let token = dock.token(&dock.alice).await;
    let layer = bytes(16, 1_000);
    let ask = |method: &str| {
        let params = [("did", &*dock.alice.did), ("cid", &sha256(&layer)), ("method", method)];
        dock.http.get(format!("{}/xrpc/com.atproto.sync.getBlob", dock.url)).query(&params)
    };
    assert_eq!(outcome(read(ask("HEAD").bearer_auth(&token)).await), is(404, "BlobNotFound"));
    assert_eq!(dock.push(&token, &sha256(&layer), &layer).await, is(200, "ok"));

    let url_for = async |method| {
        let (_, answer) = read(ask(method).bearer_auth(&token)).await;
        answer["url"].as_str().unwrap().to_owned()
    };
    let head = dock.http.head(url_for("HEAD").await).send().await.unwrap();
    assert_eq!(head.error_for_status().unwrap().headers()["content-length"], "1000");
    let get = dock.http.get(url_for("GET").await).send().await.unwrap();
    assert_eq!(get.bytes().await.unwrap(), layer);

    assert_eq!(read(ask("PUT").bearer_auth(&token)).await.0, 400);
    assert_eq!(read(ask("GET")).await.0, 401);
}

/// `methods` is how many different ones `calls` should have.
pub async fn calls_fit_the_lexicons(calls: Value, methods: usize) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, calls.to_string()).unwrap();
    let (code, _, error) = run(Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hold-lexicons.mjs"))
        .arg(file.path())
        .arg(methods.to_string()))
    .await;
    assert_eq!(code, 0, "{error}");
}

pub async fn a_wrong_bucket_or_credential_stops_the_start(dock: &Dock) {
    for (right, wrong, expected) in [
        ("--s3-bucket=", "absent", "\"absent\""),
        ("AWS_SECRET_ACCESS_KEY=", "wrong", "403"),
        ("AWS_ACCESS_KEY_ID=", "", "credentials"),
    ] {
        let change = |flag: &String| match flag.split_inclusive('=').next().unwrap() {
            "--hold-listen=" => Some("--hold-listen=127.0.0.1:0".into()),
            name if name == right => (!wrong.is_empty()).then(|| format!("{right}{wrong}")),
            _ => Some(flag.clone()),
        };
        let folder = tempfile::tempdir().unwrap();
        fails_with(
            &mut serving(folder.path(), &Vec::from_iter(dock.flags.iter().filter_map(change))),
            expected,
        )
        .await;
    }
}

#[tokio::test]
async fn push_tries_again_after_a_failure() {
    let hold = Fake::start().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "layer").unwrap();
    let answer = json!({"uploadId": "1", "url": format!("{}/part", hold.url)});
    hold.reply("io.atcr.hold", Reply::Body(answer.to_string().into()));
    hold.reply("/part", Reply::Status(503));
    let mend = async {
        hold.asked("/part", 2).await;
        hold.reply("/part", Reply::Header(200, "etag", "\"e\"".into()));
    };
    let mut push = command();
    let ((code, out, _), ()) = tokio::join!(
        run(push.args(["blob", "push", "--hold-url", &hold.url]).arg(file.path())),
        mend
    );
    assert_eq!(
        (code, out.trim(), hold.requests("completeUpload")),
        (0, sha256(b"layer").as_str(), 1)
    );
}

#[tokio::test]
async fn idle_connections_to_the_hold_leave_the_api_working() {
    let fake = Fake::start().await;
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    let mut limited = Command::new("sh");
    limited.env_clear().args([
        "-c",
        r#"ulimit -n 200 && exec "$@""#,
        "sh",
        env!("CARGO_BIN_EXE_muster"),
        "serve",
        "--listen=127.0.0.1:0",
    ]);

    limited
        .arg("--data")
        .arg(folder.path())
        .args(fake.flags("--relay"))
        .arg(format!("--hold-listen=127.0.0.1:{port}"));
    let muster = Muster::spawn(&mut limited).await;
    let connect = || {
        std::net::TcpStream::connect_timeout(
            &([127, 0, 0, 1], port).into(),
            std::time::Duration::from_secs(2),
        )
        .ok()
    };

    let idle = Vec::from_iter(std::iter::from_fn(connect).take(250));
    assert!(idle.len() > 100);
    let (owner, hold) = fake.owner("owner.test", &[]);
    fake.put(&owner, CREW, "all", rule("*"));
    muster.becomes(&hold, &fake.account("alice.test"), "pattern").await;
    drop(idle);
    assert_eq!(
        client().get(format!("http://localhost:{port}/healthz")).send().await.unwrap().status(),
        200
    );
}
