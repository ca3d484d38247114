//! Who gains and who loses between two states of a hold: `simulate` and `diff`.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use super::{
    At, MAX_CHECKS, Query, QueryError, Result,
    changes::RuleChange,
    excerpt::{Excerpt, Overrides},
    moment::Moment,
    problems::Problem,
};
use crate::{
    acl::{
        Action, Actions, HoldId, Reason, Section, Step, fact::Fact, freshness::LOOKUP_WAIT,
        record_uri,
    },
    proto::{Did, Handle, RepoPath, block::cid_of},
    store::StoredRecord,
    tasks::blocking,
};

const MAX_ACCOUNTS: usize = 10_000;
const MAX_RULES: usize = 10_000;
/// The most records read in search of accounts.
const MAX_RECORDS: usize = 100_000;
const RECENTLY: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// A record to suppose written, or with no bytes deleted.
#[derive(Clone, Debug)]
pub struct Edit {
    pub path: RepoPath,
    pub bytes: Option<Vec<u8>>,
}

#[derive(Serialize)]
pub struct Shifts {
    gains: Vec<Shift>,
    losses: Vec<Shift>,
    /// How many accounts were compared.
    considered: usize,
    /// No account beyond those can be affected.
    complete: bool,
}

#[derive(Serialize)]
struct Shift {
    /// Absent for anonymous callers.
    #[serde(skip_serializing_if = "Option::is_none")]
    did: Option<Did>,
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<Handle>,
    actions: Vec<Action>,
    before: Reason,
    after: Reason,
    /// Of the answer after, or else of that before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    via: Vec<Step>,
}

#[derive(Serialize)]
pub struct Simulation {
    #[serde(flatten)]
    moment: Moment,
    #[serde(flatten)]
    shifts: Shifts,
    /// Of the records added.
    problems: Vec<Problem>,
}

#[derive(Serialize)]
pub struct Diff {
    from: Moment,
    to: Moment,
    rules: Vec<RuleChange>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
    #[serde(flatten)]
    shifts: Shifts,
}

/// The accounts to compare, those most likely to be affected first.
#[derive(Default)]
struct Accounts {
    list: Vec<Did>,
    seen: foldhash::HashSet<Did>,
    cut_short: bool,
}

impl Accounts {
    fn add(&mut self, dids: impl IntoIterator<Item = Did>) {
        for did in dids {
            if self.list.len() == MAX_ACCOUNTS {
                self.cut_short = true;
            } else if self.seen.insert(did.clone()) {
                self.list.push(did);
            }
        }
    }

    /// Adds those that the hold's groups, lists and follows name.
    fn add_groups(&mut self, excerpt: &Excerpt) -> Result<()> {
        let mut count = 0;
        for group in excerpt.web().groups {
            let Section { repo, scope } = &group.reference.section;
            self.add(scope.is_holds().then(|| repo.clone()));
            for record in excerpt.moment.past.records_of(&group.reference.section, "") {
                count += 1;
                self.cut_short |= count > MAX_RECORDS;
                if self.cut_short {
                    return Ok(());
                }
                let rule = record?.rule();
                self.add(rule.member.clone().filter(|_| group.reference.includes(repo, &rule)));
            }
        }
        Ok(())
    }

    /// Adds those that the hold's rules name, and those looked up lately.
    fn widen(&mut self, moment: &Moment, hold: &HoldId) -> Result<()> {
        for (count, record) in moment.past.records(&hold.repo, "").enumerate() {
            self.cut_short |= count == MAX_RECORDS;
            if self.cut_short {
                break;
            }
            let rule = record?.rule();
            self.add(rule.member.filter(|_| rule.place.covers(&hold.name)));
        }
        for did in moment.past.notes().checked_since(moment.time.minus(RECENTLY)).take(MAX_ACCOUNTS)
        {
            self.add([did?]);
        }
        Ok(())
    }
}

