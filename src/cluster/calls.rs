//! Sending a call to the leader, whichever node that is.

use std::time::Duration;

use async_nats::{Request, RequestErrorKind};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    ClusterError, ClusterNode, Result,
    lease::LeaseHolder,
    nats_error,
    protocol::{CALL_HEADER, CallOutcome, LeaderCall, LeaderReply},
    wire::{self, MessagePart},
};
use crate::{
    store::{self, StoreError},
    tasks::TaskFailure,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// The error for a call that the cluster cannot serve just now.
pub fn unavailable(why: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(why.to_string())
}

impl ClusterNode {
    /// Calls the leader, and gives the reply once this node's view has the facts that it rests on.
    pub(super) async fn call_and_catch_up(
        &self,
        call: LeaderCall,
        deadline: Instant,
    ) -> store::Result<LeaderReply> {
        let reply = self.call_leader(call, deadline).await?;

        self.tail.want(reply.message);
        match timeout_at(deadline, self.store.wait_for_message(reply.message)).await {
            Ok(()) => Ok(reply),
            Err(_) => Err(unavailable("this node is behind its log")),
        }
    }

    /// Waits for there to be a leader, and calls it. A write is sent again only if it certainly was
    /// not made.
    pub(super) async fn call_leader(
        &self,
        call: LeaderCall,
        deadline: Instant,
    ) -> store::Result<LeaderReply> {
        let may_repeat = !matches!(&call, LeaderCall::Commit(write) if !write.is_empty());
        let bytes = wire::encode(&call).map_err(unavailable)?;
        let mut holders = self.holder.subscribe();

        let until_answered = async {
            loop {
                let holder = holders.borrow_and_update().clone();
                let sent = tokio::select! {
                    biased;
                    sent = self.send_call(holder.as_ref(), &bytes) => sent,
                    _ = holders.changed() => Err(nats_error("its leader has changed")),
                };

                match sent {
                    Ok(Some(reply)) => match reply.outcome {
                        CallOutcome::NotLeading => {}
                        CallOutcome::Lost if may_repeat => {}
                        CallOutcome::Lost => return Err(unavailable("its leader has changed")),
                        CallOutcome::Unreadable => {
                            return Err(unavailable("its leader cannot read this node's calls"));
                        }
                        _ => return Ok(reply),
                    },
                    Ok(None) => {}
                    Err(ClusterError::Nats(_)) if may_repeat => {}
                    Err(error) => return Err(unavailable(error)),
                }
                sleep(RETRY_INTERVAL).await;
            }
        };
        timeout_at(deadline, until_answered)
            .await
            .map_err(|_| unavailable("no leader has answered"))?
    }

    /// Sends an encoded call once. Gives `None` if the call reached nobody.
    async fn send_call(
        &self,
        holder: Option<&LeaseHolder>,
        call: &Bytes,
    ) -> Result<Option<LeaderReply>> {
        if let Some(term) = self.term() {
            let call = wire::decode(call).ok_or(StoreError::Damaged("call"))?;
            return Ok(Some(term.answer(call).await));
        }
        let Some(holder) = holder else { return Ok(None) };
        if self.link.require_connected().is_err() {
            return Ok(None);
        }

        let client = &self.link.client;
        let subject = self.link.subject(&format!("ask.{}", holder.term));
        let mut parts = wire::split(call);
        let call_id = format!("{:x}", fastrand::u128(..));
        for part in &mut parts {
            part.headers.insert(CALL_HEADER, call_id.as_str());
        }

        // Only the last part asks for a reply.
        let Some(last) = parts.pop() else { return Ok(None) };
        for MessagePart { headers, payload } in parts {
            client
                .publish_with_headers(subject.clone(), headers, payload)
                .await
                .map_err(nats_error)?;
        }
        let request = Request::new().headers(last.headers).payload(last.payload);
        let reply = match client.send_request(subject, request).await {
            Ok(reply) => reply,
            Err(error) if error.kind() == RequestErrorKind::NoResponders => return Ok(None),
            Err(error) => return Err(nats_error(error)),
        };

        wire::is_muster_message(reply.headers.as_ref())
            .inspect_err(|newer_format| self.tasks.fail(TaskFailure::other(newer_format)))?;
        wire::decode(&reply.payload).map(Some).ok_or_else(|| nats_error("an unreadable reply"))
    }
}
