//! What a decision reads: the log folded up to one position, or the needed part of that fold.

use foldhash::HashMap;

use super::{
    RepoSection, SectionRules,
    fact::{Fact, SectionScope, Service, Settings},
    identity::Identity,
    sync::{MAX_SILENCE, RepoComparison, RepoConfirmation, RepoSync, SourceSpans},
};
use crate::proto::{Did, LastUse, Tid, Timestamp};

/// What the view holds for one section of a repo: its rules, and how current they are.
#[derive(Debug, Default)]
pub struct SectionView {
    pub sync: RepoSync,
    /// `None` while the rules are only on disk.
    pub rules: Option<Box<SectionRules>>,
    /// The revision indexed. No decision reads this; `minRev` waits for it.
    pub rev: Option<Tid>,
    /// When a check last named the section. No decision reads this; the cache and the poller do.
    pub asked: LastUse,
    /// The last attempt to compare the repo with its PDS. Checks read this to know whether to wait.
    pub compared: Option<RepoComparison>,
    /// The last log entry that calls for a new comparison, apart from the sources' gaps.
    pub doubted_seq: u64,
}

/// Every input to a decision but its time, as of one position in the log.
#[derive(Debug, Default)]
pub struct View {
    /// The position of the last log entry that has been folded in.
    pub seq: u64,
    /// In a cluster, when this copy of the log was last known to be complete.
    pub heard: Option<Timestamp>,
    pub settings: Settings,
    pub sources: SourceSpans,
    /// The section of each repo that has its hold collections.
    pub repos: HashMap<Did, SectionView>,
    /// The other sections that rules refer to: lists, follows and trust lists.
    pub memberships: HashMap<RepoSection, SectionView>,
    /// For each repo that also has private records, how current those records are.
    pub private: HashMap<Did, RepoSync>,
    pub identities: HashMap<Did, Identity>,
    /// Who says that an account is inactive, and why. No list here is empty.
    pub inactive: HashMap<Did, Vec<(Service, String)>>,
}

impl View {
    pub fn section(&self, section: &RepoSection) -> Option<&SectionView> {
        if section.scope.is_holds() {
            self.repos.get(&section.repo)
        } else {
            self.memberships.get(section)
        }
    }

    /// A section's state, which is added to the view if it is new.
    pub fn section_mut(&mut self, section: &RepoSection) -> &mut SectionView {
        if section.scope.is_holds() {
            self.repos.entry(section.repo.clone()).or_default()
        } else {
            self.memberships.entry(section.clone()).or_default()
        }
    }

    pub fn sections(&self) -> impl Iterator<Item = (RepoSection, &SectionView)> {
        let holds = self.repos.iter().map(|(did, repo)| (RepoSection::holds(did), repo));
        holds.chain(self.memberships.iter().map(|(section, repo)| (section.clone(), repo)))
    }

    /// Whether this node has gone so long without word from its cluster that the view may be behind.
    pub fn is_cut_off(&self, now: Timestamp) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) > MAX_SILENCE)
    }

    /// When a section was last known to be current.
    pub fn confirmation(
        &self,
        repo: &Did,
        scope: &SectionScope,
        sync: &RepoSync,
        now: Timestamp,
    ) -> RepoConfirmation {
        let mut confirmed = sync.confirmation(&self.sources, now);

        // A repo's holds are no more current than their private records.
        if scope.is_holds()
            && let Some(private) = self.private.get(repo)
        {
            confirmed.at = confirmed.at.min(private.confirmed_at);
            confirmed.doubtful |= private.behind;
        }

        // No repo is more current than our copy of the log.
        if let Some(heard) = self.heard
            && self.is_cut_off(now)
        {
            confirmed.at = confirmed.at.min(heard);
            confirmed.doubtful = true;
        }
        confirmed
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

    /// Folds in any fact but records, which need their bytes, and are set on the rules directly.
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
                let statuses = self.inactive.entry(did.clone()).or_default();
                statuses.retain(|(service, _)| service != by);
                statuses.extend(inactive.clone().map(|status| (by.clone(), status)));

                if statuses.is_empty() {
                    self.inactive.remove(did);
                    // Relays drop an inactive account's commits, and do not send them later.
                    self.doubt_sections(did);
                }
            }
            Fact::Sync { repo, scope: SectionScope::Private, state } => {
                if *state == RepoSync::default() {
                    self.private.remove(repo);
                } else {
                    self.private.insert(repo.clone(), state.clone());
                }
            }
            Fact::Sync { repo, scope, state } => {
                let seq = self.seq;
                let repo =
                    self.section_mut(&RepoSection { repo: repo.clone(), scope: scope.clone() });
                let has_fallen_behind = state.behind && !repo.sync.behind;
                let is_no_longer_read = repo.sync.read && !state.read;
                if has_fallen_behind || is_no_longer_read {
                    repo.doubted_seq = seq;
                }
                repo.sync = state.clone();
            }
            // No decision reads these from the view, so they take no memory.
            Fact::Epoch { .. }
            | Fact::Records(_)
            | Fact::Revocation { .. }
            | Fact::Binding { .. }
            | Fact::Admin { .. } => {}
        }
    }
}
