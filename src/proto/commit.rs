//! The signed commit at the top of a repo.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Cid, Did, Tid, Timestamp,
    emit::cbor,
    key::{PublicKey, SigningKey},
};

/// How far ahead of our clock a revision may be.
pub const CLOCK_DRIFT: Duration = Duration::from_secs(5 * 60);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitError {
    #[error("the commit block is missing or unreadable")]
    Malformed,
    #[error("the commit is another account's")]
    WrongDid,
    #[error("revision {0} is in the future; check this machine's clock")]
    Future(Tid),
    #[error("the commit's signature does not match the account's key")]
    Signature,
}

/// What a verified commit says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Commit {
    pub rev: Tid,
    /// The tree root.
    pub data: Cid,
}

#[derive(Serialize, Deserialize)]
struct Wire<'a> {
    did: &'a str,
    rev: Tid,
    #[serde(with = "serde_bytes", skip_serializing_if = "<[u8]>::is_empty")]
    sig: &'a [u8],
    data: Cid,
    /// Some writers leave the field out, and sign that.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    prev: Option<Option<Cid>>,
    version: u64,
}

fn present<'de, D: serde::Deserializer<'de>>(field: D) -> Result<Option<Option<Cid>>, D::Error> {
    Option::deserialize(field).map(Some)
}

impl Commit {
    /// The commit's block.
    pub fn sign(self, did: &Did, key: &SigningKey) -> Vec<u8> {
        let unsigned = Wire {
            did: did.as_str(),
            rev: self.rev,
            sig: &[],
            data: self.data,
            prev: Some(None),
            version: 3,
        };
        cbor(&Wire { sig: &key.sign(&cbor(&unsigned)), ..unsigned })
    }

    /// `now` may be any time at which the commit should already have existed.
    pub fn verify(
        block: &[u8],
        did: &Did,
        key: &PublicKey,
        now: Timestamp,
    ) -> Result<Self, CommitError> {
        let wire: Wire =
            serde_ipld_dagcbor::from_slice(block).map_err(|_| CommitError::Malformed)?;
        if wire.version != 3 {
            return Err(CommitError::Malformed);
        }
        if wire.did != did.as_str() {
            return Err(CommitError::WrongDid);
        }
        if wire.rev.time() > now + CLOCK_DRIFT {
            return Err(CommitError::Future(wire.rev));
        }
        let unsigned = cbor(&Wire { sig: &[], ..wire });
        if !key.verifies(&unsigned, wire.sig) {
            return Err(CommitError::Signature);
        }
        Ok(Self { rev: wire.rev, data: wire.data })
    }
}
