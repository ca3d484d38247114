//! `listDecisions`: the trail of decisions, newest first.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{HoldSubjectFilter, PageRequest, Query, Result, UnheardNode, paging::foreign_cursor};
use crate::{
    acl::{call::CallFilter, fact::NodeName},
    proto::Timestamp,
    store::{
        Store,
        decisions::{RecordedDecision, TrailEvent, TrailPosition},
    },
    tasks::blocking,
};

/// A page ends after reading this many entries, even if it is not full.
const PAGE_ENTRIES: usize = 10_000;
/// How long a list waits for other nodes' decisions.
const GATHER_WAIT: Duration = Duration::from_secs(3);

/// What a list of decisions is narrowed to.
pub struct DecisionFilter {
    pub filter: HoldSubjectFilter,
    pub allowed: Option<bool>,
    pub call: CallFilter,
}

/// The response of `listDecisions`.
#[derive(Default, Serialize, Deserialize)]
pub struct DecisionList {
    decisions: Vec<ListedDecision>,
    /// Some decisions in this page's span of time were not recorded, or are on a node that did not
    /// answer.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    lossy: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

/// One decision, and how many times it was made within a second.
#[derive(Serialize, Deserialize)]
struct ListedDecision {
    time: Timestamp,
    count: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    node: Option<NodeName>,
    /// The fields of the decision without its nulls, which a lexicon has no place for.
    #[serde(flatten)]
    decided: serde_json::Map<String, serde_json::Value>,
}

impl DecisionFilter {
    pub fn matches(&self, decided: &RecordedDecision) -> bool {
        let HoldSubjectFilter { hold, subject } = &self.filter;
        hold.as_ref().is_none_or(|hold| *hold == decided.hold)
            && (subject.is_none() || *subject == decided.subject)
            && self.allowed.is_none_or(|allowed| allowed == decided.allowed)
            && self.call.matches(decided.call.as_deref())
    }
}

impl Query {
    /// Stores the decisions that this node has made so far.
    pub async fn flush_trail(&self) -> Result<()> {
        let Some(running) = &self.running else { return Ok(()) };
        let trail = running.trail.clone();
        Ok(blocking(move || trail.flush()).await?)
    }

    /// Brings other nodes' decisions into the trail. Gives the nodes that did not answer, and when
    /// each was last heard from.
    pub async fn gather_decisions(&self) -> Result<Vec<UnheardNode>> {
        match &self.running {
            Some(running) => running.fact_source.gather_decisions().await,
            None => Ok(Vec::new()),
        }
    }

    /// The time of the oldest decision that is kept. `None` over a stopped node's data.
    pub fn trail_horizon(&self) -> Option<Timestamp> {
        self.running.as_ref().map(|running| running.trail.horizon())
    }

    pub async fn list_decisions(
        &self,
        sieve: DecisionFilter,
        paging: &PageRequest,
    ) -> Result<DecisionList> {
        let end = match &paging.cursor {
            Some(cursor) => parse_cursor(cursor).ok_or_else(foreign_cursor)?,
            None => (self.moment(paging.at).await?.time, u32::MAX),
        };
        let (end_time, _) = end;
        self.flush_trail().await?;
        let lacks_a_node = !self.gather_through(end_time).await;

        let horizon = self.trail_horizon().unwrap_or_default();
        let store = self.store.clone();
        let limit = paging.limit;
        blocking(move || {
            let lossy = lacks_a_node
                || store.decisions().dropped()?.is_some_and(|dropped| dropped.time >= end_time);
            let mut list = DecisionList { lossy, ..DecisionList::default() };
            list.fill(&store, &sieve, horizon, end, limit)?;
            Ok(list)
        })
        .await
    }

    /// Brings other nodes' decisions into the trail. Says whether it has all of theirs up to
    /// `time`.
    async fn gather_through(&self, time: Timestamp) -> bool {
        let Some(running) = &self.running else { return true };
        if !self.store.is_shared() {
            return true;
        }

        match timeout(GATHER_WAIT, running.fact_source.gather_decisions()).await {
            Ok(Ok(silent_nodes)) => silent_nodes.iter().all(|silent| silent.shared_through >= time),
            _ => false,
        }
    }
}

impl DecisionList {
    /// Adds up to `limit` matching decisions, going back from `end` as far as `horizon`.
    fn fill(
        &mut self,
        store: &Store,
        filter: &DecisionFilter,
        horizon: Timestamp,
        end: TrailPosition,
        limit: usize,
    ) -> Result<()> {
        for (entries_read, entry) in (1..).zip(store.decisions().before(horizon, end)) {
            let entry = entry?;
            match entry.what {
                TrailEvent::Decided(decided) if filter.matches(&decided) => {
                    self.decisions.push(ListedDecision {
                        time: entry.time,
                        count: entry.count,
                        node: entry.node,
                        decided: fields_without_nulls(&decided),
                    });
                }
                TrailEvent::Decided(_) => {}
                TrailEvent::Overload | TrailEvent::Crash | TrailEvent::Dropped => self.lossy = true,
            }

            if self.decisions.len() == limit || entries_read == PAGE_ENTRIES {
                self.cursor = Some(format!("{}.{}", entry.time.micros(), entry.id));
                break;
            }
        }
        Ok(())
    }
}

fn parse_cursor(cursor: &str) -> Option<TrailPosition> {
    let (micros, id) = cursor.split_once('.')?;
    Some((Timestamp::from_micros(micros.parse().ok()?), id.parse().ok()?))
}

fn fields_without_nulls(decided: &RecordedDecision) -> serde_json::Map<String, serde_json::Value> {
    let mut fields = serde_json::json!(decided).as_object().cloned().unwrap_or_default();
    fields.retain(|_, value| !value.is_null());
    fields
}
