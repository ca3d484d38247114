//! The decision: one pure function, which every API calls.

mod web;

use std::{
    cell::{Cell, OnceCell},
    fmt,
};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use self::web::{Group, State, Step, Way, Web};
use super::{
    Action, HoldId, HoldName, Rules, Section, Truth, View,
    identity::Claims,
    index::Index,
    pattern::{Pattern, Term},
    record::{Effect, Rule},
    reference::{Reading, Reference},
    rules,
    section::Scope,
};
use crate::proto::{Did, Timestamp};

/// The most matching that one decision may do: 20,000 globs or 1,000 small regexes. Only patterns
/// that the index cannot rule out count.
const MAX_WORK: usize = 200_000;

/// May this account do this to that hold?
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub hold: HoldId,
    /// `None` is an anonymous caller.
    pub subject: Option<Did>,
    pub action: Action,
}

/// The line of the decision table that gave an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reason {
    /// The subject is the hold's DID, or its captain's `owner`.
    Owner,
    /// The hold's repo is past a limit on size or churn.
    OverLimit,
    /// No record declares or names the hold, or its repo has not been read.
    UnknownHold,
    /// The hold's account is inactive.
    HoldInactive,
    /// The hold's repo has not been confirmed lately.
    Stale,
    /// Anyone may read the hold.
    Public,
    /// The subject's account is inactive.
    AccountInactive,
    /// A bar matches.
    Barred,
    /// A grant names the subject's DID.
    Member,
    /// A grant's pattern matches.
    Pattern,
    /// A pattern might allow it, but that or a bar cannot be told.
    Uncertain,
    /// An expired grant would have allowed it.
    Expired,
    /// No grant matches.
    NoGrant,
}

impl Reason {
    /// Indexed by the variant, as `reason as usize`.
    pub(crate) const NAMES: [&str; 13] = [
        "owner",
        "over-limit",
        "unknown-hold",
        "hold-inactive",
        "stale",
        "public",
        "account-inactive",
        "barred",
        "member",
        "pattern",
        "uncertain",
        "expired",
        "no-grant",
    ];

    pub(crate) fn allows(self) -> bool {
        matches!(self, Self::Owner | Self::Public | Self::Member | Self::Pattern)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize])
    }
}

/// What the caller must have fetched for the decision to stand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// The repo's rules, which were not in the view.
    pub rules: bool,
    /// A fresh identity of the hold's repo.
    pub repo: bool,
    /// A fresh DID document and status of the subject.
    pub subject: bool,
    /// A fresh check of the subject's handle as well.
    pub subject_handle: bool,
    /// Of the hold's repo, and of the memberships that could change the answer.
    pub others: Vec<(Section, Want)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// Its records, which were not in the view.
    Rules,
    /// Its PDS's word, since it is unread or stale.
    Confirmation,
    /// A recent comparison with its PDS, since a missed commit could change the answer.
    Comparison,
    /// A fresh identity of its account.
    Identity,
    /// A fresh status of its account, which is marked inactive.
    Status,
    /// Only to be marked as in use.
    Mark,
}

impl Needs {
    pub fn wanting(&self, want: Want) -> impl Iterator<Item = &Section> {
        self.others.iter().filter(move |(_, other)| *other == want).map(|(section, _)| section)
    }
}

#[derive(Debug)]
pub struct Decision<'a> {
    pub reason: Reason,
    pub rule: Option<&'a Rule>,
    /// The memberships through which that rule matched, or could not be told.
    pub via: Way<'a>,
    /// The repos of the memberships in which a missed commit could change the answer.
    pub groups_used: SmallVec<[&'a Section; 4]>,
    pub degraded: bool,
    /// When time alone could next change it.
    pub until: Option<Timestamp>,
    pub needs: Needs,
}

impl Decision<'_> {
    /// Its needs, with a comparison for each of the groups used.
    pub fn into_needs(self) -> Needs {
        let mut needs = self.needs;
        for section in self.groups_used {
            needs.others.push((section.clone(), Want::Comparison));
        }
        needs
    }
}

