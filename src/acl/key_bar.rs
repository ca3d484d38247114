//! Bars on the keys in a chain of delegations.

use super::{
    HoldId,
    record::{Rule, RuleEffect},
};
use crate::proto::{Did, Timestamp};

/// Whether a DID is a bare key, and not an account. A key has no handle or host, and `*` does not
/// mean a key, so only a bar that names its DID applies: see [`bar_naming`].
pub fn is_bare_key(did: &Did) -> bool {
    did.as_str().starts_with("did:key:")
}

/// The first unexpired bar on `hold` that names `did`, among `rules` from the hold's repo.
pub fn bar_naming(
    rules: impl IntoIterator<Item = Rule>,
    hold: &HoldId,
    did: &Did,
    now: Timestamp,
) -> Option<Rule> {
    rules.into_iter().find(|rule| {
        rule.effect == RuleEffect::Bar
            && rule.member.as_ref() == Some(did)
            && rule.place.covers(&hold.name)
            && !rule.is_expired(now)
    })
}
