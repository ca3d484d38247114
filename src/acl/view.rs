//! What a decision reads: the log folded up to one position, or the needed part of that.

use foldhash::HashMap;

use super::{
    Rules, Section,
    fact::{Fact, Scope, Service, Settings},
    identity::Identity,
    recency::Comparison,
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
    /// The last attempt to compare it with its PDS. Checks read this to know whether to wait.
    pub compared: Option<Comparison>,
    /// The last log entry that calls for a new comparison, apart from its sources' gaps.
    pub doubted_seq: u64,
}

#[derive(Debug, Default)]
pub struct View {
    pub seq: u64,
    /// In a cluster, when this copy of the log was last known to be all of it.
    pub heard: Option<Timestamp>,
    pub settings: Settings,
    pub sources: Sources,
    /// Their hold collections.
    pub repos: HashMap<Did, Repo>,
    /// Their other sections, which rules refer to.
    pub memberships: HashMap<Section, Repo>,
    /// Those that also have private records, and how current those are.
    pub private: HashMap<Did, RepoSync>,
    pub identities: HashMap<Did, Identity>,
    /// Who says that an account is inactive, and why. No list here is empty.
    pub inactive: HashMap<Did, Vec<(Service, String)>>,
}

impl View {
    pub fn section(&self, section: &Section) -> Option<&Repo> {
        if section.scope.is_holds() {
            self.repos.get(&section.repo)
        } else {
            self.memberships.get(section)
        }
    }

    pub fn section_mut(&mut self, section: &Section) -> &mut Repo {
        match section.scope.is_holds() {
            true => self.repos.entry(section.repo.clone()).or_default(),
            false => self.memberships.entry(section.clone()).or_default(),
        }
    }

    pub fn sections(&self) -> impl Iterator<Item = (Section, &Repo)> {
        let holds = self.repos.iter().map(|(did, repo)| (Section::holds(did), repo));
        holds.chain(self.memberships.iter().map(|(section, repo)| (section.clone(), repo)))
    }

    /// Whether it has gone so long without word from its cluster that it may be behind.
    pub fn is_cut_off(&self, now: Timestamp) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) > MAX_SILENCE)
    }

    /// A repo is no more current than our copy of the log, and its holds no more than their private records.
    pub fn confirmation(
        &self,
        (repo, scope): (&Did, &Scope),
        sync: &RepoSync,
        now: Timestamp,
    ) -> Confirmation {
        let mut logged = sync.confirmation(&self.sources, now);
        if let Some(private) = self.private.get(repo).filter(|_| scope.is_holds()) {
            logged = Confirmation {
                at: logged.at.min(private.confirmed_at),
                doubtful: logged.doubtful || private.behind,
            };
        }
        match self.heard.filter(|_| self.is_cut_off(now)) {
            Some(heard) => Confirmation { at: logged.at.min(heard), doubtful: true },
            None => logged,
        }
    }

    /// Makes each section of an account's repo need a new comparison with its PDS.
    fn doubt_sections(&mut self, did: &Did) {
        if let Some(repo) = self.repos.get_mut(did) {
            repo.doubted_seq = self.seq;
        }
        for (section, repo) in &mut self.memberships {
            if section.repo == *did {
                repo.doubted_seq = self.seq;
            }
        }
    }

    /// Folds in any fact but records, which need their bytes: see [`Rules::set`].
    pub fn apply(&mut self, fact: &Fact) {
        match fact {
            Fact::Settings(settings) => self.settings = *settings,
            Fact::Source { url, span } => self.sources.apply(url, *span, self.seq),
            Fact::Identity { did, identity } => {
                let old = self.identities.insert(did.clone(), identity.clone());
                if old.is_some_and(|old| old.pds != identity.pds || old.key != identity.key) {
                    self.doubt_sections(did);
                }
            }
            Fact::Account { did, by, inactive } => {
                let marks = self.inactive.entry(did.clone()).or_default();
                marks.retain(|(service, _)| service != by);
                marks.extend(inactive.clone().map(|status| (by.clone(), status)));
                if marks.is_empty() {
                    self.inactive.remove(did);
                    // Relays drop an inactive account's commits, and do not send them later.
                    self.doubt_sections(did);
                }
            }
            Fact::Sync { repo, scope: Scope::Private, state } => {
                match *state == RepoSync::default() {
                    true => self.private.remove(repo),
                    false => self.private.insert(repo.clone(), state.clone()),
                };
            }
            Fact::Sync { repo, scope, state } => {
                let seq = self.seq;
                let repo = self.section_mut(&Section { repo: repo.clone(), scope: scope.clone() });
                if state.behind && !repo.sync.behind || repo.sync.read && !state.read {
                    repo.doubted_seq = seq;
                }
                repo.sync = state.clone();
            }
            // Revocations are read from disk, and so take no memory.
            Fact::Epoch { .. } | Fact::Records(_) | Fact::Revocation { .. } => {}
        }
    }
}
