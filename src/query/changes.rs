//! What changed, in order: the log's entries with expiries among them. `history` and `watch`.

use std::{fmt, str::FromStr};

use foldhash::HashMap;
use serde::Serialize;

use super::{
    Answer, At, Filter, Query, QueryError, Reach, Result,
    describe::{IdentityInfo, RuleInfo},
    excerpt::Excerpt,
    moment::Moment,
};
use crate::{
    acl::{
        Action, HoldId, Section,
        fact::{Delegated, Fact, Records, Scope},
        is_hold_path,
        record::{Effect, Rule},
        sync::{Limit, RepoSync},
    },
    proto::{Did, RepoPath, ServiceUrl, SyntaxError, Tid, Timestamp},
    store::{Entry, Past, StoredRecord},
    tasks::blocking,
};

const MAX_RULES: usize = 1_000;
/// One call stops after this many steps, or this many bytes of records.
const MAX_STEPS: usize = 10_000;
const MAX_BYTES: usize = 2 << 20;

/// A place in the stream: every entry up to `seq`, and every expiry up to `time`, is behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
pub struct Mark {
    seq: u64,
    /// `None` stands for the time of entry `seq`.
    time: Option<Timestamp>,
}

impl FromStr for Mark {
    type Err = SyntaxError;
    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        let parse = || match text.split_once('-') {
            None => Some(Self { seq: text.parse().ok()?, time: None }),
            Some((seq, time)) => Some(Self {
                seq: seq.parse().ok()?,
                time: Some(Timestamp::from_micros(time.parse().ok()?)),
            }),
        };
        parse().ok_or_else(|| SyntaxError::new(text, "a cursor from this stream, or a seq"))
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.seq)?;
        self.time.map_or(Ok(()), |time| write!(f, "-{}", time.micros()))
    }
}

crate::proto::string_form!(Mark);

#[derive(Serialize)]
pub struct RuleChange {
    op: &'static str,
    /// As it now is, or as it was when deleted.
    rule: RuleInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    previous: Option<RuleInfo>,
    /// For a record of a membership: the patterns that lead there from the hold asked about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    through: Vec<String>,
}

impl RuleChange {
    pub(super) fn new(
        old: Option<&StoredRecord>,
        new: Option<&StoredRecord>,
        time: Timestamp,
    ) -> Option<Self> {
        let info = |record: &StoredRecord| RuleInfo::new(record, &record.rule(), time);
        let (op, rule, previous) = match (old.map(info), new.map(info)) {
            (None, new) => ("create", new?, None),
            (Some(rule), None) => ("delete", rule, None),
            (previous, Some(rule)) => ("update", rule, previous),
        };
        Some(Self { op, rule, previous, through: Vec::new() })
    }
}

