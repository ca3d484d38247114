//! The lease: one key, which its holder writes again and again. No two clocks are compared.

use std::time::Duration;

use async_nats::jetstream::{
    context::PublishErrorKind, message::PublishMessage, stream::RawMessageErrorKind,
};
use serde::{Deserialize, Serialize};

use super::{Link, Result, nats};
use crate::acl::fact::NodeName;

/// The holder counts this from before its write, and the others from after they see it.
pub const LEASE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub node: NodeName,
    /// Random, and new each time that a node stands.
    pub term: NodeName,
}

#[derive(Default)]
pub struct Lease {
    pub revision: u64,
    /// `None` if it is free.
    pub holder: Option<Holder>,
}

impl Link {
    fn lease_key(&self) -> String {
        format!("$KV.{}.leader", self.name("lease"))
    }

    /// From the bucket's own leader, since a plain read may be served by a replica that lags.
    pub(super) async fn lease(&self) -> Result<Lease> {
        self.briefly(async {
            let bucket = self.jetstream.get_stream_no_info(format!("KV_{}", self.name("lease")));
            match bucket
                .await
                .map_err(nats)?
                .get_last_raw_message_by_subject(&self.lease_key())
                .await
            {
                Ok(entry) => Ok(Lease {
                    revision: entry.sequence,
                    holder: serde_json::from_slice(&entry.payload).ok(),
                }),
                Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => {
                    Ok(Lease::default())
                }
                Err(error) => Err(nats(error)),
            }
        })
        .await
    }

    /// Gives the new revision, or `None` if the lease is no longer at `revision`.
    pub(super) async fn set_lease(
        &self,
        holder: Option<&Holder>,
        revision: u64,
    ) -> Result<Option<u64>> {
        let value = serde_json::to_vec(&holder).map_err(nats)?;
        let entry =
            PublishMessage::build().payload(value.into()).expected_last_subject_sequence(revision);
        self.briefly(async {
            match self.jetstream.send_publish(self.lease_key(), entry).await.map_err(nats)?.await {
                Ok(ack) => Ok(Some(ack.sequence)),
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
                Err(error) => Err(nats(error)),
            }
        })
        .await
    }
}
