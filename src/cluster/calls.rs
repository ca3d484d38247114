//! What a node asks of the leader, and how it finds it.

use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use super::{ClusterError, Member, Result, lease::Holder, nats, pulse::Pulse, wire};
use crate::{
    acl::{Section, fact::NodeName, freshness::LookupDepth, recency::Comparison},
    identity::Freshness,
    proto::Did,
    query::Need,
    store,
    store::{StoreError, Write},
};

/// Shared by the parts of one call.
pub const CALL_HEADER: &str = "Muster-Call";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Call {
    Pulse {
        /// How many of the leader's doubts, and of its comparisons, the node has heard of.
        doubts: u64,
        #[serde(default)]
        comparisons: u64,
        /// The repos that its checks have named, and the deactivated accounts that they have met.
        asked: Vec<Section>,
        #[serde(default)]
        deactivated: Vec<Did>,
    },
    /// Where the log ends.
    End,
    Commit(Box<Write>),
    Identify {
        did: Did,
        need: Need,
        #[serde(default)]
        depth: LookupDepth,
        wait_ms: u64,
    },
    /// These accounts are still in use.
    Renew(Vec<Did>),
    Confirm(Section),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    Done,
    Pulse(Pulse),
    Identified(bool, Option<Freshness>),
    Renewed(Vec<Option<Freshness>>),
    /// The repo's latest comparison with its PDS, if there has been one.
    Compared(Option<Comparison>),
    Conflict,
    Busy,
    /// The term ended meanwhile. A write may or may not have been made.
    Lost,
    /// Nothing was done.
    NotLeading,
    Unreadable,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub term: NodeName,
    /// What the outcome rests on is in the stream up to here.
    pub message: u64,
    pub outcome: Outcome,
}

pub fn unavailable(why: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(why.to_string())
}

impl Member {
    /// Gives the reply once this node's view has what it rests on.
    pub(super) async fn call(&self, call: Call, deadline: Instant) -> store::Result<Reply> {
        let reply = self.ask(call, deadline).await?;
        self.tail.want(reply.message);
        let reached = timeout_at(deadline, self.store.reaches(reply.message)).await;
        reached.map(|()| reply).map_err(|_| unavailable("this node is behind its log"))
    }

    /// Waits for there to be a leader. A write is sent again only if it certainly was not made.
    pub(super) async fn ask(&self, call: Call, deadline: Instant) -> store::Result<Reply> {
        let may_repeat = !matches!(&call, Call::Commit(write) if !write.is_empty());
        let (bytes, mut holders) =
            (wire::encode(&call).map_err(unavailable)?, self.holder.subscribe());
        let ask = async {
            loop {
                let holder = holders.borrow_and_update().clone();
                let outcome = tokio::select! {
                    biased;
                    outcome = self.send(holder.as_ref(), &bytes) => outcome,
                    _ = holders.changed() => Err(nats("its leader has changed")),
                };
                match outcome {
                    Ok(None | Some(Reply { outcome: Outcome::NotLeading, .. })) => {}
                    Ok(Some(Reply { outcome: Outcome::Lost, .. })) | Err(ClusterError::Nats(_))
                        if may_repeat => {}
                    Ok(Some(Reply { outcome: Outcome::Lost, .. })) => {
                        return Err(unavailable("its leader has changed"));
                    }
                    Ok(Some(Reply { outcome: Outcome::Unreadable, .. })) => {
                        return Err(unavailable("its leader cannot read this node's calls"));
                    }
                    Ok(Some(reply)) => return Ok(reply),
                    Err(error) => return Err(unavailable(error)),
                }
                sleep(Duration::from_millis(50)).await;
            }
        };
        timeout_at(deadline, ask).await.map_err(|_| unavailable("no leader has answered"))?
    }

    /// `None` if it reached nobody.
    async fn send(&self, holder: Option<&Holder>, call: &Bytes) -> Result<Option<Reply>> {
        if let Some(term) = self.term() {
            let call = wire::decode(call).ok_or(StoreError::Damaged("call"))?;
            return Ok(Some(term.answer(call).await));
        }
        let Some(holder) = holder.filter(|_| self.link.require_connected().is_ok()) else {
            return Ok(None);
        };
        let (client, subject) =
            (&self.link.client, self.link.subject(&format!("ask.{}", holder.term)));
        let (mut parts, id) = (wire::split(call), format!("{:x}", fastrand::u128(..)));
        parts.iter_mut().for_each(|(headers, _)| headers.insert(CALL_HEADER, id.as_str()));
        let Some((headers, last)) = parts.pop() else { return Ok(None) };
        for (headers, part) in parts {
            client.publish_with_headers(subject.clone(), headers, part).await.map_err(nats)?;
        }
        match client.send_request(subject, Request::new().headers(headers).payload(last)).await {
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Ok(None),
            Err(error) => Err(nats(error)),
            Ok(reply) => {
                wire::is_ours(reply.headers.as_ref())
                    .inspect_err(|newer| self.tasks.fail(newer))?;
                wire::decode(&reply.payload).map(Some).ok_or_else(|| nats("an unreadable reply"))
            }
        }
    }
}
