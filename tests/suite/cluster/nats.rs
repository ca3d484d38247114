//! What muster asks of NATS, and how it signs in there.

use std::{fs, time::Duration};

use async_nats::jetstream::stream::{Config, StorageType};
use data_encoding::BASE64URL_NOPAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::{
    cli::{fails_with, run},
    support::*,
};

async fn refuses(fake: &Fake, flags: &[String], expected: &str) {
    let data = tempfile::tempdir().unwrap();
    let mut serve = serving(data.path(), &[&fake.flags("--relay"), flags].concat());
    fails_with(serve.arg("--log=error"), expected).await;
}

#[tokio::test]
async fn a_stream_that_would_drop_facts_is_refused() {
    let fake = Fake::start().await;
    let nats = Nats::with(1, "", "").await;
    let jetstream = nats.jetstream().await;
    let with = |flag: String| [nats.flags(), vec![flag]].concat();
    for (prefix, config, expected) in [
        (
            "aging",
            Config { max_age: Duration::from_secs(86_400), ..Config::default() },
            "set its max_age to 0",
        ),
        (
            "small",
            Config { max_messages: 1_000, ..Config::default() },
            "drops old facts when it is full",
        ),
        (
            "brief",
            Config { storage: StorageType::Memory, ..Config::default() },
            "is kept in memory",
        ),
    ] {
        let name = format!("{prefix}-log");
        let subjects = vec![format!("{prefix}.log")];
        jetstream.create_stream(Config { name, subjects, ..config }).await.unwrap();
        refuses(&fake, &with(format!("--nats-prefix={prefix}")), expected).await;
    }
}

#[tokio::test]
async fn flags_that_cannot_work_with_this_nats_are_refused() {
    let fake = Fake::start().await;
    let nats = Nats::with(1, "", "").await;
    let with = |flag: String| [nats.flags(), vec![flag]].concat();
    refuses(&fake, &with("--nats-replicas=3".into()), "give --nats-replicas 1").await;
    refuses(&fake, &with("--hold-listen=127.0.0.1:0".into()), "needs --s3-bucket").await;
    refuses(&fake, &["--nats-replicas=3".into()], "need --nats URL").await;
    let plain = Nats::configured(1, |_, _| "jetstream: false".into()).await;
    refuses(&fake, &plain.flags(), "it has no JetStream").await;
}

#[tokio::test]
async fn weak_syncing_is_warned_of_by_serve_and_doctor() {
    let fake = Fake::start().await;
    let nats = Nats::with(1, "", "").await;
    let warning = "acknowledges facts before it syncs them";
    let node = nats.node("a", fake.flags("--relay")).await;
    node.says(warning).await;
    let unseen = Muster::serve(fake.flags("--relay"), &["--nats", &nats.address(0)]).await;
    unseen.says("give --nats-monitor to have that checked").await;
    let doctor = async |nats: &Nats| {
        let data = tempfile::tempdir().unwrap();
        let mut doctor = command();
        doctor.args(["doctor", "--listen=127.0.0.1:0", "--data"]).arg(data.path());
        run(doctor.args(fake.flags("--relay")).args(nats.flags())).await.1
    };

    let report = doctor(&nats).await;
    assert!(
        report.contains("ok    cluster   the stream muster-log keeps all")
            && report.contains(warning),
        "{report}"
    );

    let careful = Nats::start(1).await;
    assert!(doctor(&careful).await.contains("ok    sync"));
    assert_eq!(careful.stream("muster-log").await, Value::Null, "doctor makes nothing");
    let node = careful.node("a", fake.flags("--relay")).await;
    assert!(!node.output().contains("sync"), "{}", node.output());
}

#[tokio::test]
async fn a_node_that_starts_before_nats_waits_for_it_and_is_not_ready() {
    let fake = Fake::start().await;
    let mut nats = Nats::start(1).await;
    let (_, hold) = fake.owner("skipper.test", &["did:key:zAlice"]);
    nats.kill(0).await;

    let node = Muster::start([fake.flags("--relay"), nats.flags()].concat(), &[]).await;
    node.says("waiting for NATS").await;
    node.says("check --nats, and that").await;
    assert_eq!(node.get("/healthz").send().await.unwrap().status(), 200);
    assert!(!node.is_ready().await);
    assert_eq!(outcome(node.query("check", &[("hold", &hold)]).await), is(503, "Unavailable"));

    nats.resume(0).await;
    node.ready().await;
    node.becomes(&hold, "did:key:zAlice", "member").await;
}

