//! Acts of administration, as the log keeps them for good. None has a secret, and `decide` reads none.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::proto::{Did, Timestamp, text::WordChoice};

/// A part of the operator's API that a token may be allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum TokenScope {
    Check,
    Metrics,
    Read,
    Audit,
    Admin,
}

impl WordChoice for TokenScope {
    const CHOICES: &[(&str, Self)] = &[
        ("check", Self::Check),
        ("metrics", Self::Metrics),
        ("read", Self::Read),
        ("audit", Self::Audit),
        ("admin", Self::Admin),
    ];
}

impl FromStr for TokenScope {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Self::choose(text.trim())
    }
}

impl fmt::Display for TokenScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.word())
    }
}

/// Who asked for an act of administration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Requester {
    /// An account, with a service token.
    Account(Did),
    /// A holder of an operator token. One that a flag gives has no id.
    OperatorToken {
        name: String,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<String>,
    },
    /// Someone on the machine of a server that asks for no token.
    LocalCaller,
    /// The user who ran a command on the data folder itself.
    SystemUser { uid: u32 },
}

impl Requester {
    pub fn account(&self) -> Option<&Did> {
        match self {
            Self::Account(did) => Some(did),
            _ => None,
        }
    }
}

impl fmt::Display for Requester {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(did) => did.fmt(f),
            Self::OperatorToken { name, id: Some(id) } => write!(f, "the token {name} ({id})"),
            Self::OperatorToken { name, id: None } => write!(f, "the token {name}"),
            Self::LocalCaller => f.write_str("a caller with no token"),
            Self::SystemUser { uid } => write!(f, "the system's user {uid}"),
        }
    }
}

/// One act of administration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum AdminAct {
    /// An API key that calls as `did`.
    KeyCreated {
        id: String,
        did: Did,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        name: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        expires_at: Option<Timestamp>,
        read_only: bool,
    },
    KeyRevoked {
        id: String,
        did: Did,
    },
    /// An operator token.
    TokenCreated {
        id: String,
        name: String,
        scopes: Vec<TokenScope>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        expires_at: Option<Timestamp>,
    },
    TokenRevoked {
        id: String,
        name: String,
    },
    /// The root of a chain, whose calls are decided for `origin`.
    DelegationIssued {
        cid: String,
        origin: Did,
        audience: Did,
        command: String,
        expires_at: Timestamp,
    },
    BackupTaken {
        has_signing_keys: bool,
    },
    /// The folder was made from a backup that was taken at `backup_time`.
    Restored {
        backup_time: Timestamp,
    },
    /// The folder was damaged. Its log had reached `reached_seq`, and is kept up to this entry.
    Repaired {
        reached_seq: u64,
    },
}

impl AdminAct {
    /// The account that the act is about.
    pub fn account(&self) -> Option<&Did> {
        match self {
            Self::KeyCreated { did, .. }
            | Self::KeyRevoked { did, .. }
            | Self::DelegationIssued { origin: did, .. } => Some(did),
            _ => None,
        }
    }
}

/// The act in words, to follow the name of whoever asked for it.
impl fmt::Display for AdminAct {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::KeyCreated { id, did, .. } => write!(f, "made the API key {id} for {did}"),
            Self::KeyRevoked { id, did } => write!(f, "revoked the API key {id} of {did}"),
            Self::TokenCreated { id, name, .. } => write!(f, "made the token {name} ({id})"),
            Self::TokenRevoked { id, name } => write!(f, "revoked the token {name} ({id})"),
            Self::DelegationIssued { cid, audience, command, .. } => {
                write!(f, "had {command} delegated to {audience}, as {cid}")
            }
            Self::BackupTaken { .. } => f.write_str("took a backup"),
            Self::Restored { backup_time } => write!(f, "restored the backup of {backup_time}"),
            Self::Repaired { .. } => f.write_str("repaired the data folder"),
        }
    }
}
