//! What a decision reads: the log folded up to one position, or the needed part of that.

use foldhash::HashMap;

use super::{
    Rules,
    fact::{Fact, Service, Settings},
    identity::Identity,
    sync::{RepoSync, Sources},
};
use crate::proto::{Did, LastUse, Tid};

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
    pub settings: Settings,
    pub sources: Sources,
    pub repos: HashMap<Did, Repo>,
    pub identities: HashMap<Did, Identity>,
    /// Who says that an account is inactive, and why. No list here is empty.
    pub inactive: HashMap<Did, Vec<(Service, String)>>,
}

impl View {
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
            Fact::Records(_) => {}
        }
    }
}