#[derive(Serialize)]
pub struct Change {
    pub cursor: Mark,
    seq: u64,
    time: Timestamp,
    #[serde(flatten)]
    what: What,
    /// In a subject's history: the answer just after.
    #[serde(skip_serializing_if = "Option::is_none")]
    answer: Option<Answer>,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
enum What {
    Rules {
        did: Did,
        rev: Tid,
        #[serde(skip_serializing_if = "Option::is_none")]
        actor: Option<Did>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        delegations: Vec<Delegated>,
        rules: Vec<RuleChange>,
        truncated: bool,
    },
    Expiry {
        rules: Vec<RuleChange>,
        truncated: bool,
    },
    Identity {
        did: Did,
        identity: IdentityInfo,
    },
    Account {
        did: Did,
        by: ServiceUrl,
        active: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        status: Option<String>,
    },
    Repo {
        did: Did,
        #[serde(skip_serializing_if = "Scope::is_holds")]
        scope: Scope,
        read: bool,
        behind: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        over: Option<Limit>,
    },
    Settings,
    /// Changes may have been missed. Only `watch` has these.
    Gap {
        cause: GapCause,
        /// The source, where one is the cause.
        #[serde(skip_serializing_if = "Option::is_none")]
        by: Option<ServiceUrl>,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
enum GapCause {
    /// A source has disconnected, fallen silent or skipped events.
    Source,
    /// This node has had no word from its cluster.
    CutOff,
}

/// Whether a cached allow may not outlast this change of a repo's sync state.
fn weakens(old: &RepoSync, new: &RepoSync) -> bool {
    new.confirmed_at < old.confirmed_at
        || old.carriers.iter().any(|source| !new.carriers.contains(source))
        || old.failure.is_none() && new.failure.is_some()
        || (*old == RepoSync::default()) != (*new == RepoSync::default())
}

/// The paths that take effect at this entry: none for an open part, and every part's at the close.
/// It stops once past `most`.
pub(super) fn in_effect(past: &Past, records: Records, most: usize) -> Result<Vec<RepoPath>> {
    let own = |records: Records| records.changes.into_iter().map(|change| change.path);
    let Some(part) = records.part else { return Ok(own(records).collect()) };
    let (mut paths, mut seq) = (Vec::new(), part.start());
    while part.closing
        && paths.len() <= most
        && let Some(next) = past.next_about([&records.repo], seq)?
    {
        seq = next;
        if let Fact::Records(other) = past.log().entry(seq)?.0.fact
            && other.scope == records.scope
            && other.part.is_some_and(|other| other.change == part.change)
        {
            paths.extend(own(other));
        }
    }
    Ok(paths)
}

/// A reader's place among the changes. It holds no lock and no queue, so a slow one costs nothing.
pub struct Feed {
    reach: Reach,
    /// Its reader caches answers, and so needs every entry that could change one, whatever account
    /// that is about.
    is_watch: bool,
    seq: u64,
    time: Timestamp,
    bytes: usize,
}

impl Feed {
    pub fn mark(&self) -> Mark {
        Mark { seq: self.seq, time: Some(self.time) }
    }

    /// The event for a node that is cut off from its cluster, whose log may be far behind.
    pub fn cut_off(&self, now: Timestamp) -> Change {
        let what = What::Gap { cause: GapCause::CutOff, by: None };
        Change { cursor: self.mark(), seq: self.seq, time: now, what, answer: None }
    }

    /// Up to `limit` changes, and whether that reached `end`.
    fn read(&mut self, end: &Moment, limit: usize) -> Result<(Vec<Change>, bool)> {
        let mut changes = Vec::new();
        self.bytes = 0;
        for _ in 0..MAX_STEPS {
            let repo = self.reach.expiring();
            let next = match self.reach.filter.hold.is_none() || self.is_watch {
                true => Some(self.seq + 1).filter(|seq| *seq <= end.past.seq),
                false => end.past.next_about(self.reach.accounts(), self.seq)?,
            };
            let entry =
                next.map(|seq| end.past.log().entry(seq)).transpose()?.map(|(entry, _)| entry);
            let horizon = entry.as_ref().map_or(end.time, |entry| entry.time);
            let expiry =
                end.past.next_expiry(repo.as_ref(), self.time)?.filter(|time| *time <= horizon);
            if entry.is_none() && expiry.is_none() {
                (self.seq, self.time) = (self.seq.max(end.past.seq), self.time.max(end.time));
                return Ok((changes, true));
            }
            if changes.len() >= limit || self.bytes > MAX_BYTES {
                break;
            }
            let (time, what) = match (expiry, entry) {
                (Some(time), _) => {
                    // Entries of that very time come after it.
                    let before = time.minus(std::time::Duration::from_micros(1));
                    self.seq = self.seq.max(end.past.log().seq_at(before, end.past.seq)?);
                    (time, self.expiry(&end.past.at(self.seq), repo.as_ref(), time)?)
                }
                (None, Some(entry)) => {
                    self.seq = entry.seq;
                    let past = end.past.at(entry.seq);
                    let what = self.entry(&past, entry.clone())?;
                    self.reach.follow(&past, &entry)?;
                    (entry.time, what)
                }
                (None, None) => break,
            };
            self.time = self.time.max(time);
            changes.extend(what.map(|what| Change {
                cursor: self.mark(),
                seq: self.seq,
                time,
                what,
                answer: None,
            }));
        }
        Ok((changes, false))
    }

    fn expiry(&mut self, past: &Past, repo: Option<&Did>, time: Timestamp) -> Result<Option<What>> {
        let (mut rules, mut truncated) = (Vec::new(), false);
        for record in past.expiring(repo, time) {
            let record = record?;
            let rule = record.rule();
            if rule.expires == Some(time)
                && rule.effect != Effect::Void
                && self.reach.takes(&record.repo, &rule)
            {
                truncated = rules.len() == MAX_RULES || self.bytes > 2 * MAX_BYTES;
                if truncated {
                    break;
                }
                self.bytes += record.bytes.len();
                rules.push(RuleChange {
                    op: "expire",
                    rule: RuleInfo::new(&record, &rule, time),
                    previous: None,
                    through: self.reach.way_to(&record.repo, &rule).unwrap_or_default().into(),
                });
            }
        }
        Ok((!rules.is_empty() || truncated).then_some(What::Expiry { rules, truncated }))
    }

    fn entry(&mut self, past: &Past, entry: Entry) -> Result<Option<What>> {
        let (reach, subject) = (&self.reach, self.reach.filter.subject.as_ref());
        let of_interest =
            |did: &Did| reach.has_repo(did) || subject.is_none_or(|subject| subject == did);
        Ok(match entry.fact {
            Fact::Settings(_) => Some(What::Settings),
            Fact::Source { url, span } if !span.live => {
                Some(What::Gap { cause: GapCause::Source, by: Some(url) })
            }
            Fact::Identity { did, identity } if of_interest(&did) => {
                Some(What::Identity { did, identity: IdentityInfo::new(&identity, entry.time) })
            }
            Fact::Account { did, by, inactive } if of_interest(&did) => Some(What::Account {
                did,
                by: by.url().clone(),
                active: inactive.is_none(),
                status: inactive,
            }),
            Fact::Sync { repo, scope, state } => {
                let section = Section { repo, scope };
                let is_private = section.scope == Scope::Private;
                if !(reach.has_section(&section)
                    || is_private && reach.has_section(&Section::holds(&section.repo)))
                {
                    return Ok(None);
                }
                let (old, new) = (past.at(entry.seq - 1).sync_of(&section)?, state);
                let changed = (old.read, old.behind, old.over) != (new.read, new.behind, new.over)
                    || self.is_watch && weakens(&old, &new);
                changed.then_some(What::Repo {
                    did: section.repo,
                    scope: section.scope,
                    read: new.read,
                    behind: new.behind,
                    over: new.over,
                })
            }
            Fact::Records(records) if reach.has_section(&records.section()) => {
                self.rules(past, records, (entry.actor, entry.delegations), entry.time)?
            }
            _ => None,
        })
    }

    /// Whether the hold that a rule names became known or unknown at this entry. That bears on
    /// every subject, whoever the rule is about.
    fn makes_or_unmakes(
        &self,
        past: &Past,
        time: Timestamp,
        repo: &Did,
        rule: &Rule,
        judged: &mut HashMap<HoldId, bool>,
    ) -> Result<bool> {
        let hold = rule.place.name().map(|name| HoldId { repo: repo.clone(), name: name.clone() });
        let Some(hold) =
            hold.filter(|hold| is_hold_path(rule.path.as_str()) && self.reach.has_hold(hold))
        else {
            return Ok(false);
        };
        if let Some(changed) = judged.get(&hold) {
            return Ok(*changed);
        }
        let known = |seq| Excerpt::new(&Moment::then(past.at(seq), time), &hold)?.is_known();
        let changed = known(past.seq - 1)? != known(past.seq)?;
        judged.insert(hold, changed);
        Ok(changed)
    }

    fn rules(
        &mut self,
        past: &Past,
        records: Records,
        (actor, delegations): (Option<Did>, Vec<Delegated>),
        time: Timestamp,
    ) -> Result<Option<What>> {
        let (did, rev, before) = (records.repo.clone(), records.rev, past.at(past.seq - 1));
        let paths = in_effect(past, records, MAX_STEPS)?;
        let (mut rules, mut truncated) = (Vec::new(), paths.len() > MAX_STEPS);
        let mut judged = HashMap::default();
        for path in paths {
            if rules.len() == MAX_RULES || self.bytes > 2 * MAX_BYTES {
                truncated = true;
                break;
            }
            let (old, new) = (before.record(&did, &path)?, past.record(&did, &path)?);
            let (mut wanted, mut through) = (false, None);
            for rule in old.iter().chain(&new).map(StoredRecord::rule) {
                wanted |= self.reach.takes(&did, &rule)
                    || self.makes_or_unmakes(past, time, &did, &rule, &mut judged)?;
                through = self.reach.way_to(&did, &rule).map(Vec::from).or(through);
            }
            if wanted {
                self.bytes +=
                    old.iter().chain(&new).map(|record| 300 + record.bytes.len()).sum::<usize>();
                let (change, through) = (
                    RuleChange::new(old.as_ref(), new.as_ref(), time),
                    through.unwrap_or_default(),
                );
                rules.extend(change.map(|change| RuleChange { through, ..change }));
            }
        }
        Ok((!rules.is_empty() || truncated).then_some(What::Rules {
            did,
            rev,
            actor,
            delegations,
            rules,
            truncated,
        }))
    }
}

#[derive(Serialize)]
pub struct History {
    changes: Vec<Change>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

impl Query {
    /// The changes after `from`, or from now on. A hold's include every account's identity and status.
    pub async fn feed(&self, filter: Filter, from: Option<Mark>) -> Result<Feed> {
        if let Some(Mark { seq, time: Some(time) }) = from
            && self.store.notes().restorations()?.iter().any(|it| seq > it.seq && time < it.time)
        {
            return Err(QueryError::Invalid(
                "`cursor` is from history that a restore has undone; drop cached answers, and start with none".into(),
            ));
        }
        let start = self.moment(from.map(|mark| At::Seq(mark.seq))).await?;
        let time = from.and_then(|mark| mark.time).unwrap_or(start.time);
        let seq = start.past.seq;
        let reach = blocking(move || Reach::new(filter, &start.past, start.time)).await?;
        Ok(Feed { is_watch: true, reach, seq, time, bytes: 0 })
    }

    /// Moves a feed towards the present. Also gives when it should be read again at the latest.
    pub async fn advance(&self, mut feed: Feed) -> Result<(Feed, Vec<Change>, Option<Timestamp>)> {
        let end = self.present();
        blocking(move || {
            let (changes, reached) = feed.read(&end, 100)?;
            let repo = feed.reach.expiring();
            let again = if reached {
                end.past.next_expiry(repo.as_ref(), feed.time)?
            } else {
                Some(end.time)
            };
            Ok((feed, changes, again))
        })
        .await
    }

    /// A hold's changes within `span`, oldest first. With a subject, those that could bear on it,
    /// each with the answer for `action` just after.
    pub async fn history(
        &self,
        hold: HoldId,
        subject: Option<Did>,
        action: Action,
        since: Option<At>,
        paging: &super::Paging,
    ) -> Result<History> {
        let page = self.page("history", paging).await?;
        let invalid = |_| QueryError::Invalid("`cursor` is not one from this method".into());
        let from = match since {
            _ if !page.is_first() => page.after.0.parse().map_err(invalid)?,
            None => Mark { seq: 0, time: None },
            Some(At::Seq(seq)) => Mark { seq: seq.saturating_sub(1), time: None },
            Some(At::Time(time)) => {
                let before = self
                    .moment(Some(At::Time(time.minus(std::time::Duration::from_micros(1)))))
                    .await?;
                Mark { seq: before.past.seq, time: Some(before.time) }
            }
        };
        let filter = Filter { hold: Some(hold.clone()), subject: subject.clone() };
        let (mut feed, limit) =
            (Feed { is_watch: false, ..self.feed(filter, Some(from)).await? }, paging.limit);
        blocking(move || {
            let end = &page.moment;
            if !end.past.was_hold(&hold.repo, &hold.name)? {
                return Err(QueryError::UnknownHold(hold));
            }
            if feed.seq > end.past.seq || feed.time > end.time {
                return Err(QueryError::Invalid(
                    "`since` is after the end asked for; swap them".into(),
                ));
            }
            let (mut changes, reached) = feed.read(end, limit)?;
            for change in changes.iter_mut().filter(|_| subject.is_some()) {
                let then = Moment::then(end.past.at(change.seq), change.time);
                change.answer = Some(Excerpt::new(&then, &hold)?.answer(subject.as_ref(), action)?);
            }
            Ok(History {
                changes,
                cursor: (!reached).then(|| page.cursor(&feed.mark().to_string(), "")),
            })
        })
        .await
    }
}
