//! The lease: one key, which its holder writes again and again. No two clocks are compared.

use std::time::Duration;

use async_nats::jetstream::{
    ErrorCode, context::PublishErrorKind, message::PublishMessage, stream::RawMessageErrorKind,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{NatsLink, Result, nats_error};
use crate::acl::fact::NodeName;

/// How long a lease lasts. The holder counts from before its write, and the other nodes count from
/// after they see that write.
pub const LEASE_DURATION: Duration = Duration::from_secs(5);
const LEASE_KEY: &str = "leader";

/// The node that has the lease, and the term that it is serving.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseHolder {
    pub node: NodeName,
    /// The term's id, which is random, and new each time that a node stands for leader.
    pub term: NodeName,
}

/// The lease as it was read from NATS.
#[derive(Default)]
pub struct LeaseState {
    pub revision: u64,
    /// `None` if the lease is free.
    pub holder: Option<LeaseHolder>,
}

/// The value of a key in the cluster's bucket. The default stands for a key that was never written.
#[derive(Default)]
pub struct BucketEntry {
    pub revision: u64,
    pub value: Bytes,
}

impl NatsLink {
    pub(super) async fn lease(&self) -> Result<LeaseState> {
        let entry = self.bucket_entry(LEASE_KEY).await?;
        Ok(LeaseState {
            revision: entry.revision,
            holder: serde_json::from_slice(&entry.value).ok(),
        })
    }

    /// Takes, renews or frees the lease. Gives the new revision, or `None` if the lease is no longer
    /// at `revision`.
    pub(super) async fn set_lease(
        &self,
        holder: Option<&LeaseHolder>,
        revision: u64,
    ) -> Result<Option<u64>> {
        self.set_bucket_entry(LEASE_KEY, serde_json::to_vec(&holder).map_err(nats_error)?, revision)
            .await
    }

    fn bucket_subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.stream_name("lease"))
    }

    /// Reads a key from the bucket's own leader, since a plain read may be served by a lagging replica.
    pub(super) async fn bucket_entry(&self, key: &str) -> Result<BucketEntry> {
        self.within_timeout(async {
            let bucket =
                self.jetstream.get_stream_no_info(format!("KV_{}", self.stream_name("lease")));
            let bucket = bucket.await.map_err(nats_error)?;
            match bucket.get_last_raw_message_by_subject(&self.bucket_subject(key)).await {
                Ok(entry) => Ok(BucketEntry { revision: entry.sequence, value: entry.payload }),
                Err(error) => match error.kind() {
                    RawMessageErrorKind::NoMessageFound => Ok(BucketEntry::default()),
                    RawMessageErrorKind::JetStream(cause)
                        if cause.error_code() == ErrorCode::STREAM_NOT_FOUND =>
                    {
                        Ok(BucketEntry::default())
                    }
                    _ => Err(nats_error(error)),
                },
            }
        })
        .await
    }

    /// Writes a key. Gives the new revision, or `None` if the key is no longer at `revision`.
    pub(super) async fn set_bucket_entry(
        &self,
        key: &str,
        value: Vec<u8>,
        revision: u64,
    ) -> Result<Option<u64>> {
        let entry =
            PublishMessage::build().payload(value.into()).expected_last_subject_sequence(revision);
        self.within_timeout(async {
            let sent = self.jetstream.send_publish(self.bucket_subject(key), entry);
            match sent.await.map_err(nats_error)?.await {
                Ok(ack) => Ok(Some(ack.sequence)),
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
                Err(error) => Err(self.report_refusal("lease", &error)),
            }
        })
        .await
    }
}
