//! Reading what changed, in order: the log's entries, with expiries among them. `watch` and
//! `history` both read through a [`ChangeFeed`].

use std::time::Duration;

use foldhash::HashMap;

use super::{
    FactFilter, HistoryPoint, HoldSubjectFilter, Query, QueryError, Result,
    change_events::{ChangeCursor, ChangeDetail, ChangeEvent, GapCause, RuleChange},
    describe::{IdentityInfo, RuleInfo},
    hold_snapshot::HoldSnapshot,
    moment::LogMoment,
};
use crate::{
    acl::{
        HoldId, RepoSection,
        fact::{DelegationLink, Fact, RecordBatch, SectionScope},
        is_hold_path,
        record::{Rule, RuleEffect},
        sync::RepoSync,
    },
    proto::{Did, RepoPath, Timestamp},
    store::{LogEntry, StoredRecord, ViewAt},
    tasks::blocking,
};

const MAX_RULES_PER_EVENT: usize = 1_000;
/// One read stops after this many entries and expiries.
const MAX_STEPS: usize = 10_000;
/// One read also stops after this many bytes of records. An event is cut short at twice as many.
const MAX_BYTES: usize = 2 << 20;
/// About how many bytes a record's description adds to those of the record.
const RECORD_OVERHEAD: usize = 300;
/// How many events a watch reads at a time.
const WATCH_BATCH: usize = 100;

/// A reader's position among the changes. It holds no lock and no queue, so a slow reader costs
/// nothing.
pub struct ChangeFeed {
    relevance: FactFilter,
    /// A watcher caches answers, and so needs every entry that could change an answer, whatever
    /// account the entry is about.
    is_watch: bool,
    /// Every entry up to this position has been read.
    seq: u64,
    /// Every expiry up to this time has been read.
    time: Timestamp,
    /// The bytes of records that the current read has taken.
    bytes_read: usize,
}

/// The result of one read of a feed.
pub(super) struct FeedBatch {
    pub changes: Vec<ChangeEvent>,
    pub has_reached_end: bool,
}

impl ChangeFeed {
    /// The cursor from which a new feed would go on where this feed is.
    pub fn cursor(&self) -> ChangeCursor {
        ChangeCursor { seq: self.seq, time: Some(self.time) }
    }

    /// The event for a node that is cut off from its cluster, whose log may be far behind.
    pub fn cut_off_event(&self, now: Timestamp) -> ChangeEvent {
        self.event(now, ChangeDetail::Gap { cause: GapCause::CutOff, by: None })
    }

    /// Leaves out the entries that only a reader who caches answers needs.
    pub(super) fn for_history(self) -> Self {
        Self { is_watch: false, ..self }
    }

    pub(super) fn is_after(&self, moment: &LogMoment) -> bool {
        self.seq > moment.past.seq || self.time > moment.time
    }

    fn event(&self, time: Timestamp, detail: ChangeDetail) -> ChangeEvent {
        ChangeEvent { cursor: self.cursor(), seq: self.seq, time, detail, answer: None }
    }

    /// Moves towards `end`, and gives up to `limit` of the changes on the way.
    pub(super) fn read(&mut self, end: &LogMoment, limit: usize) -> Result<FeedBatch> {
        let mut changes = Vec::new();
        self.bytes_read = 0;
        for _ in 0..MAX_STEPS {
            let repo = self.relevance.only_expiring_repo();
            let entry = self.next_entry(&end.past)?;
            let horizon = entry.as_ref().map_or(end.time, |entry| entry.time);
            let expiry =
                end.past.next_expiry(repo.as_ref(), self.time)?.filter(|time| *time <= horizon);

            if entry.is_none() && expiry.is_none() {
                self.seq = self.seq.max(end.past.seq);
                self.time = self.time.max(end.time);
                return Ok(FeedBatch { changes, has_reached_end: true });
            }
            if changes.len() >= limit || self.bytes_read > MAX_BYTES {
                break;
            }

            if let Some(time) = expiry {
                changes.extend(self.pass_expiry(&end.past, repo.as_ref(), time)?);
            } else if let Some(entry) = entry {
                changes.extend(self.pass_entry(&end.past, &entry)?);
            }
        }
        Ok(FeedBatch { changes, has_reached_end: false })
    }

