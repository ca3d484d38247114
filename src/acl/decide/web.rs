//! The memberships that a hold refers to, directly or through other holds, and who is in each.
//!
//! Which they are, and which lie on a cycle, does not depend on the subject. So each is worked out
//! once for a decision, and in any order the result is the same.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{GroupUse, Line, MAX_WORK, Notes, Reason, Shelves, Want, crew};
use crate::{
    acl::{
        HoldId, HoldName, Rules, Section, Truth, View,
        pattern::Term,
        record::{Effect, Rule},
        record_uri,
        reference::{Reading, Reference},
        section::Scope,
        sync::Confirmation,
    },
    proto::{Did, ServiceUrl, Timestamp},
};

const MAX_DEPTH: u8 = 8;
/// Also the width of [`Set`].
const MAX_GROUPS: usize = 64;
/// The most mentions of memberships that are read in one hold.
const MAX_MENTIONS: usize = 4_000;

/// Groups, by their places in the web.
type Set = u64;

/// One membership on the way from a rule to the subject.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// The membership as a pattern, such as `list:at://…`.
    pub group: String,
    /// The `at://` URI of its record that has the subject, or that names the next step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
}

/// The steps, before they are put into words.
#[derive(Debug, Default)]
pub struct Way<'a>(SmallVec<[(&'a Reference, Option<&'a Rule>); 4]>);

impl Way<'_> {
    pub fn steps(&self) -> Vec<Step> {
        let step = |(group, rule): &(&Reference, Option<&Rule>)| Step {
            group: group.text(),
            rule: rule.map(|rule| record_uri(&group.section.repo, &rule.path)),
        };
        self.0.iter().map(step).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Current,
    /// Its repo has no such hold, list or record.
    Missing,
    Unread,
    Stale,
    Inactive,
    OverLimit,
    /// It lies on a cycle through a bar or an exception.
    Tangled,
}

pub struct Group<'a> {
    pub reference: &'a Reference,
    /// The group that names it first, unless the hold itself does.
    pub parent: Option<usize>,
    pub state: State,
    /// It names a membership that is past the limits, and so cannot be told.
    pub is_cut_short: bool,
    /// Some way to it leads only through grants.
    pub may_admit: bool,
    pub reading: Reading,
    /// The record that its reading rests on.
    pub rule: Option<&'a Rule>,
    /// The group through which that matched.
    next: Option<usize>,
    depth: u8,
    rules: Option<&'a Rules>,
    shelves: Option<Shelves<'a>>,
    /// Some of its grants name it by a handle whose proof has lapsed.
    has_lapsed: bool,
    named: Named,
    /// Through any number of live rules.
    reaches: Set,
}

/// What a hold's live rules name.
#[derive(Clone, Copy, Default)]
struct Named {
    admitting: Set,
    /// In a bar or an exception.
    opposed: Set,
    barring: Set,
    /// A bar names a membership that is past the limits.
    has_unplaced_bar: bool,
}

pub struct Web<'a> {
    /// Nearest first.
    pub groups: SmallVec<[Group<'a>; 4]>,
    view: &'a View,
    now: Timestamp,
    notes: Notes,
    /// Those that the hold's own bars lead to.
    barring: Set,
    /// Those whose answer for the subject depends on its handle.
    reading_handle: Set,
    /// Done for the others, and for those. So no granted group can use up the work of a bar.
    work: [usize; 2],
    /// Our own limits have left one of the hold's bars untold.
    is_overrun: bool,
}

fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}

impl<'a> Web<'a> {
    /// Until [`Self::with_member`], no reading can be told.
    pub fn of(view: &'a View, hold: &HoldId, now: Timestamp) -> Self {
        let rules = view.repos.get(&hold.repo).and_then(|repo| repo.rules.as_deref());
        let shelves = rules.and_then(|it| {
            Shelves::of(view, (&hold.repo, &hold.name), it, now, &mut Notes::default())
        });
        Self::around(view, &shelves.unwrap_or(Shelves([None; 3])), now)
    }

