//! The part of the view, at any moment, that one hold's decisions read. It comes from disk, and its
//! cost grows with the hold's patterns but not with its members or the log.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::{Answer, QueryError, Result, moment::LogMoment};
use crate::{
    acl::{
        Action, GroupGraph, GroupReference, HoldId, HoldName, MissingInputs, Question, Reason,
        RepoSection, SectionRules, View, decide,
        fact::{Fact, SectionScope, Service},
        failure::RepoProblem,
        freshness::REFRESH_AFTER,
        identity::LookupFindings,
        record::{HoldCoverage, Rule},
    },
    proto::{Did, Handle, RepoPath},
    store::{StoredRecord, notes::AccountNotice},
};

/// The most handles, of those that records name a hold by, for which a record is loaded. Apart from
/// the repo's own handle, it only matters that such a record exists.
const MAX_OTHER_HANDLES: usize = 16;

/// Rules to suppose in place of the stored ones, with `None` for a rule to suppose deleted.
pub type RuleOverrides = HashMap<RepoPath, Option<Arc<Rule>>>;

/// A view with just enough facts to decide about one hold at one moment. The facts about each
/// subject are loaded when it is first asked about.
pub struct HoldSnapshot {
    pub moment: LogMoment,
    pub hold: HoldId,
    pub view: View,
    overrides: RuleOverrides,
    loaded_subjects: HashSet<Did>,
    /// The hold itself, and the memberships that it refers to.
    loaded_groups: Vec<GroupReference>,
}

/// An answer, with the facts that its decision needed.
pub struct AnswerWithNeeds {
    pub answer: Answer,
    pub needs: MissingInputs,
}

/// The state of a hold itself, whoever asks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct HoldStanding {
    /// Why everyone but the hold's own DID is denied, if they are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed: Option<Reason>,
    pub public: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
}

/// A hold's own crew, in the form that its rules refer to other memberships.
pub fn own_crew(hold: &HoldId) -> GroupReference {
    GroupReference { section: RepoSection::holds(&hold.repo), name: hold.name.clone() }
}

impl HoldSnapshot {
    pub fn new(moment: &LogMoment, hold: &HoldId) -> Result<Self> {
        Self::supposing(moment, hold, RuleOverrides::default())
    }

    /// A snapshot in which `overrides` stand in for records of the hold's repo.
    pub fn supposing(moment: &LogMoment, hold: &HoldId, overrides: RuleOverrides) -> Result<Self> {
        let mut view = View { seq: moment.past.seq, heard: moment.heard, ..View::default() };
        if let Some(settings) = &moment.past.settings()? {
            view.apply(settings);
        }
        let rules = view.repos.entry(hold.repo.clone()).or_default().rules.get_or_insert_default();
        for (path, rule) in &overrides {
            rules.set(path, rule.clone());
        }

        let mut snapshot = Self {
            moment: moment.clone(),
            hold: hold.clone(),
            view,
            overrides,
            loaded_subjects: HashSet::default(),
            loaded_groups: Vec::new(),
        };

        // The rules of each group that is loaded may name more groups.
        let mut missing = vec![own_crew(hold)];
        while !missing.is_empty() {
            for reference in missing {
                snapshot.load_group(reference)?;
            }
            let named = snapshot.group_graph().groups.into_iter().map(|group| group.reference);
            missing =
                named.filter(|group| !snapshot.loaded_groups.contains(group)).cloned().collect();
        }
        Ok(snapshot)
    }