    /// The next entry that could matter, as far as `end` goes.
    fn next_entry(&self, end: &ViewAt) -> Result<Option<LogEntry>> {
        let next = if self.relevance.filter.hold.is_none() || self.is_watch {
            Some(self.seq + 1).filter(|seq| *seq <= end.seq)
        } else {
            end.next_about(self.relevance.accounts(), self.seq)?
        };
        let Some(seq) = next else { return Ok(None) };
        let (entry, _) = end.log().entry(seq)?;
        Ok(Some(entry))
    }

    /// Moves past the expiries at `time`, and gives their event if any of them matters.
    fn pass_expiry(
        &mut self,
        end: &ViewAt,
        repo: Option<&Did>,
        time: Timestamp,
    ) -> Result<Option<ChangeEvent>> {
        // Entries of that very time come after the expiry.
        let just_before = time.minus(Duration::from_micros(1));
        self.seq = self.seq.max(end.log().seq_at(just_before, end.seq)?);
        let detail = self.describe_expiry(&end.at(self.seq), repo, time)?;

        self.time = self.time.max(time);
        Ok(detail.map(|detail| self.event(time, detail)))
    }

    /// Moves past one entry, and gives its event if the entry matters.
    fn pass_entry(&mut self, end: &ViewAt, entry: &LogEntry) -> Result<Option<ChangeEvent>> {
        self.seq = entry.seq;
        let past = end.at(entry.seq);
        let detail = self.describe_entry(&past, entry.clone())?;
        self.relevance.follow(&past, entry)?;

        self.time = self.time.max(entry.time);
        Ok(detail.map(|detail| self.event(entry.time, detail)))
    }

    fn is_event_full(&self, rules: &[RuleChange]) -> bool {
        rules.len() == MAX_RULES_PER_EVENT || self.bytes_read > 2 * MAX_BYTES
    }

    fn describe_expiry(
        &mut self,
        past: &ViewAt,
        repo: Option<&Did>,
        time: Timestamp,
    ) -> Result<Option<ChangeDetail>> {
        let mut rules = Vec::new();
        let mut truncated = false;
        for record in past.records_expiring_at(repo, time) {
            let record = record?;
            let rule = record.rule();
            let matters = rule.expires == Some(time)
                && rule.effect != RuleEffect::Void
                && self.relevance.includes_rule(&record.repo, &rule);
            if !matters {
                continue;
            }
            if self.is_event_full(&rules) {
                truncated = true;
                break;
            }

            self.bytes_read += record.bytes.len();
            rules.push(RuleChange {
                op: "expire".into(),
                rule: RuleInfo::new(&record, &rule, time),
                previous: None,
                through: self
                    .relevance
                    .path_to_rule(&record.repo, &rule)
                    .unwrap_or_default()
                    .into(),
            });
        }

        if rules.is_empty() && !truncated {
            return Ok(None);
        }
        Ok(Some(ChangeDetail::Expiry { rules, truncated }))
    }

