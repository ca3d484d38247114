//! The roll call: before it joins, a node asks who is running already.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{ClusterError, Link, Member, Result, nats, wire};
use crate::{
    acl::fact::NodeName,
    proto::Did,
    store::{Store, notes::Position},
};

/// It catches slips. No safety rests on it, so a slow node may miss it.
const ANSWER_WITHIN: Duration = Duration::from_millis(400);

#[derive(Serialize, Deserialize)]
struct Peer {
    node: NodeName,
    has_log: bool,
    own: Option<Did>,
    /// The last message of the stream that it has.
    #[serde(default)]
    position: Option<Position>,
}

/// A node that would join.
pub struct Applicant<'a> {
    /// `None` if it is running already.
    pub name: Option<&'a NodeName>,
    /// The hold whose repo it would keep.
    pub own: Option<&'a Did>,
}

impl Link {
    async fn roll(&self) -> Result<Vec<Peer>> {
        let inbox = self.client.new_inbox();
        let call = async {
            let answers = self.client.subscribe(inbox.clone()).await.map_err(nats)?;
            let sent = self.client.publish_with_reply(self.subject("roll"), inbox, "".into());
            sent.await.map(|()| answers).map_err(nats)
        };
        let mut answers = self.briefly(call).await?;
        let (mut peers, deadline) = (Vec::new(), Instant::now() + ANSWER_WITHIN);
        // A status is the server's word that nobody listens.
        while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await
            && answer.status.is_none()
        {
            peers.extend(wire::decode::<Peer>(&answer.payload));
        }
        Ok(peers)
    }

    pub(super) async fn require_welcome(
        &self,
        us: &Applicant<'_>,
        store: Option<&Store>,
    ) -> Result<()> {
        let is_new = self.info(&self.name("log")).await?.is_none();
        let mut node_ahead = None;
        for Peer { node, has_log, own, position } in self.roll().await? {
            if us.name == Some(&node) {
                return Err(ClusterError::NameTaken(node));
            }
            if is_new && has_log {
                return Err(ClusterError::Lost(self.name("log"), node));
            }
            require_same_hold(own.as_ref(), us.own)?;
            if let Some(position) = position
                && !self.has_message(&position).await?
            {
                node_ahead = Some(node);
            }
        }

        self.require_no_rollback(store).await?;
        match node_ahead {
            // Either NATS is still recovering, or that node is about to report a rollback.
            Some(node) => Err(nats(format!("the stream lacks messages that the node {node} has"))),
            None => Ok(()),
        }
    }
}

/// Were it to lead, a node that differed would give that repo up, or follow one that the others write.
pub fn require_same_hold(kept: Option<&Did>, ours: Option<&Did>) -> Result<()> {
    let name =
        |did: Option<&Did>| did.map_or("no hold's repo".into(), |did| format!("the repo of {did}"));
    if ours == kept { Ok(()) } else { Err(ClusterError::OtherHold(name(kept), name(ours))) }
}

impl Member {
    pub(super) async fn answer_roll(self: Arc<Self>) -> Result<()> {
        let mut calls =
            self.link.client.subscribe(self.link.subject("roll")).await.map_err(nats)?;
        while let Some(call) = calls.next().await {
            let (node, own) = (self.name.clone(), self.plan.ingest.own.clone());
            let has_log = self.store.view().seq > 0;
            let us = wire::encode(&Peer { node, has_log, own, position: self.store.position() })?;
            if let Some(caller) = call.reply {
                // The caller goes on without it.
                let _ = self.link.client.publish(caller, us).await;
            }
        }
        Ok(())
    }
}
