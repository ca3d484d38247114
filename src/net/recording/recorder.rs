//! Writing a recording.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;

use super::{FORMAT, RecordedEvent, RecordingError, RecordingHeader, RecordingLine, VERSION};
use crate::{
    net::HttpError,
    proto::{Clock, data},
    setup::NodeSetup,
    tasks::{TaskFailure, Tasks},
};

const MAX_CHUNK_BYTES: usize = 1 << 20;

/// Writes events to a recording's file. A write that fails stops the process's tasks.
pub struct NetworkRecorder {
    path: PathBuf,
    file: Mutex<File>,
    next_response_id: AtomicU64,
    clock: Clock,
    tasks: Tasks,
}

impl NetworkRecorder {
    /// Makes the file and writes its header. An existing file is never replaced.
    pub fn create(
        path: &Path,
        setup: NodeSetup,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self, RecordingError> {
        let failed = |error| RecordingError::Write(path.into(), error);
        let mut file = File::create_new(path).map_err(failed)?;
        let header =
            RecordingHeader { format: FORMAT.into(), version: VERSION, time: clock.now(), setup };
        write_line(&mut file, &header).map_err(failed)?;
        Ok(Self {
            path: path.into(),
            file: Mutex::new(file),
            next_response_id: AtomicU64::new(0),
            clock,
            tasks,
        })
    }

    pub fn write(&self, event: &RecordedEvent) {
        let mut file = self.file.lock();
        if let Err(error) = write_line(&mut file, &RecordingLine { time: self.clock.now(), event })
        {
            self.tasks.fail(TaskFailure::other(RecordingError::Write(self.path.clone(), error)));
        }
    }

    /// Starts to record the response to a request for `url`.
    pub(in crate::net) fn start_response(self: &Arc<Self>, url: &str) -> RecordedResponse {
        let id = self.next_response_id.fetch_add(1, Ordering::Relaxed);
        RecordedResponse {
            recorder: self.clone(),
            id,
            url: url.into(),
            error: Some(HttpError::Timeout),
        }
    }
}

fn write_line(file: &mut File, value: &impl Serialize) -> io::Result<()> {
    let value = ipld_core::serde::to_ipld(value).map_err(io::Error::other)?;
    file.write_all(format!("{}\n", data::to_json(&value)).as_bytes())
}

/// A response that is being recorded. Its closing event is written when this value is dropped.
pub(in crate::net) struct RecordedResponse {
    recorder: Arc<NetworkRecorder>,
    id: u64,
    url: String,
    /// How the request ended. This is a time-out until something else is set, and `None` for
    /// success.
    pub error: Option<HttpError>,
}

impl RecordedResponse {
    pub fn record_chunk(&self, bytes: &Bytes) {
        for part in bytes.chunks(MAX_CHUNK_BYTES) {
            self.recorder
                .write(&RecordedEvent::Chunk { id: self.id, bytes: bytes.slice_ref(part) });
        }
    }
}

impl Drop for RecordedResponse {
    fn drop(&mut self) {
        // A request cut short by our own shutdown says nothing of the other side.
        if !self.recorder.tasks.is_stopping() {
            let url = std::mem::take(&mut self.url);
            self.recorder.write(&RecordedEvent::Response {
                id: self.id,
                url,
                error: self.error.take(),
            });
        }
    }
}