pub fn decide<'a>(view: &'a View, question: &Question, now: Timestamp) -> Decision<'a> {
    let mut notes = Notes::default();
    let mut used = GroupUse::default();
    let (reason, rule) = table(view, question, now, (&mut notes, &mut used));
    Decision {
        reason,
        rule,
        via: used.via,
        groups_used: used.sections,
        degraded: notes.degraded,
        until: notes.until.get(),
        needs: notes.needs,
    }
}

/// How a decision went through memberships.
#[derive(Default)]
struct GroupUse<'a> {
    via: Way<'a>,
    sections: SmallVec<[&'a Section; 4]>,
}

#[derive(Default)]
struct Notes {
    work: Cell<usize>,
    degraded: bool,
    until: Cell<Option<Timestamp>>,
    needs: Needs,
    /// Proofs that have lapsed are taken to hold, to find what was last known.
    hindsight: bool,
}

impl Notes {
    /// For a rule that is read, but does not apply.
    fn pass_over(&self) -> Truth {
        self.work.set(self.work.get() + 1);
        Truth::No
    }

    /// Tries a rule's patterns, while the decision can afford it.
    fn try_patterns(&self, rule: &Rule, test: impl Fn(&Pattern) -> Truth) -> Truth {
        let affordable = |pattern: &&Pattern| {
            if self.work.get() <= MAX_WORK {
                self.work
                    .set(self.work.get() + pattern.terms().map(Term::cost).sum::<usize>().max(10));
            }
            self.work.get() <= MAX_WORK
        };
        Truth::any(rule.patterns.iter().take_while(affordable).map(test))
    }

    fn ends(&self, at: Option<Timestamp>) {
        self.until.set(self.until.get().into_iter().chain(at).min());
    }

    /// An account's claims, noting when their proofs lapse.
    fn claims<'a>(&self, view: &'a View, did: &Did, now: Timestamp) -> Claims<'a> {
        let identity = view.identities.get(did);
        self.ends(identity.and_then(|identity| identity.next_lapse(now)));
        Claims::of(identity, if self.hindsight { Timestamp::default() } else { now })
    }

    /// Passes on whether a live rule matches, noting when it stops.
    fn matched(&self, rule: &Rule, truth: Truth, now: Timestamp) -> Truth {
        self.ends(rule.expires.filter(|end| truth != Truth::No && *end > now));
        truth
    }
}

type Line<'a> = (Reason, Option<&'a Rule>);

/// Lines 1 to 8 of the table in `docs/decisions.md`.
fn table<'a>(
    view: &'a View,
    question: &Question,
    now: Timestamp,
    (notes, used): (&mut Notes, &mut GroupUse<'a>),
) -> Line<'a> {
    let Question { hold: id, subject, action } = question;
    if subject.as_ref() == Some(&id.repo) {
        return (Reason::Owner, None);
    }
    notes.degraded = view.is_cut_off(now);
    let repo = match view.repos.get(&id.repo) {
        Some(repo) if repo.sync.over.is_some() => return (Reason::OverLimit, None),
        Some(repo) if repo.sync.read => repo,
        _ => {
            notes.needs.others.push((Section::holds(&id.repo), Want::Confirmation));
            return (Reason::UnknownHold, None);
        }
    };
    let confirmed = view.confirmation((&id.repo, &Scope::Holds), &repo.sync, now);
    notes.degraded = confirmed.doubtful;
    notes.needs.rules = repo.rules.is_none();
    let rules = repo.rules.as_deref();
    let shelves = rules.and_then(|it| Shelves::of(view, (&id.repo, &id.name), it, now, notes));
    let Some(shelves) = shelves.filter(|it| it.is_known() == Truth::Yes) else {
        return (Reason::UnknownHold, None);
    };
    if view.inactive.contains_key(&id.repo) {
        notes.needs.others.push((Section::holds(&id.repo), Want::Status));
        return (Reason::HoldInactive, None);
    }
    notes.ends(Some(now.max(confirmed.at + view.settings.max_staleness())));
    if now.since(confirmed.at) > view.settings.max_staleness() {
        notes.needs.others.push((Section::holds(&id.repo), Want::Confirmation));
        return (Reason::Stale, None);
    }
    let declaration = shelves.declaration();
    let public = declaration.is_some_and(|rule| rule.effect == Effect::Declare { public: true });
    if public && *action == Action::Read {
        return (Reason::Public, declaration);
    }
    let Some(subject) = subject else { return (Reason::NoGrant, None) };
    if view.inactive.contains_key(subject) {
        // Only a look-up can find that it is active again.
        notes.needs.subject = true;
        return (Reason::AccountInactive, None);
    }
    let line = if declaration.is_some_and(|rule| rule.member.as_ref() == Some(subject)) {
        (Reason::Owner, declaration)
    } else {
        // Most decisions never come to a membership.
        let mut web = OnceCell::new();
        let read = |reference: &Reference| {
            web.get_or_init(|| Web::around(view, &shelves, now).with_member(subject))
                .reading(reference)
        };
        let line = crew(view, &shelves, (subject, &read), Some(*action), now, notes);
        web.get_mut().map_or(line, |web| web.conclude(line, notes, used))
    };
    if notes.work.get() > MAX_WORK {
        return (Reason::OverLimit, None);
    }
    notes.needs.subject |= line.0.allows();
    line
}

