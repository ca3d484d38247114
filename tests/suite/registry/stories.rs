//! Who can push and pull, through tokens, nginx and Caddy alike, with accounts on the reference PDS.

use serde_json::json;

use super::{
    Skopeo, USE_REGISTRY, assert_refused, isolation,
    servers::{Distribution, Front},
};
use crate::{
    cli::run,
    manage::{Shell, app_password},
    support::*,
};

/// A guarded registry, and the people around it.
pub struct Port {
    pub front: Front,
    pub net: Testnet,
    pub muster: Muster,
    pub registry: Distribution,
    pub skopeo: Skopeo,
    pub hold_url: String,
    /// Owns the hold that guards `team/*` and `{handle}/*`, and the public one that guards `open/*`.
    pub owner: Account,
    pub hold: String,
    /// Owns the hold that guards `secret/*`.
    pub rival: Account,
}

impl Port {
    pub async fn start(front: Front) -> Self {
        let net = Testnet::start(&[]).await;
        let (owner, hold) = net.owner("skipper.test").await;
        let (rival, rivals_hold) = net.owner("rival.test").await;
        net.put(&owner, "io.atcr.hold", "open", json!({"public": true})).await;
        net.put(&owner, CREW, "staff", rule("*.company.test")).await;

        // No source is given, so the flags alone must make muster follow each hold.
        let port = free_port();
        let flags = [
            &format!("--hold-listen=127.0.0.1:{port}"),
            &format!("--hold-acl={hold}"),
            "--allow-private-network",
            "--registry=team/*",
            "--registry={handle}/*",
            &format!("--registry=open/*=at://{}/io.atcr.hold/open", owner.did),
            &format!("--registry=secret/*={rivals_hold}"),
        ];
        let muster = Muster::serve(net.resolvers(), &flags).await;

        let hold_url = format!("http://localhost:{port}");
        let registry = Distribution::start(front, &hold_url).await;
        Self { front, net, muster, registry, skopeo: Skopeo::new(), hold_url, owner, hold, rival }
    }

    pub async fn service_token(&self, account: &Account, method: &str) -> String {
        let audience = self.hold_url.replace("http://localhost:", "did:web:localhost%3A");
        self.net.token(account, &audience, method).await
    }

    /// A key that the account makes for itself.
    pub async fn key_of(&self, account: &Account) -> String {
        let method = "io.atcr.hold.createKey";
        let request = client().post(format!("{}/xrpc/{method}", self.hold_url));
        let request = request.bearer_auth(self.service_token(account, method).await);

        let (status, made) = read(request.json(&json!({"name": "laptop"}))).await;
        assert_eq!(status, 200, "{made}");
        made["secret"].as_str().unwrap().into()
    }

    /// Writes one of the owner's rules, and waits until it is in force.
    pub async fn set_rule(&self, collection: &str, key: &str, record: serde_json::Value) {
        let rev = self.net.put(&self.owner, collection, key, record).await;
        self.muster.ok("check", &[("hold", &self.hold), ("minRev", &rev)]).await;
    }

    /// A shell in which the account has signed in.
    pub async fn shell_of(&self, account: &Account) -> Shell {
        let mut shell = Shell::new(&self.net);
        shell.variables.push(("MUSTER_HOLD_URL", self.hold_url.clone()));
        let password = app_password(&self.net, account).await;
        shell.ok(&format!("login {} --app-password {password}", account.did)).await;
        shell
    }

    pub async fn push(&self, password: &str, built: &str, name: &str) -> Result<(), String> {
        self.skopeo.push(password, built, &self.registry.image(name)).await
    }

    /// The digest of the manifest that a pull brings.
    pub async fn pull(&self, password: &str, name: &str) -> Result<String, String> {
        Ok(self.skopeo.pull(password, &self.registry.image(name)).await?.manifest)
    }

    pub async fn delete(&self, password: &str, name: &str) -> Result<(), String> {
        self.skopeo.delete(password, &self.registry.image(name)).await
    }
}

async fn all_stories(front: Front) {
    let port = Port::start(front).await;
    let reader = port.net.account("rita.test").await;
    port.set_rule(CREW, "reader", json!({"member": reader.did, "role": "read"})).await;
    let reader = port.key_of(&reader).await;

    members_by_pattern_group_and_did_push_what_a_reader_pulls(&port, &reader).await;
    a_reader_and_a_stranger_cannot_push_and_are_told_why(&port, &reader).await;
    a_bar_stops_the_next_push(&port).await;
    anyone_pulls_from_a_public_hold_and_from_no_other(&port).await;
    only_an_admin_deletes(&port, &reader).await;
    isolation::a_writer_gets_nothing_of_another_hold(&port).await;
    isolation::a_handles_next_holder_cannot_overwrite_its_images(&port).await;
    the_doctor_passes(&port).await;
}

