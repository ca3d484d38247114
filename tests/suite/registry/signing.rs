//! The key that signs tokens: kept private, backed up, shared by a cluster, and replaced.

use std::{fs, os::unix::fs::PermissionsExt};

use futures_util::future::join_all;
use serde_json::json;

use super::{
    Gatekeeper, USE_REGISTRY,
    servers::{Distribution, Front},
};
use crate::{
    cli::{fails_with, run},
    support::*,
};

async fn bundle_at(url: &str) -> String {
    client().get(format!("{url}/registry/cert.pem")).send().await.unwrap().text().await.unwrap()
}

/// Whether the registry takes a token that the muster at `url` issues now.
async fn is_trusted(url: &str, registry: &Distribution) -> bool {
    let (_, answer) = read(client().get(format!("{url}/registry/token"))).await;
    takes(registry, answer["token"].as_str().unwrap()).await
}

async fn takes(registry: &Distribution, token: &str) -> bool {
    read(client().get(format!("{}/v2/", registry.url())).bearer_auth(token)).await.0 == 200
}

impl Gatekeeper {
    /// `muster registry <verb>`, on the server's folder.
    fn key_command(&self, verb: &str) -> std::process::Command {
        let mut command = command();
        command.args(["registry", verb, "--data"]).arg(self.hold.muster.data());
        command
    }

    /// The doctor's lines about the registry.
    async fn diagnosis(&self, registry: &Distribution) -> String {
        let muster = &self.hold.muster;
        let mut doctor = command();
        doctor.args(["doctor", "--registry-url", &registry.url(), "--data"]).arg(muster.data());

        let (_, report, _) = run(doctor.args(&muster.args)).await;
        Vec::from_iter(report.lines().filter(|line| line.contains("  registry "))).join("\n")
    }
}

#[tokio::test]
async fn the_key_is_replaced_while_muster_runs_and_no_token_is_refused() {
    let gate = Gatekeeper::start(&[]).await;
    let trusts_old = Distribution::start(Front::Tokens, &gate.url).await;
    fails_with(&mut gate.key_command("switch-key"), "run `muster registry add-key` first").await;

    let (_, printed, _) = run(&mut gate.key_command("add-key")).await;
    assert_eq!(printed, bundle_at(&gate.url).await);
    assert_eq!(printed.matches("BEGIN CERTIFICATE").count(), 2);
    assert!(is_trusted(&gate.url, &trusts_old).await);
    assert!(gate.diagnosis(&trusts_old).await.contains("FAIL  registry  it refuses a token"));
    let mut too_soon = gate.key_command("switch-key");
    fails_with(too_soon.args(["--registry-url", &trusts_old.url()]), "nothing was changed").await;

    let trusts_both = Distribution::start(Front::Tokens, &gate.url).await;
    assert_eq!(gate.diagnosis(&trusts_both).await.matches("it trusts the key").count(), 2);
    let old_token = gate.ask_for_token("", &[]).await.1["token"].take();
    let old_token = old_token.as_str().unwrap();

    let mut switch = gate.key_command("switch-key");
    assert_eq!(run(switch.args(["--registry-url", &trusts_both.url()])).await.0, 0);
    assert!(takes(&trusts_both, old_token).await && is_trusted(&gate.url, &trusts_both).await);
    assert!(!is_trusted(&gate.url, &trusts_old).await);

    let trusts_new = Distribution::start(Front::Tokens, &gate.url).await;
    assert!(is_trusted(&gate.url, &trusts_new).await && !takes(&trusts_new, old_token).await);
    let file = fs::metadata(gate.hold.muster.data().join("registry.key")).unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn the_doctor_names_each_setting_that_a_registry_has_wrong() {
    let gate = Gatekeeper::start(&[]).await;
    for (change, cause) in [
        (["/registry/token", "/token"], "set its `auth.token.realm`"),
        (["service: registry", "service: other"], "--registry-service"),
        (["issuer: muster", "issuer: other"], "as its `issuer`"),
        (["\nauth:", "\nunused:"], "anyone can push"),
    ] {
        let registry = Distribution::with_settings(Front::Tokens, &gate.url, &[change]).await;
        let diagnosis = gate.diagnosis(&registry).await;
        assert!(diagnosis.contains("FAIL") && diagnosis.contains(cause), "{diagnosis}");
    }
}

#[tokio::test]
async fn a_restored_backup_has_the_key_the_members_keys_and_the_bindings() {
    let mut gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("alice.test", "write").await).await;
    gate.granted(&key, &["repository:alice.test/app:push"]).await.unwrap();
    let bundle = bundle_at(&gate.url).await;

    let folder = tempfile::tempdir().unwrap();
    let backup = folder.path().join("backup");
    let restored = folder.path().join("restored");
    let muster = &mut gate.hold.muster;
    muster.terminate().await;
    assert_eq!(
        run(command().arg("backup").arg(&backup).arg("--data").arg(muster.data())).await.0,
        0
    );
    assert_eq!(run(command().arg("restore").arg(&backup).arg("--data").arg(&restored)).await.0, 0);

    let again = Muster::spawn(&mut serving(&restored, &muster.args)).await;
    again.ready().await;
    assert_eq!(bundle_at(&gate.url).await, bundle);
    let delete = ["repository:alice.test/app:delete"];
    assert_eq!(gate.granted(&key, &delete).await.unwrap(), ["alice.test/app:delete"]);
}

