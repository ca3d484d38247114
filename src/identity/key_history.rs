//! The signing keys that a `did:plc` has had, from the directory's audit log.

use serde::{Deserialize, de::DeserializeOwned};

use super::IdentityResolver;
use crate::{
    net::HttpError,
    proto::{Did, key::PublicKey},
};

/// Room for thousands of operations.
const MAX_LOG_BYTES: u64 = 8 << 20;
/// Only this many of the latest keys are tried on a commit.
const MAX_KEYS: usize = 100;

/// One entry of a DID's audit log at the PLC directory.
#[derive(Deserialize)]
struct PlcLogEntry {
    did: String,
    /// A recovery key has undone this operation.
    nullified: bool,
    operation: PlcOperation,
}

/// The parts of a PLC operation that name the signing key.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PlcOperation {
    verification_methods: Option<VerificationMethods>,
    /// Where a first operation in the legacy format has the key.
    signing_key: Option<String>,
}

/// The keys that a PLC operation lists. Only the `atproto` key signs commits.
#[derive(Deserialize)]
struct VerificationMethods {
    atproto: Option<String>,
}

impl IdentityResolver {
    /// The account's signing keys, newest first, less those of nullified operations. Other DID
    /// methods have no history.
    pub async fn key_history(&self, did: &Did) -> Result<Vec<PublicKey>, HttpError> {
        Ok(signing_keys(self.audit_log(did, MAX_LOG_BYTES).await?, did))
    }

    /// The entries of a DID's audit log, unverified. Other DID methods have none.
    pub async fn audit_log<T: DeserializeOwned>(
        &self,
        did: &Did,
        max_bytes: u64,
    ) -> Result<Vec<T>, HttpError> {
        let Some(url) = self.audit_log_url(did) else { return Ok(Vec::new()) };
        self.http.json(&url, max_bytes).await
    }
}

fn signing_keys(log: Vec<PlcLogEntry>, did: &Did) -> Vec<PublicKey> {
    let mut keys = Vec::new();
    for entry in log.into_iter().rev() {
        if entry.nullified || entry.did != did.as_str() {
            continue;
        }
        let text = match entry.operation.verification_methods {
            Some(methods) => methods.atproto,
            None => entry.operation.signing_key,
        };
        if let Some(key) = text.and_then(|text| text.parse().ok())
            && !keys.contains(&key)
        {
            keys.push(key);
        }
        if keys.len() == MAX_KEYS {
            break;
        }
    }
    keys
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::proto::key::SigningKey;

    #[test]
    fn legacy_operations_count_and_nullified_ones_do_not() {
        let [legacy, stolen, foreign, current] =
            [1, 2, 3, 4].map(|seed| SigningKey::from_bytes(&[seed; 32]).unwrap().public());
        let entry = |did: &str, nullified: bool, key: &PublicKey| {
            let operation = json!({"verificationMethods": {"atproto": key}});
            json!({"did": did, "nullified": nullified, "operation": operation})
        };
        let log = json!([
            {"did": "did:plc:a", "nullified": false, "operation": {"type": "create", "signingKey": legacy}},
            entry("did:plc:a", true, &stolen),
            entry("did:plc:b", false, &foreign),
            entry("did:plc:a", false, &current),
            entry("did:plc:a", false, &current),
            {"did": "did:plc:a", "nullified": true, "operation": {"type": "plc_tombstone"}},
        ]);

        let keys =
            signing_keys(serde_json::from_value(log).unwrap(), &"did:plc:a".parse().unwrap());
        assert_eq!(keys, [current, legacy]);
    }
}
