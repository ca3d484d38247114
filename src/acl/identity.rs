//! What is known of an account, and how a look-up changes it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Truth,
    reference::{GroupReference, Membership},
};
use crate::proto::{Handle, ServiceUrl, Timestamp, document::DidDocument, key::PublicKey};

/// How long a success outlives failed re-checks.
const PROOF_GRACE: Duration = Duration::from_secs(60 * 60);

/// What look-ups have shown about one of an account's claims.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ClaimProof {
    /// Every attempt so far has failed.
    #[default]
    Unknown,
    /// The last check confirmed the claim.
    Holds,
    /// The claim held, but re-checks are failing. It counts as verified until this time.
    Until(Timestamp),
    /// A check has shown that the claim is false.
    Refuted,
}

impl ClaimProof {
    /// Whether the claim counts as verified at a moment.
    pub fn at(self, now: Timestamp) -> Truth {
        match self {
            Self::Holds => Truth::Yes,
            Self::Until(end) if now < end => Truth::Yes,
            Self::Until(_) | Self::Unknown => Truth::Unknown,
            Self::Refuted => Truth::No,
        }
    }

    /// Whether the claim once held, and re-checks have been failing for too long since.
    pub fn has_lapsed(self, now: Timestamp) -> bool {
        matches!(self, Self::Until(end) if end <= now)
    }

    /// The proof after a check. A failed check keeps a refutation, or an outage would lift the bars
    /// that rest on that refutation.
    fn after(self, found: Truth, last_checked: Timestamp) -> Self {
        match (found, self) {
            (Truth::Yes, _) => Self::Holds,
            (Truth::No, _) => Self::Refuted,
            (Truth::Unknown, Self::Holds) => Self::Until(last_checked + PROOF_GRACE),
            (Truth::Unknown, _) => self,
        }
    }
}

/// The claims of the last DID document seen, and the proof of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// The proof that the other fields are the document's claims. A DID that does not exist claims
    /// nothing.
    pub document: ClaimProof,
    pub handle: Option<Handle>,
    pub handle_proof: ClaimProof,
    pub pds: Option<ServiceUrl>,
    pub pds_proof: ClaimProof,
    pub key: Option<PublicKey>,
}

/// What one look-up found.
#[derive(Clone, Debug)]
pub struct LookupFindings {
    /// The DID document, or `None` if it could not be fetched.
    pub document: Option<DidDocument>,
    /// Whether the claimed handle resolves back.
    pub handle: Truth,
    /// Whether the claimed PDS has the repo, active.
    pub hosted: Truth,
}

impl LookupFindings {
    /// The result of a look-up in which every request failed.
    pub const NOTHING: Self =
        Self { document: None, handle: Truth::Unknown, hosted: Truth::Unknown };
}

impl Identity {
    /// The identity after a look-up. `last_checked` is the time of the previous look-up.
    pub fn after_lookup(&self, found: &LookupFindings, last_checked: Timestamp) -> Self {
        let mut next = self.clone();

        // A new claim does not inherit the proof of the old claim.
        if let Some(document) = &found.document {
            if document.handle != self.handle {
                next.handle = document.handle.clone();
                next.handle_proof = ClaimProof::Unknown;
            }
            if document.pds != self.pds {
                next.pds = document.pds.clone();
                next.pds_proof = ClaimProof::Unknown;
            }
            next.key = document.key.clone();
        }

        let was_read = if found.document.is_some() { Truth::Yes } else { Truth::Unknown };
        next.document = next.document.after(was_read, last_checked);
        next.handle_proof = next.handle_proof.after(found.handle, last_checked);
        next.pds_proof = next.pds_proof.after(found.hosted, last_checked);
        next
    }

    /// The next moment at which a proof lapses.
    pub fn next_lapse(&self, now: Timestamp) -> Option<Timestamp> {
        let end = |proof| if let ClaimProof::Until(end) = proof { Some(end) } else { None };
        [self.document, self.handle_proof, self.pds_proof]
            .into_iter()
            .filter_map(end)
            .filter(|end| *end > now)
            .min()
    }