fn shifts(
    before: &mut Excerpt,
    after: &mut Excerpt,
    accounts: &Accounts,
    exhaustive: bool,
) -> Result<Shifts> {
    let complete = exhaustive && !accounts.cut_short;
    let mut shifts =
        Shifts { gains: Vec::new(), losses: Vec::new(), considered: accounts.list.len(), complete };
    for did in accounts.list.iter().map(Some).chain([None]) {
        let (mut gain, mut loss) = (None::<Shift>, None::<Shift>);
        for action in Actions::ALL.iter() {
            let (old, new) = (before.answer(did, action)?, after.answer(did, action)?);
            if old.allowed != new.allowed {
                let shift = Shift {
                    did: did.cloned(),
                    handle: new.handle,
                    actions: Vec::new(),
                    before: old.reason,
                    after: new.reason,
                    via: if new.via.is_empty() { old.via } else { new.via },
                };
                if new.allowed { &mut gain } else { &mut loss }
                    .get_or_insert(shift)
                    .actions
                    .push(action);
            }
        }
        shifts.gains.extend(gain);
        shifts.losses.extend(loss);
    }
    Ok(shifts)
}

/// A hold with and without some edits.
struct Trial {
    before: Excerpt,
    after: Excerpt,
    accounts: Accounts,
    /// The edits reach accounts that they do not name.
    general: bool,
    problems: Vec<Problem>,
}

impl Trial {
    fn new(moment: &Moment, hold: &HoldId, edits: &[Edit], subjects: &[Did]) -> Result<Self> {
        let (repo, mut accounts) = (&hold.repo, Accounts::default());
        if !moment.past.sync(repo)?.read {
            return Err(QueryError::UnknownRepo(repo.clone()));
        }
        accounts.add(subjects.iter().cloned());
        let (mut overrides, mut problems, mut general) = (Overrides::default(), Vec::new(), false);
        let mut added = Vec::new();
        for Edit { path, bytes } in edits.iter().cloned() {
            let old = moment.past.record(repo, &path)?;
            if bytes.is_none() && old.is_none() {
                return Err(QueryError::Invalid(format!(
                    "there is no record {} to remove",
                    record_uri(repo, &path)
                )));
            }
            let new = bytes.map(|bytes| StoredRecord {
                repo: repo.clone(),
                path: path.clone(),
                cid: cid_of(&bytes),
                bytes,
                seq: moment.past.seq,
            });
            for rule in old.iter().chain(&new).map(StoredRecord::rule) {
                general |= rule.is_general();
                accounts.add(rule.member);
            }
            problems.extend(new.iter().flat_map(|record| Problem::of_record(record, moment)));
            added.extend(new.clone());
            overrides.insert(path, new.map(|record| Arc::new(record.rule())));
        }
        let (mut before, mut after) =
            (Excerpt::new(moment, hold)?, Excerpt::supposing(moment, hold, overrides)?);
        match (before.standing()?.closed, after.standing()?.closed) {
            (Some(Reason::UnknownHold), Some(Reason::UnknownHold)) => {
                return Err(QueryError::UnknownHold(hold.clone()));
            }
            (Some(old), Some(new)) if old == new => {
                return Err(QueryError::Invalid(format!(
                    "{hold} answers `{old}` to everyone, so no edit would show"
                )));
            }
            (old, new) => general |= old != new,
        }
        let web = after.web();
        for (record, rule) in added.iter().map(|record| (record, record.rule())) {
            problems.extend(Problem::of_groups(record, &rule, &web, moment));
        }
        drop(web);
        if general {
            accounts.add_groups(&after)?;
            accounts.add_groups(&before)?;
            accounts.widen(moment, hold)?;
        }
        Ok(Self { before, after, accounts, general, problems })
    }
}

