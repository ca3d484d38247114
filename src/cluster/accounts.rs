//! The accounts that a follower's checks use, and how long the leader vouches for each one's facts.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep};

use super::{
    ClusterNode, Result,
    link::REQUEST_TIMEOUT,
    protocol::{CallOutcome, LeaderCall, LeaderReply},
};
use crate::{
    acl::{RepoSection, fact::NodeName},
    identity::{FreshnessLease, IDLE_AFTER, MAX_ACCOUNTS},
    proto::{Did, LastUse, Timestamp},
    store::{self, Store},
    tasks::blocking,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(15);
const MAX_ACCOUNTS_PER_CALL: usize = 1_000;
const MAX_REPOS_PER_CALL: usize = 20_000;

/// A follower's accounts in use, and what its checks have met that the leader should hear of.
#[derive(Default)]
pub struct FollowerAccounts {
    table: RwLock<AccountTable>,
    /// Repos that checks have named, which the leader must poll.
    asked: Mutex<HashSet<RepoSection>>,
    /// Inactive accounts that checks have met, which the leader may look up again.
    deactivated: Mutex<HashSet<Did>>,
    /// When this node last began or ceased to lead. The lock is also held while identities are
    /// loaded or unloaded.
    role_changed_at: Mutex<Option<Instant>>,
}

/// The accounts in use, as the leader of one term vouches for them.
#[derive(Default)]
struct AccountTable {
    /// The term whose leader is believed.
    term: Option<NodeName>,
    /// How many of that term's doubts have been applied. A doubt ends an account's freshness.
    doubts: u64,
    accounts: HashMap<Did, AccountInUse>,
}

/// When an account was last checked here, and how long the leader says that its facts are fresh.
#[derive(Default)]
struct AccountInUse {
    last_use: LastUse,
    freshness: FreshnessLease,
}

impl FollowerAccounts {
    /// Marks an account as in use. Gives `None` unless the account is fresh.
    pub fn touch(&self, did: &Did, now: Timestamp) -> Option<FreshnessLease> {
        let table = self.table.read();
        let account = table.accounts.get(did)?;
        account.last_use.mark(now);
        (now < account.freshness.until).then_some(account.freshness)
    }

    pub fn lacks_room_for(&self, did: &Did) -> bool {
        let table = self.table.read();
        table.accounts.len() >= MAX_ACCOUNTS && !table.accounts.contains_key(did)
    }

    pub fn len(&self) -> usize {
        self.table.read().accounts.len()
    }

    /// Brings an account's identity into the view, and keeps the freshness that `term`'s leader gave.
    pub fn admit(
        &self,
        store: &Store,
        did: &Did,
        term: &NodeName,
        freshness: Option<FreshnessLease>,
        now: Timestamp,
    ) -> store::Result<()> {
        let _loading = self.role_changed_at.lock();
        store.load_identity(did)?;

        let mut table = self.table.write();
        table.accounts.entry(did.clone()).or_default().last_use.mark(now);
        table.set_freshness(did, term, freshness);
        Ok(())
    }

    pub fn doubts_applied(&self) -> u64 {
        self.table.read().doubts
    }

    /// Ends the freshness of the `doubted` accounts, or of all if that is `None`. A new term also
    /// ends it for all, since what another leader said counts for nothing.
    pub fn apply_doubts(&self, term: &NodeName, count: u64, doubted: Option<&[Did]>) {
        let mut table = self.table.write();
        if let Some(doubted) = doubted
            && table.term.as_ref() == Some(term)
        {
            for did in doubted {
                table.set_freshness(did, term, None);
            }
        } else {
            for account in table.accounts.values_mut() {
                account.freshness = FreshnessLease::default();
            }
        }

        table.term = Some(term.clone());
        table.doubts = count;
    }

    /// Notes that a check has named a repo, for the next heartbeat to pass on.
    pub fn asked_about(&self, repo: &RepoSection) {
        self.asked.lock().insert(repo.clone());
    }

    pub fn take_asked(&self) -> Vec<RepoSection> {
        self.asked.lock().extract_if(|_| true).take(MAX_REPOS_PER_CALL).collect()
    }

    /// Notes that a check has met an inactive account, for the next heartbeat to pass on.
    pub fn met_inactive(&self, did: &Did) {
        let mut deactivated = self.deactivated.lock();
        // An account that finds no room is passed on at its next check.
        if deactivated.len() < MAX_ACCOUNTS_PER_CALL {
            deactivated.insert(did.clone());
        }
    }

    pub fn take_deactivated(&self) -> Vec<Did> {
        self.deactivated.lock().drain().collect()
    }

    /// Runs a change of role. While this node leads, and for a while after, checks rest on the
    /// identities that its own look-ups have loaded, so a sweep must not unload them.
    pub fn change_role(&self, change: impl FnOnce()) {
        let mut changed_at = self.role_changed_at.lock();
        change();
        *changed_at = Some(Instant::now());
    }
}

impl AccountTable {
    /// Keeps the freshness that `term`'s leader gave. If that is out of date, the account is not fresh.
    fn set_freshness(&mut self, did: &Did, term: &NodeName, freshness: Option<FreshnessLease>) {
        // A doubt that overtook the reply on the way may have been about this account.
        let is_current = |given: &FreshnessLease| {
            self.term.as_ref() == Some(term) && given.doubts >= self.doubts
        };
        let freshness = freshness.filter(is_current).unwrap_or_default();
        if let Some(account) = self.accounts.get_mut(did) {
            account.freshness = freshness;
        }
    }
}

impl ClusterNode {
    /// Keeps the accounts in use refreshed at the leader, and forgets the others.
    pub(super) async fn renew_accounts(self: Arc<Self>) -> Result<()> {
        loop {
            sleep(SWEEP_INTERVAL).await;

            let this = self.clone();
            let due = blocking(move || this.sweep_accounts()).await;
            for dids in due.chunks(MAX_ACCOUNTS_PER_CALL) {
                let call = LeaderCall::Renew(dids.into());
                let reply = self.call_and_catch_up(call, Instant::now() + REQUEST_TIMEOUT).await;
                let Ok(LeaderReply { term, outcome: CallOutcome::Renewed(renewed), .. }) = reply
                else {
                    break;
                };

                let mut table = self.accounts.table.write();
                for (did, freshness) in dids.iter().zip(renewed) {
                    table.set_freshness(did, &term, freshness);
                }
            }
        }
    }

    /// Forgets idle accounts, and gives the accounts whose re-check is due.
    fn sweep_accounts(&self) -> Vec<Did> {
        let FollowerAccounts { table, role_changed_at, .. } = &self.accounts;
        let now = self.clock.now();
        let changed_at = role_changed_at.lock();
        table.write().accounts.retain(|_, account| now.since(account.last_use.get()) <= IDLE_AFTER);

        // The view gains every identity that the log brings, so unused identities must be unloaded.
        let table = table.read();
        if self.term().is_none() && changed_at.is_none_or(|at| at.elapsed() > SWEEP_INTERVAL) {
            self.store.retain_identities(|did| table.accounts.contains_key(did));
        }

        let mut due = Vec::new();
        for (did, AccountInUse { freshness, .. }) in &table.accounts {
            if (freshness.refresh_at..freshness.until).contains(&now) {
                due.push(did.clone());
            }
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::from_micros(1);
    const UNTIL: Timestamp = Timestamp::from_micros(2);

    fn did() -> Did {
        "did:web:a.test".parse().unwrap()
    }

    /// One account in use, after three doubts of the term `first`.
    fn accounts() -> FollowerAccounts {
        let accounts = FollowerAccounts::default();
        accounts.table.write().accounts.insert(did(), AccountInUse::default());
        accounts.apply_doubts(&"first".parse().unwrap(), 3, Some(&[]));
        accounts
    }

    /// Has a leader vouch for the account, and says whether the account is then fresh.
    fn vouch(accounts: &FollowerAccounts, term: &str, doubts: u64) -> bool {
        let freshness = FreshnessLease { until: UNTIL, doubts, ..FreshnessLease::default() };
        accounts.table.write().set_freshness(&did(), &term.parse().unwrap(), Some(freshness));
        accounts.touch(&did(), NOW).is_some()
    }

    #[test]
    fn freshness_from_before_a_doubt_or_from_another_term_is_ignored() {
        let accounts = accounts();
        assert!(!vouch(&accounts, "first", 2));
        assert!(!vouch(&accounts, "second", 3));
        assert!(vouch(&accounts, "first", 3));
    }

    #[test]
    fn freshness_runs_out() {
        let accounts = accounts();
        assert!(vouch(&accounts, "first", 3));
        assert!(accounts.touch(&did(), UNTIL).is_none());
    }

    #[test]
    fn freshness_does_not_outlast_a_doubt_or_its_term() {
        let accounts = accounts();
        for (term, doubted, stays_fresh) in [
            ("first", Some(&["did:web:b.test".parse().unwrap()][..]), true),
            ("first", Some(&[did()][..]), false),
            ("first", None, false),
            ("second", Some(&[]), false),
        ] {
            assert!(vouch(&accounts, "first", 3));
            accounts.apply_doubts(&term.parse().unwrap(), 3, doubted);
            assert_eq!(accounts.touch(&did(), NOW).is_some(), stays_fresh);
        }
    }
}
