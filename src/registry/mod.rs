//! Deciding for a stock OCI registry, by tokens or by a proxy's forward authentication.
//!
//! Start reading at [`Registry::authorize`], in `access`, which both ways go through. `names` finds
//! the hold that guards a repository, and `bindings` ties a handle's images to one account. `scope`,
//! `token` and `signing` make tokens, and `forwarded` reads the requests that a proxy asks about.

mod access;
mod bindings;
mod forwarded;
mod names;
mod scope;
mod signing;
mod token;

use std::sync::Arc;

use self::{bindings::HandleBindings, names::RepositoryName};
pub use self::{
    forwarded::ForwardedRequest,
    names::{RegistryRoutes, RegistryRule},
    signing::{RegistryKey, RegistryKeyError, RegistryKeyFile, RegistryKeys},
    token::{ISSUER, sign_empty_token},
};
use crate::{
    atcr::calls::USE_REGISTRY,
    hold::{AuthenticatedCaller, CredentialPolicy, Hold, HoldError, keys::KEY_TEXT},
    node::Node,
    proto::Clock,
    query::{Query, QueryError},
    store::StoreError,
};

/// How the first part of every JWT starts: `{"` in base 64.
const JWT_START: &str = "eyJ";

/// Why a registry's request is not allowed.
#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    /// The credential is refused, or the request needs a credential and has none.
    #[error("{0}")]
    Unauthenticated(String),
    /// The caller may not do this.
    #[error("{0}")]
    Denied(String),
    /// The caller may push, but may not read the repository that it wants to mount a blob from.
    #[error("{0}")]
    MountDenied(String),
    /// The request is malformed, or could be read in two ways.
    #[error("{0}")]
    Unreadable(String),
    /// No decision could be made.
    #[error(transparent)]
    Failed(HoldError),
}

impl From<HoldError> for RegistryError {
    fn from(error: HoldError) -> Self {
        match error {
            HoldError::Unauthenticated(message) => Self::Unauthenticated(message),
            other => Self::Failed(other),
        }
    }
}

impl From<QueryError> for RegistryError {
    fn from(error: QueryError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<StoreError> for RegistryError {
    fn from(error: StoreError) -> Self {
        Self::Failed(error.into())
    }
}

/// The outcome of a registry's request.
pub type Result<T> = std::result::Result<T, RegistryError>;

/// What can be done to a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum RepositoryAction {
    Pull,
    Push,
    Delete,
}

impl RepositoryAction {
    const ALL: [Self; 3] = [Self::Pull, Self::Push, Self::Delete];

    /// The action's name in a scope and in a token.
    fn name(self) -> &'static str {
        match self {
            Self::Pull => "pull",
            Self::Push => "push",
            Self::Delete => "delete",
        }
    }
}

/// One thing that a registry's caller can be allowed to do.
#[derive(Clone, Debug, PartialEq, Eq)]
enum RegistryPermission {
    Repository {
        name: RepositoryName,
        action: RepositoryAction,
    },
    /// Listing the names of all repositories.
    Catalog,
}

/// The authorizer of one registry.
pub struct Registry {
    /// The hold whose listener this is, and which checks credentials.
    pub hold: Arc<Hold>,
    pub keys: RegistryKeyFile,
    routes: RegistryRoutes,
    /// The audience of tokens.
    service: String,
    bindings: HandleBindings,
    query: Arc<Query>,
    clock: Clock,
}

impl Registry {
    pub fn new(
        hold: Arc<Hold>,
        node: &Node,
        routes: RegistryRoutes,
        service: String,
        keys: RegistryKeyFile,
    ) -> Self {
        Self {
            hold,
            keys,
            routes,
            service,
            bindings: HandleBindings::of(&node.store),
            query: node.query.clone(),
            clock: node.clock.clone(),
        }
    }

    /// Finds whose password this is. An empty password is an anonymous caller's.
    pub async fn authenticate(&self, password: &str) -> Result<Option<AuthenticatedCaller>> {
        let password = password.trim();
        if password.is_empty() {
            return Ok(None);
        }

        if !password.starts_with(KEY_TEXT.prefix) && !password.starts_with(JWT_START) {
            return Err(RegistryError::Unauthenticated(format!(
                "the password must be an API key or a service token, and never an account or app password, which would give this server your whole account; run `muster login`, and then `muster my-key create NAME --hold-url {}`",
                self.hold.settings.url
            )));
        }
        let caller = self.hold.authenticate(password, USE_REGISTRY, CredentialPolicy::Registry);
        Ok(Some(caller.await?))
    }
}
