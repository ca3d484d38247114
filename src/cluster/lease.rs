//! The lease: one key, which its holder writes again and again. No two clocks are compared.

use std::time::Duration;

use async_nats::jetstream::{
    ErrorCode, context::PublishErrorKind, message::PublishMessage, stream::RawMessageErrorKind,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Link, Result, nats};
use crate::acl::fact::NodeName;

/// The holder counts this from before its write, and the others from after they see it.
pub const LEASE: Duration = Duration::from_secs(5);
const LEASE_KEY: &str = "leader";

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

/// A key of the cluster's bucket. The default stands for one that has never been written.
#[derive(Default)]
pub struct BucketEntry {
    pub revision: u64,
    pub value: Bytes,
}

impl Link {
    pub(super) async fn lease(&self) -> Result<Lease> {
        let entry = self.bucket_entry(LEASE_KEY).await?;
        Ok(Lease { revision: entry.revision, holder: serde_json::from_slice(&entry.value).ok() })
    }

    /// Gives the new revision, or `None` if the lease is no longer at `revision`.
    pub(super) async fn set_lease(
        &self,
        holder: Option<&Holder>,
        revision: u64,
    ) -> Result<Option<u64>> {
        self.set_bucket_entry(LEASE_KEY, serde_json::to_vec(&holder).map_err(nats)?, revision).await
    }

    fn bucket_subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name("lease"))
    }

    /// From the bucket's own leader, since a plain read may be served by a replica that lags.
    pub(super) async fn bucket_entry(&self, key: &str) -> Result<BucketEntry> {
        self.briefly(async {
            let bucket = self.jetstream.get_stream_no_info(format!("KV_{}", self.name("lease")));
            let bucket = bucket.await.map_err(nats)?;
            match bucket.get_last_raw_message_by_subject(&self.bucket_subject(key)).await {
                Ok(entry) => Ok(BucketEntry { revision: entry.sequence, value: entry.payload }),
                Err(error) => match error.kind() {
                    RawMessageErrorKind::NoMessageFound => Ok(BucketEntry::default()),
                    RawMessageErrorKind::JetStream(cause)
                        if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                    {
                        Ok(BucketEntry::default())
                    }
                    _ => Err(nats(error)),
                },
            }
        })
        .await
    }

    /// Gives the new revision, or `None` if the key is no longer at `revision`.
    pub(super) async fn set_bucket_entry(
        &self,
        key: &str,
        value: Vec<u8>,
        revision: u64,
    ) -> Result<Option<u64>> {
        let entry =
            PublishMessage::build().payload(value.into()).expected_last_subject_sequence(revision);
        self.briefly(async {
            let sent = self.jetstream.send_publish(self.bucket_subject(key), entry);
            match sent.await.map_err(nats)?.await {
                Ok(ack) => Ok(Some(ack.sequence)),
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
                Err(error) => Err(self.refused("lease", &error)),
            }
        })
        .await
    }
}
