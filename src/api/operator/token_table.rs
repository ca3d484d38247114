//! The operator tokens that `createToken` has made, which are stored hashed.
//!
//! A token's text is `musterop_<id>_<secret>`, with the id and the secret in hex.

use serde::{Deserialize, Serialize};

use crate::{
    acl::admin::{AdminAct, Requester, TokenScope},
    proto::Timestamp,
    query::QueryError,
    secrets::{IssuedSecret, SecretKind},
    store::{self, OPERATOR_TOKENS, StateTable, Store, StoreError, StoreWrite},
};

pub const TOKEN_TEXT: SecretKind = SecretKind { prefix: "musterop_" };
/// Tokens that have expired or been revoked do not count.
const MAX_TOKENS: usize = 1_000;

/// Everything about an operator token but its secret.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OperatorTokenInfo {
    pub id: String,
    pub name: String,
    pub scopes: Vec<TokenScope>,
    pub created_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Timestamp>,
}

impl OperatorTokenInfo {
    pub(super) fn is_in_force(&self, now: Timestamp) -> bool {
        self.revoked_at.is_none() && self.expires_at.is_none_or(|end| now < end)
    }
}

/// What is asked of a new token.
pub struct TokenTerms {
    pub name: String,
    pub scopes: Vec<TokenScope>,
    pub expires_at: Option<Timestamp>,
}

/// A new token, with its text, which cannot be had again.
#[derive(Serialize)]
pub struct CreatedToken {
    token: String,
    #[serde(flatten)]
    info: OperatorTokenInfo,
}

/// The stored row of an operator token.
#[derive(Serialize, Deserialize)]
pub struct StoredOperatorToken {
    pub info: OperatorTokenInfo,
    hash: String,
}

impl StoredOperatorToken {
    pub fn has_text(&self, text: &str) -> bool {
        self.hash == SecretKind::hash(text)
    }
}

/// The operator tokens that a store holds.
pub struct OperatorTokens {
    store: Store,
    table: StateTable<StoredOperatorToken>,
}

impl OperatorTokens {
    pub fn of(store: &Store) -> Self {
        Self { store: store.clone(), table: store.table(OPERATOR_TOKENS) }
    }

    pub async fn create(
        &self,
        TokenTerms { name, scopes, expires_at }: TokenTerms,
        by: Requester,
        now: Timestamp,
    ) -> Result<CreatedToken, QueryError> {
        if self.list()?.iter().filter(|token| token.is_in_force(now)).count() >= MAX_TOKENS {
            let problem = format!("there are {MAX_TOKENS} tokens already; revoke some");
            return Err(QueryError::Invalid(problem));
        }

        let IssuedSecret { id, text, hash } = TOKEN_TEXT
            .issue()
            .map_err(|error| StoreError::Folder(self.store.folder().into(), error))?;
        let act = AdminAct::TokenCreated {
            id: id.clone(),
            name: name.clone(),
            scopes: scopes.clone(),
            expires_at,
        };
        let info =
            OperatorTokenInfo { id, name, scopes, created_at: now, expires_at, revoked_at: None };

        let mut write = StoreWrite::default();
        let stored = StoredOperatorToken { info, hash };
        self.table.put_in(&mut write, &stored.info.id, &stored)?;
        self.store.commit_admin_act(write, act, by).await?;
        Ok(CreatedToken { token: text, info: stored.info })
    }

    /// Every token, the oldest first.
    pub fn list(&self) -> store::Result<Vec<OperatorTokenInfo>> {
        let mut tokens = Vec::new();
        for stored in self.table.all() {
            tokens.push(stored?.info);
        }
        tokens.sort_by_key(|token| token.created_at);
        Ok(tokens)
    }

    /// Finds a row by the id alone. The secret of a whole token is not checked.
    pub fn find(&self, id_or_token: &str) -> store::Result<Option<StoredOperatorToken>> {
        match TOKEN_TEXT.id_in(id_or_token) {
            Some(id) => self.table.get(id),
            None => Ok(None),
        }
    }

    /// Gives `None` if there is no such token. Revoking a token again changes nothing.
    pub async fn revoke(
        &self,
        id_or_token: &str,
        by: Requester,
        now: Timestamp,
    ) -> store::Result<Option<OperatorTokenInfo>> {
        let Some(mut stored) = self.find(&id_or_token.trim().to_ascii_lowercase())? else {
            return Ok(None);
        };

        if stored.info.revoked_at.is_none() {
            stored.info.revoked_at = Some(now);
            let OperatorTokenInfo { id, name, .. } = stored.info.clone();

            let mut write = StoreWrite::default();
            self.table.put_in(&mut write, &id, &stored)?;
            self.store.commit_admin_act(write, AdminAct::TokenRevoked { id, name }, by).await?;
        }
        Ok(Some(stored.info))
    }
}
