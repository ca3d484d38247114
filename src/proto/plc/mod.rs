//! Verifying a `did:plc`'s log of operations, by the PLC specification, with nothing but the log.
//!
//! The DID is a hash of the first operation. Each later operation names the one before it, and is
//! signed by one of that operation's rotation keys. A rotation key that is listed earlier may
//! *nullify* what a later key signed, by forking the log within 72 hours.

use std::time::Duration;

use data_encoding::{BASE32_NOPAD, BASE64URL_NOPAD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Did, Timestamp,
    block::{cid_of, sha256},
    emit::to_cbor,
    key::PublicKey,
};

const RECOVERY_WINDOW: Duration = Duration::from_secs(72 * 60 * 60);
/// A DID has this many characters of its first operation's hash.
const HASH_CHARS: usize = 24;
/// The directory allows five today, and once allowed ten.
const MAX_ROTATION_KEYS: usize = 20;
/// The directory takes 100 operations a week for one DID.
pub const MAX_OPERATIONS: usize = 2_000;

/// One entry of a DID's audit log, as the directory serves it. Only `operation` is signed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PlcAuditEntry {
    did: String,
    operation: Value,
    cid: String,
    nullified: bool,
    created_at: Timestamp,
}

/// Why a log is not a valid history of its DID.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlcLogError {
    #[error("it has no operations, or over {MAX_OPERATIONS}")]
    Length,
    /// The operation's place in the log, from 1, and what is wrong with the operation.
    #[error("operation {number} {problem}")]
    Operation { number: usize, problem: &'static str },
}

/// What a verified log says of one signing key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlcKeyStanding {
    /// An operation that stands made it the account's `atproto` key.
    Held,
    /// Only operations that were later nullified did so.
    Nullified,
    Absent,
}

/// The fields of an operation that verifying needs, for each type of operation.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all_fields = "camelCase")]
enum PlcOperationFields {
    #[serde(rename = "plc_operation")]
    Regular { prev: Option<String>, rotation_keys: Vec<String>, verification_methods: Value },
    /// The legacy form, which only a first operation may have.
    #[serde(rename = "create")]
    Legacy { prev: (), signing_key: String, recovery_key: String },
    #[serde(rename = "plc_tombstone")]
    Tombstone { prev: String },
}

/// An operation that has been read, in the same form whatever its type.
struct PlcStep {
    cid: String,
    time: Timestamp,
    prev: Option<String>,
    /// In order of falling authority. A tombstone has none, so nothing can follow it.
    rotation_keys: Vec<String>,
    signing_key: Option<String>,
    /// The place, among the previous operation's rotation keys, of the key that signed this one.
    signer_rank: usize,
    is_nullified: bool,
}

/// A log that has passed verification.
pub struct VerifiedPlcLog(Vec<PlcStep>);

impl VerifiedPlcLog {
    pub fn verify(did: &Did, entries: &[PlcAuditEntry]) -> Result<Self, PlcLogError> {
        if !(1..=MAX_OPERATIONS).contains(&entries.len()) {
            return Err(PlcLogError::Length);
        }
        let fault = |index: usize, problem| PlcLogError::Operation { number: index + 1, problem };

        let mut log = Self(Vec::new());
        for (index, entry) in entries.iter().enumerate() {
            log.append(did, entry).map_err(|problem| fault(index, problem))?;
        }

        // Nobody signs the `nullified` marks, so they must be what the forks imply.
        for (index, (step, entry)) in log.0.iter().zip(entries).enumerate() {
            if step.is_nullified != entry.nullified {
                return Err(fault(index, "is marked as nullified or not, against the log's forks"));
            }
        }
        Ok(log)
    }

    pub fn standing_of(&self, key: &PublicKey) -> PlcKeyStanding {
        let mut standing = PlcKeyStanding::Absent;
        for step in &self.0 {
            if step.signing_key.as_ref().and_then(|text| text.parse().ok()).as_ref() != Some(key) {
                continue;
            }
            if !step.is_nullified {
                return PlcKeyStanding::Held;
            }
            standing = PlcKeyStanding::Nullified;
        }
        standing
    }