/// Lines 9 to 14. With no `action`, a grant of any will do.
fn crew<'a>(
    view: &View,
    shelves: &Shelves<'a>,
    (subject, memberships): (&Did, &dyn Fn(&Reference) -> Reading),
    action: Option<Action>,
    now: Timestamp,
    notes: &mut Notes,
) -> Line<'a> {
    let (mut barred, mut named, mut lapsed) = (Best::default(), Best::default(), Best::default());
    let grants = |rule: &Rule| matches!(rule.effect, Effect::Grant(given) if action.is_none_or(|it| given.contains(it)));
    for (group, counts) in shelves.iter() {
        group.bars.naming(subject).for_each(|rule| {
            barred.offer(rule, notes.matched(rule, (!rule.expired(now)).into(), now))
        });
        for rule in group.grants.naming(subject).filter(|rule| grants(rule)) {
            if rule.expired(now) { &mut lapsed } else { &mut named }
                .offer(rule, notes.matched(rule, counts, now));
        }
    }
    if let Some(rule) = barred.certain() {
        return (Reason::Barred, Some(rule));
    }

    if named.certain().is_some() && !shelves.indexes().any(Index::has_patterns) {
        return (Reason::Member, named.rule());
    }
    let (handles, hosts) = (
        shelves.indexes().any(Index::mentions_handles),
        shelves.indexes().any(Index::mentions_hosts),
    );
    // Unless a pattern needs it, the subject's identity is not even read.
    let who =
        if handles || hosts { notes.claims(view, subject, now) } else { Claims::of(None, now) };
    let who = Claims { memberships: Some(memberships), ..who };
    notes.needs.subject |= handles || hosts;
    notes.needs.subject_handle |=
        handles && shelves.iter().any(|(group, _)| group.bars.mentions_handles());
    notes.degraded |= handles && who.handle.lapsing || hosts && who.pds.lapsing;
    for (group, _) in shelves.iter() {
        barred.search(&group.bars, &who, |rule| {
            if rule.expired(now) {
                notes.pass_over()
            } else {
                notes.matched(rule, notes.try_patterns(rule, |pattern| pattern.bars(&who)), now)
            }
        });
    }
    if let Some(rule) = barred.certain() {
        return (Reason::Barred, Some(rule));
    }
    let doubtful_bar = barred.rule();
    notes.degraded |= doubtful_bar.is_some();
    if let Some(rule) = named.certain() {
        return (Reason::Member, Some(rule));
    }

    let by_pattern = |best: &mut Best<'a>, expired: bool| {
        for (group, counts) in shelves.iter() {
            best.search(&group.grants, &who, |rule| {
                // Any admin can write such grants, so no number of them may unseat another.
                if action == Some(Action::Admin) && !grants(rule) {
                    return Truth::No;
                }
                if !grants(rule) || rule.expired(now) != expired {
                    return notes.pass_over();
                }
                notes.matched(
                    rule,
                    notes.try_patterns(rule, |pattern| pattern.admits(&who)).and(counts),
                    now,
                )
            });
        }
    };
    let mut admitted = named;
    by_pattern(&mut admitted, false);
    if let Some(rule) = admitted.certain()
        && doubtful_bar.is_none()
    {
        notes.needs.subject_handle |=
            handles && rule.patterns.iter().any(Pattern::mentions_handles);
        return (Reason::Pattern, Some(rule));
    }
    if admitted.rule().is_some() {
        notes.needs.subject_handle |= handles;
        notes.degraded = true;
        return (Reason::Uncertain, doubtful_bar.or(admitted.rule()));
    }
    if lapsed.certain().is_none() && doubtful_bar.is_none() {
        by_pattern(&mut lapsed, true);
    }
    notes.needs.subject_handle |= handles;
    lapsed.certain().map_or((Reason::NoGrant, None), |rule| (Reason::Expired, Some(rule)))
}

