//! `listProblems`: records that do not do what they seem to, and repos that cannot be read.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use serde::Serialize;

use super::{
    Paging, Query, QueryError, Result,
    describe::RuleInfo,
    excerpt::{Excerpt, Overrides},
    moment::{Moment, Page},
};
use crate::{
    acl::{
        Group, HoldId, HoldName, Reason, Reference, Section, State, Web,
        failure::RepoProblem,
        pattern::Term,
        record::{Effect, Fault, Place, Rule},
        record_uri,
    },
    proto::Did,
    store::{Store, StoredRecord},
    tasks::blocking,
};

const MAX_REPO_PROBLEMS: usize = 1_000;

/// Whose problems to list.
#[derive(Clone, Debug)]
pub enum Subject {
    /// Its repo's records that bear on it, and other repos' that name it.
    Hold(HoldId),
    Repo(Did),
    Everyone,
}

#[derive(Serialize)]
pub struct ProblemList {
    #[serde(flatten)]
    moment: Moment,
    problems: Vec<Problem>,
    /// On the first page only.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    repos: Vec<RepoProblem>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

#[derive(Serialize)]
pub struct Problem {
    kind: &'static str,
    cause: String,
    fix: &'static str,
    rule: RuleInfo,
}

/// A problem's kind, cause and fix.
type Finding = (&'static str, String, &'static str);

impl Problem {
    fn all(findings: Vec<Finding>, rule: &RuleInfo) -> impl Iterator<Item = Self> {
        findings.into_iter().map(|(kind, cause, fix)| Self { kind, cause, fix, rule: rule.clone() })
    }

    /// Those that the record shows by itself.
    pub(super) fn of_record(record: &StoredRecord, moment: &Moment) -> Vec<Self> {
        let rule = record.rule();
        Self::all(by_itself(&rule, moment), &RuleInfo::new(record, &rule, moment.time)).collect()
    }

