//! `HOLD_ALLOW_ALL_CREW` and `HOLD_OWNER`, for a hold in its owner's repo.

use super::*;

const YES: &str = "HOLD_ALLOW_ALL_CREW=true";
const NO: &str = "HOLD_ALLOW_ALL_CREW=false";

/// A hold in its owner's repo, and a data folder from which it is served again and again.
struct Starts {
    net: Testnet,
    shell: Shell,
    owner: Account,
    stranger: Account,
    hold: String,
    data: tempfile::TempDir,
}

impl Starts {
    async fn new() -> Self {
        let net = Testnet::start(&[]).await;
        let owner = net.account("skipper.test").await;
        let stranger = net.account("stranger.test").await;
        let shell = Shell::new(&net);
        let hold = team(&owner.did);
        Self { net, shell, owner, stranger, hold, data: tempfile::tempdir().unwrap() }
    }

    fn session_flag(&self) -> String {
        format!("--session={}", self.shell.session().display())
    }

    fn command(&self, extra: &[&str]) -> std::process::Command {
        let ours = ["--hold-listen=127.0.0.1:0", "--hold-acl", &self.hold, "--log=info"];
        let mut flags = self.net.resolvers();
        flags.extend(ours.iter().chain(extra).map(ToString::to_string));
        serving(self.data.path(), &flags)
    }

    async fn refuses(&self, extra: &[&str], cause: &str) {
        let (code, _, error) = run(&mut self.command(extra)).await;
        assert!(code == 2 && error.contains(cause) && !error.contains("listening"), "{error}");
    }

    async fn ask_pds(&self, method: &str, params: &[(&str, &str)]) -> Value {
        let url = format!("{}/xrpc/com.atproto.{method}", self.net.pds);
        read(client().get(url).query(params)).await.1
    }

    async fn record(&self, collection: &str, key: &str) -> Value {
        let params = [("repo", &*self.owner.did), ("collection", collection), ("rkey", key)];
        self.ask_pds("repo.getRecord", &params).await["value"].take()
    }

    /// Starts a server, which must write nothing to the owner's repo. If `extra` gives no session, any
    /// attempt to sign in would stop the start.
    async fn leaves_alone(&self, extra: &[&str]) -> Muster {
        let head = async || self.ask_pds("sync.getLatestCommit", &[("did", &self.owner.did)]).await;
        let before = head().await;
        let muster = Muster::spawn(&mut self.command(extra)).await;
        assert_eq!(head().await, before, "{extra:?}");
        muster
    }
}

#[tokio::test]
async fn each_start_brings_the_owners_records_into_line() {
    let starts = Starts::new().await;
    a_start_with_nothing_to_change_needs_no_session(&starts).await;
    a_change_needs_the_owners_session(&starts).await;

    sign_in::with_oauth(&starts.net, &starts.shell, "skipper.test").await;
    opening_the_hold_writes_the_grant_once(&starts).await;

    let ours = starts.record(CREW, "allow-all").await;
    closing_the_hold_deletes_the_grant(&starts, &ours).await;
    a_grant_that_the_owner_has_changed_stays(&starts, &ours).await;
}

async fn a_start_with_nothing_to_change_needs_no_session(starts: &Starts) {
    starts.leaves_alone(&[]).await;
    starts.leaves_alone(&[NO]).await;
    starts.leaves_alone(&[YES, "--no-manage-allow-all"]).await;
}

async fn a_change_needs_the_owners_session(starts: &Starts) {
    let Starts { net, shell, stranger, .. } = starts;
    let session = starts.session_flag();
    starts.refuses(&[YES], "muster login").await;
    starts.refuses(&[YES, "--app-password=wrong"], "check the app password").await;
    starts.refuses(&[&format!("HOLD_OWNER={}", stranger.did)], "make them agree").await;
    sign_in::with_oauth(net, shell, "stranger.test").await;
    starts.refuses(&[YES, &session], "you are signed in as").await;
}

async fn opening_the_hold_writes_the_grant_once(starts: &Starts) {
    let Starts { owner, stranger, hold, .. } = starts;
    let named = format!("HOLD_OWNER={}", owner.did);
    let session = starts.session_flag();

    let muster = Muster::spawn(&mut starts.command(&[YES, &named, &session])).await;
    let grant = starts.record(CREW, "allow-all").await;
    assert_eq!(
        [&grant["hold"], &grant["memberPattern"], &grant["role"]],
        [hold.as_str(), "*", "write"]
    );
    assert_eq!(starts.record("io.atcr.hold", "team").await["public"], false);
    assert_eq!(muster.check(hold, &stranger.did).await["reason"], "pattern");

    drop(muster);
    assert!(!starts.leaves_alone(&[YES, &named]).await.output().contains("stays as it is"));
    starts.leaves_alone(&[NO, "--no-manage-allow-all"]).await;
    starts.refuses(&[NO], "cannot delete").await;
}

async fn closing_the_hold_deletes_the_grant(starts: &Starts, ours: &Value) {
    let Starts { net, owner, stranger, hold, .. } = starts;
    let session = starts.session_flag();
    let password = format!("--app-password={}", sign_in::app_password(net, owner).await);

    for closing in [[NO, &session], ["HOLD_ALLOW_ALL_CREW=", &password]] {
        net.delete(owner, CREW, "allow-all").await;
        net.put(owner, CREW, "allow-all", ours.clone()).await;
        let muster = Muster::spawn(&mut starts.command(&closing)).await;
        assert_eq!(
            (
                starts.record(CREW, "allow-all").await,
                muster.check(hold, &stranger.did).await["reason"].take()
            ),
            (Value::Null, "no-grant".into())
        );
    }
}

async fn a_grant_that_the_owner_has_changed_stays(starts: &Starts, ours: &Value) {
    let Starts { net, owner, hold, .. } = starts;
    let session = starts.session_flag();

    for (field, value) in [
        ("memberPattern", json!("*.test")),
        ("hold", json!(hold.replace("team", "other"))),
        ("hold", Value::Null),
    ] {
        let mut different = ours.clone();
        different[field] = value;
        net.put(owner, CREW, "allow-all", different).await;
        for setting in [YES, NO] {
            starts.leaves_alone(&[setting, &session]).await.says("stays as it is").await;
        }
    }
}

#[tokio::test]
async fn an_unreachable_pds_stops_the_start() {
    let fake = Fake::start().await;
    let data = tempfile::tempdir().unwrap();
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
    let (owner, hold) = fake.owner("owner.test", &[]);
    let stranger = fake.account("stranger.test");
    fake.put(&owner, CREW, "allow-all", rule("*"));
    let mut muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&hold, &stranger, "pattern").await;
    muster.kill();

    // No stream brings the deletion, and a read of the repo is slow.
    fake.repo(&owner, |repo| repo.delete(&format!("{CREW}/allow-all")));
    fake.reply("repo.getRecord", Reply::Refusal("RecordNotFound"));
    fake.reply("getRepo?", Reply::Held);
    muster.args.extend(["--hold-listen=127.0.0.1:0".into(), format!("--hold-acl={hold}")]);
    let reads = fake.requests("getRepo?");
    let release = async {
        fake.asked("getRepo?", reads + 1).await;
        fake.clear("getRepo?");
    };
    let first_answer = async {
        muster.resume().await;
        muster.check(&hold, &stranger).await["reason"].take()
    };
    assert_eq!(tokio::join!(first_answer, release).0, "no-grant");
}
