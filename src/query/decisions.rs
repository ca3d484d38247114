//! `listDecisions`: the trail of decisions, newest first.

use std::time::Duration;

use serde::Serialize;
use tokio::time::timeout;

use super::{Filter, Paging, Query, QueryError, Result};
use crate::{
    acl::fact::NodeName,
    proto::Timestamp,
    store::decisions::{Decided, What},
    tasks::blocking,
};

/// A page ends after reading this many, even if it is not full.
const PAGE_ENTRIES: usize = 10_000;
const GATHER_WAIT: Duration = Duration::from_secs(3);

pub struct Sieve {
    pub filter: Filter,
    pub allowed: Option<bool>,
}

#[derive(Default, Serialize)]
pub struct DecisionList {
    decisions: Vec<Listed>,
    /// Some in this page's span of time were not recorded, or are on a node that did not answer.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lossy: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

#[derive(Serialize)]
struct Listed {
    time: Timestamp,
    count: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<NodeName>,
    /// Without its nulls, which a lexicon has no place for.
    #[serde(flatten)]
    decided: serde_json::Map<String, serde_json::Value>,
}

impl Sieve {
    fn takes(&self, it: &Decided) -> bool {
        let Filter { hold, subject } = &self.filter;
        hold.as_ref().is_none_or(|hold| *hold == it.hold)
            && (subject.is_none() || *subject == it.subject)
            && self.allowed.is_none_or(|allowed| allowed == it.allowed)
    }
}

fn place(cursor: &str) -> Option<(Timestamp, u32)> {
    let (micros, id) = cursor.split_once('.')?;
    Some((Timestamp::from_micros(micros.parse().ok()?), id.parse().ok()?))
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
    pub async fn gather_decisions(&self) -> Result<Vec<(crate::acl::fact::NodeName, Timestamp)>> {
        match &self.running {
            Some(running) => running.keeper.gather().await,
            None => Ok(Vec::new()),
        }
    }

    /// The time of the oldest decision that is kept. `None` over a stopped node's data.
    pub fn trail_horizon(&self) -> Option<Timestamp> {
        self.running.as_ref().map(|running| running.trail.horizon())
    }

    pub async fn list_decisions(&self, sieve: Sieve, paging: &Paging) -> Result<DecisionList> {
        let foreign = || {
            QueryError::Invalid(
                "`cursor` is not one that this method gave; start again without it".into(),
            )
        };
        let end = match &paging.cursor {
            Some(cursor) => place(cursor).ok_or_else(foreign)?,
            None => (self.moment(paging.at).await?.time, u32::MAX),
        };
        let lossy = match self.running.as_ref().filter(|_| self.store.is_shared()) {
            Some(running) => match timeout(GATHER_WAIT, running.keeper.gather()).await {
                Ok(Ok(silent)) => silent.iter().any(|(_, since)| *since < end.0),
                _ => true,
            },
            None => false,
        };
        let horizon = self.running.as_ref().map(|running| running.trail.horizon());
        let (store, limit) = (self.store.clone(), paging.limit);
        blocking(move || {
            let lossy = lossy || store.decisions().dropped()?.is_some_and(|it| it.time >= end.0);
            let mut list = DecisionList { lossy, ..DecisionList::default() };
            for (read, entry) in
                (1..).zip(store.decisions().before(horizon.unwrap_or_default(), end))
            {
                let entry = entry?;
                match entry.what {
                    What::Decided(it) if sieve.takes(&it) => {
                        let mut decided =
                            serde_json::json!(it).as_object().cloned().unwrap_or_default();
                        decided.retain(|_, value| !value.is_null());
                        list.decisions.push(Listed {
                            time: entry.time,
                            count: entry.count,
                            node: entry.node,
                            decided,
                        });
                    }
                    What::Decided(_) => {}
                    What::Overload | What::Crash | What::Dropped => list.lossy = true,
                }
                if list.decisions.len() == limit || read == PAGE_ENTRIES {
                    list.cursor = Some(format!("{}.{}", entry.time.micros(), entry.id));
                    break;
                }
            }
            Ok(list)
        })
        .await
    }
}
