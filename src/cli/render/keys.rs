//! The output of `muster key` and `muster my-key`.

use serde::Deserialize;

use super::layout::{optional, or_if_empty, table};
use crate::{hold::keys::ApiKeyInfo, proto::text::printable};

/// The response of `createKey`, `listKeys` or `revokeKey`, each of which has some of these fields.
#[derive(Deserialize)]
pub struct AnyKeyResponse {
    secret: Option<String>,
    key: Option<ApiKeyInfo>,
    #[serde(default)]
    keys: Vec<ApiKeyInfo>,
}

/// A new key's secret alone, so that a script can take it; or else the keys as a table.
pub fn secret_or_table(response: &AnyKeyResponse) -> String {
    let rows = response.keys.iter().chain(&response.key).map(|key| {
        [
            printable(&key.id),
            printable(&key.did),
            optional(&key.name),
            key.created_at.to_string(),
            optional(&key.expires_at),
            optional(&key.revoked_at),
            if key.read_only { "read-only".into() } else { String::new() },
        ]
    });
    let keys = table(["ID", "ACCOUNT", "NAME", "CREATED", "EXPIRES", "REVOKED", "LIMIT"], rows);
    or_if_empty(optional(&response.secret), &or_if_empty(keys, "No keys."))
}