    /// Describes the entry that `past` ends with, unless the entry does not matter to the reader.
    fn describe_entry(&mut self, past: &ViewAt, entry: LogEntry) -> Result<Option<ChangeDetail>> {
        let subject = self.relevance.filter.subject.as_ref();
        let is_of_interest = |did: &Did| {
            self.relevance.has_repo(did) || subject.is_none_or(|subject| subject == did)
        };

        Ok(match entry.fact {
            Fact::Settings(_) => Some(ChangeDetail::Settings),
            Fact::Source { url, span } if !span.live => {
                Some(ChangeDetail::Gap { cause: GapCause::Source, by: Some(url) })
            }
            Fact::Identity { did, identity } if is_of_interest(&did) => {
                let identity = IdentityInfo::new(&identity, entry.time);
                Some(ChangeDetail::Identity { did, identity })
            }
            Fact::Account { did, by, inactive } if is_of_interest(&did) => {
                Some(ChangeDetail::Account {
                    did,
                    by: by.url().clone(),
                    active: inactive.is_none(),
                    status: inactive,
                })
            }
            Fact::Sync { repo, scope, state } => {
                self.describe_sync(past, RepoSection { repo, scope }, &state)?
            }
            Fact::Records(records) if self.relevance.has_section(&records.section()) => {
                self.describe_records(past, records, entry.actor, entry.delegations, entry.time)?
            }
            _ => None,
        })
    }

    fn describe_sync(
        &self,
        past: &ViewAt,
        section: RepoSection,
        new: &RepoSync,
    ) -> Result<Option<ChangeDetail>> {
        let is_private = section.scope == SectionScope::Private;
        let matters = self.relevance.has_section(&section)
            || is_private && self.relevance.has_section(&RepoSection::holds(&section.repo));
        if !matters {
            return Ok(None);
        }

        let old = past.at(past.seq - 1).sync_of(&section)?;
        let shows = old.read != new.read || old.behind != new.behind || old.over != new.over;
        let is_reported = shows || self.is_watch && ends_cached_allows(&old, new);
        if !is_reported {
            return Ok(None);
        }

        Ok(Some(ChangeDetail::Repo {
            did: section.repo,
            scope: section.scope,
            read: new.read,
            behind: new.behind,
            over: new.over,
        }))
    }

    fn describe_records(
        &mut self,
        past: &ViewAt,
        records: RecordBatch,
        actor: Option<Did>,
        delegations: Vec<DelegationLink>,
        time: Timestamp,
    ) -> Result<Option<ChangeDetail>> {
        let did = records.repo.clone();
        let rev = records.rev;
        let before = past.at(past.seq - 1);
        let paths = paths_taking_effect(past, records, MAX_STEPS)?;

        let mut rules = Vec::new();
        let mut truncated = paths.len() > MAX_STEPS;
        let mut judged_holds = HashMap::default();
        for path in paths {
            if self.is_event_full(&rules) {
                truncated = true;
                break;
            }
            let old = before.record(&did, &path)?;
            let new = past.record(&did, &path)?;

            let mut matters = false;
            let mut through = Vec::new();
            for rule in old.iter().chain(&new).map(StoredRecord::rule) {
                matters |= self.relevance.includes_rule(&did, &rule)
                    || self.hold_appears_or_vanishes(past, time, &did, &rule, &mut judged_holds)?;
                if let Some(patterns) = self.relevance.path_to_rule(&did, &rule) {
                    through = patterns.to_vec();
                }
            }
            if !matters {
                continue;
            }

            for record in old.iter().chain(&new) {
                self.bytes_read += RECORD_OVERHEAD + record.bytes.len();
            }
            if let Some(change) = RuleChange::between(old.as_ref(), new.as_ref(), time) {
                rules.push(RuleChange { through, ..change });
            }
        }

        if rules.is_empty() && !truncated {
            return Ok(None);
        }
        Ok(Some(ChangeDetail::Rules { did, rev, actor, delegations, rules, truncated }))
    }

