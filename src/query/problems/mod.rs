//! `listProblems`: records that do not do what they seem to, and repos that cannot be read.
//!
//! Start with [`ProblemSearch`], which walks the records. `findings.rs` judges each record.

mod findings;

use std::{borrow::Cow, collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use self::findings::RuleFinding;
use super::{
    PageRequest, Query, QueryError, Result,
    describe::RuleInfo,
    hold_snapshot::{HoldSnapshot, RuleOverrides},
    moment::{LogMoment, MomentInfo},
    paging::{PageBuilder, SNAPSHOT_COST},
};
use crate::{
    acl::{
        GroupGraph, HoldId, HoldName, RepoSection,
        failure::RepoProblem,
        record::{HoldCoverage, Rule},
    },
    proto::Did,
    store::{self, Store, StoredRecord},
    tasks::blocking,
};

const MAX_REPO_PROBLEMS: usize = 1_000;
/// A record with no fields, in CBOR.
const EMPTY_RECORD: &[u8] = b"\xa0";

/// Whose problems to list.
#[derive(Clone, Debug)]
pub enum ProblemsOf {
    /// The records in the hold's repo that bear on the hold, and other repos' records that name it.
    Hold(HoldId),
    Repo(Did),
    Everyone,
}

impl ProblemsOf {
    fn repo(&self) -> Option<&Did> {
        match self {
            Self::Hold(HoldId { repo, .. }) | Self::Repo(repo) => Some(repo),
            Self::Everyone => None,
        }
    }

    fn includes(&self, record: &StoredRecord, rule: &Rule) -> bool {
        let Self::Hold(hold) = self else { return true };
        let is_in_own_repo = record.repo == hold.repo;
        match &rule.place {
            HoldCoverage::Foreign(named) => **named == *hold || is_in_own_repo,
            place => {
                is_in_own_repo && (place.covers(&hold.name) || *place == HoldCoverage::Nowhere)
            }
        }
    }
}

/// The response of `listProblems`.
#[derive(Serialize, Deserialize)]
pub struct ProblemList {
    #[serde(flatten)]
    pub moment: MomentInfo,
    pub problems: Vec<RuleProblem>,
    /// Only the first page has the problems of repos.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repos: Vec<RepoProblem>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// One thing that is wrong with a record, and how to put it right.
#[derive(Serialize, Deserialize)]
pub struct RuleProblem {
    /// `faulty`, `ignored`, `expired`, `shadowed` or `group`.
    pub kind: Cow<'static, str>,
    pub cause: String,
    pub fix: Cow<'static, str>,
    pub rule: RuleInfo,
}

impl RuleProblem {
    fn new(finding: RuleFinding, rule: RuleInfo) -> Self {
        Self { kind: finding.kind.into(), cause: finding.cause, fix: finding.fix.into(), rule }
    }

    /// The problems that a record shows by itself.
    pub(super) fn of_record(record: &StoredRecord, moment: &LogMoment) -> Vec<Self> {
        let rule = record.rule();
        let info = RuleInfo::new(record, &rule, moment.time);
        let findings = findings::in_rule_alone(&rule, moment.time);
        findings.into_iter().map(|finding| Self::new(finding, info.clone())).collect()
    }

    /// The first problem with the memberships that a record leads to.
    pub(super) fn of_groups(
        record: &StoredRecord,
        graph: &GroupGraph,
        moment: &LogMoment,
    ) -> Option<Self> {
        let rule = record.rule();
        let finding = findings::in_groups(&rule, graph)?;
        Some(Self::new(finding, RuleInfo::new(record, &rule, moment.time)))
    }
}

impl Query {
    pub async fn list_problems(&self, of: ProblemsOf, paging: &PageRequest) -> Result<ProblemList> {
        if let ProblemsOf::Hold(hold) = &of
            && paging.is_live()
        {
            self.prefetch(hold, []).await?;
        }

        let page = self.start_page("problems", paging).await?;
        let store = self.store.clone();
        blocking(move || problem_page(&store, page, of)).await
    }
}

fn problem_page(store: &Store, page: PageBuilder, of: ProblemsOf) -> Result<ProblemList> {
    let moment = page.moment.clone();
    let is_first = page.is_first();
    let repos = if is_first { repo_problems(store, &moment, &of)? } else { Vec::new() };
    if let Some(repo) = of.repo()
        && !moment.past.sync(repo)?.read
    {
        if repos.is_empty() {
            return Err(QueryError::UnknownRepo(repo.clone()));
        }
        return Ok(ProblemList {
            moment: moment.info(),
            problems: Vec::new(),
            repos,
            cursor: None,
        });
    }

    let mut search =
        ProblemSearch { page, of, snapshots: HashMap::default(), problems: Vec::new() };
    let cursor = search.run()?;

    // A faulty record may be the very reason that a hold is unknown, so an unknown hold is an error
    // only if there is nothing to show.
    let found_nothing = cursor.is_none() && search.problems.is_empty() && repos.is_empty();
    if let ProblemsOf::Hold(hold) = &search.of
        && is_first
        && found_nothing
    {
        HoldSnapshot::new(&moment, hold)?.known_standing()?;
    }
    Ok(ProblemList { moment: moment.info(), problems: search.problems, repos, cursor })
}

/// The problems that repos had at `moment`. For a hold, its own repo and its memberships' repos are
/// looked at. Otherwise, only the repo asked about and the repos that have a problem now are.
fn repo_problems(store: &Store, moment: &LogMoment, of: &ProblemsOf) -> Result<Vec<RepoProblem>> {
    let mut sections = BTreeSet::new();
    if let Some(repo) = of.repo() {
        sections.insert(RepoSection::holds(repo));
    }
    if let ProblemsOf::Hold(hold) = of {
        for group in HoldSnapshot::new(moment, hold)?.group_graph().groups {
            sections.insert(group.reference.section.clone());
        }
    } else {
        for (section, repo) in store.view().sections() {
            let is_wanted = of.repo().is_none_or(|did| *did == section.repo);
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

/// Fills one page with the problems of records. The page's key is a repo and a path. Each method
/// that scans gives the next page's cursor if the page fills up.
struct ProblemSearch {
    page: PageBuilder,
    of: ProblemsOf,
    /// The holds that rules have been judged in so far.
    snapshots: HashMap<HoldId, HoldSnapshot>,
    problems: Vec<RuleProblem>,
}

impl ProblemSearch {
    fn run(&mut self) -> Result<Option<String>> {
        match self.of.repo().cloned() {
            Some(repo) => self.scan_one_repo(&repo),
            None => self.scan_every_repo(),
        }
    }

    fn scan_every_repo(&mut self) -> Result<Option<String>> {
        let past = self.page.moment.past.clone();
        let after = self.page.after.clone();

        let mut next =
            if self.page.is_first() { past.next_repo("", None)? } else { after.major.parse().ok() };
        while let Some(repo) = next {
            let path_after = if repo.as_str() == after.major { &after.minor } else { "" };
            if past.sync(&repo)?.read
                && let Some(cursor) = self.scan(past.records(&repo, path_after))?
            {
                return Ok(Some(cursor));
            }
            next = past.next_repo(repo.as_str(), None)?;
        }
        Ok(None)
    }

    /// Scans the repo's own records. For a hold, then scans other repos' records that name the
    /// repo.
    fn scan_one_repo(&mut self, repo: &Did) -> Result<Option<String>> {
        let past = self.page.moment.past.clone();
        let after = self.page.after.clone();

        let starts_in_own_repo = self.page.is_first() || after.major == repo.as_str();
        if starts_in_own_repo && let Some(cursor) = self.scan(past.records(repo, &after.minor))? {
            return Ok(Some(cursor));
        }
        if !matches!(self.of, ProblemsOf::Hold(_)) {
            return Ok(None);
        }

        let (after_repo, after_path) = if starts_in_own_repo {
            ("", "")
        } else {
            (after.major.as_str(), after.minor.as_str())
        };
        let faulty = past.faulty_records(repo, after_repo, after_path);
        self.scan(faulty.filter(|record| !matches!(record, Ok(record) if record.repo == *repo)))
    }

    fn scan(
        &mut self,
        records: impl Iterator<Item = store::Result<StoredRecord>>,
    ) -> Result<Option<String>> {
        for record in records {
            let record = record?;
            let found = self.add_problems_of(&record)?;

            self.page.count_record(record.bytes.len(), found);
            if self.page.is_full() {
                return Ok(Some(
                    self.page.cursor_after(record.repo.as_str(), record.path.as_str()),
                ));
            }
        }
        Ok(None)
    }

    /// Adds a record's problems to the page, and says how many there were.
    fn add_problems_of(&mut self, record: &StoredRecord) -> Result<usize> {
        let rule = record.rule();
        if !self.of.includes(record, &rule) {
            return Ok(0);
        }

        let time = self.page.moment.time;
        let mut found = findings::in_rule_alone(&rule, time);
        if found.is_empty() {
            let snapshot = self.snapshot_for(&record.repo, &rule)?;
            found.extend(findings::among_other_rules(snapshot, &rule)?);
        }

        let count = found.len();
        if count > 0 {
            let info = RuleInfo::new(record, &rule, time);
            for finding in found {
                self.problems.push(RuleProblem::new(finding, info.clone()));
            }
        }
        Ok(count)
    }

    /// The hold to judge a rule in. Unless a hold was asked about, a rule for every hold is judged
    /// in a made-up hold with no rules of its own.
    fn snapshot_for(&mut self, repo: &Did, rule: &Rule) -> Result<&mut HoldSnapshot> {
        let mut overrides = RuleOverrides::default();
        let name = match (rule.place.hold_name(), &self.of) {
            (Some(name), _) | (None, ProblemsOf::Hold(HoldId { name, .. })) => name.clone(),
            (None, _) => {
                let made_up = HoldName::from_key("io.atcr.hold/~").unwrap_or(HoldName::Itself);
                if let HoldName::Named(path) = &made_up {
                    let declaration = Rule::read(repo, path.clone(), EMPTY_RECORD);
                    overrides.insert(path.clone(), Some(Arc::new(declaration)));
                }
                made_up
            }
        };

        let hold = HoldId { repo: repo.clone(), name };
        if !self.snapshots.contains_key(&hold) {
            self.page.count_record(SNAPSHOT_COST, 0);
            let snapshot = HoldSnapshot::supposing(&self.page.moment, &hold, overrides)?;
            self.snapshots.insert(hold.clone(), snapshot);
        }
        self.snapshots.get_mut(&hold).ok_or(QueryError::Busy)
    }
}