    /// Whether any of the proofs has lapsed.
    pub fn has_lapsed(&self, now: Timestamp) -> bool {
        [self.document, self.handle_proof, self.pds_proof].iter().any(|proof| proof.has_lapsed(now))
    }

    pub fn verified_handle(&self, now: Timestamp) -> Option<&Handle> {
        if self.handle_proof.at(now) == Truth::Yes { self.handle.as_ref() } else { None }
    }
}

/// One claim of an identity at one moment, as patterns see it.
#[derive(Debug)]
pub struct AccountClaim<'a, T> {
    /// The last known value.
    pub value: Option<&'a T>,
    pub verified: Truth,
    /// Whether `value` can still be taken for what the document says.
    pub current: bool,
    /// Whether any document was ever read.
    pub seen: bool,
    /// Whether the claim rests on a success whose re-checks are failing.
    pub lapsing: bool,
    /// Whether this value was verified before its re-checks began to fail.
    once_verified: bool,
}

impl<'a, T> AccountClaim<'a, T> {
    fn new(value: Option<&'a T>, proof: ClaimProof, document: ClaimProof, now: Timestamp) -> Self {
        let current = document.at(now) == Truth::Yes;
        let verified = match value {
            Some(_) => proof.at(now),
            None if current => Truth::No,
            None => Truth::Unknown,
        };

        let once_verified = matches!(proof, ClaimProof::Until(_));
        let lapsing = once_verified || matches!(document, ClaimProof::Until(_));
        Self {
            value,
            verified,
            current,
            seen: document != ClaimProof::Unknown,
            lapsing,
            once_verified,
        }
    }

    /// Whether the claim, verified or not, passes `test`. An outdated claim that passed still
    /// passes, and for any other outdated claim the answer is unknown.
    pub fn claims(&self, test: impl FnOnce(&T) -> Truth) -> Truth {
        let floor = if self.current { Truth::No } else { Truth::Unknown };
        self.value.map_or(Truth::No, test).max(floor)
    }

    /// Whether a verified claim passes `test`. An outdated claim that failed still fails. So does a
    /// claim that was never verified: its maker may have chosen it because it cannot be checked.
    pub fn proves(&self, test: impl FnOnce(&T) -> Truth) -> Truth {
        if !self.seen {
            return Truth::Unknown;
        }

        match self.value {
            Some(value) if self.verified == Truth::Yes || self.once_verified => {
                test(value).and(self.verified)
            }
            _ => Truth::No,
        }
    }
}

/// All that a pattern can ask about an account at one moment.
pub struct AccountClaims<'a> {
    pub handle: AccountClaim<'a, Handle>,
    pub pds: AccountClaim<'a, ServiceUrl>,
    /// Tells whether the account is in a group. Without this function, every membership is unknown.
    pub memberships: Option<&'a dyn Fn(&GroupReference) -> Membership>,
}

impl<'a> AccountClaims<'a> {
    /// The claims of an identity. `None` is an account that has never been looked up.
    pub fn of(identity: Option<&'a Identity>, now: Timestamp) -> Self {
        static UNRESOLVED: Identity = Identity {
            document: ClaimProof::Unknown,
            handle: None,
            handle_proof: ClaimProof::Unknown,
            pds: None,
            pds_proof: ClaimProof::Unknown,
            key: None,
        };

        let identity = identity.unwrap_or(&UNRESOLVED);
        Self {
            handle: AccountClaim::new(
                identity.handle.as_ref(),
                identity.handle_proof,
                identity.document,
                now,
            ),
            pds: AccountClaim::new(
                identity.pds.as_ref(),
                identity.pds_proof,
                identity.document,
                now,
            ),
            memberships: None,
        }
    }

    pub fn membership(&self, reference: &GroupReference) -> Membership {
        self.memberships.map_or(Membership::UNKNOWN, |read| read(reference))
    }
}