#[tokio::test]
async fn it_signs_in_with_a_password_over_tls_with_a_certificate() {
    let fake = Fake::start().await;
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let [server, ours] = ["server", "ours"].map(|name| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        [
            file(&format!("{name}.pem"), &made.cert.pem()),
            file(&format!("{name}.key"), &made.signing_key.serialize_pem()),
        ]
    });

    let tls = format!(
        "tls {{ cert_file: {:?}, key_file: {:?}, ca_file: {:?}, verify: true }}",
        server[0], server[1], ours[0]
    );
    let nats =
        Nats::with(1, "", &format!("{tls}\nauthorization {{ user: muster, password: hunter2 }}"))
            .await;
    let flags = [
        format!("--nats=tls://{}", nats.address(0)),
        format!("--nats-ca={}", server[0]),
        format!("--nats-cert={}", ours[0]),
        format!("--nats-key={}", ours[1]),
        "--nats-user=muster".into(),
        format!("--nats-secret-file={}", file("secret", "\u{feff}hunter2\r\n")),
    ];

    let but = |n: usize, flag: String| [&flags[..n], &[flag], &flags[n + 1..]].concat();
    refuses(&fake, &but(1, format!("--nats-ca={}", ours[0])), "check --nats-ca").await;
    refuses(&fake, &but(5, "--nats-secret=wrong".into()), "--nats-user and --nats-secret").await;
    refuses(&fake, &[&flags[..2], &flags[4..]].concat(), "--nats-cert").await;
    Muster::serve([&fake.flags("--relay"), &flags[..]].concat(), &[]).await;
}

#[tokio::test]
async fn it_signs_in_with_a_token_in_the_url_and_never_logs_it() {
    let fake = Fake::start().await;
    let nats = Nats::with(1, "", "authorization { token: hunter2 }").await;
    let in_url = format!("--nats=nats://hunter2@{}", nats.address(0));
    let node = Muster::serve(fake.flags("--relay"), &[&in_url, "--log=debug"]).await;
    assert!(!node.output().contains("hunter2"));
}

/// A JWT, as `nsc` makes one.
fn jwt(issuer: &KeyPair, subject: &KeyPair, kind: &str, mut nats: Value) -> String {
    nats["type"] = kind.into();
    nats["version"] = 2.into();
    let claims = json!({"jti": "0", "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "name": kind, "nats": nats});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let signed = parts.map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes())).join(".");
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
async fn it_signs_in_with_a_credentials_file_that_permits_only_what_the_manual_lists() {
    let operator = KeyPair::new_operator();
    let user = KeyPair::new_user();
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let limits = json!({"limits": {"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "mem_storage": -1, "streams": -1, "consumer": -1}});
    let config = format!(
        "operator: {:?}\nsystem_account: {:?}\nresolver: MEMORY\nresolver_preload: {}",
        jwt(&operator, &operator, "operator", json!({})),
        system.public_key(),
        json!({system.public_key(): jwt(&operator, &system, "account", json!({})), account.public_key(): jwt(&operator, &account, "account", limits)}),
    );

    let fake = Fake::start().await;
    let nats = Nats::with(1, "", &config).await;
    let rights = json!({
        "pub": {"allow": ["muster.>", "$JS.API.>", "$KV.muster-lease.>", "_INBOX.>"]},
        "sub": {"allow": ["muster.>", "_INBOX.>"]},
        "subs": -1, "data": -1, "payload": -1,
    });

    let block = |name: &str, text: String| {
        format!("-----BEGIN {name}-----\r\n{text}\r\n------END {name}------\r\n")
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = block("NATS USER JWT", jwt(&account, &user, "user", rights))
        + &block("USER NKEY SEED", user.seed().unwrap());
    fs::write(&file, format!("\u{feff}{text}")).unwrap();
    refuses(&fake, &nats.flags(), "check --nats-creds").await;

    let flags =
        [fake.flags("--relay"), vec![format!("--nats-creds={}", file.path().display())]].concat();
    let first = nats.node("a", flags.clone()).await;
    let second = nats.node("b", flags).await;
    assert!(second.export("decisions").await[0]["silentNodes"].is_null());
    assert!(!(first.output() + &second.output()).contains("NATS says"));
}
