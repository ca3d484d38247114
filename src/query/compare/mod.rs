//! Who gains and who loses between two states of a hold.
//!
//! Start with [`access_changes`], which compares two snapshots. `simulate.rs` and `diff.rs` each
//! make the two snapshots, and choose the accounts to compare.

mod diff;
mod simulate;

use std::time::Duration;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

pub use self::{
    diff::HoldDiff,
    simulate::{RecordEdit, Simulation},
};
use super::{Result, hold_snapshot::HoldSnapshot, moment::LogMoment};
use crate::{
    acl::{Action, ActionSet, HoldId, Reason, RepoSection, Step},
    proto::{Did, Handle},
};

const MAX_ACCOUNTS: usize = 10_000;
/// The most records read in search of accounts.
const MAX_RECORDS: usize = 100_000;
/// An account that was looked up within this time is compared, even if no record names it.
const RECENT_LOOKUP: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The accounts whose access differs between two states of a hold.
#[derive(Serialize, Deserialize)]
pub struct AccessChanges {
    pub gains: Vec<AccessChange>,
    pub losses: Vec<AccessChange>,
    /// How many accounts were compared.
    pub considered: usize,
    /// No account can be affected but those that were compared.
    pub complete: bool,
}

/// The actions that one account gains, or those that it loses.
#[derive(Serialize, Deserialize)]
pub struct AccessChange {
    /// Absent for anonymous callers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub did: Option<Did>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    pub actions: Vec<Action>,
    pub before: Reason,
    pub after: Reason,
    /// The groups behind the answer after, or else behind the answer before.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
}

/// The accounts to compare, with the most likely to be affected first.
#[derive(Default)]
struct AccountsToCompare {
    list: Vec<Did>,
    seen: HashSet<Did>,
    /// A limit was reached, so some accounts may be missing.
    is_cut_short: bool,
}

impl AccountsToCompare {
    fn add(&mut self, dids: impl IntoIterator<Item = Did>) {
        for did in dids {
            if self.list.len() == MAX_ACCOUNTS {
                self.is_cut_short = true;
            } else if self.seen.insert(did.clone()) {
                self.list.push(did);
            }
        }
    }

    /// Adds the accounts that the hold's groups, lists and follows name.
    fn add_group_members(&mut self, snapshot: &HoldSnapshot) -> Result<()> {
        let mut records_read = 0;
        for group in snapshot.group_graph().groups {
            let RepoSection { repo, scope } = &group.reference.section;
            if scope.is_holds() {
                self.add([repo.clone()]);
            }

            for record in snapshot.moment.past.records_of(&group.reference.section, "") {
                records_read += 1;
                self.is_cut_short |= records_read > MAX_RECORDS;
                if self.is_cut_short {
                    return Ok(());
                }
                let rule = record?.rule();
                if group.reference.includes(repo, &rule) {
                    self.add(rule.member);
                }
            }
        }
        Ok(())
    }

    /// Adds the accounts that the hold's rules name, and those that were looked up lately.
    fn add_named_and_recent(&mut self, moment: &LogMoment, hold: &HoldId) -> Result<()> {
        for (records_read, record) in moment.past.records(&hold.repo, "").enumerate() {
            self.is_cut_short |= records_read == MAX_RECORDS;
            if self.is_cut_short {
                break;
            }
            let rule = record?.rule();
            if rule.place.covers(&hold.name) {
                self.add(rule.member);
            }
        }

        let since = moment.time.minus(RECENT_LOOKUP);
        for did in moment.past.notes().looked_up_since(since).take(MAX_ACCOUNTS) {
            self.add([did?]);
        }
        Ok(())
    }
}

/// Compares the answers for each account, and for anonymous callers. `is_exhaustive` says that the
/// difference between the snapshots can affect no other account.
fn access_changes(
    before: &mut HoldSnapshot,
    after: &mut HoldSnapshot,
    accounts: &AccountsToCompare,
    is_exhaustive: bool,
) -> Result<AccessChanges> {
    let mut changes = AccessChanges {
        gains: Vec::new(),
        losses: Vec::new(),
        considered: accounts.list.len(),
        complete: is_exhaustive && !accounts.is_cut_short,
    };

    for did in accounts.list.iter().map(Some).chain([None]) {
        let mut gain = None;
        let mut loss = None;
        for action in ActionSet::ALL.iter() {
            let old = before.answer(did, action)?;
            let new = after.answer(did, action)?;
            if old.allowed == new.allowed {
                continue;
            }

            // The reasons shown are those of the first action that changes.
            let gain_or_loss = if new.allowed { &mut gain } else { &mut loss };
            let change = gain_or_loss.get_or_insert(AccessChange {
                did: did.cloned(),
                handle: new.handle,
                actions: Vec::new(),
                before: old.reason,
                after: new.reason,
                via: if new.via.is_empty() { old.via } else { new.via },
            });
            change.actions.push(action);
        }
        changes.gains.extend(gain);
        changes.losses.extend(loss);
    }
    Ok(changes)
}
