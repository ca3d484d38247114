//! What a decision reads: the log folded up to one position, or the needed part of that.

use foldhash::HashMap;

use super::{
    Rules,
    fact::{Fact, Service, Settings},
    identity::Identity,
    sync::{Confirmation, MAX_SILENCE, RepoSync, Sources},
};
use crate::proto::{Did, LastUse, Tid, Timestamp};

#[derive(Debug, Default)]
pub struct Repo {
    pub sync: RepoSync,
    /// `None` while they are only on disk.
    pub rules: Option<Box<Rules>>,
    /// The revision indexed. No decision reads this; `minRev` waits for it.
    pub rev: Option<Tid>,
    /// When a check last named it. No decision reads this; the cache and the poller do.
    pub asked: LastUse,
}

#[derive(Debug, Default)]
pub struct View {
    pub seq: u64,
    /// In a cluster, when this copy of the log was last known to be all of it.
    pub heard: Option<Timestamp>,
    pub settings: Settings,
    pub sources: Sources,
    pub repos: HashMap<Did, Repo>,
    pub identities: HashMap<Did, Identity>,
    /// Who says that an account is inactive, and why. No list here is empty.
    pub inactive: HashMap<Did, Vec<(Service, String)>>,
}

impl View {
    /// Whether it has gone so long without word from its cluster that it may be behind.
    pub fn is_cut_off(&self, now: Timestamp) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) > MAX_SILENCE)
    }

    /// A repo is no more current than our copy of the log.
    pub fn confirmation(&self, sync: &RepoSync, now: Timestamp) -> Confirmation {
        let logged = sync.confirmation(&self.sources, now);
        match self.heard.filter(|_| self.is_cut_off(now)) {
            Some(heard) => Confirmation { at: logged.at.min(heard), doubtful: true },
            None => logged,
        }
    }

    /// Folds in any fact but records, which need their bytes: see [`Rules::set`].
    pub fn apply(&mut self, fact: &Fact) {
        match fact {
            Fact::Settings(settings) => self.settings = *settings,
            Fact::Source { url, span } => self.sources.apply(url, *span),
            Fact::Identity { did, identity } => {
                self.identities.insert(did.clone(), identity.clone());
            }
            Fact::Account { did, by, inactive } => {
                let marks = self.inactive.entry(did.clone()).or_default();
                marks.retain(|(service, _)| service != by);
                marks.extend(inactive.clone().map(|status| (by.clone(), status)));
                if marks.is_empty() {
                    self.inactive.remove(did);
                }
            }
            Fact::Sync { repo, state, .. } => {
                self.repos.entry(repo.clone()).or_default().sync = state.clone();
            }
            Fact::Epoch { .. } | Fact::Records(_) => {}
        }
    }
}
