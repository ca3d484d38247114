//! Answering requests from a recording.

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::net::HttpError;

/// The latest answer to each request, as of the point that a replay has reached.
#[derive(Default)]
pub struct RecordedAnswers {
    /// The chunks of the responses that have not yet ended, by the response's id.
    partial: Mutex<HashMap<u64, Vec<Bytes>>>,
    /// The body or the error of each URL.
    answers: Mutex<HashMap<String, Result<Vec<Bytes>, HttpError>>>,
}

impl RecordedAnswers {
    pub fn add_chunk(&self, id: u64, bytes: Bytes) {
        self.partial.lock().entry(id).or_default().push(bytes);
    }

    /// Ends the response with this `id`, and makes that response the answer for `url`.
    pub fn add_response(&self, id: u64, url: String, error: Option<HttpError>) {
        let chunks = self.partial.lock().remove(&id).unwrap_or_default();
        self.answers.lock().insert(url, error.map_or(Ok(chunks), Err));
    }

    pub(in crate::net) fn answer(&self, url: &str) -> Result<Vec<Bytes>, HttpError> {
        let missing = || Err(HttpError::Transport("not in the recording".into()));
        self.answers.lock().get(url).cloned().unwrap_or_else(missing)
    }
}
