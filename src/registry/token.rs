//! Issuing the tokens that a registry checks by itself.

use std::{io, time::Duration};

use serde::Serialize;
use serde_json::json;

use super::{
    Registry, RegistryError, RegistryPermission, RepositoryAction, Result,
    access::{AccessVerdict, RegistryCall},
    scope::{RequestedPermission, RequestedScopes},
    signing::RegistryKey,
};
use crate::{
    hold::{AuthenticatedCaller, HoldError},
    proto::{Did, Timestamp},
    secrets::random_hex,
};

/// The `iss` of every token. The registry's `auth.token.issuer` setting must equal it.
pub const ISSUER: &str = "muster";

/// What clients are told of a token's life. They take any shorter life to mean this one.
const ADVERTISED_LIFE: Duration = Duration::from_secs(60);
/// The time until a token's `exp`. Distribution accepts a token for a further 60 s, so the token
/// works for 65 s: its advertised life, and a little for a request that is on its way.
const SIGNED_LIFE: Duration = Duration::from_secs(5);
/// Docker and skopeo count the advertised life from `issued_at`, on their own clocks. An earlier
/// `issued_at` makes even a client with a slow clock renew its token in time.
const RENEW_EARLY_BY: Duration = Duration::from_secs(25);

/// The answer of the token endpoint. Clients differ in which of the two token fields they read.
#[derive(Serialize)]
pub struct RegistryToken {
    token: String,
    access_token: String,
    expires_in: u64,
    issued_at: Timestamp,
}

/// One entry of a token's `access` claim: what may be done to one resource.
#[derive(Serialize)]
struct GrantedResource {
    #[serde(rename = "type")]
    kind: &'static str,
    name: String,
    actions: Vec<&'static str>,
}

/// Lists permissions as a token does. A repository's actions are always named one by one, since the
/// registry takes `*` to include `delete`.
fn access_claim(permissions: &[&RegistryPermission]) -> Vec<GrantedResource> {
    let mut resources: Vec<GrantedResource> = Vec::new();
    for permission in permissions {
        let granted = match permission {
            RegistryPermission::Catalog => {
                GrantedResource { kind: "registry", name: "catalog".into(), actions: vec!["*"] }
            }
            RegistryPermission::Repository { name, action } => GrantedResource {
                kind: "repository",
                name: name.to_string(),
                actions: vec![action.name()],
            },
        };

        let is_same =
            |other: &&mut GrantedResource| other.kind == granted.kind && other.name == granted.name;
        match resources.iter_mut().find(is_same) {
            Some(listed) => listed.actions.extend(granted.actions),
            None => resources.push(granted),
        }
    }
    resources
}

/// What the trail of decisions calls the request for a token with this permission.
fn method_of(permission: &RegistryPermission) -> &'static str {
    let RegistryPermission::Repository { action, .. } = permission else { return "token:catalog" };
    match action {
        RepositoryAction::Pull => "token:pull",
        RepositoryAction::Push => "token:push",
        RepositoryAction::Delete => "token:delete",
    }
}

fn sign_token(
    key: &RegistryKey,
    service: &str,
    subject: Option<&Did>,
    permissions: &[&RegistryPermission],
    now: Timestamp,
) -> io::Result<String> {
    Ok(key.sign_jwt(&json!({
        "iss": ISSUER,
        "sub": subject.map_or("", Did::as_str),
        // Distribution 2 takes no list here.
        "aud": service,
        "exp": (now + SIGNED_LIFE).seconds(),
        "nbf": now.seconds(),
        "iat": now.seconds(),
        "jti": random_hex(16)?,
        "access": access_claim(permissions),
    })))
}

/// Signs a token that allows nothing, to try whether a registry trusts `key`.
pub fn sign_empty_token(key: &RegistryKey, service: &str, now: Timestamp) -> io::Result<String> {
    sign_token(key, service, None, &[], now)
}

impl Registry {
    /// Issues a token for the part of `scopes` that the caller may have.
    pub async fn issue_token(
        &self,
        caller: Option<&AuthenticatedCaller>,
        service: Option<&str>,
        scopes: &[String],
    ) -> Result<RegistryToken> {
        if service.is_some_and(|service| service != self.service) {
            return Err(RegistryError::Unreadable(format!(
                "this server issues tokens for the service {:?}; the registry's `auth.token.service` must agree with --registry-service",
                self.service
            )));
        }

        // The token's life starts before the decisions, so that a slow decision cannot lengthen the
        // time by which the token outlives a bar.
        let now = self.clock.now();
        let requested = RequestedScopes::parse(scopes)?;
        let granted = self.grant(caller, &requested).await?;

        let subject = caller.map(|caller| &caller.did);
        let token = sign_token(self.keys.current().signer(), &self.service, subject, &granted, now)
            .map_err(HoldError::from)?;
        Ok(RegistryToken {
            access_token: token.clone(),
            token,
            expires_in: ADVERTISED_LIFE.as_secs(),
            issued_at: Timestamp::from_seconds(now.minus(RENEW_EARLY_BY).seconds()),
        })
    }

    /// Decides each permission by its own name.
    ///
    /// A client that gets a useless token shows its user no reason. So the request is refused if it
    /// names writes and gets none, or if it gets nothing at all. Any other denial, such as that of
    /// a mount's source, is only left out of the token.
    async fn grant<'a>(
        &self,
        caller: Option<&AuthenticatedCaller>,
        requested: &'a RequestedScopes,
    ) -> Result<Vec<&'a RegistryPermission>> {
        let mut granted = Vec::new();
        let mut may_write = false;
        let mut write_denial = None;
        let mut other_denial = requested.unreadable.clone().map(RegistryError::Denied);

        for RequestedPermission { permission, is_named_write } in &requested.permissions {
            let call = RegistryCall { caller, method: method_of(permission), digest: None };
            match self.authorize(&call, permission).await? {
                AccessVerdict::Allowed => {
                    granted.push(permission);
                    may_write |= is_named_write;
                }
                AccessVerdict::Denied(cause) => {
                    let first = if *is_named_write { &mut write_denial } else { &mut other_denial };
                    first.get_or_insert_with(|| self.denial(caller, permission, &cause));
                }
            }
        }

        match (write_denial, other_denial) {
            (Some(denial), _) if !may_write => Err(denial),
            (_, Some(denial)) if granted.is_empty() => Err(denial),
            _ => Ok(granted),
        }
    }
}
