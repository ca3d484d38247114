//! Showing that the keys which signed an export's records were their accounts' own.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{ExportError, line::to_json_line};
use crate::{
    proto::{
        Did, Timestamp,
        key::PublicKey,
        plc::{PlcAuditEntry, PlcKeyStanding, VerifiedPlcLog},
    },
    store::Store,
};

/// The line that has one account's PLC log. These lines follow all of an export's entries.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "keyHistory", rename_all = "camelCase")]
pub struct KeyHistoryLine {
    did: Did,
    fetched_at: Timestamp,
    operations: Vec<PlcAuditEntry>,
}

/// The line for an account's log. `None` if the store has no log of that account.
pub fn key_history_line(store: &Store, did: &Did) -> Result<Option<String>, ExportError> {
    let Some(stored) = store.key_histories().get(did.as_str())? else { return Ok(None) };
    let operations = serde_json::from_str(&stored.json)?;

    let line = KeyHistoryLine { did: did.clone(), fetched_at: stored.fetched, operations };
    Ok(Some(to_json_line(&line)?))
}

/// Why an export does not prove that a key was its account's.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnprovedCause {
    /// The DID is not a `did:plc`, and so has no signed history.
    NotPlc,
    /// The export has no log of the DID.
    NoHistory,
    /// The DID's log does not have the key.
    NotInHistory,
    /// The key came from an operation that the account's recovery key has undone.
    Nullified,
}

/// A key that signed some of an export's records, and is not proved to have been the account's.
#[derive(Serialize)]
pub struct UnprovedKey {
    pub did: Did,
    pub key: PublicKey,
    pub cause: UnprovedCause,
}

/// Which of the keys that signed an export's records were proved.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct KeyProofReport {
    pub proved_keys: u64,
    pub unproved_keys: Vec<UnprovedKey>,
}

/// Matches the keys that an export's entries name with the logs that follow those entries.
#[derive(Default)]
pub struct KeyProofChecker {
    /// The keys of each account whose log has not come, by their text.
    waiting: BTreeMap<Did, BTreeMap<String, PublicKey>>,
    report: KeyProofReport,
    /// Whether any log has come. No entry may follow one.
    pub has_begun_histories: bool,
}

impl KeyProofChecker {
    pub fn note_signer(&mut self, did: &Did, key: &PublicKey) {
        self.waiting.entry(did.clone()).or_default().insert(key.to_string(), key.clone());
    }

    /// Verifies a log, and judges its account's keys by it. The error says what is wrong with the line.
    pub fn check_history(&mut self, line: KeyHistoryLine) -> Result<(), String> {
        let KeyHistoryLine { did, operations, .. } = line;
        self.has_begun_histories = true;

        let keys = self.waiting.remove(&did).ok_or_else(|| {
            format!("it is a key history of {did}, which has one already, or signed nothing here")
        })?;
        let log = VerifiedPlcLog::verify(&did, &operations)
            .map_err(|error| format!("it is not a valid key history of {did}: {error}"))?;

        for key in keys.into_values() {
            let cause = match log.standing_of(&key) {
                PlcKeyStanding::Held => {
                    self.report.proved_keys += 1;
                    continue;
                }
                PlcKeyStanding::Nullified => UnprovedCause::Nullified,
                PlcKeyStanding::Absent => UnprovedCause::NotInHistory,
            };
            self.report.unproved_keys.push(UnprovedKey { did: did.clone(), key, cause });
        }
        Ok(())
    }

    pub fn finish(mut self) -> KeyProofReport {
        for (did, keys) in self.waiting {
            let is_plc = did.as_str().starts_with("did:plc:");
            let cause = if is_plc { UnprovedCause::NoHistory } else { UnprovedCause::NotPlc };
            for key in keys.into_values() {
                self.report.unproved_keys.push(UnprovedKey { did: did.clone(), key, cause });
            }
        }
        self.report
    }
}