    pub(super) fn around(view: &'a View, hold: &Shelves<'a>, now: Timestamp) -> Self {
        let (groups, notes, work) = Default::default();
        let mut web = Self {
            groups,
            view,
            now,
            notes,
            barring: 0,
            reading_handle: 0,
            work,
            is_overrun: false,
        };
        let (own, mut next) = (web.add_named(hold, None), 0);
        while let Some(group) = web.groups.get(next) {
            if let Some(shelves) = group.shelves {
                web.add_named(&shelves, Some(next));
            }
            next += 1;
        }
        let (groups, mut admitting) = (&mut web.groups[..], own.admitting);
        for middle in 0..groups.len() {
            let onward = groups[middle].reaches;
            groups
                .iter_mut()
                .filter(|it| it.reaches >> middle & 1 == 1)
                .for_each(|it| it.reaches |= onward);
            admitting =
                members(admitting).fold(admitting, |all, it| all | groups[it].named.admitting);
        }
        for place in 0..groups.len() {
            let cycle = Self::cycle(groups, place);
            groups[place].may_admit = admitting >> place & 1 == 1;
            if members(cycle).any(|other| groups[other].named.opposed & cycle != 0) {
                groups[place].state = State::Tangled;
            } else if groups[place].state == State::Current
                && Self::misses_a_bar(groups, groups[place].named)
            {
                groups[place].state = State::OverLimit;
            }
        }
        (web.barring, web.is_overrun) =
            (Self::onward(groups, own.barring), Self::misses_a_bar(groups, own));
        web
    }

    /// Those groups, and all that they lead to.
    fn onward(groups: &[Group], from: Set) -> Set {
        members(from).fold(from, |all, place| all | groups[place].reaches)
    }

    /// Anyone whom a hold names can fill its places, so this must not pass for an outage.
    fn misses_a_bar(groups: &[Group], named: Named) -> bool {
        named.has_unplaced_bar
            || members(Self::onward(groups, named.barring)).any(|place| groups[place].is_cut_short)
    }

    /// The groups that both reach this one and are reached from it.
    fn cycle(groups: &[Group], place: usize) -> Set {
        let back =
            members(groups[place].reaches).filter(|other| groups[*other].reaches >> place & 1 == 1);
        back.fold(0, |set, other| set | 1 << other)
    }

