//! A follower's accounts in use, each with the leader's word on how long its facts are fresh.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep};

use super::{
    Member, Result,
    calls::{Call, Outcome, Reply},
    link::PATIENCE,
};
use crate::{
    acl::{Section, fact::NodeName},
    identity::{Freshness, IDLE_AFTER, MAX_ACCOUNTS},
    proto::{Did, LastUse, Timestamp},
    store::{self, Store},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(15);
const RENEW_AT_ONCE: usize = 1_000;
const ASKED_AT_ONCE: usize = 20_000;

#[derive(Default)]
pub struct Accounts {
    known: RwLock<Known>,
    /// Repos that checks have named, which the leader must poll.
    asked: Mutex<HashSet<Section>>,
    /// Inactive accounts that checks have met, which the leader may look up again.
    deactivated: Mutex<HashSet<Did>>,
    /// Held while identities are loaded or unloaded, with when this node last began or ceased to lead.
    loading: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Known {
    /// Whose word it is, and how many of that term's doubts have been taken in.
    term: Option<NodeName>,
    doubts: u64,
    accounts: HashMap<Did, (LastUse, Freshness)>,
}

impl Accounts {
    /// Marks an account as in use. `None` unless it is fresh.
    pub fn touch(&self, did: &Did, now: Timestamp) -> Option<Freshness> {
        let known = self.known.read();
        let (used, freshness) = known.accounts.get(did)?;
        used.mark(now);
        (now < freshness.until).then_some(*freshness)
    }

    pub fn is_full(&self, did: &Did) -> bool {
        let known = self.known.read();
        known.accounts.len() >= MAX_ACCOUNTS && !known.accounts.contains_key(did)
    }

    pub fn len(&self) -> usize {
        self.known.read().accounts.len()
    }

    /// Brings an account's identity into the view, and keeps the leader's word on it.
    pub fn admit(
        &self,
        store: &Store,
        did: &Did,
        word: (&NodeName, Option<Freshness>),
        now: Timestamp,
    ) -> store::Result<()> {
        let _loading = self.loading.lock();
        store.load_identity(did)?;
        let mut known = self.known.write();
        known.accounts.entry(did.clone()).or_default().0.mark(now);
        known.believe(did, word);
        Ok(())
    }

    pub fn doubts(&self) -> u64 {
        self.known.read().doubts
    }

    /// Takes in the leader's doubts. Another leader's word counts for nothing.
    pub fn doubt(&self, term: &NodeName, count: u64, dids: Option<&[Did]>) {
        let mut known = self.known.write();
        match dids.filter(|_| known.term.as_ref() == Some(term)) {
            Some(dids) => dids.iter().for_each(|did| known.believe(did, (term, None))),
            None => known.accounts.values_mut().for_each(|(_, word)| *word = Freshness::default()),
        }
        (known.term, known.doubts) = (Some(term.clone()), count);
    }

    pub fn asked_about(&self, repo: &Section) {
        self.asked.lock().insert(repo.clone());
    }

    pub fn take_asked(&self) -> Vec<Section> {
        self.asked.lock().extract_if(|_| true).take(ASKED_AT_ONCE).collect()
    }

    pub fn met_inactive(&self, did: &Did) {
        let mut deactivated = self.deactivated.lock();
        // One that finds no room is passed on at its next check.
        if deactivated.len() < RENEW_AT_ONCE {
            deactivated.insert(did.clone());
        }
    }

    pub fn take_deactivated(&self) -> Vec<Did> {
        self.deactivated.lock().drain().collect()
    }

    /// Runs a change of role. While this node leads, and for a while after, checks rest on the
    /// identities that its own look-ups have loaded.
    pub fn hand_over(&self, change: impl FnOnce()) {
        let mut loading = self.loading.lock();
        change();
        *loading = Some(Instant::now());
    }
}

impl Known {
    fn believe(&mut self, did: &Did, (term, freshness): (&NodeName, Option<Freshness>)) {
        // A doubt that overtook it on the way may have been about this account.
        let stands = |it: &Freshness| self.term.as_ref() == Some(term) && it.doubts >= self.doubts;
        let freshness = freshness.filter(stands).unwrap_or_default();
        self.accounts.get_mut(did).into_iter().for_each(|(_, word)| *word = freshness);
    }
}

impl Member {
    /// Keeps the accounts in use refreshed at the leader, and forgets the others.
    pub(super) async fn renew_accounts(self: Arc<Self>) -> Result<()> {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let this = self.clone();
            for dids in crate::tasks::blocking(move || this.sweep()).await.chunks(RENEW_AT_ONCE) {
                let reply = self.call(Call::Renew(dids.into()), Instant::now() + PATIENCE).await;
                let Ok(Reply { term, outcome: Outcome::Renewed(words), .. }) = reply else { break };
                let mut known = self.accounts.known.write();
                dids.iter().zip(words).for_each(|(did, word)| known.believe(did, (&term, word)));
            }
        }
    }

    /// Gives the accounts whose re-check is due.
    fn sweep(&self) -> Vec<Did> {
        let (Accounts { known, loading, .. }, now) = (&self.accounts, self.clock.now());
        let changed_role = loading.lock();
        known.write().accounts.retain(|_, (used, _)| now.since(used.get()) <= IDLE_AFTER);
        let known = known.read();
        // The view gains every identity that the log brings.
        if self.term().is_none() && changed_role.is_none_or(|at| at.elapsed() > SWEEP_INTERVAL) {
            self.store.retain_identities(|did| known.accounts.contains_key(did));
        }
        let due =
            known.accounts.iter().filter(|(_, (_, it))| (it.refresh_at..it.until).contains(&now));
        due.map(|(did, _)| did.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_does_not_outlast_a_doubt_or_its_term_in_whatever_order_they_come() {
        let (accounts, did) = (Accounts::default(), "did:web:a.test".parse::<Did>().unwrap());
        let [first, second] = ["a", "b"].map(|term| term.parse::<NodeName>().unwrap());
        let (now, until) = (Timestamp::from_micros(1), Timestamp::from_micros(2));
        accounts.known.write().accounts.insert(did.clone(), Default::default());
        let is_fresh = || accounts.touch(&did, now).is_some();
        let believe = |term, doubts| {
            let word = Freshness { until, doubts, ..Freshness::default() };
            accounts.known.write().believe(&did, (term, Some(word)));
            is_fresh()
        };
        accounts.doubt(&first, 3, Some(&[]));
        assert_eq!(
            [believe(&first, 2), believe(&second, 3), believe(&first, 3)],
            [false, false, true]
        );
        assert!(accounts.touch(&did, until).is_none());
        for (term, dids, stays) in [
            (&first, Some(&["did:web:b.test".parse().unwrap()][..]), true),
            (&first, Some(std::slice::from_ref(&did)), false),
            (&first, None, false),
            (&second, Some(&[]), false),
        ] {
            assert!(believe(&first, 3));
            accounts.doubt(term, 3, dids);
            assert_eq!(is_fresh(), stays);
        }
    }
}
