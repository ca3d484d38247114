//! Limiting the stream of decisions, so that it cannot take the storage that the log needs.

use async_nats::jetstream::ErrorCode;
use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::Value;

use super::{NatsLink, Result, nats_error};

/// Decisions get at most one part in this many of the storage that NATS can promise.
const STORAGE_SHARES: u64 = 4;
/// The smallest limit, which has room for four of the largest messages.
const MIN_BYTES: u64 = 4 * super::decisions::BATCH_BYTES as u64;
/// The key, in the stream's metadata, of the `--audit-max-size` that it was sized for.
const SIZED_FOR: &str = "muster.audit-max-size";
const LACK_OF_STORAGE: [ErrorCode; 4] = [
    ErrorCode::STORAGE_RESOURCES_EXCEEDED,
    ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
    ErrorCode::INSUFFICIENT_RESOURCES,
    ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED,
];

/// NATS's answer to a change of a stream's settings.
#[derive(Deserialize)]
struct StreamUpdateReply {
    error: Option<async_nats::jetstream::Error>,
}

impl NatsLink {
    /// Sizes the stream, unless it has been sized for `max_bytes` already. Gives a warning, if any.
    pub(super) async fn limit_decisions(&self, max_bytes: u64) -> Result<Option<String>> {
        let name = self.stream_name("decisions");
        let mut config = self.existing_stream("decisions").await?.config;
        let limit_now = config["max_bytes"].as_u64().filter(|bytes| *bytes > 0);
        let sized_for =
            config["metadata"][SIZED_FOR].as_str().and_then(|text| text.parse::<u64>().ok());
        let wanted = match (limit_now, sized_for) {
            (Some(_), Some(size)) if max_bytes == size => return Ok(None),
            // The operator has set this limit.
            (Some(limit), None) => limit.min(max_bytes),
            _ => max_bytes,
        };

        // NATS does not tell an account how large its store is, but it refuses to promise more.
        let mut bytes = wanted;
        config["discard"] = "old".into();
        while bytes > MIN_BYTES {
            config["max_bytes"] = (bytes * STORAGE_SHARES).into();
            match self.update_stream(&name, &config).await? {
                Some(refusal) if LACK_OF_STORAGE.contains(&refusal.error_code()) => {
                    bytes = (bytes / 2).max(MIN_BYTES);
                }
                _ => break,
            }
        }

        config["max_bytes"] = bytes.into();
        config["metadata"][SIZED_FOR] = max_bytes.to_string().into();
        Ok(match self.update_stream(&name, &config).await? {
            Some(refusal) => Some(format!(
                "cannot limit the stream {name}: {refusal}; set its max_bytes, or decisions may fill NATS and stop the log"
            )),
            None if bytes < wanted => Some(format!(
                "the stream {name} keeps {}, not --audit-max-size, to leave room for the log; to keep more, give NATS more storage and raise that stream's max_bytes",
                ByteSize(bytes)
            )),
            None => None,
        })
    }

    /// Changes a stream's settings. Gives the refusal, if NATS makes one.
    async fn update_stream(
        &self,
        name: &str,
        config: &Value,
    ) -> Result<Option<async_nats::jetstream::Error>> {
        let request = self.jetstream.request(format!("STREAM.UPDATE.{name}"), config);
        let reply: StreamUpdateReply =
            self.within_timeout(async { request.await.map_err(nats_error) }).await?;
        Ok(reply.error)
    }
}