#[tokio::test]
async fn with_tokens() {
    all_stories(Front::Tokens).await;
}

#[tokio::test]
async fn through_nginx() {
    all_stories(Front::Nginx).await;
}

#[tokio::test]
async fn through_caddy() {
    all_stories(Front::Caddy).await;
}

async fn members_by_pattern_group_and_did_push_what_a_reader_pulls(port: &Port, reader: &str) {
    let by_pattern = port.net.account("pat.company.test").await;
    let by_group = port.net.account("gus.test").await;
    let by_did = port.net.account("dora.test").await;
    let (keeper, group) = port.net.owner("guild.test").await;
    port.net.put(&keeper, CREW, "gus", rule(&by_group.did)).await;
    port.set_rule(CREW, "guild", rule(&format!("group:{group}"))).await;
    port.set_rule(CREW, "dora", rule(&by_did.did)).await;
    port.muster.becomes(&port.hold, &by_group.did, "pattern").await;

    let passwords = [
        ("pattern", port.key_of(&by_pattern).await),
        ("group", port.key_of(&by_group).await),
        ("did", port.service_token(&by_did, USE_REGISTRY).await),
    ];
    for (name, password) in passwords {
        let built = port.skopeo.build(name).await;
        port.push(&password, name, &format!("team/{name}:v1")).await.unwrap();

        let image = port.registry.image(&format!("team/{name}:v1"));
        assert_eq!(port.skopeo.pull(reader, &image).await, Ok(built));
    }
}

async fn a_reader_and_a_stranger_cannot_push_and_are_told_why(port: &Port, reader: &str) {
    let stranger = port.net.account("stranger.test").await;
    let stranger = port.service_token(&stranger, USE_REGISTRY).await;
    let before = port.pull(reader, "team/did:v1").await.unwrap();
    port.skopeo.build("unwanted").await;

    let no_grant = "may not push to team/did: no rule gives this account write access";
    assert_refused(port.push(reader, "unwanted", "team/did:v1").await, no_grant);
    assert_refused(port.push(&stranger, "unwanted", "team/did:v1").await, refusal(port, no_grant));
    assert_refused(port.pull(&stranger, "team/did:v1").await, "may not pull team/did");
    assert_eq!(port.pull(reader, "team/did:v1").await, Ok(before));
}

/// What skopeo shows when someone who may not even pull tries to push. It begins with a HEAD, and
/// a proxy's answer to that has no body for the message.
fn refusal<'a>(port: &Port, message: &'a str) -> &'a str {
    if port.front == Front::Tokens { message } else { "403" }
}

async fn a_bar_stops_the_next_push(port: &Port) {
    let mallory = port.net.account("mallory.company.test").await;
    let key = port.key_of(&mallory).await;
    port.push(&key, "pattern", "team/mallory:v1").await.unwrap();

    port.set_rule(BARRED, "mallory", rule(&mallory.did)).await;
    let barred = "this account is barred from the hold (barred)";
    assert_refused(port.push(&key, "pattern", "team/mallory:v2").await, refusal(port, barred));
    assert_refused(port.pull(&key, "team/mallory:v1").await, barred);
}

async fn anyone_pulls_from_a_public_hold_and_from_no_other(port: &Port) {
    let built = port.skopeo.build("public").await;
    port.push(&port.key_of(&port.owner).await, "public", "open/app:v1").await.unwrap();

    assert_eq!(port.pull("", "open/app:v1").await, Ok(built.manifest));
    assert_refused(port.push("", "unwanted", "open/app:v1").await, "sign in to push to open/app");
    assert_refused(port.pull("", "team/did:v1").await, "sign in to pull team/did");
}

async fn only_an_admin_deletes(port: &Port, reader: &str) {
    let writer = port.key_of(&port.net.account("wes.company.test").await).await;
    assert!(port.delete(&writer, "team/group:v1").await.is_err());
    port.pull(reader, "team/group:v1").await.unwrap();

    port.delete(&port.key_of(&port.owner).await, "team/group:v1").await.unwrap();
    assert_refused(port.pull(reader, "team/group:v1").await, "manifest unknown");
}

async fn the_doctor_passes(port: &Port) {
    let mut doctor = command();
    doctor
        .args(["doctor", "--registry-url", &port.registry.url(), "--data"])
        .arg(port.muster.data());
    let (code, report, _) = run(doctor.args(&port.muster.args)).await;

    let finding = if port.front == Front::Tokens { "it trusts the key" } else { "the proxy of" };
    assert!(code == 0 && report.contains(finding), "{report}");
}