    /// The groups that the hold refers to, directly or through other groups.
    pub fn group_graph(&self) -> GroupGraph<'_> {
        GroupGraph::of_hold(&self.view, &self.hold, self.moment.time)
    }

    /// Loads the facts of a hold, or of another membership, that bear on every subject.
    fn load_group(&mut self, reference: GroupReference) -> Result<()> {
        let past = self.moment.past.clone();
        let GroupReference { section, name } = &reference;

        let sync = past.sync_of(section)?;
        for url in &sync.carriers {
            for fact in &past.spans(url, sync.confirmed_at)? {
                self.view.apply(fact);
            }
        }
        let is_read = sync.read;
        let repo = self.view.section_mut(section);
        repo.sync = sync;
        repo.rules.get_or_insert_default();

        if section.scope.is_holds() {
            let state = past.sync_of(&RepoSection::private(&section.repo))?;
            self.view.apply(&Fact::Sync {
                repo: section.repo.clone(),
                scope: SectionScope::Private,
                state,
            });
        }
        self.load_account(&section.repo)?;

        if is_read && section.scope.is_holds() {
            for record in &past.general_records(&section.repo, name)? {
                self.add_record(record);
            }
            self.load_naming_records(&HoldId { repo: section.repo.clone(), name: name.clone() })?;
        } else if is_read
            && let HoldName::Named(path) = name
            && let Some(record) = past.record(&section.repo, path)?
        {
            self.add_record(&record);
        }

        self.loaded_groups.push(reference);
        Ok(())
    }

    /// Loads one record for each way that a hold is named, since being named makes a hold known.
    fn load_naming_records(&mut self, hold: &HoldId) -> Result<()> {
        let past = self.moment.past.clone();
        let HoldId { repo, name } = hold;

        let rules = self.view.repos.get(repo).and_then(|repo| repo.rules.as_deref());
        if rules.and_then(|rules| rules.hold(name)).is_none_or(|hold| hold.own.is_empty()) {
            self.load_naming_record(hold, None)?;
        }

        let claimed = self.view.identities.get(repo).and_then(|identity| identity.handle.clone());
        let mut last_handle = None;
        for _ in 0..MAX_OTHER_HANDLES {
            let Some(handle) = past.next_hold_handle(repo, name, last_handle.as_ref())? else {
                break;
            };
            self.load_naming_record(hold, Some(&handle))?;
            last_handle = Some(handle);
        }

        // The repo's own handle may lie beyond the limit.
        if let Some(claimed) = claimed
            && last_handle.is_some()
        {
            self.load_naming_record(hold, Some(&claimed))?;
        }
        Ok(())
    }

    /// Loads the first record that names the hold by `handle`, or else by its repo's DID.
    fn load_naming_record(&mut self, hold: &HoldId, handle: Option<&Handle>) -> Result<()> {
        let past = self.moment.past.clone();
        let place = match handle {
            Some(handle) => HoldCoverage::ByHandle(handle.clone(), hold.name.clone()),
            None => HoldCoverage::Hold(hold.name.clone()),
        };

        for record in past.records_naming_hold(&hold.repo, &hold.name, handle) {
            let record = record?;
            if record.rule().place == place && !self.is_overridden(&record) {
                self.add_record(&record);
                break;
            }
        }
        Ok(())
    }

    fn is_overridden(&self, record: &StoredRecord) -> bool {
        record.repo == self.hold.repo && self.overrides.contains_key(&record.path)
    }

    fn add_record(&mut self, record: &StoredRecord) {
        if !self.is_overridden(record) {
            let section =
                RepoSection { repo: record.repo.clone(), scope: SectionScope::of(&record.path) };
            let rules = self.view.section_mut(&section).rules.get_or_insert_default();
            rules.set(&record.path, Some(Arc::new(record.rule())));
        }
    }

    /// Loads an account's statuses and identity.
    fn load_account(&mut self, did: &Did) -> Result<()> {
        let LogMoment { past, time, offline, .. } = &self.moment;
        for fact in &past.statuses(did)? {
            self.view.apply(fact);
        }
        let identity = past.identity(did)?;

        // The look-up that cannot be made would have turned these notices into facts.
        let notices = if *offline { past.notes().notices(did)? } else { Vec::new() };
        let pds = identity.as_ref().and_then(|identity| identity.pds.as_ref());
        for AccountNotice { by, inactive } in notices {
            let is_trusted = match &by {
                Service::Relay(_) | Service::Directory(_) => true,
                Service::Pds(url) => pds.is_none_or(|pds| url.has_same_origin(pds.as_str())),
            };
            if is_trusted && inactive.is_some() {
                self.view.apply(&Fact::Account { did: did.clone(), by, inactive });
            }
        }

        let Some(mut identity) = identity else { return Ok(()) };
        // With no network, a look-up that is due counts as failed.
        if *offline
            && let Some(checked) = past.notes().last_looked_up(did)?
            && time.since(checked) > REFRESH_AFTER
        {
            identity = identity.after_lookup(&LookupFindings::NOTHING, checked);
        }
        self.view.identities.insert(did.clone(), identity);
        Ok(())
    }

    /// Loads the facts that decisions about this subject read.
    pub fn load_subject(&mut self, subject: &Did) -> Result<()> {
        if !self.loaded_subjects.insert(subject.clone()) {
            return Ok(());
        }

        self.load_account(subject)?;
        let sections = self.loaded_groups.iter().map(|group| group.section.clone());
        for section in HashSet::from_iter(sections) {
            for record in &self.moment.past.records_naming_in(subject, &section)? {
                self.add_record(record);
            }
        }
        Ok(())
    }

    /// Why the hold's repo, or a repo that the hold refers to, cannot be read or confirmed.
    pub fn problem_of(&self, section: &RepoSection) -> Option<RepoProblem> {
        RepoProblem::of(section, &self.view.section(section)?.sync)
    }

    /// The rules of the hold's repo that have been loaded.
    pub fn rules(&self) -> Option<&SectionRules> {
        self.view.repos.get(&self.hold.repo)?.rules.as_deref()
    }

    pub fn decide(&mut self, subject: Option<&Did>, action: Action) -> Result<AnswerWithNeeds> {
        if let Some(subject) = subject {
            self.load_subject(subject)?;
        }

        let question = Question { hold: self.hold.clone(), subject: subject.cloned(), action };
        let decision = decide(&self.view, &question, self.moment.time);
        let mut answer = Answer::new(&self.view, &question, &decision, self.moment.time);

        // A live check would have looked the subject up first, and might have found it inactive.
        answer.degraded |= answer.allowed
            && decision.needs.subject
            && subject.is_some_and(|did| !self.view.identities.contains_key(did));
        Ok(AnswerWithNeeds { answer, needs: decision.into_missing_inputs() })
    }

    pub fn answer(&mut self, subject: Option<&Did>, action: Action) -> Result<Answer> {
        Ok(self.decide(subject, action)?.answer)
    }

    /// The state of the hold itself, which shows in what an anonymous reader is told.
    pub fn standing(&mut self) -> Result<HoldStanding> {
        let answer = self.answer(None, Action::Read)?;
        let closed = match answer.reason {
            Reason::Public | Reason::NoGrant => None,
            reason => Some(reason),
        };
        Ok(HoldStanding { closed, public: answer.allowed, degraded: answer.degraded })
    }

    pub fn is_known(&mut self) -> Result<bool> {
        Ok(self.standing()?.closed != Some(Reason::UnknownHold))
    }

    /// The standing, or an error for an unknown hold, which must not pass for an empty hold.
    pub fn known_standing(&mut self) -> Result<HoldStanding> {
        let standing = self.standing()?;
        if standing.closed == Some(Reason::UnknownHold) {
            return Err(QueryError::UnknownHold(self.hold.clone()));
        }
        Ok(standing)
    }
}
