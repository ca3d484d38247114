//! `HOLD_ALLOW_ALL_CREW` and `HOLD_OWNER`, for a hold in its owner's repo.

use super::*;

#[tokio::test]
async fn each_start_brings_the_owners_records_into_line() {
    let net = Testnet::start(&[]).await;
    let (owner, stranger, shell) =
        (net.account("skipper.test").await, net.account("stranger.test").await, Shell::new(&net));
    let (hold, data) = (team(&owner.did), tempfile::tempdir().unwrap());
    let (yes, no, named) = (
        "HOLD_ALLOW_ALL_CREW=true",
        "HOLD_ALLOW_ALL_CREW=false",
        format!("HOLD_OWNER={}", owner.did),
    );
    let session = format!("--session={}", shell.session().display());
    let serve = |extra: &[&str]| {
        let flags = ["--hold-listen=127.0.0.1:0", "--hold-acl", &hold, "--log=info"];
        serving(
            data.path(),
            &Vec::from_iter(
                net.resolvers()
                    .into_iter()
                    .chain(flags.iter().chain(extra).map(ToString::to_string)),
            ),
        )
    };
    let refuses = async |extra: &[&str], cause: &str| {
        let (code, _, error) = run(&mut serve(extra)).await;
        assert!(code == 2 && error.contains(cause) && !error.contains("listening"), "{error}");
    };
    let get = async |method: &str, collection: &str, key: &str| {
        let params =
            [("repo", &*owner.did), ("did", &owner.did), ("collection", collection), ("rkey", key)];
        let params =
            if key.is_empty() { &params[1..2] } else { &[params[0], params[2], params[3]][..] };
        read(client().get(format!("{}/xrpc/com.atproto.{method}", net.pds)).query(params)).await.1
    };
    let (record, head) = (
        async || get("repo.getRecord", CREW, "allow-all").await["value"].take(),
        async || get("sync.getLatestCommit", "", "").await,
    );
    // With no session given, any attempt to sign in would stop the start.
    let leaves_alone = async |extra: &[&str]| {
        let before = head().await;
        let muster = Muster::spawn(&mut serve(extra)).await;
        assert_eq!(head().await, before, "{extra:?}");
        muster.output()
    };

    leaves_alone(&[]).await;
    leaves_alone(&[no]).await;
    leaves_alone(&[yes, "--no-manage-allow-all"]).await;
    refuses(&[yes], "muster login").await;
    refuses(&[yes, "--app-password=wrong"], "check the app password").await;
    refuses(&[&format!("HOLD_OWNER={}", stranger.did)], "make them agree").await;
    sign_in::with_oauth(&net, &shell, "stranger.test").await;
    refuses(&[yes, &session], "you are signed in as").await;

    sign_in::with_oauth(&net, &shell, "skipper.test").await;
    let muster = Muster::spawn(&mut serve(&[yes, &named, &session])).await;
    assert_eq!(
        ["hold", "memberPattern", "role"].map(json_field(record().await)),
        [&*hold, "*", "write"]
    );
    assert_eq!(get("repo.getRecord", "io.atcr.hold", "team").await["value"]["public"], false);
    assert_eq!(muster.check(&hold, &stranger.did).await["reason"], "pattern");
    drop(muster);
    assert!(!leaves_alone(&[yes, &named]).await.contains("stays as it is"));
    leaves_alone(&[no, "--no-manage-allow-all"]).await;
    refuses(&[no], "cannot delete").await;

    let (ours, password) =
        (record().await, format!("--app-password={}", sign_in::app_password(&net, &owner).await));
    for closing in [[no, &session], ["HOLD_ALLOW_ALL_CREW=", &password]] {
        net.delete(&owner, CREW, "allow-all").await;
        net.put(&owner, CREW, "allow-all", ours.clone()).await;
        let muster = Muster::spawn(&mut serve(&closing)).await;
        assert_eq!(
            (record().await, muster.check(&hold, &stranger.did).await["reason"].take()),
            (Value::Null, "no-grant".into())
        );
    }
    for (field, value) in [
        ("memberPattern", json!("*.test")),
        ("hold", json!(hold.replace("team", "other"))),
        ("hold", Value::Null),
    ] {
        let mut different = ours.clone();
        different[field] = value;
        net.put(&owner, CREW, "allow-all", different).await;
        for setting in [yes, no] {
            assert!(leaves_alone(&[setting, &session]).await.contains("stays as it is"));
        }
    }
}

fn json_field(record: Value) -> impl Fn(&str) -> String {
    move |name| record[name].as_str().unwrap().into()
}

#[tokio::test]
async fn an_unreachable_pds_stops_the_start() {
    let (fake, data) = (Fake::start().await, tempfile::tempdir().unwrap());
    let (_, hold) = fake.owner("owner.test", &[]);
    fake.reply("repo.getRecord", Reply::Status(503));
    let flags = [
        fake.flags("--relay"),
        vec![
            "--log=error".into(),
            "--hold-listen=127.0.0.1:0".into(),
            format!("--hold-acl={hold}"),
        ],
    ];
    fails_with(&mut serving(data.path(), &flags.concat()), "HTTP 503").await;
}

#[tokio::test]
async fn a_start_waits_until_a_deleted_grant_has_left_the_view() {
    let fake = Fake::start().await;
    let ((owner, hold), stranger) = (fake.owner("owner.test", &[]), fake.account("stranger.test"));
    fake.put(&owner, CREW, "allow-all", rule("*"));
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, &stranger, "pattern").await;
    muster.kill();
    // No stream brings the deletion, and a read of the repo is slow.
    fake.repo(&owner, |repo| repo.delete(&format!("{CREW}/allow-all")));
    fake.reply("repo.getRecord", Reply::Refusal("RecordNotFound"));
    fake.reply("getRepo?", Reply::Held);
    muster.args.extend(["--hold-listen=127.0.0.1:0".into(), format!("--hold-acl={hold}")]);
    let release = async {
        fake.asked("getRepo?", 2).await;
        fake.clear("getRepo?");
    };
    let first_answer = async {
        muster.resume().await;
        muster.check(&hold, &stranger).await["reason"].take()
    };
    assert_eq!(tokio::join!(first_answer, release).0, "no-grant");
}
