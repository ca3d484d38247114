//! The signed commit at the top of a repo.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Cid, Did, Tid, Timestamp,
    emit::to_cbor,
    key::{PublicKey, SigningKey},
};

/// How far ahead of our clock a revision may be.
pub const CLOCK_DRIFT: Duration = Duration::from_secs(5 * 60);

/// Why a commit was not accepted.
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
pub struct RepoCommit {
    pub rev: Tid,
    /// The tree root.
    pub data: Cid,
}

/// A commit as it is encoded. With an empty `sig`, the encoding is what gets signed.
#[derive(Serialize, Deserialize)]
struct CommitBlock<'a> {
    did: &'a str,
    rev: Tid,
    #[serde(with = "serde_bytes", skip_serializing_if = "<[u8]>::is_empty")]
    sig: &'a [u8],
    data: Cid,
    /// Some writers leave the field out, and sign the commit without the field.
    #[serde(
        default,
        deserialize_with = "deserialize_present",
        skip_serializing_if = "Option::is_none"
    )]
    prev: Option<Option<Cid>>,
    version: u64,
}

/// Tells a null field, which gives `Some(None)`, from an absent field.
fn deserialize_present<'de, D: serde::Deserializer<'de>>(
    field: D,
) -> Result<Option<Option<Cid>>, D::Error> {
    Option::deserialize(field).map(Some)
}

impl RepoCommit {
    /// Signs the commit, and gives its encoded block.
    pub fn sign(self, did: &Did, key: &SigningKey) -> Vec<u8> {
        let unsigned = CommitBlock {
            did: did.as_str(),
            rev: self.rev,
            sig: &[],
            data: self.data,
            prev: Some(None),
            version: 3,
        };
        to_cbor(&CommitBlock { sig: &key.sign(&to_cbor(&unsigned)), ..unsigned })
    }

    /// Decodes a commit's block, and checks that `did` signed it with `key`. `now` may be any time
    /// at which the commit should already have existed.
    pub fn verify(
        bytes: &[u8],
        did: &Did,
        key: &PublicKey,
        now: Timestamp,
    ) -> Result<Self, CommitError> {
        let block: CommitBlock =
            serde_ipld_dagcbor::from_slice(bytes).map_err(|_| CommitError::Malformed)?;

        if block.version != 3 {
            return Err(CommitError::Malformed);
        }
        if block.did != did.as_str() {
            return Err(CommitError::WrongDid);
        }
        if block.rev.time() > now + CLOCK_DRIFT {
            return Err(CommitError::Future(block.rev));
        }

        let unsigned = to_cbor(&CommitBlock { sig: &[], ..block });
        if !key.verifies(&unsigned, block.sig) {
            return Err(CommitError::Signature);
        }
        Ok(Self { rev: block.rev, data: block.data })
    }
}
