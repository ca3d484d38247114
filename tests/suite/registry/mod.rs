//! Guarding CNCF Distribution, with skopeo as its client. The servers are configured as the manual says.

mod forward_auth;
mod helper;
mod isolation;
mod member_keys;
mod servers;
mod signing;
mod skopeo;
mod stories;
mod tokens;

use data_encoding::BASE64URL_NOPAD;
use serde_json::{Value, json};
pub use skopeo::Skopeo;

use crate::support::*;

const USE_REGISTRY: &str = "io.atcr.hold.useRegistry";

/// One part of a JWT: 0 for its header, and 1 for its claims.
fn jwt_part(token: &str, index: usize) -> Value {
    let part = token.split('.').nth(index).unwrap();
    serde_json::from_slice(&BASE64URL_NOPAD.decode(part.as_bytes()).unwrap()).unwrap()
}

/// A muster that guards a registry's names for the fake's accounts, with no registry behind it.
///
/// `team/*` and `{handle}/*` belong to its own hold, `open/*` to a public hold, and `secret/*` to a
/// rival's hold.
struct Gatekeeper {
    hold: OwnHold,
    url: String,
    rival: String,
}

impl Gatekeeper {
    async fn start(extra: &[&str]) -> Self {
        let fake = Fake::start().await;
        let (rival, secret) = fake.owner("rival.test", &[]);
        let (host, open) = fake.owner("host.test", &[]);
        fake.repo(&host, |repo| repo.put("io.atcr.hold/team", json!({"public": true})));

        let secret = format!("--registry=secret/*={secret}");
        let open = format!("--registry=open/*={open}");
        let flags = [&["--registry=team/*,{handle}/*", &secret, &open], extra].concat();
        let hold = OwnHold::start(fake, &flags).await;
        Self { url: hold.url(), hold, rival }
    }

    /// A new account with a role in the server's own hold.
    async fn member(&self, handle: &str, role: &str) -> String {
        let did = self.hold.fake.account(handle);
        self.hold.owner_sets(CREW, handle, json!({"member": did, "role": role})).await;
        did
    }

    /// A key that the account makes for itself.
    async fn key_of(&self, did: &str) -> String {
        let (status, made) =
            self.hold.call_as(did, "io.atcr.hold.createKey", json!({"name": "test"})).await;
        assert_eq!(status, 200, "{made}");
        made["secret"].as_str().unwrap().into()
    }

    /// Asks for a token as Docker does. An empty password sends no credential.
    async fn ask_for_token(&self, password: &str, scopes: &[&str]) -> (u16, Value) {
        let mut request = client().get(format!("{}/registry/token", self.url));
        for scope in scopes {
            request = request.query(&[("scope", scope)]);
        }
        if !password.is_empty() {
            request = request.basic_auth("anyone", Some(password));
        }
        read(request.query(&[("service", "registry"), ("account", "anyone")])).await
    }

    /// What a token allows, as `name:action,action`; or the status and message of its refusal.
    async fn granted(&self, password: &str, scopes: &[&str]) -> Result<Vec<String>, String> {
        let (status, answer) = self.ask_for_token(password, scopes).await;
        let Some(token) = answer["token"].as_str() else {
            return Err(format!("{status} {}", answer["errors"][0]["message"].as_str().unwrap()));
        };

        let mut granted = Vec::new();
        for resource in jwt_part(token, 1)["access"].as_array().unwrap() {
            let actions: Vec<String> = serde_json::from_value(resource["actions"].clone()).unwrap();
            granted.push(format!("{}:{}", resource["name"].as_str().unwrap(), actions.join(",")));
        }
        Ok(granted)
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, String>, cause: &str) {
    assert!(outcome.as_ref().is_err_and(|message| message.contains(cause)), "{outcome:?}");
}
