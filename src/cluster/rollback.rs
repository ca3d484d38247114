//! What happens when the stream loses messages, as when NATS is restored from an older copy.
//!
//! A node that has more than the stream leaves a notice in the lease's bucket. From then on no node
//! serves that stream, since it may lack a bar. The notice outlasts the node that left it.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{ClusterError, ClusterNode, NatsLink, Result, nats_error, tail, wire};
use crate::{
    acl::fact::NodeName,
    store::{Store, notes::JournalPosition},
};

const NOTICE_KEY: &str = "rollback";
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A node's word that it has messages which the stream has lost.
#[derive(Serialize, Deserialize)]
struct RollbackNotice {
    node: NodeName,
    /// The last message that the node has.
    position: JournalPosition,
    /// The id of the shortened stream's first message. The notice says nothing of another stream.
    origin: Option<String>,
}

impl NatsLink {
    /// The id of the log's first message, which tells its stream from any other.
    pub(super) async fn origin(&self) -> Result<Option<String>> {
        self.message_id(1).await
    }

    /// The id of message `seq` of the log, if there is such a message.
    async fn message_id(&self, seq: u64) -> Result<Option<String>> {
        if self.stream_info(&self.stream_name("log")).await?.is_none() {
            return Ok(None);
        }
        Ok(self
            .log_message(seq)
            .await?
            .map(|message| wire::message_id(Some(&message.headers)).into()))
    }

    /// Whether the log's stream has that very message.
    pub(super) async fn has_message(&self, position: &JournalPosition) -> Result<bool> {
        Ok(self.message_id(position.seq).await?.as_ref() == Some(&position.id))
    }

    /// The notice in these bytes, unless it is about another stream, or our stream is whole again.
    async fn standing_notice(&self, bytes: &[u8]) -> Result<Option<RollbackNotice>> {
        let Ok(notice) = serde_json::from_slice::<RollbackNotice>(bytes) else { return Ok(None) };
        let stands =
            notice.origin == self.origin().await? && !self.has_message(&notice.position).await?;
        Ok(stands.then_some(notice))
    }

    /// Leaves a notice that `store` has more than the stream, unless another node has more still.
    pub(super) async fn report_rollback(&self, node: &NodeName, store: &Store) -> Result<()> {
        let Some(position) = store.position() else { return Ok(()) };
        let entry = self.bucket_entry(NOTICE_KEY).await?;
        let standing = self.standing_notice(&entry.value).await?;
        if standing.is_some_and(|notice| notice.position.seq >= position.seq) {
            return Ok(());
        }

        let notice = RollbackNotice { node: node.clone(), position, origin: self.origin().await? };
        let value = serde_json::to_vec(&notice).map_err(nats_error)?;
        match self.set_bucket_entry(NOTICE_KEY, value, entry.revision).await? {
            Some(_) => Ok(()),
            None => Err(nats_error("another node is reporting the same loss")),
        }
    }

    /// Fails if another node has shown that it knows more than the stream, and than `store`.
    pub(super) async fn require_no_rollback(&self, store: Option<&Store>) -> Result<()> {
        let entry = self.bucket_entry(NOTICE_KEY).await?;
        let Some(notice) = self.standing_notice(&entry.value).await? else { return Ok(()) };
        if let Some(ours) = store.and_then(Store::position)
            && ours.seq >= notice.position.seq
            && !self.has_message(&ours).await?
        {
            return Ok(());
        }
        Err(ClusterError::RolledBack { stream: self.stream_name("log"), node: notice.node })
    }

    /// For a node that is starting: refuses a folder that the stream does not begin with. If the
    /// folder is a copy of this very stream, the stream has lost messages, and that is reported.
    pub(super) async fn require_history_of(&self, node: &NodeName, store: &Store) -> Result<()> {
        let refusal = match tail::require_same_history(self, store, tail::TRIES_BEFORE_LOST).await {
            Err(error) if error.is_mismatch() => error,
            outcome => return outcome.map(drop),
        };

        // A folder that was given the wrong --nats-prefix must not stop that cluster.
        let ours = store.notes().stream_origin()?;
        if ours.is_none() || ours != self.origin().await? {
            return Err(refusal);
        }
        self.report_rollback(node, store).await?;
        self.require_no_rollback(Some(store)).await?;
        Err(ClusterError::RolledBack { stream: self.stream_name("log"), node: node.clone() })
    }
}

impl ClusterNode {
    /// Stops this node once another has shown that it knows more.
    pub(super) async fn watch_for_rollbacks(self: Arc<Self>) -> Result<()> {
        loop {
            match self.link.require_no_rollback(Some(&self.store)).await {
                Ok(()) | Err(ClusterError::Nats(_)) => sleep(CHECK_INTERVAL).await,
                Err(fatal) => return Err(fatal),
            }
        }
    }
}
