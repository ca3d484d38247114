//! What the trails say of who did what, and with which credential.

use super::*;
use crate::{actor::Ship, queries::rows};

const CREATE_KEY: &str = "io.atcr.hold.createKey";
const REVOKE_KEY: &str = "io.atcr.hold.revokeKey";
const LAYER: &str = "a layer";

/// A hold where Alice made a key and pushed with it. The owner then revoked it, and barred her.
struct Incident {
    ship: Ship,
    alice: Account,
    key_id: String,
    secret: String,
    digest: String,
}

impl Incident {
    async fn happen() -> Self {
        let ship = Ship::launch(&[]).await;
        let alice = ship.member("alice.test", "write").await;
        let call_as = async |account: &Account, method: &str, input: Value| {
            let token = ship.net.token(account, &ship.did, method).await;
            ship.with(&token, method, &input).await
        };

        let (_, made) = call_as(&alice, CREATE_KEY, json!({"name": "laptop"})).await;
        let key_id = made["key"]["id"].as_str().unwrap().to_owned();
        let secret = made["secret"].as_str().unwrap().to_owned();

        let layer = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&layer, LAYER).unwrap();
        let mut push = command();
        push.args(["blob", "push", "--hold-url", &ship.url, "--hold-token", &secret]);
        let (code, digest, error) = run(push.arg(layer.path())).await;
        assert_eq!(code, 0, "{error}");

        assert_eq!(call_as(&ship.owner, REVOKE_KEY, json!({"id": key_id})).await.0, 200);
        ship.owner_sets(BARRED, "alice", json!({"member": alice.did, "reason": "leaked"})).await;
        let again = call_as(&alice, "io.atcr.hold.initiateUpload", json!({"digest": "x"})).await;
        assert_eq!(outcome(again), is(403, "barred"));
        ship.muster.check(&ship.did, &alice.did).await;

        Self { ship, alice, key_id, secret, digest: digest.trim().into() }
    }

    /// The decisions in an export with this filter.
    async fn decisions(&self, filter: &[&str]) -> Value {
        let text = export(&self.ship.muster, &[&["--trail=decisions"], filter].concat()).await;
        assert_eq!(verify(&text, &[]).await.0, 0);
        assert!(!text.contains(&self.secret));
        parsed(&text).into_iter().filter(|line| line["type"] == "decision").collect()
    }
}

#[tokio::test]
async fn exports_alone_tell_of_a_key_its_push_its_revocation_and_a_bar() {
    let incident = Incident::happen().await;
    let Incident { ship, alice, key_id, secret, digest } = &incident;

    // An auditor who knows only the digest finds who pushed it, and with which key.
    let pushes = incident.decisions(&["--digest", digest, "--method=completeUpload"]).await;
    let fields =
        ["/subject", "/call/entry", "/call/credential/kind", "/call/credential/id", "/call/size"];
    assert_eq!(
        rows(&pushes, &fields),
        [format!("{} hold api-key {key_id} {}", alice.did, LAYER.len())]
    );

    let text = export(&ship.muster, &[]).await;
    assert_eq!(verify(&text, &[]).await.0, 0);
    assert!(!text.contains(secret.rsplit('_').next().unwrap()));
    let changes = parsed(&text);
    crate::schemas::lines_fit(&changes).await;
    let entry_with = |pointer: &str, value: &str| {
        let found = changes.iter().find(|line| line.pointer(pointer) == Some(&json!(value)));
        found.unwrap_or_else(|| panic!("no {pointer} of {value} in {text}"))
    };

    let made = entry_with("/admin/act/keyCreated/id", key_id);
    let revoked = entry_with("/admin/act/keyRevoked/id", key_id);
    let barred = entry_with("/records/changes/0/record/reason", "leaked");
    assert_eq!(made["admin"]["act"]["keyCreated"]["name"], "laptop");
    assert_eq!(made["admin"]["by"]["account"], alice.did);
    assert_eq!(revoked["admin"]["by"]["account"], ship.owner.did);
    assert_eq!(barred["actor"], ship.owner.did);

    // Her last try is told from the operator's question about her.
    let refusals = incident.decisions(&["--subject", &alice.did]).await;
    let refusals: Value =
        refusals.as_array().unwrap().iter().filter(|it| it["allowed"] == false).cloned().collect();
    assert_eq!(
        rows(&refusals, &["/reason", "/call/entry", "/call/method"]),
        ["barred hold io.atcr.hold.initiateUpload", "barred query io.atcr.acl.check"]
    );

    // A decision names the entry of the log that it was made at, which puts both trails in one order.
    let order =
        [made, &pushes[0], revoked, barred, &refusals[0]].map(|it| it["seq"].as_u64().unwrap());
    assert!(order.is_sorted() && order[1] < order[2], "{order:?}");
}

#[tokio::test]
async fn one_command_says_what_a_key_did_and_the_server_logs_acts_and_refusals() {
    let incident = Incident::happen().await;
    let Incident { ship, alice, key_id, secret, digest } = &incident;

    let by_key = incident.decisions(&["--credential", key_id]).await;
    let methods = rows(&by_key, &["/call/method"]);
    assert_eq!(methods.first().unwrap(), "io.atcr.hold.initiateUpload");
    assert_eq!(methods.last().unwrap(), "io.atcr.hold.completeUpload");
    assert!(rows(&by_key, &["/call/credential/id"]).iter().all(|id| id == key_id));
    assert_eq!(rows(&incident.decisions(&["--entry=query"]).await, &["/reason"]), ["barred"]);
    assert_eq!(incident.decisions(&["--entry=registry"]).await, json!([]));

    // A whole key may be given for its id, and is not printed.
    let mut ask = command();
    ask.args(["audit", "decisions", "--server", &ship.muster.url, "--credential", secret]);
    let (_, table, notice) = run(&mut ask).await;
    assert!(
        table.contains(&format!("{digest} (7 bytes)")) && table.contains("alice.test"),
        "{table}"
    );
    assert!(notice.contains(key_id) && !notice.contains(secret), "{notice}");

    let muster = &ship.muster;
    muster.says(&format!("administration: {} made the API key {key_id}", alice.did)).await;
    muster.says(&format!("administration: {} revoked the API key {key_id}", ship.owner.did)).await;
    muster.says(&format!("refused a write: {}", alice.did)).await;
    assert!(!muster.output().contains(secret));
}
