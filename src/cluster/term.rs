//! A leader's answers to the nodes' calls, its own among them.

use std::{sync::Arc, time::Duration};

use async_nats::{Client, Message};
use foldhash::HashMap;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    ClusterError, Link, Result,
    calls::{CALL_HEADER, Call, Outcome, Reply},
    lease::LEASE,
    nats,
    pulse::{Pulse, Terms},
    wire::{self, Parts},
};
use crate::{
    acl::{fact::NodeName, freshness::LOOKUP_WAIT},
    pipeline::Pipeline,
    proto::Clock,
    query::{Keeper, QueryError},
    store::StoreError,
    tasks::Tasks,
};

const CALLS_AT_ONCE: usize = 16_384;
/// Calls of several parts that may be half here.
const HALF_CALLS: usize = 32;

/// How a leader stands with NATS.
pub struct Vitals {
    /// When the last renewal of the lease was begun.
    pub renewed: Instant,
    /// When the append that has not been acknowledged was.
    pub appending: Option<Instant>,
}

pub struct Term {
    pub id: NodeName,
    pub pipeline: Arc<Pipeline>,
    terms: Terms,
    vitals: Arc<Mutex<Vitals>>,
    clock: Clock,
    places: Semaphore,
}

impl Term {
    pub fn new(
        id: NodeName,
        pipeline: Pipeline,
        terms: Terms,
        vitals: Arc<Mutex<Vitals>>,
        clock: Clock,
    ) -> Self {
        Self {
            id,
            pipeline: Arc::new(pipeline),
            terms,
            vitals,
            clock,
            places: Semaphore::new(CALLS_AT_ONCE),
        }
    }

    pub fn unrenewed(&self) -> Duration {
        self.vitals.lock().renewed.elapsed()
    }

    pub async fn answer(&self, call: Call) -> Reply {
        // A leader that was paused must not vouch for an end of the log that another has moved.
        let outcome = match self.unrenewed() < LEASE {
            false => Outcome::NotLeading,
            true => self.run(call).await.unwrap_or_else(|error| match error {
                QueryError::Busy => Outcome::Busy,
                QueryError::Store(StoreError::Conflict) => Outcome::Conflict,
                QueryError::Store(StoreError::Stopped) => Outcome::Lost,
                other => {
                    tracing::error!("cannot answer a node's call: {other}");
                    Outcome::Lost
                }
            }),
        };
        let message = self.pipeline.store.position().map_or(0, |position| position.seq);
        Reply { term: self.id.clone(), message, outcome }
    }

    async fn run(&self, call: Call) -> std::result::Result<Outcome, QueryError> {
        let (pipeline, clock) = (&*self.pipeline, &self.clock);
        let Pipeline { store, directory, ingest, .. } = pipeline;
        let place = || self.places.try_acquire().map_err(|_| QueryError::Busy);
        Ok(match call {
            Call::End => Outcome::Done,
            Call::Commit(write) => store.commit(*write).await.map(|_| Outcome::Done)?,
            Call::Identify { did, need, depth, wait_ms } => {
                let (_place, wait) = (place()?, Duration::from_millis(wait_ms).min(LOOKUP_WAIT));
                let is_met = pipeline.identify(&did, need, depth, Instant::now() + wait).await?;
                Outcome::Identified(is_met, directory.freshness(&did, clock.now()))
            }
            Call::Renew(dids) => Outcome::Renewed(
                dids.iter().map(|did| directory.freshness(did, clock.now())).collect(),
            ),
            Call::Confirm(repo) => {
                let _place = place()?;
                // The caller has stopped waiting by then.
                let _ = tokio::time::timeout(2 * LOOKUP_WAIT, pipeline.confirm(&repo)).await;
                Outcome::Compared(store.view().section(&repo).and_then(|repo| repo.compared))
            }
            Call::Pulse { doubts, comparisons, asked, deactivated } => {
                let now = clock.now();
                for repo in asked {
                    let before = store.view().section(&repo).map(|it| it.asked.mark(now));
                    before.into_iter().for_each(|before| ingest.asked_about(&repo, before, now));
                }
                for did in &deactivated {
                    directory.recheck_if_deactivated(did);
                }

                let (comparisons, compared) = ingest.comparisons_since(comparisons);
                let ((doubts, doubted), seq) = (directory.doubts_since(doubts), store.view().seq);
                let (ready, terms) = (ingest.is_ready(), self.terms.clone());
                let stalled = self.vitals.lock().appending.map(|since| since.elapsed());
                let stalled_ms = stalled.unwrap_or_default().as_millis() as u64;
                Outcome::Pulse(Pulse {
                    seq,
                    stalled_ms,
                    ready,
                    doubts,
                    doubted,
                    comparisons,
                    compared,
                    terms,
                })
            }
        })
    }

    /// Takes calls on a subject of this term's own, until `tasks` stop.
    pub async fn serve(self: Arc<Self>, link: &Link, tasks: &Tasks) -> Result<()> {
        let subscribe = link.client.subscribe(link.subject(&format!("ask.{}", self.id)));
        let mut messages = link.briefly(async { subscribe.await.map_err(nats) }).await?;
        let (client, each) = (link.client.clone(), tasks.clone());
        tasks.spawn::<ClusterError>(async move {
            let mut half = HashMap::<String, Parts>::default();
            while let Some(message) = messages.next().await {
                if let Some(call) = assemble(&mut half, &message) {
                    each.spawn(self.clone().reply(client.clone(), call, message));
                }
            }
            Ok(())
        });
        Ok(())
    }

    async fn reply(self: Arc<Self>, client: Client, call: Option<Call>, to: Message) -> Result<()> {
        let reply = match call {
            Some(call) => self.answer(call).await,
            None => Reply { term: self.id.clone(), message: 0, outcome: Outcome::Unreadable },
        };
        if let (Some(subject), Some((headers, bytes))) =
            (to.reply, wire::split(&wire::encode(&reply)?).pop())
        {
            // A caller that gets no reply runs out of time.
            let _ = client.publish_with_headers(subject, headers, bytes).await;
        }
        Ok(())
    }
}

/// `None` until a call's last part, and then `Some(None)` if it cannot be read.
fn assemble(half: &mut HashMap<String, Parts>, message: &Message) -> Option<Option<Call>> {
    let headers = message.headers.as_ref();
    let id = wire::header(headers, CALL_HEADER).unwrap_or_default();
    let mut parts = half.remove(id).unwrap_or_default();
    match (wire::is_ours(headers), parts.add(headers, message.payload.clone())) {
        (Ok(true), Ok(Some(bytes))) => Some(wire::decode(&bytes)),
        (Ok(true), Ok(None)) => {
            if half.len() >= HALF_CALLS {
                half.clear();
            }
            half.insert(id.into(), parts);
            None
        }
        _ => Some(None),
    }
}