    pub(super) fn of_groups(
        record: &StoredRecord,
        rule: &Rule,
        web: &Web,
        moment: &Moment,
    ) -> Option<Self> {
        let (kind, cause, fix) = in_groups(rule, web)?;
        Some(Self { kind, cause, fix, rule: RuleInfo::new(record, rule, moment.time) })
    }
}

/// The first thing amiss with the memberships that a rule leads to.
fn in_groups(rule: &Rule, web: &Web) -> Option<Finding> {
    const FEWER: &str = "nest groups at most 8 deep, and name at most 64 in all for one hold";
    let judge = |Group { reference, state, is_cut_short, .. }: &Group| {
        let (cause, fix) = match state {
            _ if *is_cut_short => ("names a membership that is past the limits", FEWER),
            State::Current => return None,
            State::Missing => {
                return Some((
                    "group",
                    format!("{reference} does not exist"),
                    "check its id, or remove it",
                ));
            }
            State::Unread => (
                "has not been read",
                "check its DID, and that its PDS can be reached; it is read once a rule names it",
            ),
            State::Stale => ("has not been confirmed lately", "check that its PDS can be reached"),
            State::Inactive => {
                ("belongs to an inactive account", "remove it, unless that account will return")
            }
            State::OverLimit => {
                ("is past a limit on size or churn", "name a smaller one, or raise the limit")
            }
            State::Tangled => ("is on a cycle through a bar or an exception", "break the cycle"),
        };
        Some(("group", format!("{reference} {cause}, so who is in it cannot be told"), fix))
    };
    let left_out = rule.references().find(|(reference, _)| web.find(reference).is_none());
    let left_out = left_out.map(|(reference, _)| {
        ("group", format!("{reference} is past the limits, so who is in it cannot be told"), FEWER)
    });
    let within =
        |(reference, _): (&Reference, bool)| web.from(web.find(reference)?).find_map(judge);
    left_out.or_else(|| rule.references().find_map(within))
}

fn by_itself(rule: &Rule, moment: &Moment) -> Vec<Finding> {
    let effect = match rule.effect {
        Effect::Void => ", so it has no effect",
        Effect::Bar if rule.patterns.iter().any(|pattern| pattern.unreadable) => {
            ", so no pattern admits anyone while it stands"
        }
        _ => "",
    };
    let faults = rule.faults.iter().map(|fault| match (fault, fault.cause_and_fix()) {
        (Fault::ForeignHold | Fault::CaptainKey, (cause, fix)) => ("ignored", cause.into(), fix),
        (_, (cause, fix)) => ("faulty", format!("{cause}{effect}"), fix),
    });
    let expired = rule.expires.filter(|_| rule.expired(moment.time));
    faults
        .chain(expired.map(|end| {
            ("expired", format!("it expired at {end}"), "delete it, or set a later `expiresAt`")
        }))
        .collect()
}

impl Query {
    pub async fn list_problems(&self, of: Subject, paging: &Paging) -> Result<ProblemList> {
        if let Subject::Hold(hold) = &of
            && paging.is_live()
        {
            self.prepare(hold, []).await?;
        }
        let page = self.page("problems", paging).await?;
        let store = self.store.clone();
        blocking(move || {
            let moment = page.moment.clone();
            let is_first = page.is_first();
            let repos = if is_first { repo_problems(&store, &moment, &of)? } else { Vec::new() };
            if let Subject::Hold(HoldId { repo, .. }) | Subject::Repo(repo) = &of
                && !moment.past.sync(repo)?.read
            {
                if repos.is_empty() {
                    return Err(QueryError::UnknownRepo(repo.clone()));
                }
                return Ok(ProblemList { moment, problems: Vec::new(), repos, cursor: None });
            }

            let mut search =
                Search { page, of, contexts: HashMap::default(), problems: Vec::new() };
            let cursor = search.run()?;
            // A faulty record may be the very reason that a hold is unknown, so those are still shown.
            let found_nothing = cursor.is_none() && search.problems.is_empty() && repos.is_empty();
            if let Subject::Hold(hold) = &search.of
                && is_first
                && found_nothing
            {
                Excerpt::new(&moment, hold)?.known_standing()?;
            }
            Ok(ProblemList { moment, problems: search.problems, repos, cursor })
        })
        .await
    }
}

/// For a hold, those of its own repo and of its memberships. Otherwise, of the repos that have a
/// problem now, those that had one at `moment` too.
fn repo_problems(store: &Store, moment: &Moment, of: &Subject) -> Result<Vec<RepoProblem>> {
    let mut sections = BTreeSet::new();
    if let Subject::Hold(HoldId { repo, .. }) | Subject::Repo(repo) = of {
        sections.insert(Section::holds(repo));
    }
    if let Subject::Hold(hold) = of {
        for group in Excerpt::new(moment, hold)?.web().groups {
            sections.insert(group.reference.section.clone());
        }
    } else {
        for (section, repo) in store.view().sections() {
            let is_wanted = !matches!(of, Subject::Repo(did) if *did != section.repo);
            if is_wanted && (repo.sync.failure.is_some() || repo.sync.over.is_some()) {
                sections.insert(section);
            }
        }
    }

    let mut problems = Vec::new();
    for section in sections.iter().take(MAX_REPO_PROBLEMS) {
        problems.extend(RepoProblem::of(section, &moment.past.sync_of(section)?));
    }
    Ok(problems)
}

struct Search {
    page: Page,
    of: Subject,
    contexts: HashMap<HoldId, Excerpt>,
    problems: Vec<Problem>,
}

impl Search {
    fn run(&mut self) -> Result<Option<String>> {
        let (past, (repo_after, path_after)) =
            (self.page.moment.past.clone(), self.page.after.clone());
        let own = match &self.of {
            Subject::Hold(HoldId { repo, .. }) | Subject::Repo(repo) => repo.clone(),
            Subject::Everyone => {
                let mut next = if self.page.is_first() {
                    past.next_repo("", None)?
                } else {
                    repo_after.parse().ok()
                };
                while let Some(repo) = next {
                    let from = if repo.as_str() == repo_after { &path_after } else { "" };
                    if past.sync(&repo)?.read
                        && let Some(cursor) = self.scan(past.records(&repo, from))?
                    {
                        return Ok(Some(cursor));
                    }
                    next = past.next_repo(repo.as_str(), None)?;
                }
                return Ok(None);
            }
        };
        // Its own records come first, and then other repos'.
        let in_own = self.page.is_first() || repo_after == own.as_str();
        let own_records = in_own.then(|| past.records(&own, &path_after)).into_iter().flatten();
        let foreign_after =
            if in_own { ("", "") } else { (repo_after.as_str(), path_after.as_str()) };
        let foreign = matches!(self.of, Subject::Hold(_))
            .then(|| past.faulty(&own, foreign_after))
            .into_iter()
            .flatten();
        self.scan(
            own_records.chain(
                foreign.filter(|record| !matches!(record, Ok(record) if record.repo == own)),
            ),
        )
    }

    fn scan(
        &mut self,
        records: impl Iterator<Item = crate::store::Result<StoredRecord>>,
    ) -> Result<Option<String>> {
        for record in records {
            let record = record?;
            let (rule, before) = (record.rule(), self.problems.len());
            let relevant = match (&self.of, &rule.place) {
                (Subject::Hold(hold), Place::Foreign(named)) => {
                    **named == *hold || record.repo == hold.repo
                }
                (Subject::Hold(hold), place) => {
                    record.repo == hold.repo
                        && (place.covers(&hold.name) || *place == Place::Nowhere)
                }
                _ => true,
            };
            if relevant {
                let mut findings = by_itself(&rule, &self.page.moment);
                if findings.is_empty() {
                    findings.extend(self.among_others(&record, &rule)?);
                }
                if !findings.is_empty() {
                    self.problems.extend(Problem::all(
                        findings,
                        &RuleInfo::new(&record, &rule, self.page.moment.time),
                    ));
                }
            }
            self.page.spend(record.bytes.len(), self.problems.len() - before);
            if self.page.is_full() {
                return Ok(Some(self.page.cursor(record.repo.as_str(), record.path.as_str())));
            }
        }
        Ok(None)
    }