    /// Whether the hold that a rule names became known or unknown at the entry that `past` ends
    /// with. Such a change bears on every subject, whoever the rule is about.
    fn hold_appears_or_vanishes(
        &self,
        past: &ViewAt,
        time: Timestamp,
        repo: &Did,
        rule: &Rule,
        judged_holds: &mut HashMap<HoldId, bool>,
    ) -> Result<bool> {
        let Some(name) = rule.place.hold_name() else { return Ok(false) };
        let hold = HoldId { repo: repo.clone(), name: name.clone() };
        if !is_hold_path(rule.path.as_str()) || !self.relevance.has_hold(&hold) {
            return Ok(false);
        }
        if let Some(has_changed) = judged_holds.get(&hold) {
            return Ok(*has_changed);
        }

        let is_known_at =
            |seq| HoldSnapshot::new(&LogMoment::historical(past.at(seq), time), &hold)?.is_known();
        let has_changed = is_known_at(past.seq - 1)? != is_known_at(past.seq)?;
        judged_holds.insert(hold, has_changed);
        Ok(has_changed)
    }
}

/// Whether a cached allow may not outlast this change of a repo's sync state.
fn ends_cached_allows(old: &RepoSync, new: &RepoSync) -> bool {
    new.confirmed_at < old.confirmed_at
        || old.carriers.iter().any(|source| !new.carriers.contains(source))
        || old.failure.is_none() && new.failure.is_some()
        || (*old == RepoSync::default()) != (*new == RepoSync::default())
}

/// The paths whose records take effect at the entry that `past` ends with. A change that spans
/// several entries takes effect whole, at its closing part. The search stops once past `limit`.
pub(super) fn paths_taking_effect(
    past: &ViewAt,
    records: RecordBatch,
    limit: usize,
) -> Result<Vec<RepoPath>> {
    let paths_of = |records: RecordBatch| records.changes.into_iter().map(|change| change.path);
    let Some(part) = records.part else { return Ok(paths_of(records).collect()) };
    if !part.closing {
        return Ok(Vec::new());
    }

    let mut paths = Vec::new();
    let mut seq = part.start();
    while paths.len() <= limit
        && let Some(next) = past.next_about([&records.repo], seq)?
    {
        seq = next;
        if let Fact::Records(other) = past.log().entry(seq)?.0.fact
            && other.scope == records.scope
            && other.part.is_some_and(|other| other.change == part.change)
        {
            paths.extend(paths_of(other));
        }
    }
    Ok(paths)
}

/// A feed that has moved towards the present, and what the feed passed on the way.
pub struct AdvancedFeed {
    pub feed: ChangeFeed,
    pub changes: Vec<ChangeEvent>,
    /// The time by which the feed must be read again, even if the log does not grow.
    pub read_again_at: Option<Timestamp>,
}

impl Query {
    /// A feed of the changes after `from`, or from now on. A hold's feed includes every account's
    /// identity and status.
    pub async fn feed(
        &self,
        filter: HoldSubjectFilter,
        from: Option<ChangeCursor>,
    ) -> Result<ChangeFeed> {
        if let Some(ChangeCursor { seq, time: Some(time) }) = from {
            let restorations = self.store.notes().restorations()?;
            if restorations.iter().any(|restored| seq > restored.seq && time < restored.time) {
                return Err(QueryError::Invalid(
                    "`cursor` is from history that a restore has undone; drop cached answers, and start with none".into(),
                ));
            }
        }

        let start = self.moment(from.map(|mark| HistoryPoint::Seq(mark.seq))).await?;
        let time = from.and_then(|mark| mark.time).unwrap_or(start.time);
        let seq = start.past.seq;
        let relevance = blocking(move || FactFilter::new(filter, &start.past, start.time)).await?;
        Ok(ChangeFeed { relevance, is_watch: true, seq, time, bytes_read: 0 })
    }

    /// Moves a feed towards the present.
    pub async fn advance_feed(&self, mut feed: ChangeFeed) -> Result<AdvancedFeed> {
        let end = self.present();
        blocking(move || {
            let batch = feed.read(&end, WATCH_BATCH)?;
            let repo = feed.relevance.only_expiring_repo();
            let read_again_at = if batch.has_reached_end {
                end.past.next_expiry(repo.as_ref(), feed.time)?
            } else {
                Some(end.time)
            };
            Ok(AdvancedFeed { feed, changes: batch.changes, read_again_at })
        })
        .await
    }
}
