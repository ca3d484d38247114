//! What is known of an account, and how a look-up changes it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Truth,
    reference::{Reading, Reference},
};
use crate::proto::{Handle, ServiceUrl, Timestamp, document::Document, key::PublicKey};

/// How long a success outlives failed re-checks.
const GRACE: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Proof {
    /// Every attempt so far has failed.
    #[default]
    Unknown,
    Holds,
    /// It held, but re-checks are failing.
    Until(Timestamp),
    Refuted,
}

impl Proof {
    pub fn at(self, now: Timestamp) -> Truth {
        match self {
            Self::Holds => Truth::Yes,
            Self::Until(end) if now < end => Truth::Yes,
            Self::Until(_) | Self::Unknown => Truth::Unknown,
            Self::Refuted => Truth::No,
        }
    }

    pub fn has_lapsed(self, now: Timestamp) -> bool {
        matches!(self, Self::Until(end) if end <= now)
    }

    /// A failure keeps a refutation, or an outage would lift the bars that rest on it.
    fn after(self, found: Truth, last_checked: Timestamp) -> Self {
        match (found, self) {
            (Truth::Yes, _) => Self::Holds,
            (Truth::No, _) => Self::Refuted,
            (Truth::Unknown, Self::Holds) => Self::Until(last_checked + GRACE),
            (Truth::Unknown, _) => self,
        }
    }
}

/// The claims of the last DID document seen, and the proof of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// That these are the document's claims. A DID that does not exist claims nothing.
    pub document: Proof,
    pub handle: Option<Handle>,
    pub handle_proof: Proof,
    pub pds: Option<ServiceUrl>,
    pub pds_proof: Proof,
    pub key: Option<PublicKey>,
}

/// What one look-up found.
#[derive(Clone, Debug)]
pub struct Found {
    /// `None` where it could not be had.
    pub document: Option<Document>,
    /// Whether the claimed handle resolves back.
    pub handle: Truth,
    /// Whether the claimed PDS has the repo, active.
    pub hosted: Truth,
}

impl Found {
    pub const NOTHING: Self =
        Self { document: None, handle: Truth::Unknown, hosted: Truth::Unknown };
}

impl Identity {
    /// The identity after a look-up. `last_checked` is the time of the one before.
    pub fn after(&self, found: &Found, last_checked: Timestamp) -> Self {
        let mut next = self.clone();
        if let Some(document) = &found.document {
            if document.handle != self.handle {
                (next.handle, next.handle_proof) = (document.handle.clone(), Proof::Unknown);
            }
            if document.pds != self.pds {
                (next.pds, next.pds_proof) = (document.pds.clone(), Proof::Unknown);
            }
            next.key = document.key.clone();
        }
        let read = if found.document.is_some() { Truth::Yes } else { Truth::Unknown };
        next.document = next.document.after(read, last_checked);
        next.handle_proof = next.handle_proof.after(found.handle, last_checked);
        next.pds_proof = next.pds_proof.after(found.hosted, last_checked);
        next
    }

    /// The next moment at which a proof lapses.
    pub fn next_lapse(&self, now: Timestamp) -> Option<Timestamp> {
        let end = |proof| if let Proof::Until(end) = proof { Some(end) } else { None };
        [self.document, self.handle_proof, self.pds_proof]
            .into_iter()
            .filter_map(end)
            .filter(|end| *end > now)
            .min()
    }

    pub fn has_lapsed(&self, now: Timestamp) -> bool {
        [self.document, self.handle_proof, self.pds_proof].iter().any(|it| it.has_lapsed(now))
    }

    pub fn verified_handle(&self, now: Timestamp) -> Option<&Handle> {
        self.handle.as_ref().filter(|_| self.handle_proof.at(now) == Truth::Yes)
    }
}

/// One claim of an identity at one moment, as patterns see it.
#[derive(Debug)]
pub struct Claim<'a, T> {
    /// The last known.
    pub value: Option<&'a T>,
    pub verified: Truth,
    /// Whether `value` can still be taken for what the document says.
    pub current: bool,
    /// Whether any document was ever read.
    pub seen: bool,
    /// Whether it rests on a success whose re-checks are failing.
    pub lapsing: bool,
    once_verified: bool,
}

impl<'a, T> Claim<'a, T> {
    fn new(value: Option<&'a T>, proof: Proof, document: Proof, now: Timestamp) -> Self {
        let current = document.at(now) == Truth::Yes;
        let verified = match value {
            Some(_) => proof.at(now),
            None if current => Truth::No,
            None => Truth::Unknown,
        };
        let once_verified = matches!(proof, Proof::Until(_));
        let lapsing = once_verified || matches!(document, Proof::Until(_));
        Self { value, verified, current, seen: document != Proof::Unknown, lapsing, once_verified }
    }

    /// Whether the claim, verified or not, passes `test`. A last known claim that did still does.
    pub fn claims(&self, test: impl FnOnce(&T) -> Truth) -> Truth {
        let floor = if self.current { Truth::No } else { Truth::Unknown };
        self.value.map_or(Truth::No, test).max(floor)
    }

    /// Whether a verified claim passes `test`. A last known claim that did not still does not, and
    /// nor does one that was never verified: its maker may have chosen it because it cannot be.
    pub fn proves(&self, test: impl FnOnce(&T) -> Truth) -> Truth {
        match self.value {
            _ if !self.seen => Truth::Unknown,
            Some(value) if self.verified == Truth::Yes || self.once_verified => {
                test(value).and(self.verified)
            }
            _ => Truth::No,
        }
    }
}

pub struct Claims<'a> {
    pub handle: Claim<'a, Handle>,
    pub pds: Claim<'a, ServiceUrl>,
    /// Without this, no membership can be told.
    pub memberships: Option<&'a dyn Fn(&Reference) -> Reading>,
}

impl<'a> Claims<'a> {
    pub fn of(identity: Option<&'a Identity>, now: Timestamp) -> Self {
        static UNRESOLVED: Identity = Identity {
            document: Proof::Unknown,
            handle: None,
            handle_proof: Proof::Unknown,
            pds: None,
            pds_proof: Proof::Unknown,
            key: None,
        };
        let it = identity.unwrap_or(&UNRESOLVED);
        Self {
            handle: Claim::new(it.handle.as_ref(), it.handle_proof, it.document, now),
            pds: Claim::new(it.pds.as_ref(), it.pds_proof, it.document, now),
            memberships: None,
        }
    }

    pub fn membership(&self, reference: &Reference) -> Reading {
        self.memberships.map_or(Reading::UNKNOWN, |read| read(reference))
    }
}