/// The sets of rules that bear on a hold, each with whether it counts.
#[derive(Clone, Copy)]
struct Shelves<'a>([Option<(&'a rules::Group, Truth)>; 3]);

impl<'a> Shelves<'a> {
    /// `None` for a hold that certainly does not exist.
    fn of(
        view: &View,
        (repo, name): (&Did, &HoldName),
        rules: &'a Rules,
        now: Timestamp,
        notes: &mut Notes,
    ) -> Option<Self> {
        let (hold, mut by_handle) = (rules.hold(name)?, None);
        if !hold.by_handle.is_empty() {
            notes.needs.repo = true;
            let claim = notes.claims(view, repo, now).handle;
            by_handle =
                claim.value.and_then(|handle| Some((hold.by_handle.get(handle)?, claim.verified)));
            notes.degraded |= by_handle.is_some() && claim.lapsing;
        }
        let all =
            [Some((&hold.own, Truth::Yes)), Some((rules.every_hold(), Truth::Yes)), by_handle];
        Some(Self(all)).filter(|it| it.is_known() != Truth::No)
    }

    fn is_known(&self) -> Truth {
        let [own, _, by_handle] = self.0;
        let is_named = own.is_some_and(|(own, _)| !own.is_empty());
        Truth::from(is_named).max(by_handle.map_or(Truth::No, |(_, counts)| counts))
    }

    /// As they were while the repo's handle was verified.
    fn before_lapse(mut self) -> Self {
        self.0[2].iter_mut().for_each(|(_, counts)| *counts = Truth::Yes);
        self
    }

    fn declaration(&self) -> Option<&'a Rule> {
        self.0[0]?.0.declaration.as_deref()
    }

    fn iter(&self) -> impl Iterator<Item = (&'a rules::Group, Truth)> {
        self.0
            .iter()
            .flatten()
            .copied()
            .filter(|(group, counts)| *counts != Truth::No && !group.is_empty())
    }

    fn indexes(&self) -> impl Iterator<Item = &'a Index> {
        self.iter().flat_map(|(group, _)| [&group.grants, &group.bars])
    }
}

/// The surest match so far. Ties go to the first path, so that answers are repeatable.
#[derive(Default)]
struct Best<'a>(Option<(Truth, &'a Rule)>);

impl<'a> Best<'a> {
    fn offer(&mut self, rule: &'a Rule, truth: Truth) {
        let beats = |(best, other): (Truth, &Rule)| (truth, &other.path) > (best, &rule.path);
        if truth != Truth::No && self.0.is_none_or(beats) {
            self.0 = Some((truth, rule));
        }
    }

    fn search(&mut self, index: &'a Index, who: &Claims, test: impl Fn(&Rule) -> Truth) {
        index.candidates(who, |rule| self.offer(rule, test(rule)));
        // With no current claim to look up, any pattern might match.
        if !who.handle.current
            && (index.mentions_handles() || index.mentions_hosts())
            && self.certain().is_none()
            && let Some(rule) = index.patterns().find(|rule| test(rule) == Truth::Unknown)
        {
            self.offer(rule, Truth::Unknown);
        }
    }

    fn rule(&self) -> Option<&'a Rule> {
        self.0.map(|(_, rule)| rule)
    }

    fn certain(&self) -> Option<&'a Rule> {
        self.0.filter(|(truth, _)| *truth == Truth::Yes).map(|(_, rule)| rule)
    }
}
