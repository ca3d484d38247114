//! Forward authentication, as a proxy asks for it.

use super::Gatekeeper;
use crate::{queries::rows, support::*};

impl Gatekeeper {
    /// What a proxy sends to ask about `request`, such as `GET /v2/`.
    fn forwarding(&self, password: &str, request: &str) -> reqwest::RequestBuilder {
        let (method, uri) = request.split_once(' ').unwrap();
        // Caddy adds the client's query.
        let asking = client().get(format!("{}/registry/auth?n=1&n=2", self.url));
        let asking = asking.header("x-forwarded-method", method).header("x-forwarded-uri", uri);
        if password.is_empty() { asking } else { asking.basic_auth("anyone", Some(password)) }
    }

    async fn forwarded(&self, password: &str, request: &str) -> u16 {
        read(self.forwarding(password, request)).await.0
    }
}

#[tokio::test]
async fn a_bar_or_a_revoked_key_stops_the_very_next_request() {
    let gate = Gatekeeper::start(&[]).await;
    let alice = gate.member("alice.test", "write").await;
    let keys = [gate.key_of(&alice).await, gate.key_of(&alice).await];
    let chunk = "PATCH /v2/team/app/blobs/uploads/4f-2c";
    assert_eq!(gate.forwarded(&keys[0], chunk).await, 200);

    let revoke = serde_json::json!({"id": keys[0]});
    assert_eq!(gate.hold.call_as(&alice, "io.atcr.hold.revokeKey", revoke).await.0, 200);
    assert_eq!(gate.forwarded(&keys[0], chunk).await, 401);
    assert_eq!(gate.forwarded(&keys[1], chunk).await, 200);

    gate.hold.owner_sets(BARRED, "alice", rule(&alice)).await;
    assert_eq!(gate.forwarded(&keys[1], chunk).await, 403);
    assert_eq!(gate.hold.muster.metric("forward_auth_total{outcome=\"allowed\"}").await, 2);
}

#[tokio::test]
async fn an_anonymous_caller_is_challenged_but_may_pull_from_a_public_hold() {
    let gate = Gatekeeper::start(&[]).await;

    let response = gate.forwarding("", "GET /v2/").send().await.unwrap();
    assert_eq!(response.status(), 401);
    assert_eq!(response.headers()["www-authenticate"], format!("Basic realm=\"{}\"", gate.url));

    assert_eq!(gate.forwarded("", "GET /v2/open/app/manifests/v1").await, 200);
    assert_eq!(gate.forwarded("", "PUT /v2/open/app/manifests/v1").await, 401);
    assert_eq!(gate.forwarded("", "GET /v2/team/app/manifests/v1").await, 401);
}

#[tokio::test]
async fn a_denied_mount_gets_the_status_after_which_clients_upload_the_blob() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("alice.test", "write").await).await;
    let mount = "POST /v2/team/app/blobs/uploads/?mount=sha256:00&from";

    assert_eq!(gate.forwarded(&key, &format!("{mount}=open/app")).await, 200);
    assert_eq!(gate.forwarded(&key, &format!("{mount}=secret/app")).await, 401);
}

#[tokio::test]
async fn a_request_is_denied_unless_the_proxy_describes_it_exactly_once() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.hold.owner).await;
    let path = "/v2/team/app/manifests/v1";
    let bare = || client().get(format!("{}/registry/auth", gate.url)).basic_auth("", Some(&key));
    let described = || gate.forwarding(&key, &format!("GET {path}"));
    assert_eq!(read(described()).await.0, 200);

    for request in [
        bare(),
        bare().header("x-forwarded-method", "GET"),
        bare().header("x-forwarded-uri", path),
        described().header("x-forwarded-uri", path),
        described().header("x-forwarded-method", "DELETE"),
    ] {
        let (status, body) = read(request).await;
        assert_eq!(status, 403);
        assert!(body["errors"][0]["message"].as_str().unwrap().contains("the proxy must send"));
    }
}

#[tokio::test]
async fn the_trail_has_each_requests_repository_digest_and_key() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("alice.test", "write").await).await;
    let digest = format!("sha256:{}", "a".repeat(64));
    let completion = format!("PUT /v2/team/app/blobs/uploads/4f-2c?digest={digest}");
    assert_eq!(gate.forwarded(&key, &completion).await, 200);
    assert_eq!(gate.forwarded(&key, "PUT /v2/bob.test/app/manifests/v1").await, 403);
    gate.granted(&key, &["repository:team/app:pull"]).await.unwrap();

    let fields = ["/allowed", "/call/method", "/call/repository", "/call/credential/kind"];
    let found = async |name, value| {
        gate.hold.muster.pages("listDecisions", &[(name, value)], "decisions").await
    };
    assert_eq!(rows(&found("digest", &*digest).await, &fields), ["true PUT team/app api-key"]);
    assert_eq!(
        rows(&found("repository", "team/app").await, &["/call/method"]),
        ["token:pull", "PUT"]
    );
    assert_eq!(
        rows(&found("repository", "bob.test/app").await, &["/allowed", "/call/refusal"]),
        ["false other-handle"]
    );
}

#[tokio::test]
async fn the_trail_puts_no_blob_where_it_did_not_go() {
    let gate = Gatekeeper::start(&[]).await;
    let key = gate.key_of(&gate.member("alice.test", "write").await).await;
    let [stored, decoy] = ["a", "b"].map(|digit| format!("sha256:{}", digit.repeat(64)));

    let odd_name = format!("PUT /v2/team/blobs/uploads/x/manifests/{stored}?digest={decoy}");
    assert_eq!(gate.forwarded(&key, &odd_name).await, 200);
    let mount = format!("POST /v2/team/app/blobs/uploads/?mount={decoy}&from=secret/app");
    assert_eq!(gate.forwarded(&key, &mount).await, 401);

    for (digest, expected) in [(stored, "true team/blobs/uploads/x"), (decoy, "false secret/app")] {
        let found =
            gate.hold.muster.pages("listDecisions", &[("digest", &digest)], "decisions").await;
        assert_eq!(rows(&found, &["/allowed", "/call/repository"]), [expected]);
    }
}

#[tokio::test]
async fn an_outsiders_calls_are_counted_without_their_details_past_a_rate() {
    let gate = Gatekeeper::start(&[]).await;
    let mut sent = 0;
    let decisions = until(async || {
        for _ in 0..600 {
            sent += 1;
            let request = format!("GET /v2/team/app{sent}/blobs/sha256:{sent:064}");
            assert_eq!(gate.forwarded("", &request).await, 401);
        }

        let mut decisions = gate.hold.muster.export("decisions").await;
        decisions.retain(|line| line["call"]["entry"] == "registry");
        let has_merged = decisions.iter().any(|line| line["count"].as_u64() > Some(1));
        has_merged.then_some(decisions).ok_or("each call still has an entry of its own".into())
    })
    .await;

    assert_eq!(decisions.iter().map(|line| line["count"].as_u64().unwrap()).sum::<u64>(), sent);
    assert!(decisions.iter().filter(|line| line["call"]["digest"].is_string()).count() >= 1_000);
}
