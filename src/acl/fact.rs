//! Every input to a decision, other than its time. These shapes are the log's format.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

pub use super::section::SectionScope;
use super::{
    RepoSection,
    admin::{AdminAct, Requester},
    identity::Identity,
    sync::{RepoSync, StreamSpan},
};
use crate::proto::{Cid, Did, Handle, RepoPath, ServiceUrl, SyntaxError, Tid, string_form};

/// One thing that muster has learnt, as the log stores it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Fact {
    /// The operator's settings have been set or changed.
    Settings(Settings),
    /// A node of a cluster has become its leader. No decision reads this.
    Epoch { node: NodeName },
    /// A source's heartbeat, or a change in its connection.
    Source { url: ServiceUrl, span: StreamSpan },
    /// A look-up has changed what is known of an account.
    Identity { did: Did, identity: Identity },
    /// One service's word on an account: why the account is inactive there, or that it no longer is.
    Account { did: Did, by: Service, inactive: Option<String> },
    /// The sync state of a section has changed.
    Sync { repo: Did, scope: SectionScope, state: RepoSync },
    /// Records have been written or deleted.
    Records(RecordBatch),
    /// A delegation has been revoked. This breaks each chain in which `by` issued that delegation
    /// or an earlier delegation, or is the origin.
    Revocation { delegation: TokenCid, by: Did },
    /// A registry's images under `handle` have been bound to an account, or released from it.
    Binding { handle: Handle, did: Did, released: bool },
    /// Someone has done an act of administration.
    Admin { act: AdminAct, by: Requester },
}

/// The CID of a UCAN, which is written in base 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TokenCid(pub Cid);

impl FromStr for TokenCid {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        const DAG_CBOR: u64 = 0x71;
        const SHA2_256: u64 = 0x12;

        let trimmed = text.trim();
        if trimmed.len() < 100
            && let Ok(cid) = trimmed.parse::<Cid>()
            && cid.codec() == DAG_CBOR
            && cid.hash().code() == SHA2_256
            && cid.hash().size() == 32
        {
            return Ok(Self(cid));
        }
        Err(SyntaxError::new(text, "a delegation's CID, such as bafyrei…"))
    }
}

impl fmt::Display for TokenCid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

string_form!(TokenCid);

/// One link of the chain by which a call was made for an account.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DelegationLink {
    pub cid: TokenCid,
    /// The account or key that the delegation was given to.
    pub to: Did,
}

impl Fact {
    /// The account that the fact is about.
    pub fn account(&self) -> Option<&Did> {
        match self {
            Self::Settings(_) | Self::Epoch { .. } | Self::Source { .. } => None,
            Self::Identity { did, .. }
            | Self::Account { did, .. }
            | Self::Binding { did, .. }
            | Self::Revocation { by: did, .. } => Some(did),
            Self::Admin { act, .. } => act.account(),
            Self::Sync { repo, .. } | Self::Records(RecordBatch { repo, .. }) => Some(repo),
        }
    }
}

/// What a node of a cluster, or the cluster, is called. It is safe in a NATS subject and a label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NodeName(String);

impl NodeName {
    const MAX_LENGTH: usize = 100;

    /// Whether a name may contain this character.
    pub fn allows(c: char) -> bool {
        c.is_ascii_alphanumeric() || c == '-' || c == '_'
    }
}

impl FromStr for NodeName {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let name = text.trim();
        if !(1..=Self::MAX_LENGTH).contains(&name.len()) || !name.chars().all(Self::allows) {
            return Err(SyntaxError::new(text, "a name of up to 100 letters, digits, - and _"));
        }
        Ok(Self(name.to_ascii_lowercase()))
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

string_form!(NodeName);

/// The operator's settings that bear on decisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    max_staleness_ms: u64,
}

impl Settings {
    pub fn new(max_staleness: Duration) -> Self {
        let ms = max_staleness.as_millis().min(1 << 52);
        Self { max_staleness_ms: ms as u64 }
    }

    pub fn max_staleness(self) -> Duration {
        Duration::from_millis(self.max_staleness_ms)
    }
}

/// Another server, and how far its word counts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Service {
    /// Trusted for the status of any account.
    Relay(ServiceUrl),
    /// Trusted only for the accounts hosted there.
    Pds(ServiceUrl),
    /// The PLC directory, or the host of a `did:web`. Trusted to say that a DID has been deleted.
    Directory(ServiceUrl),
}

impl Service {
    /// The services at these URLs, with each URL once. A URL that is given as both kinds is a
    /// relay.
    pub fn all(relays: &[ServiceUrl], hosts: &[ServiceUrl]) -> Vec<Self> {
        let relays = relays.iter().cloned().map(Self::Relay);
        let hosts = hosts.iter().cloned().map(Self::Pds);

        let mut all: Vec<Self> = Vec::new();
        for service in relays.chain(hosts) {
            if all.iter().all(|other| other.url() != service.url()) {
                all.push(service);
            }
        }
        all
    }

    pub fn url(&self) -> &ServiceUrl {
        let (Self::Relay(url) | Self::Pds(url) | Self::Directory(url)) = self;
        url
    }
}

/// Records as they stand at one revision of a repo.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordBatch {
    pub repo: Did,
    pub scope: SectionScope,
    pub rev: Tid,
    pub changes: Vec<LoggedRecordChange>,
    /// Present where one change spans several entries.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub part: Option<ChangePart>,
}

impl RecordBatch {
    pub fn section(&self) -> RepoSection {
        RepoSection { repo: self.repo.clone(), scope: self.scope.clone() }
    }

    /// Whether the records come from a space, and so have no signature.
    pub fn are_private(&self) -> bool {
        !self.changes.is_empty() && self.changes.iter().all(|change| change.path.space().is_some())
    }
}

/// The writing or the deletion of one record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoggedRecordChange {
    #[serde(deserialize_with = "RepoPath::deserialize_stored")]
    pub path: RepoPath,
    /// The record's block, or `None` for a deletion.
    pub cid: Option<Cid>,
}

/// Marks a log entry as one part of a larger change. No part takes effect before the closing part,
/// and no part ever does without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangePart {
    /// Shared by the parts of one change, and unique within the repo.
    pub change: u64,
    pub closing: bool,
}

impl ChangePart {
    /// Set in the `change` of private records, which are written apart from their repo's other records.
    pub const PRIVATE: u64 = 1 << 52;

    /// A position before the change's first part.
    pub fn start(self) -> u64 {
        self.change & !Self::PRIVATE
    }
}
