//! How old the state behind an allow may be.
//!
//! For each account there is a *floor*: a time such that an allow may rest only on states that were
//! still true then. While its servers answer, no fault of any stream lowers a floor.

use std::{ops::RangeInclusive, time::Duration};

use super::{
    network::NetworkState,
    world::{ACCOUNTS, OWNERS, PossibleVersions},
};
use crate::{proto::Timestamp, query::Answer};

/// The default poll interval, and its slack.
const REPO_BOUND: Duration = Duration::from_secs(120 + 15);
/// The re-check of an account in use, the sweep that starts it, and the look-up itself.
const ACCOUNT_BOUND: Duration = Duration::from_secs(600 + 15 + 5);
/// The time that muster gets to act on a gap, and on an event about an account.
const GAP_SETTLES: Duration = Duration::from_secs(1);
const EVENT_SETTLES: Duration = Duration::from_secs(20);
/// A failed request can delay the ones that follow it by this much.
const TROUBLE_LINGERS: Duration = Duration::from_secs(15);

/// One check that was allowed.
pub struct ObservedAllow<'a> {
    pub owner: usize,
    pub subject: usize,
    pub answer: &'a Answer,
    pub asked_at: Timestamp,
    /// The version of the hold's repo that the view had afterwards.
    pub version_in_view: usize,
    /// The sources that were logged as carrying that repo, before the check and after it.
    pub carriers: Vec<String>,
}

/// Judges whether an allow rests on state that is too old, by what the node is known to have learnt
/// in its present life.
#[derive(Default)]
pub struct FreshnessOracle {
    pub started_at: Timestamp,
    pub hears_relay: bool,
    /// When each hold last answered `hold-inactive`.
    pub seen_inactive: [Timestamp; OWNERS],
    pub judged: JudgedAllows,
}

/// How many allows were held to each bound, which shows that the exemptions leave some to judge.
#[derive(Clone, Copy, Debug, Default)]
pub struct JudgedAllows {
    pub repos: usize,
    pub accounts: usize,
    /// Allows in callers' caches that were compared with the view.
    pub cached: usize,
}

impl FreshnessOracle {
    /// Fails, with the reason, if an allow rests on a state from before some floor.
    pub fn judge(&mut self, state: &NetworkState, allow: &ObservedAllow) -> Result<(), String> {
        let ObservedAllow { owner, subject, answer, .. } = *allow;
        if owner == subject {
            return Ok(());
        }

        let repo_floors: [Timestamp; OWNERS] =
            std::array::from_fn(|n| self.repo_floor(state, n, allow));
        let account_floors: [Timestamp; ACCOUNTS] =
            std::array::from_fn(|n| self.account_floor(state, n, allow.asked_at));
        self.judged.repos += usize::from(repo_floors[owner] > Timestamp::default());
        self.judged.accounts += usize::from(account_floors[subject] > Timestamp::default());

        let world = &state.world;
        let versions = |n: usize| -> RangeInclusive<usize> {
            world.accounts[n].version_at(repo_floors[n])..=world.accounts[n].versions.len() - 1
        };
        if allow.version_in_view < *versions(owner).start() {
            return Err(format!("its hold's repo had changed by {}", repo_floors[owner]));
        }
        for account in [owner, subject] {
            let floor = account_floors[account];
            if !world.accounts[account].was_active_since(floor, self.hears_relay) {
                return Err(format!("account {account} has been inactive since before {floor}"));
            }
        }

        let possible = std::array::from_fn(|n| PossibleVersions::of_both(versions(n)));
        if !world.allowed_since(owner, &possible, subject, account_floors[subject], answer.degraded)
        {
            return Err(format!("no state since {repo_floors:?} and {account_floors:?} allows it"));
        }
        Ok(())
    }

    /// The floor of an account's repo.
    fn repo_floor(&self, state: &NetworkState, account: usize, allow: &ObservedAllow) -> Timestamp {
        let mut floor = allow.asked_at.minus(REPO_BOUND).max(self.started_at);
        if account == allow.owner {
            floor = floor.max(self.seen_inactive[account]);
            for carrier in &allow.carriers {
                let gaps = state.streams[carrier.as_str()].gaps.iter().copied();
                floor =
                    gaps.filter(|gap| *gap + GAP_SETTLES <= allow.asked_at).fold(floor, Ord::max);
            }
        }

        // An answer that is not degraded has no excuse, whatever has failed.
        let is_excused = allow.answer.degraded && has_had_trouble(state, account, floor);
        if is_excused { Timestamp::default() } else { floor }
    }

    /// The floor of an account's identity and status.
    fn account_floor(
        &self,
        state: &NetworkState,
        account: usize,
        asked_at: Timestamp,
    ) -> Timestamp {
        let mut floor = asked_at.minus(ACCOUNT_BOUND).max(self.started_at);
        for news in &state.delivered[account] {
            if news.sent_at + EVENT_SETTLES <= asked_at {
                floor = floor.max(news.happened_at);
            }
        }
        if has_had_trouble(state, account, floor) { Timestamp::default() } else { floor }
    }
}

/// Whether a request that bore on the account has failed, with effects that lasted until `since`.
fn has_had_trouble(state: &NetworkState, account: usize, since: Timestamp) -> bool {
    state.troubled_until[account] + TROUBLE_LINGERS >= since
}