    /// The signing key of the last operation, as a `did:key`.
    pub fn latest_key(&self) -> Option<String> {
        self.0.last()?.signing_key.clone()
    }

    fn append(&mut self, did: &Did, entry: &PlcAuditEntry) -> Result<(), &'static str> {
        let bytes = to_cbor(&entry.operation);
        if entry.did != did.as_str() {
            return Err("is of another DID");
        }
        if entry.cid != cid_of(&bytes).to_string() {
            return Err("does not have the hash that its `cid` says");
        }
        let mut step = read_step(entry)?;

        let Some(prev) = &step.prev else {
            let hash = BASE32_NOPAD.encode(&sha256(&bytes)).to_ascii_lowercase();
            if !self.0.is_empty() || did.as_str() != format!("did:plc:{}", &hash[..HASH_CHARS]) {
                return Err("is a first operation, but not the one that the DID is a hash of");
            }
            signer_rank(&entry.operation, &step.rotation_keys)?;
            self.0.push(step);
            return Ok(());
        };

        let parent = self.0.iter().position(|other| other.cid == *prev && !other.is_nullified);
        let parent = parent.ok_or("does not follow an operation that stands")?;
        step.signer_rank = signer_rank(&entry.operation, &self.0[parent].rotation_keys)?;
        self.nullify_after(parent, &step)?;
        self.0.push(step);
        Ok(())
    }

    /// If `fork` does not follow the latest operation, checks that it may undo those after `parent`.
    fn nullify_after(&mut self, parent: usize, fork: &PlcStep) -> Result<(), &'static str> {
        let latest_time = self.0.last().map(|latest| latest.time);
        let later = &mut self.0[parent + 1..];
        let Some(disputed) = later.iter().find(|step| !step.is_nullified) else { return Ok(()) };

        if fork.signer_rank >= disputed.signer_rank {
            return Err("forks the log, but is not signed by a key of higher authority");
        }
        if Some(fork.time) <= latest_time || fork.time.since(disputed.time) > RECOVERY_WINDOW {
            return Err("forks the log, but not within 72 hours after what it undoes");
        }
        for step in later {
            step.is_nullified = true;
        }
        Ok(())
    }
}

fn read_step(entry: &PlcAuditEntry) -> Result<PlcStep, &'static str> {
    let mut step = PlcStep {
        cid: entry.cid.clone(),
        time: entry.created_at,
        prev: None,
        rotation_keys: Vec::new(),
        signing_key: None,
        signer_rank: 0,
        is_nullified: false,
    };

    match PlcOperationFields::deserialize(&entry.operation).map_err(|_| "is malformed")? {
        PlcOperationFields::Regular { prev, rotation_keys, verification_methods } => {
            step.prev = prev;
            step.rotation_keys = rotation_keys;
            step.signing_key = verification_methods["atproto"].as_str().map(String::from);
        }
        PlcOperationFields::Legacy { prev: (), signing_key, recovery_key } => {
            step.rotation_keys = vec![recovery_key, signing_key.clone()];
            step.signing_key = Some(signing_key);
        }
        PlcOperationFields::Tombstone { prev } => step.prev = Some(prev),
    }

    if step.rotation_keys.len() > MAX_ROTATION_KEYS {
        return Err("has too many rotation keys");
    }
    Ok(step)
}

/// The place of the first of `keys` that has signed the operation. Only the one canonical spelling
/// of a signature is taken, since any other would give the same operation a second hash.
fn signer_rank(operation: &Value, keys: &[String]) -> Result<usize, &'static str> {
    let mut unsigned = operation.as_object().cloned().unwrap_or_default();
    let signature = unsigned.remove("sig");
    let signature = signature.as_ref().and_then(Value::as_str).ok_or("has no signature")?;
    let signature =
        BASE64URL_NOPAD.decode(signature.as_bytes()).map_err(|_| "has a malformed signature")?;

    let message = to_cbor(&unsigned);
    let has_signed =
        |key: &String| key.parse::<PublicKey>().is_ok_and(|key| key.verifies(&message, &signature));
    keys.iter().position(has_signed).ok_or("is not signed by a key that may sign it")
}

#[cfg(test)]
mod tests;
