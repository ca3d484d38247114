//! A leader's answers to the nodes' calls, its own among them.

use std::{sync::Arc, time::Duration};

use async_nats::{Client, Message};
use foldhash::HashMap;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    ClusterError, NatsLink, Result,
    lease::LEASE_DURATION,
    nats_error,
    protocol::{
        CALL_HEADER, CallOutcome, LeaderCall, LeaderHeartbeat, LeaderReply, SharedSettings,
    },
    wire::{self, MessagePart, PartAssembler},
};
use crate::{
    acl::{RepoSection, fact::NodeName, freshness::LOOKUP_WAIT},
    pipeline::IngestPipeline,
    proto::{Clock, Did},
    query::{FactSource, QueryError},
    store::StoreError,
    tasks::Tasks,
};

const CALLS_AT_ONCE: usize = 16_384;
/// How many calls of several parts may be waiting for their remaining parts.
const MAX_PARTIAL_CALLS: usize = 32;

/// When a leader last got through to NATS.
pub struct LeaderVitals {
    /// When the last renewal of the lease was begun.
    pub renewed: Instant,
    /// When the append that has not been acknowledged was begun.
    pub appending: Option<Instant>,
}

/// One spell of leadership, in which this node runs the pipeline and answers calls.
pub struct LeaderTerm {
    pub id: NodeName,
    pub pipeline: Arc<IngestPipeline>,
    settings: SharedSettings,
    vitals: Arc<Mutex<LeaderVitals>>,
    clock: Clock,
    /// Limits the calls that wait on other servers.
    call_permits: Semaphore,
}

impl LeaderTerm {
    pub fn new(
        id: NodeName,
        pipeline: IngestPipeline,
        settings: SharedSettings,
        vitals: Arc<Mutex<LeaderVitals>>,
        clock: Clock,
    ) -> Self {
        Self {
            id,
            pipeline: Arc::new(pipeline),
            settings,
            vitals,
            clock,
            call_permits: Semaphore::new(CALLS_AT_ONCE),
        }
    }

    /// How long ago the last acknowledged renewal of the lease was begun.
    pub fn since_renewal(&self) -> Duration {
        self.vitals.lock().renewed.elapsed()
    }

    pub async fn answer(&self, call: LeaderCall) -> LeaderReply {
        // A leader that was paused must not vouch for an end of the log that another has moved.
        let outcome = if self.since_renewal() < LEASE_DURATION {
            self.run(call).await.unwrap_or_else(outcome_of_error)
        } else {
            CallOutcome::NotLeading
        };

        let message = self.pipeline.store.position().map_or(0, |position| position.seq);
        LeaderReply { term: self.id.clone(), message, outcome }
    }

    async fn run(&self, call: LeaderCall) -> std::result::Result<CallOutcome, QueryError> {
        let pipeline = &*self.pipeline;
        let freshness = |did: &Did| pipeline.directory.freshness(did, self.clock.now());
        let take_permit = || self.call_permits.try_acquire().map_err(|_| QueryError::Busy);

        Ok(match call {
            LeaderCall::End => CallOutcome::Done,
            LeaderCall::Commit(write) => {
                pipeline.store.commit(*write).await?;
                CallOutcome::Done
            }
            LeaderCall::Identify { did, need, depth, wait_ms } => {
                let _permit = take_permit()?;
                let wait = Duration::from_millis(wait_ms).min(LOOKUP_WAIT);
                let is_met = pipeline.identify(&did, need, depth, Instant::now() + wait).await?;
                CallOutcome::Identified(is_met, freshness(&did))
            }
            LeaderCall::Renew(dids) => CallOutcome::Renewed(dids.iter().map(freshness).collect()),
            LeaderCall::Confirm(repo) => {
                let _permit = take_permit()?;
                // The caller has stopped waiting by then.
                let _ = tokio::time::timeout(2 * LOOKUP_WAIT, pipeline.confirm(&repo)).await;
                CallOutcome::Compared(
                    pipeline.store.view().section(&repo).and_then(|repo| repo.compared),
                )
            }
            LeaderCall::Pulse { doubts, comparisons, asked, deactivated } => {
                self.note_node_checks(&asked, &deactivated);
                CallOutcome::Pulse(self.heartbeat(doubts, comparisons))
            }
        })
    }

