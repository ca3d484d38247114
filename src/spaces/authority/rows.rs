//! The rows that an authority stores. The names of their fields and variants must not change.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::{
    proto::{Did, ServiceUrl, Tid, Timestamp, block::sha256},
    spaces::format::{ClientId, SpaceRef},
};

/// The id of one of a space's rows. With an empty `name`, it is the prefix of all their ids.
pub fn row_id(space: &SpaceRef, name: impl std::fmt::Display) -> String {
    format!("{space} {name}")
}

/// The main row of a space that we host. Every change to the space's other rows also changes this
/// row, so that nodes make their changes in turn.
#[derive(Default, Serialize, Deserialize)]
pub struct HostedSpace {
    /// How many changes have been made.
    pub turn: u64,
    /// The revision of the latest change to the set of writers.
    pub rev: Option<Tid>,
    pub deleted: bool,
    /// How many rows of writers the space has.
    pub writers: usize,
    /// How many rows of credentials the space has.
    pub credentials: usize,
}

/// A credential that we have issued. It is kept until it expires, so that it can be decided again.
#[derive(Clone, Serialize, Deserialize)]
pub struct IssuedCredential {
    /// The credential's unique id.
    pub jti: String,
    pub account: Option<Did>,
    pub app: Option<ClientId>,
    pub expires: Timestamp,
    pub revoked: bool,
}

/// An account that has a repo in a space, and the latest state that its host has told us of.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SpaceWriter {
    pub repo: Did,
    pub repo_rev: Tid,
    /// The digest of the repo's records.
    #[serde(with = "serde_bytes")]
    pub data: [u8; 32],
    /// The space's revision at which this row last changed.
    pub space_rev: Tid,
    /// The account may no longer write. Its row is kept for a while, so that syncers learn of that.
    pub removed: bool,
}

/// Where a syncer takes notifications, and the token that it expects with them.
#[derive(Clone, Serialize, Deserialize)]
pub struct SyncerAddress {
    pub endpoint: ServiceUrl,
    pub token: String,
}

impl SyncerAddress {
    /// The id of this address's registration in a space.
    pub fn id(&self, space: &SpaceRef) -> String {
        let hash = sha256(format!("{} {}", self.endpoint, self.token).as_bytes());
        row_id(space, HEXLOWER.encode(&hash))
    }
}

/// A syncer's standing request to be told of a space's updates.
#[derive(Clone, Serialize, Deserialize)]
pub struct SyncerRegistration {
    pub address: SyncerAddress,
    /// The id of the syncer's latest credential, with which the registration lapses.
    pub jti: String,
    pub expires: Timestamp,
    /// The notice that the registration has lapsed has been posted.
    pub told: bool,
}

/// A message that waits in the outbox until it has been delivered.
#[derive(Serialize, Deserialize)]
pub struct OutboxNotice {
    pub space: SpaceRef,
    /// When to give up.
    pub until: Timestamp,
    pub message: NoticeBody,
}

/// What a notice says, and to whom.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum NoticeBody {
    /// Tells a repo host of all the space's credentials that are revoked when the notice is sent.
    Revocation {
        /// If this is `None`, the notice goes to the host of its one repo.
        host: Option<ServiceUrl>,
        repos: Vec<Did>,
        /// The space's turn, which makes a notice that is posted again differ from the earlier one.
        turn: u64,
    },
    /// Tells a syncer that it will get no more updates.
    Ending { to: SyncerAddress, ending: RegistrationEnding },
}

/// Why a syncer's registration has ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RegistrationEnding {
    /// The registration has lapsed, and the space is at this revision.
    Expired(Option<Tid>),
    /// The space has been deleted.
    Deleted,
}
