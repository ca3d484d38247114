//! As much of the view, at any moment, as one hold's decisions read. It comes from disk, and its
//! cost grows with the hold's patterns but not with its members or the log.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{Answer, QueryError, Result, moment::Moment};
use crate::{
    acl::{
        Action, HoldId, HoldName, Needs, Question, Reason, Reference, Rules, Section, View, Web,
        decide,
        fact::{Fact, Scope, Service},
        failure::RepoProblem,
        freshness::REFRESH_AFTER,
        identity::Found,
        record::{Place, Rule},
    },
    proto::{Did, Handle, RepoPath},
    store::{StoredRecord, notes::Notice},
};

/// Handles that a hold was once named by, other than its repo's own, matter only in that one exists.
const OTHER_HANDLES: usize = 16;

/// Rules to suppose in place of the stored ones, and `None` for those to suppose deleted.
pub type Overrides = HashMap<RepoPath, Option<Arc<Rule>>>;

pub struct Excerpt {
    pub moment: Moment,
    pub hold: HoldId,
    pub view: View,
    overrides: Overrides,
    admitted: HashSet<Did>,
    /// The memberships that the hold refers to, and the hold.
    loaded: Vec<Reference>,
}

impl Excerpt {
    pub fn new(moment: &Moment, hold: &HoldId) -> Result<Self> {
        Self::supposing(moment, hold, Overrides::default())
    }

    pub fn supposing(moment: &Moment, hold: &HoldId, overrides: Overrides) -> Result<Self> {
        let mut view = View { seq: moment.past.seq, heard: moment.heard, ..View::default() };
        moment.past.settings()?.iter().for_each(|fact| view.apply(fact));
        let rules = view.repos.entry(hold.repo.clone()).or_default().rules.get_or_insert_default();
        for (path, rule) in &overrides {
            rules.set(path, rule.clone());
        }
        let (moment, hold, admitted) = (moment.clone(), hold.clone(), HashSet::default());
        let mut missing =
            vec![Reference { section: Section::holds(&hold.repo), name: hold.name.clone() }];
        let mut excerpt = Self { moment, hold, view, overrides, admitted, loaded: Vec::new() };
        while !missing.is_empty() {
            missing.into_iter().try_for_each(|reference| excerpt.load(reference))?;
            let named = excerpt.web().groups.into_iter().map(|group| group.reference);
            missing = named.filter(|it| !excerpt.loaded.contains(it)).cloned().collect();
        }
        Ok(excerpt)
    }