    /// The hold to judge a rule in. One for every hold is judged in a hold with no rules of its own.
    fn context(&mut self, repo: &Did, rule: &Rule) -> Result<&mut Excerpt> {
        let name = match (rule.place.name(), &self.of) {
            (Some(name), _) | (None, Subject::Hold(HoldId { name, .. })) => Some(name.clone()),
            (None, _) => None,
        };
        let mut overrides = Overrides::default();
        let name = name.unwrap_or_else(|| {
            let blank = HoldName::from_key("io.atcr.hold/~").unwrap_or(HoldName::Itself);
            if let HoldName::Named(path) = &blank {
                overrides
                    .insert(path.clone(), Some(Arc::new(Rule::read(repo, path.clone(), b"\xa0"))));
            }
            blank
        });
        let hold = HoldId { repo: repo.clone(), name };
        if !self.contexts.contains_key(&hold) {
            self.page.spend(4 << 10, 0);
            self.contexts
                .insert(hold.clone(), Excerpt::supposing(&self.page.moment, &hold, overrides)?);
        }
        self.contexts.get_mut(&hold).ok_or(QueryError::Busy)
    }

    fn among_others(&mut self, record: &StoredRecord, rule: &Rule) -> Result<Option<Finding>> {
        let (repo, time) = (&record.repo, self.page.moment.time);
        let excerpt = self.context(repo, rule)?;
        if let Place::ByHandle(handle, _) = &rule.place
            && excerpt.view.identities.get(repo).and_then(|identity| identity.verified_handle(time))
                != Some(handle)
        {
            let cause = format!(
                "`hold` uses the handle {handle}, which is not this repo's verified handle"
            );
            return Ok(Some(("ignored", cause, "write the repo's DID in `hold`")));
        }
        if let Some(finding) =
            rule.references().next().and_then(|_| in_groups(rule, &excerpt.web()))
        {
            return Ok(Some(finding));
        }
        let action = match rule.effect {
            Effect::Grant(actions) => actions.iter().last(),
            Effect::Bar => Some(crate::acl::Action::Write),
            Effect::Declare { .. } | Effect::Void => None,
        };
        let Some(action) = action else { return Ok(None) };
        if let Some(member) = &rule.member {
            let answer = excerpt.answer(Some(member), action)?;
            match (rule.effect, answer.reason, answer.rule) {
                // A bar for every hold may still bind a captain's owner in the others.
                (Effect::Bar, Reason::Owner, by)
                    if by.is_none() || rule.place != Place::EveryHold =>
                {
                    return Ok(Some(("shadowed", "an owner cannot be barred".into(), "delete it")));
                }
                (Effect::Grant(_), Reason::Barred, Some(bar)) => {
                    return Ok(Some((
                        "shadowed",
                        format!("its member is barred by {bar}"),
                        "delete the grant or the bar",
                    )));
                }
                _ => {}
            }
        }
        let Effect::Grant(actions) = rule.effect else { return Ok(None) };
        let Some(rules) = excerpt.rules() else { return Ok(None) };
        let groups = || {
            rules
                .hold(&excerpt.hold.name)
                .map(|hold| &hold.own)
                .into_iter()
                .chain([rules.every_hold()])
        };
        let Some(member) = &rule.member else {
            let bars_all = |bar: &&Rule| {
                let all = |it: &crate::acl::pattern::Pattern| {
                    it.except.is_empty()
                        && it.plain.iter().any(|term| matches!(term, Term::Everyone))
                };
                !bar.expired(time) && bar.patterns.iter().any(all)
            };
            let bar = groups().flat_map(|group| group.bars.unfiled_rules()).find(bars_all);
            return Ok(bar.map(|bar| {
                (
                    "shadowed",
                    format!("{} bars everyone", record_uri(repo, &bar.path)),
                    "delete the grant or the bar",
                )
            }));
        };
        // Of two equal grants, the later is the one reported.
        let outdoes = |other: &&Rule| {
            let Effect::Grant(theirs) = other.effect else { return false };
            let lasts = other.expires.is_none()
                || rule.expires.is_some_and(|end| other.expires >= Some(end));
            let reaches = other.place == Place::EveryHold || rule.place != Place::EveryHold;
            let equal =
                (theirs, other.expires, &other.place) == (actions, rule.expires, &rule.place);
            theirs.covers(actions) && lasts && reaches && (!equal || other.path < rule.path)
        };
        let other = groups()
            .flat_map(|group| group.grants.naming(member))
            .filter(outdoes)
            .map(|other| &other.path)
            .min();
        // It may be all that makes its hold known.
        let without = Overrides::from_iter([(rule.path.clone(), None)]);
        if other.is_some()
            && rule.place.name().is_some()
            && !Excerpt::supposing(&excerpt.moment, &excerpt.hold, without)?.is_known()?
        {
            return Ok(None);
        }
        Ok(other.map(|path| {
            let cause = format!(
                "{} grants its member as much, so deleting either alone leaves access",
                record_uri(repo, path)
            );
            ("shadowed", cause, "delete this one")
        }))
    }
}