impl Query {
    pub async fn simulate(
        &self,
        hold: HoldId,
        edits: Vec<Edit>,
        subjects: Vec<Did>,
        at: Option<At>,
    ) -> Result<Simulation> {
        let given = Arc::new((hold, edits, subjects));
        let trial = async || {
            let (moment, given) = (self.moment(at).await?, given.clone());
            blocking(move || Trial::new(&moment, &given.0, &given.1, &given.2)).await
        };
        if let Some(running) = self.running.as_ref().filter(|_| at.is_none()) {
            self.prepare(&given.0, []).await?;
            // A new pattern may need identities that no check has. Those seen before are not asked again.
            let (accounts, deadline) = (trial().await?.accounts.list, Instant::now() + LOOKUP_WAIT);
            let unseen: Vec<_> = accounts
                .iter()
                .filter(|did| !running.keeper.knows(did).unwrap_or(true))
                .take(MAX_CHECKS)
                .collect();
            self.identify(unseen, deadline).await?;
        }
        let Trial { mut before, mut after, accounts, general, problems } = trial().await?;
        blocking(move || {
            Ok(Simulation {
                shifts: shifts(&mut before, &mut after, &accounts, !general)?,
                moment: before.moment,
                problems,
            })
        })
        .await
    }

    pub async fn diff(&self, hold: HoldId, from: At, to: Option<At>) -> Result<Diff> {
        let (from, to) = (self.moment(Some(from)).await?, self.moment(to).await?);
        if (from.past.seq, from.time) > (to.past.seq, to.time) {
            return Err(QueryError::Invalid("`from` is after `to`; swap them".into()));
        }
        blocking(move || diff(&hold, from, to)).await
    }
}

fn diff(hold: &HoldId, from: Moment, to: Moment) -> Result<Diff> {
    let (mut before, mut after) = (Excerpt::new(&from, hold)?, Excerpt::new(&to, hold)?);
    let (mut rules, mut accounts) = (Vec::new(), Accounts::default());
    let paths = touched(hold, &from, &to)?;
    for path in paths.iter().take(MAX_RULES) {
        let (old, new) = (from.past.record(&hold.repo, path)?, to.past.record(&hold.repo, path)?);
        let relevant: Vec<_> = old
            .iter()
            .chain(&new)
            .map(StoredRecord::rule)
            .filter(|rule| rule.place.covers(&hold.name))
            .collect();
        if !relevant.is_empty() && old.as_ref().map(|it| it.cid) != new.as_ref().map(|it| it.cid) {
            accounts.add(relevant.into_iter().filter_map(|rule| rule.member));
            rules.extend(RuleChange::new(old.as_ref(), new.as_ref(), to.time));
        }
    }
    if rules.is_empty() && before.standing()?.closed == Some(Reason::UnknownHold) {
        after.known_standing()?;
    }
    // Handles, statuses and the clock change access too, with no change of record.
    accounts.add_groups(&after)?;
    accounts.add_groups(&before)?;
    accounts.widen(&to, hold)?;
    accounts.widen(&from, hold)?;
    let has_patterns = |excerpt: &Excerpt| {
        excerpt.rules().is_some_and(|rules| rules.iter().any(|rule| !rule.patterns.is_empty()))
    };
    let truncated = paths.len() > MAX_RULES;
    let readers = |excerpt: &mut Excerpt| excerpt.standing().map(|standing| standing.public);
    let exhaustive = !truncated
        && readers(&mut before)? == readers(&mut after)?
        && !has_patterns(&before)
        && !has_patterns(&after);
    Ok(Diff {
        shifts: shifts(&mut before, &mut after, &accounts, exhaustive)?,
        from,
        to,
        rules,
        truncated,
    })
}

/// The paths of the repo that changed in between, up to just past the limit.
fn touched(hold: &HoldId, from: &Moment, to: &Moment) -> Result<BTreeSet<RepoPath>> {
    let (mut paths, mut seq) = (BTreeSet::new(), from.past.seq);
    while paths.len() <= MAX_RULES
        && let Some(next) = to.past.next_about([&hold.repo], seq)?
    {
        seq = next;
        if let Fact::Records(records) = to.past.log().entry(seq)?.0.fact
            && records.scope.is_holds()
        {
            paths.extend(super::changes::in_effect(&to.past.at(seq), records, MAX_RULES)?);
        }
    }
    Ok(paths)
}