    fn add_named(&mut self, shelves: &Shelves<'a>, from: Option<usize>) -> Named {
        let depth = from.map_or(1, |place| self.groups[place].depth + 1);
        let (mut named, mut is_cut_short, mut mentions) = (Named::default(), false, 0);
        // Bars first, so that they are the last to be left out.
        let indexes = shelves
            .iter()
            .map(|(shelf, _)| &shelf.bars)
            .chain(shelves.iter().map(|(shelf, _)| &shelf.grants));
        let mut mention = |rule: &'a Rule, (reference, admits)| {
            mentions += 1;
            let is_bar = rule.effect == Effect::Bar;
            if mentions > MAX_MENTIONS {
                // A cycle might go unseen.
                from.into_iter().for_each(|place| self.groups[place].state = State::Tangled);
                (is_cut_short, named.has_unplaced_bar) = (true, named.has_unplaced_bar || is_bar);
                return None;
            }
            let has_room = depth <= MAX_DEPTH && self.groups.len() < MAX_GROUPS;
            let place =
                self.find(reference).or_else(|| has_room.then(|| self.add(reference, from, depth)));
            let is_live = !rule.expired(self.now);
            is_cut_short |= place.is_none() && is_live;
            named.has_unplaced_bar |= place.is_none() && is_live && is_bar;
            if let Some(place) = place.filter(|_| is_live) {
                self.notes.ends(rule.expires);
                *(if admits { &mut named.admitting } else { &mut named.opposed }) |= 1 << place;
                named.barring |= Set::from(is_bar) << place;
            }
            Some(())
        };
        // Nested, since one flattened iterator takes a tenth of a check's time.
        indexes.filter(|index| index.has_patterns()).try_for_each(|index| {
            index
                .referring()
                .try_for_each(|rule| rule.references().try_for_each(|it| mention(rule, it)))
        });
        if let Some(group) = from.map(|place| &mut self.groups[place]) {
            (group.named, group.is_cut_short) = (named, is_cut_short);
            group.reaches = named.admitting | named.opposed;
        }
        named
    }

    fn add(&mut self, reference: &'a Reference, parent: Option<usize>, depth: u8) -> usize {
        let (view, now, Reference { section, name }) = (self.view, self.now, reference);
        let (repo, notes) = (view.section(section), &mut self.notes);
        let want = |notes: &mut Notes, want| notes.needs.others.push((section.clone(), want));
        let is_inactive = view.inactive.contains_key(&section.repo);
        let mut state = match repo.map(|repo| &repo.sync) {
            Some(sync) if sync.over.is_some() => State::OverLimit,
            _ if is_inactive => State::Inactive,
            Some(sync) if sync.read => {
                let (Confirmation { at, doubtful }, limit) = (
                    view.confirmation((&section.repo, &section.scope), sync, now),
                    view.settings.max_staleness(),
                );
                notes.degraded |= doubtful;
                notes.ends(Some(at + limit).filter(|end| *end >= now));
                if now.since(at) > limit { State::Stale } else { State::Current }
            }
            _ => State::Unread,
        };
        if matches!(state, State::Stale | State::Unread) {
            want(notes, Want::Confirmation);
        }
        if state == State::Inactive {
            want(notes, Want::Status);
        }
        if repo.is_some_and(|repo| now.since(repo.asked.get()).as_secs() > 0) {
            want(notes, Want::Mark);
        }
        let read = repo.filter(|repo| repo.sync.read);
        let rules = read.and_then(|repo| repo.rules.as_deref());
        if read.is_some() && rules.is_none() {
            want(notes, Want::Rules);
            state = State::Unread;
        }
        let shelves =
            rules.and_then(|rules| Shelves::of(view, (&section.repo, name), rules, now, notes));
        let is_named_by_handle = std::mem::take(&mut notes.needs.repo);
        if is_named_by_handle {
            want(notes, Want::Identity);
        }
        let has_lapsed = is_named_by_handle
            && view.identities.get(&section.repo).is_some_and(|it| it.handle_proof.has_lapsed(now));
        let exists = match section.scope {
            Scope::Holds | Scope::Private => shelves.is_some(),
            Scope::Follows => true,
            Scope::Lists | Scope::TrustLists(_) => {
                shelves.as_ref().and_then(Shelves::declaration).is_some()
            }
        };
        self.groups.push(Group {
            reference,
            parent,
            state: if state == State::Current && !exists { State::Missing } else { state },
            is_cut_short: false,
            may_admit: false,
            reading: Reading::UNKNOWN,
            rule: None,
            next: None,
            depth,
            rules,
            shelves: shelves.filter(|_| exists),
            has_lapsed,
            named: Named::default(),
            reaches: 0,
        });
        self.groups.len() - 1
    }

    pub fn find(&self, reference: &Reference) -> Option<usize> {
        self.groups.iter().position(|group| {
            std::ptr::eq(group.reference, reference) || group.reference == reference
        })
    }

    /// That group, and all that its live rules lead to.
    pub fn from(&self, place: usize) -> impl Iterator<Item = &Group<'a>> {
        members(self.groups[place].reaches | 1 << place).map(|place| &self.groups[place])
    }

    /// The patterns that lead from the hold to that group, and its own.
    pub fn path_to(&self, place: usize) -> Vec<String> {
        let upward = std::iter::successors(Some(place), |place| self.groups[*place].parent);
        let mut path = Vec::from_iter(upward.map(|place| self.groups[place].reference.to_string()));
        path.reverse();
        path
    }

    pub fn reading(&self, reference: &Reference) -> Reading {
        self.find(reference).map_or(Reading::UNKNOWN, |place| self.groups[place].reading)
    }

    /// Works out the subject's memberships: first as last known, and then what can be told of now.
    pub fn with_member(mut self, subject: &Did) -> Self {
        let is_outdated = |group: &Group| !matches!(group.state, State::Current | State::Missing);
        let is_outdated = self.groups.iter().any(is_outdated);
        let reads_claims = |group: &Group| {
            let mut indexes = group.shelves.iter().flat_map(Shelves::indexes);
            matches!(group.reference.section.scope, Scope::TrustLists(_))
                || indexes.any(|it| it.mentions_handles() || it.mentions_hosts())
        };
        let has_lapsed = self.groups.iter().any(|group| group.has_lapsed)
            || self.groups.iter().any(reads_claims)
                && self.view.identities.get(subject).is_some_and(|it| it.has_lapsed(self.now));
        self.notes.degraded |= is_outdated;
        self.notes.hindsight = true;
        self.settle(subject, false);
        if is_outdated || has_lapsed {
            (self.notes.hindsight, self.work) = (false, [0; 2]);
            self.settle(subject, true);
        }
        self
    }

    fn settle(&mut self, subject: &Did, as_of_now: bool) {
        // A group reaches more than any that it reaches, unless they share a cycle.
        let mut order = SmallVec::<[usize; 8]>::from_iter((0..self.groups.len()).rev());
        let rank = |place: usize| self.groups[place].reaches | 1 << place;
        order.sort_unstable_by_key(|place| rank(*place).count_ones());
        let mut done: Set = 0;
        for first in order {
            let cycle = Self::cycle(&self.groups, first);
            if cycle == 0 && !as_of_now {
                let (reading, rule) = self.judge(first, subject, false);
                self.note(first, reading, rule);
                continue;
            }
            let together = (cycle | 1 << first) & !done;
            done |= together;
            // Through a bar, only what the cycle's grants say can be gone by. That is enough to keep
            // its members under a bar on it, whoever closed the cycle.
            let is_tangled = cycle != 0 && self.groups[first].state == State::Tangled;
            let within = |reading: Reading| {
                if is_tangled {
                    Reading { admits: reading.admits, ..Reading::UNKNOWN }
                } else {
                    reading
                }
            };
            let last = SmallVec::<[_; 2]>::from_iter(members(together).map(|place| {
                let Group { reading, rule, next, .. } = self.groups[place];
                // From nobody upwards, so that a cycle admits nobody by itself.
                self.groups[place].reading = within(Reading::plain(Truth::No));
                (place, reading, rule, next)
            }));
            let mut has_risen = true;
            while std::mem::take(&mut has_risen) {
                for place in members(together) {
                    let (reading, rule) = self.judge(place, subject, as_of_now);
                    if cycle == 0 || reading.admits > self.groups[place].reading.admits {
                        self.note(place, within(reading), rule);
                        has_risen = cycle != 0;
                    }
                }
            }
            for place in members(together).filter(|_| is_tangled) {
                self.groups[place].reading = Reading::plain(self.groups[place].reading.admits);
            }
            for (place, reading, rule, next) in last.into_iter().filter(|_| as_of_now) {
                let group = &mut self.groups[place];
                if group.reading == Reading::UNKNOWN {
                    group.reading = reading.outdated();
                    if reading.excludes == Truth::Yes {
                        (group.rule, group.next) = (rule, next);
                    }
                }
            }
        }
    }

    fn note(&mut self, place: usize, reading: Reading, rule: Option<&'a Rule>) {
        let next = rule.and_then(|rule| self.through(rule, reading.admits));
        let group = &mut self.groups[place];
        (group.reading, group.rule, group.next) = (reading, rule, next);
    }

    fn judge(
        &mut self,
        place: usize,
        subject: &Did,
        as_of_now: bool,
    ) -> (Reading, Option<&'a Rule>) {
        let (mut notes, is_barring) =
            (std::mem::take(&mut self.notes), self.barring >> place & 1 == 1);
        notes.work.set(self.work[usize::from(is_barring)]);
        let (group, plain) = (&self.groups[place], |truth, rule| (Reading::plain(truth), rule));
        let Reference { section: Section { repo, scope }, name } = group.reference;
        let is_usable = matches!(group.state, State::Current | State::Missing)
            || !as_of_now && group.rules.is_some();
        let shelves = group
            .shelves
            .map(|it| if group.has_lapsed && !as_of_now { it.before_lapse() } else { it });
        let judged = match (&shelves, scope) {
            _ if !is_usable => plain(Truth::Unknown, None),
            (None, _) => plain(Truth::No, None),
            (Some(shelves), Scope::Holds) if subject == repo => plain(shelves.is_known(), None),
            (Some(shelves), Scope::TrustLists(_)) => {
                (self.hosted(shelves.declaration(), subject, &mut notes), shelves.declaration())
            }
            (Some(shelves), Scope::Lists | Scope::Follows) => {
                let items = shelves.iter().flat_map(|(shelf, _)| shelf.grants.naming(subject));
                let item = items.min_by_key(|item| &item.path);
                plain(item.is_some().into(), item)
            }
            (Some(shelves), Scope::Holds | Scope::Private) => match shelves.declaration() {
                Some(captain)
                    if *name == HoldName::Itself && captain.member.as_ref() == Some(subject) =>
                {
                    plain(Truth::Yes, Some(captain))
                }
                _ => {
                    // Costly patterns make that group uncertain, and leave the hold its own rules.
                    let has_patterns = shelves.indexes().any(|it| it.has_patterns());
                    let is_spent = |notes: &Notes| has_patterns && notes.work.get() > MAX_WORK;
                    let line = (!is_spent(&notes)).then(|| {
                        crew(
                            self.view,
                            shelves,
                            (subject, &|it| self.reading(it)),
                            None,
                            self.now,
                            &mut notes,
                        )
                    });
                    match line.filter(|_| !is_spent(&notes)) {
                        None => plain(Truth::Unknown, None),
                        Some((Reason::Member | Reason::Pattern, rule)) => {
                            plain(shelves.is_known(), rule)
                        }
                        Some((Reason::Uncertain, rule)) => plain(Truth::Unknown, rule),
                        Some((_, rule)) => plain(Truth::No, rule),
                    }
                }
            },
        };
        self.work[usize::from(is_barring)] = notes.work.get();
        self.is_overrun |= self.work[1] > MAX_WORK;
        if std::mem::take(&mut notes.needs.subject_handle) {
            self.reading_handle |= 1 << place;
        }
        self.notes = notes;
        judged
    }

    /// As with `pds:`, a claim is enough to be excluded, but not to be admitted or spared.
    fn hosted(&self, list: Option<&Rule>, subject: &Did, notes: &mut Notes) -> Reading {
        let Some(hosts) = list.and_then(|list| list.patterns.first()) else {
            return Reading::UNKNOWN;
        };
        let pds = notes.claims(self.view, subject, self.now).pds;
        (notes.needs.subject, notes.degraded) = (true, notes.degraded || pds.lapsing);
        let floor = if hosts.unreadable { Truth::Unknown } else { Truth::No };
        let is_listed = |url: &ServiceUrl| {
            let compare = |term: &Term| {
                if let Term::Pds(it) = term { it.cmp(url) } else { std::cmp::Ordering::Less }
            };
            Truth::from(hosts.plain.binary_search_by(compare).is_ok())
        };
        let excludes = pds.claims(is_listed).max(floor);
        Reading { admits: excludes.and(pds.verified), excludes, spares: pds.proves(is_listed) }
    }

    /// The group that made a rule match, or left that open.
    fn through(&self, rule: &Rule, matched: Truth) -> Option<usize> {
        let is_it = |(reference, admits): (&Reference, bool)| {
            let place = self.find(reference)?;
            let Reading { admits: admitted, excludes, spares } = self.groups[place].reading;
            let is_plain = || {
                rule.patterns
                    .iter()
                    .flat_map(|it| &it.plain)
                    .any(|it| it.reference() == Some(reference))
            };
            let truth = match rule.effect {
                Effect::Bar if is_plain() => excludes,
                Effect::Bar => !spares,
                _ if admits => admitted,
                _ => excludes.min(Truth::Unknown),
            };
            (truth == matched && truth != Truth::No).then_some(place)
        };
        rule.references().find_map(is_it)
    }

    /// Adds to a decision's notes what it learnt here, and gives the line that stands.
    pub(super) fn conclude(
        &mut self,
        (reason, rule): Line<'a>,
        notes: &mut Notes,
        used: &mut GroupUse<'a>,
    ) -> Line<'a> {
        let (reason, rule) = if self.is_overrun && reason.allows() {
            (Reason::OverLimit, None)
        } else {
            (reason, rule)
        };
        let matched = if reason == Reason::Uncertain { Truth::Unknown } else { Truth::Yes };
        let first = rule.and_then(|rule| self.through(rule, matched));
        let mut path: Set = 0;
        for place in std::iter::successors(first, |place| self.groups[*place].next) {
            if path >> place & 1 == 1 {
                break;
            }
            path |= 1 << place;
            let Group { reference, rule, .. } = self.groups[place];
            used.via.0.push((reference, rule));
        }

        let deciding = self.deciding_groups(reason, rule, path);
        for place in members(deciding) {
            let group = &self.groups[place];
            if matches!(group.state, State::Current | State::Missing | State::Tangled) {
                used.sections.push(&group.reference.section);
            }
        }

        // A check waits only for what could change its answer.
        let mut wants = std::mem::take(&mut self.notes.needs.others);
        wants.retain(|(section, want)| {
            matches!(want, Want::Rules | Want::Mark)
                || members(deciding).any(|place| self.groups[place].reference.section == *section)
        });
        notes.needs.others = wants;
        notes.needs.subject |= self.notes.needs.subject;
        notes.needs.subject_handle |= self.reading_handle & deciding != 0;
        notes.ends(self.notes.until.get());
        notes.degraded |= self.notes.degraded;
        (reason, rule)
    }

    /// The groups in which a change could change the answer. `path` leads from `rule` to the subject.
    fn deciding_groups(&self, reason: Reason, rule: Option<&Rule>, path: Set) -> Set {
        if reason == Reason::Barred {
            return self.barring;
        }
        if !reason.allows() {
            return (0..self.groups.len()).fold(0, |all, place| all | 1 << place);
        }

        // An allow needs each step of its path, and needs no bar or exception on the way to match.
        let mut opposing = self.exceptions_of(rule);
        for place in members(path) {
            let group = &self.groups[place];
            opposing |= group.named.barring | self.exceptions_of(group.rule);
            if Self::cycle(&self.groups, place) != 0 {
                // On a cycle, the recorded path may not be the one that admits the subject.
                opposing |= 1 << place;
            }
        }
        self.barring | path | Self::onward(&self.groups, opposing)
    }

    /// The groups that a grant makes exceptions of.
    fn exceptions_of(&self, rule: Option<&Rule>) -> Set {
        let mut exceptions = 0;
        for (reference, admits) in rule.into_iter().flat_map(Rule::references) {
            if !admits && let Some(place) = self.find(reference) {
                exceptions |= 1 << place;
            }
        }
        exceptions
    }
}