    /// Treats the repos and inactive accounts that a node's checks have met as if ours had met them.
    fn note_node_checks(&self, asked: &[RepoSection], deactivated: &[Did]) {
        let IngestPipeline { store, directory, ingest, .. } = &*self.pipeline;
        let now = self.clock.now();
        for repo in asked {
            let before = store.view().section(repo).map(|state| state.asked.mark(now));
            if let Some(before) = before {
                ingest.asked_about(repo, before, now);
            }
        }
        for did in deactivated {
            directory.recheck_if_deactivated(did);
        }
    }

    /// The heartbeat for a node that has heard of this many doubts and comparisons.
    fn heartbeat(&self, doubts_heard: u64, comparisons_heard: u64) -> LeaderHeartbeat {
        let IngestPipeline { store, directory, ingest, .. } = &*self.pipeline;
        let comparisons = ingest.comparisons_since(comparisons_heard);
        let invalidations = directory.invalidations_since(doubts_heard);
        let seq = store.view().seq;
        let ready = ingest.is_ready();
        let terms = self.settings.clone();
        let stalled = self.vitals.lock().appending.map(|since| since.elapsed());
        let stalled_ms = stalled.unwrap_or_default().as_millis() as u64;
        LeaderHeartbeat {
            seq,
            stalled_ms,
            ready,
            doubts: invalidations.count,
            doubted: invalidations.accounts,
            comparisons: comparisons.count,
            compared: comparisons.repos,
            terms,
        }
    }

    /// Takes calls on a subject of this term's own, until `tasks` stop.
    pub async fn serve(self: Arc<Self>, link: &NatsLink, tasks: &Tasks) -> Result<()> {
        let subscribe = link.client.subscribe(link.subject(&format!("ask.{}", self.id)));
        let mut messages =
            link.within_timeout(async { subscribe.await.map_err(nats_error) }).await?;

        let client = link.client.clone();
        let reply_tasks = tasks.clone();
        tasks.spawn::<ClusterError>(async move {
            let mut partial_calls = HashMap::<String, PartAssembler>::default();
            while let Some(message) = messages.next().await {
                let call = match assemble_call(&mut partial_calls, &message) {
                    AssembledCall::Partial => continue,
                    AssembledCall::Whole(call) => Some(call),
                    AssembledCall::Unreadable => None,
                };
                reply_tasks.spawn(self.clone().reply(client.clone(), call, message));
            }
            Ok(())
        });
        Ok(())
    }

    /// Answers the call that ended with the message `to`. `call` is `None` if it could not be read.
    async fn reply(
        self: Arc<Self>,
        client: Client,
        call: Option<LeaderCall>,
        to: Message,
    ) -> Result<()> {
        let reply = match call {
            Some(call) => self.answer(call).await,
            None => {
                LeaderReply { term: self.id.clone(), message: 0, outcome: CallOutcome::Unreadable }
            }
        };

        let last_part = wire::split(&wire::encode(&reply)?).pop();
        if let Some(subject) = to.reply
            && let Some(MessagePart { headers, payload }) = last_part
        {
            // A caller that gets no reply runs out of time.
            let _ = client.publish_with_headers(subject, headers, payload).await;
        }
        Ok(())
    }
}

fn outcome_of_error(error: QueryError) -> CallOutcome {
    match error {
        QueryError::Busy => CallOutcome::Busy,
        QueryError::Store(StoreError::Conflict) => CallOutcome::Conflict,
        QueryError::Store(StoreError::Stopped) => CallOutcome::Lost,
        other => {
            tracing::error!("cannot answer a node's call: {other}");
            CallOutcome::Lost
        }
    }
}

/// What a call amounts to after one more of its messages.
enum AssembledCall {
    /// More parts must come.
    Partial,
    Whole(LeaderCall),
    Unreadable,
}

/// Adds a message to its call. `partial_calls` keeps the earlier parts, by the call's id.
fn assemble_call(
    partial_calls: &mut HashMap<String, PartAssembler>,
    message: &Message,
) -> AssembledCall {
    let headers = message.headers.as_ref();
    let id = wire::header(headers, CALL_HEADER).unwrap_or_default();
    let mut parts = partial_calls.remove(id).unwrap_or_default();
    if !matches!(wire::is_muster_message(headers), Ok(true)) {
        return AssembledCall::Unreadable;
    }

    match parts.add(headers, message.payload.clone()) {
        Ok(Some(bytes)) => {
            wire::decode(&bytes).map_or(AssembledCall::Unreadable, AssembledCall::Whole)
        }
        Ok(None) => {
            if partial_calls.len() >= MAX_PARTIAL_CALLS {
                partial_calls.clear();
            }
            partial_calls.insert(id.into(), parts);
            AssembledCall::Partial
        }
        Err(_) => AssembledCall::Unreadable,
    }
}
