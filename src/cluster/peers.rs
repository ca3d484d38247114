//! The roll call: before it joins, a node asks who is running already.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{ClusterError, ClusterNode, NatsLink, Result, nats_error, wire};
use crate::{
    acl::fact::NodeName,
    proto::Did,
    store::{Store, notes::JournalPosition},
};

/// The roll call only catches operators' slips. No safety rests on it, so a slow node may miss it.
const ANSWER_WITHIN: Duration = Duration::from_millis(400);

/// A running node's answer to the roll call.
#[derive(Serialize, Deserialize)]
struct RunningPeer {
    node: NodeName,
    /// Whether the node has any of the log.
    has_log: bool,
    /// The hold whose repo the node keeps.
    own: Option<Did>,
    /// The last message of the stream that the node has.
    #[serde(default)]
    position: Option<JournalPosition>,
}

/// A node that would join the cluster.
pub struct JoiningNode<'a> {
    /// `None` if the node is running already, and so would find its own name.
    pub name: Option<&'a NodeName>,
    /// The hold whose repo the node would keep.
    pub own: Option<&'a Did>,
}

impl NatsLink {
    /// Calls the roll, and gives the answers that come in time.
    async fn running_peers(&self) -> Result<Vec<RunningPeer>> {
        let inbox = self.client.new_inbox();
        let call = async {
            let answers = self.client.subscribe(inbox.clone()).await.map_err(nats_error)?;
            let sent = self.client.publish_with_reply(self.subject("roll"), inbox, "".into());
            sent.await.map(|()| answers).map_err(nats_error)
        };
        let mut answers = self.within_timeout(call).await?;

        let mut peers = Vec::new();
        let deadline = Instant::now() + ANSWER_WITHIN;
        // A status is the server's word that nobody listens.
        while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await
            && answer.status.is_none()
        {
            peers.extend(wire::decode::<RunningPeer>(&answer.payload));
        }
        Ok(peers)
    }

    /// Refuses a node whose name or hold clashes with a running node's, and a stream that lacks what
    /// a running node has.
    pub(super) async fn require_peers_agree(
        &self,
        applicant: &JoiningNode<'_>,
        store: Option<&Store>,
    ) -> Result<()> {
        let stream_is_missing = self.stream_info(&self.stream_name("log")).await?.is_none();
        let mut node_ahead = None;
        for RunningPeer { node, has_log, own, position } in self.running_peers().await? {
            if applicant.name == Some(&node) {
                return Err(ClusterError::NameTaken(node));
            }
            if stream_is_missing && has_log {
                return Err(ClusterError::Lost(self.stream_name("log"), node));
            }
            require_same_hold(own.as_ref(), applicant.own)?;
            if let Some(position) = position
                && !self.has_message(&position).await?
            {
                node_ahead = Some(node);
            }
        }

        self.require_no_rollback(store).await?;
        match node_ahead {
            // Either NATS is still recovering, or that node is about to report a rollback.
            Some(node) => {
                Err(nats_error(format!("the stream lacks messages that the node {node} has")))
            }
            None => Ok(()),
        }
    }
}

/// Refuses a node that would keep another hold's repo than the cluster does. Were that node to lead,
/// it would give the cluster's repo up, or follow a repo that the other nodes write.
pub fn require_same_hold(kept: Option<&Did>, ours: Option<&Did>) -> Result<()> {
    if ours == kept {
        return Ok(());
    }
    let describe =
        |did: Option<&Did>| did.map_or("no hold's repo".into(), |did| format!("the repo of {did}"));
    Err(ClusterError::OtherHold(describe(kept), describe(ours)))
}

impl ClusterNode {
    pub(super) async fn answer_roll_calls(self: Arc<Self>) -> Result<()> {
        let mut calls =
            self.link.client.subscribe(self.link.subject("roll")).await.map_err(nats_error)?;
        while let Some(call) = calls.next().await {
            let node = self.name.clone();
            let own = self.plan.ingest.own.clone();
            let has_log = self.store.view().seq > 0;
            let answer =
                wire::encode(&RunningPeer { node, has_log, own, position: self.store.position() })?;

            if let Some(caller) = call.reply {
                // If this fails, the caller goes on without our answer.
                let _ = self.link.client.publish(caller, answer).await;
            }
        }
        Ok(())
    }
}