    pub fn web(&self) -> Web<'_> {
        Web::of(&self.view, &self.hold, self.moment.time)
    }

    /// Adds what bears on every subject, of a hold or another membership.
    fn load(&mut self, reference: Reference) -> Result<()> {
        let (past, Reference { section, name }) = (self.moment.past.clone(), &reference);
        let sync = past.sync_of(section)?;
        for url in &sync.carriers {
            past.spans(url, sync.confirmed_at)?.iter().for_each(|fact| self.view.apply(fact));
        }
        let (read, repo) = (sync.read, self.view.section_mut(section));
        repo.sync = sync;
        repo.rules.get_or_insert_default();
        if section.scope.is_holds() {
            let state = past.sync_of(&Section::private(&section.repo))?;
            self.view.apply(&Fact::Sync {
                repo: section.repo.clone(),
                scope: Scope::Private,
                state,
            });
        }
        self.add_account(&section.repo)?;
        match name {
            _ if !read => {}
            _ if section.scope.is_holds() => {
                past.general(&section.repo, name)?.iter().for_each(|record| self.add(record));
                self.add_witnesses(&HoldId { repo: section.repo.clone(), name: name.clone() })?;
            }
            HoldName::Named(path) => {
                past.record(&section.repo, path)?.iter().for_each(|it| self.add(it))
            }
            HoldName::Itself => {}
        }
        self.loaded.push(reference);
        Ok(())
    }

    /// One record for each way that a hold is named, since that is what makes it known.
    fn add_witnesses(&mut self, hold: &HoldId) -> Result<()> {
        let (past, HoldId { repo, name }) = (self.moment.past.clone(), hold.clone());
        let rules = self.view.repos.get(&repo).and_then(|repo| repo.rules.as_deref());
        if rules.and_then(|rules| rules.hold(&name)).is_none_or(|hold| hold.own.is_empty()) {
            self.add_witness(hold, None)?;
        }
        let claimed = self.view.identities.get(&repo).and_then(|identity| identity.handle.clone());
        let mut handle = None;
        for _ in 0..OTHER_HANDLES {
            let Some(next) = past.next_hold_handle(&repo, &name, handle.as_ref())? else { break };
            self.add_witness(hold, Some(handle.insert(next)))?;
        }
        claimed
            .filter(|_| handle.is_some())
            .map_or(Ok(()), |claimed| self.add_witness(hold, Some(&claimed)))
    }

    fn add_witness(&mut self, hold: &HoldId, handle: Option<&Handle>) -> Result<()> {
        let (past, HoldId { repo, name }) = (self.moment.past.clone(), hold.clone());
        let place = handle.map_or(Place::Hold(name.clone()), |handle| {
            Place::ByHandle(handle.clone(), name.clone())
        });
        for record in past.naming_hold(&repo, &name, handle) {
            let record = record?;
            if record.rule().place == place && !self.is_overridden(&record) {
                self.add(&record);
                break;
            }
        }
        Ok(())
    }

    fn is_overridden(&self, record: &StoredRecord) -> bool {
        record.repo == self.hold.repo && self.overrides.contains_key(&record.path)
    }

    fn add(&mut self, record: &StoredRecord) {
        if !self.is_overridden(record) {
            let section = Section { repo: record.repo.clone(), scope: Scope::of(&record.path) };
            let rules = self.view.section_mut(&section).rules.get_or_insert_default();
            rules.set(&record.path, Some(Arc::new(record.rule())));
        }
    }

    fn add_account(&mut self, did: &Did) -> Result<()> {
        let Moment { past, time, offline, .. } = &self.moment;
        past.statuses(did)?.iter().for_each(|fact| self.view.apply(fact));
        let identity = past.identity(did)?;
        // The look-up that cannot be made would have turned these into facts.
        let notices = if *offline { past.notes().notices(did)? } else { Vec::new() };
        let pds = identity.as_ref().and_then(|identity| identity.pds.as_ref());
        for Notice { by, inactive } in notices {
            let is_trusted = match &by {
                Service::Relay(_) | Service::Directory(_) => true,
                Service::Pds(url) => pds.is_none_or(|pds| url.serves(pds.as_str())),
            };
            if is_trusted && inactive.is_some() {
                self.view.apply(&Fact::Account { did: did.clone(), by, inactive });
            }
        }
        let Some(mut identity) = identity else { return Ok(()) };
        // With no network, a look-up that is due counts as failed.
        if *offline
            && let Some(checked) =
                past.notes().checked(did)?.filter(|at| time.since(*at) > REFRESH_AFTER)
        {
            identity = identity.after(&Found::NOTHING, checked);
        }
        self.view.identities.insert(did.clone(), identity);
        Ok(())
    }

    /// Adds what decisions about this subject read.
    pub fn admit(&mut self, subject: &Did) -> Result<()> {
        if self.admitted.insert(subject.clone()) {
            self.add_account(subject)?;
            for section in HashSet::from_iter(self.loaded.iter().map(|it| it.section.clone())) {
                self.moment
                    .past
                    .naming_in(subject, &section)?
                    .iter()
                    .for_each(|record| self.add(record));
            }
        }
        Ok(())
    }

    /// Why the hold's repo, or one that it refers to, cannot be read or confirmed.
    pub fn problem_of(&self, section: &Section) -> Option<RepoProblem> {
        RepoProblem::of(section, &self.view.section(section)?.sync)
    }

    pub fn rules(&self) -> Option<&Rules> {
        self.view.repos.get(&self.hold.repo)?.rules.as_deref()
    }

    pub fn decide(&mut self, subject: Option<&Did>, action: Action) -> Result<(Answer, Needs)> {
        subject.map(|subject| self.admit(subject)).transpose()?;
        let question = Question { hold: self.hold.clone(), subject: subject.cloned(), action };
        let decision = decide(&self.view, &question, self.moment.time);
        let mut answer = Answer::new(&self.view, &question, &decision, self.moment.time);
        // A live check would have looked it up first, and might have found it inactive.
        answer.degraded |= answer.allowed
            && decision.needs.subject
            && subject.is_some_and(|did| !self.view.identities.contains_key(did));
        Ok((answer, decision.into_needs()))
    }

    pub fn answer(&mut self, subject: Option<&Did>, action: Action) -> Result<Answer> {
        Ok(self.decide(subject, action)?.0)
    }

    /// What an anonymous reader is told, which is how the hold itself stands.
    pub fn standing(&mut self) -> Result<Standing> {
        let answer = self.answer(None, Action::Read)?;
        let closed = Some(answer.reason)
            .filter(|reason| !matches!(reason, Reason::Public | Reason::NoGrant));
        Ok(Standing { closed, public: answer.allowed, degraded: answer.degraded })
    }

    pub fn is_known(&mut self) -> Result<bool> {
        Ok(self.standing()?.closed != Some(Reason::UnknownHold))
    }

    /// The standing, where an unknown hold must not pass for an empty one.
    pub fn known_standing(&mut self) -> Result<Standing> {
        let standing = self.standing()?;
        if standing.closed == Some(Reason::UnknownHold) {
            Err(QueryError::UnknownHold(self.hold.clone()))
        } else {
            Ok(standing)
        }
    }
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Standing {
    /// Why everyone but the hold's own DID is denied, if they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub closed: Option<Reason>,
    pub public: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
}
