//! Reading a response's body, within a size limit and at a least speed.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::{HttpError, recording::RecordedResponse};

/// A download may stall this long.
const MAX_STALL: Duration = Duration::from_secs(20);
/// Apart from one stall, a download must keep up this rate on average.
const MIN_BYTES_PER_SECOND: u64 = 64 << 10;

/// Where a body's chunks come from.
pub(super) enum ChunkSource {
    Live(Box<reqwest::Response>),
    /// The whole body is in memory, as in a replay.
    Stored(std::vec::IntoIter<Bytes>),
}

/// A response's body, under a size limit and a least speed.
pub struct ResponseBody {
    chunks: ChunkSource,
    started: Instant,
    bytes_read: u64,
    limit: u64,
    recording: Option<RecordedResponse>,
}

impl ResponseBody {
    pub(super) fn new(
        chunks: ChunkSource,
        limit: u64,
        recording: Option<RecordedResponse>,
    ) -> Self {
        Self { chunks, started: Instant::now(), bytes_read: 0, limit, recording }
    }

    /// The body of a response that is not being recorded.
    pub(super) fn unrecorded(response: reqwest::Response, limit: u64) -> Self {
        Self::new(ChunkSource::Live(Box::new(response)), limit, None)
    }

    /// The next chunk, or `None` at the end of the body.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, HttpError> {
        let result = self.read_within_limits().await;
        if let Some(recording) = &mut self.recording {
            match &result {
                Ok(Some(bytes)) => recording.record_chunk(bytes),
                Ok(None) => recording.error = None,
                Err(error) => recording.error = Some(error.clone()),
            }
        }
        result
    }

    async fn read_within_limits(&mut self) -> Result<Option<Bytes>, HttpError> {
        let chunk = match &mut self.chunks {
            ChunkSource::Stored(chunks) => chunks.next(),
            ChunkSource::Live(response) => {
                let time_earned = Duration::from_secs(self.bytes_read / MIN_BYTES_PER_SECOND);
                let deadline = Instant::now().min(self.started + time_earned) + MAX_STALL;
                timeout_at(deadline, response.chunk()).await.map_err(|_| HttpError::Timeout)??
            }
        };

        self.bytes_read += chunk.as_ref().map_or(0, |bytes| bytes.len() as u64);
        if self.bytes_read > self.limit {
            return Err(HttpError::TooLarge(self.limit));
        }
        Ok(chunk)
    }

    pub(super) async fn read_to_end(mut self) -> Result<Vec<u8>, HttpError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }
}