#[tokio::test]
async fn a_backup_with_only_the_registrys_key_is_not_given_to_just_anyone() {
    let hold_key = tempfile::NamedTempFile::new().unwrap();
    fs::write(&hold_key, "5a".repeat(32)).unwrap();
    let gate =
        Gatekeeper::start(&[&format!("--hold-key-file={}", hold_key.path().display())]).await;

    assert_eq!(gate.hold.muster.query("getBackup", &[]).await.0, 403);
}

#[tokio::test]
async fn every_node_of_a_cluster_signs_alike_and_binds_a_handle_once() {
    let (net, nats) = tokio::join!(Testnet::start(&["--s3"]), Nats::start(1));
    let (owner, hold) = net.owner("skipper.test").await;
    let key_file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&key_file, "5a".repeat(32)).unwrap();

    let ports = [(); 2].map(|()| free_port());
    let urls = ports.map(|port| format!("http://localhost:{port}"));
    let flags = ports.map(|port| {
        let ours = vec![
            format!("--hold-listen=127.0.0.1:{port}"),
            format!("--hold-url={}", urls[0]),
            format!("--hold-acl={hold}"),
            "--registry={handle}/*".into(),
        ];
        [net.flags(), net.bucket(), nats.flags(), ours].concat()
    });
    let folder = tempfile::tempdir().unwrap();
    fails_with(&mut serving(folder.path(), &flags[0]), "the same --registry-key-file").await;
    let with_key = [&*format!("--registry-key-file={}", key_file.path().display())];
    let nodes = join_all(flags.map(|flags| Muster::serve(flags, &with_key))).await;

    let registry = Distribution::start(Front::Tokens, &urls[0]).await;
    assert!(is_trusted(&urls[1], &registry).await);

    let audience = format!("did:web:localhost%3A{}", ports[0]);
    let password = net.token(&owner, &audience, USE_REGISTRY).await;
    let first_pushes = urls.iter().cycle().take(6).map(|url| {
        let url = format!("{url}/registry/token?scope=repository:skipper.test/app:push");
        read(client().get(url).basic_auth("anyone", Some(&password)))
    });
    for (status, answer) in join_all(first_pushes).await {
        assert_eq!(status, 200, "{answer}");
    }

    for node in &nodes {
        let mut lines = node.export("changes").await;
        lines.retain(|line| line["binding"].is_object());
        assert_eq!(lines.len(), 1);
        let binding = json!({"handle": "skipper.test", "did": owner.did, "released": false});
        assert_eq!(lines[0]["binding"], binding);
    }
}
