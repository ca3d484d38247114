//! The recording format: a header line, then one event a line, in atproto's JSON.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::HttpError;
use crate::{
    acl::{fact::Service, sync::Span},
    proto::{Clock, Did, ServiceUrl, Timestamp, data, text::decoded},
    setup::Setup,
    tasks::Tasks,
};

const FORMAT: &str = "muster-recording";
const VERSION: u64 = 1;
/// The largest frame in base 64, with room to spare.
const MAX_LINE_BYTES: u64 = 8 << 20;
const MAX_CHUNK_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RecordingError {
    #[error("cannot write the recording {0:?}: {1}; give a new file in a writable folder")]
    Write(PathBuf, #[source] io::Error),
    #[error("cannot read the recording: {0}")]
    Read(#[from] io::Error),
    #[error("this is not a muster recording; make one with `muster record`")]
    NotARecording,
    #[error(
        "the recording has version {0}, and this muster reads version {VERSION}; upgrade muster"
    )]
    Newer(u64),
    #[error("line {0} of the recording is damaged: {1}; use an unedited copy")]
    Damaged(u64, String),
}

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u64,
    time: Timestamp,
    setup: Setup,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Event {
    Frame {
        source: Service,
        bytes: Bytes,
    },
    Source {
        source: Service,
        span: Span,
    },
    /// Part of the body of the response with this `id`.
    Chunk {
        id: u64,
        bytes: Bytes,
    },
    Response {
        id: u64,
        url: String,
        error: Option<HttpError>,
    },
    /// An account's look-up has ended.
    LookedUp {
        did: Did,
    },
    /// A repo has been read from its PDS, or compared with it.
    Synced {
        did: Did,
        #[serde(default, skip_serializing_if = "crate::acl::fact::Scope::is_holds")]
        scope: crate::acl::fact::Scope,
        read: bool,
        relays: Vec<ServiceUrl>,
    },
    End {},
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Line<E = Event> {
    pub time: Timestamp,
    pub event: E,
}

pub struct Recorder {
    path: PathBuf,
    file: Mutex<File>,
    responses: AtomicU64,
    clock: Clock,
    tasks: Tasks,
}

impl Recorder {
    /// Never replaces a file.
    pub fn create(
        path: &Path,
        setup: Setup,
        clock: Clock,
        tasks: Tasks,
    ) -> Result<Self, RecordingError> {
        let failed = |error| RecordingError::Write(path.into(), error);
        let mut file = File::create_new(path).map_err(failed)?;
        let header = Header { format: FORMAT.into(), version: VERSION, time: clock.now(), setup };
        write_line(&mut file, &header).map_err(failed)?;
        Ok(Self {
            path: path.into(),
            file: Mutex::new(file),
            responses: AtomicU64::new(0),
            clock,
            tasks,
        })
    }

    pub fn write(&self, event: &Event) {
        let mut file = self.file.lock();
        if let Err(error) = write_line(&mut file, &Line { time: self.clock.now(), event }) {
            self.tasks.fail(&RecordingError::Write(self.path.clone(), error));
        }
    }

    pub(super) fn take(self: &Arc<Self>, url: &str) -> Take {
        let id = self.responses.fetch_add(1, Ordering::Relaxed);
        Take { recorder: self.clone(), id, url: url.into(), outcome: Some(HttpError::Timeout) }
    }
}

fn write_line(file: &mut File, value: &impl Serialize) -> io::Result<()> {
    let value = ipld_core::serde::to_ipld(value).map_err(io::Error::other)?;
    file.write_all(format!("{}\n", data::to_json(&value)).as_bytes())
}

/// One response being recorded. It is closed when dropped, as a time-out if nothing else was set.
pub(super) struct Take {
    recorder: Arc<Recorder>,
    id: u64,
    url: String,
    pub outcome: Option<HttpError>,
}

impl Take {
    pub fn chunk(&self, bytes: &Bytes) {
        for part in bytes.chunks(MAX_CHUNK_BYTES) {
            self.recorder.write(&Event::Chunk { id: self.id, bytes: bytes.slice_ref(part) });
        }
    }
}

impl Drop for Take {
    fn drop(&mut self) {
        // A request cut short by our own shutdown says nothing of the other side.
        if !self.recorder.tasks.is_stopping() {
            let url = std::mem::take(&mut self.url);
            self.recorder.write(&Event::Response { id: self.id, url, error: self.outcome.take() });
        }
    }
}

/// The latest answer to each request, as of the point that a replay has reached.
#[derive(Default)]
pub struct Playback {
    partial: Mutex<HashMap<u64, Vec<Bytes>>>,
    answers: Mutex<HashMap<String, Result<Vec<Bytes>, HttpError>>>,
}

impl Playback {
    pub fn add_chunk(&self, id: u64, bytes: Bytes) {
        self.partial.lock().entry(id).or_default().push(bytes);
    }

    pub fn add_response(&self, id: u64, url: String, error: Option<HttpError>) {
        let chunks = self.partial.lock().remove(&id).unwrap_or_default();
        self.answers.lock().insert(url, error.map_or(Ok(chunks), Err));
    }

    pub(super) fn answer(&self, url: &str) -> Result<Vec<Bytes>, HttpError> {
        let missing = || Err(HttpError::Transport("not in the recording".into()));
        self.answers.lock().get(url).cloned().unwrap_or_else(missing)
    }
}

pub struct Reader {
    input: BufReader<Box<dyn Read + Send>>,
    number: u64,
}

impl Reader {
    /// Also gives the setup, and the time when recording began.
    pub fn open(
        input: impl Read + Send + 'static,
    ) -> Result<(Self, Setup, Timestamp), RecordingError> {
        let mut reader = Self { input: BufReader::new(Box::new(decoded(input))), number: 0 };
        let json = match reader.json() {
            Ok(Some(json)) if json["format"] == FORMAT => json,
            Err(RecordingError::Read(error)) => return Err(error.into()),
            _ => return Err(RecordingError::NotARecording),
        };
        if let Some(version) = json["version"].as_u64().filter(|version| *version > VERSION) {
            return Err(RecordingError::Newer(version));
        }
        let header: Header = reader.typed(json)?;
        Ok((reader, header.setup, header.time))
    }

    pub fn next(&mut self) -> Result<Option<Line>, RecordingError> {
        self.json()?.map(|json| self.typed(json)).transpose()
    }

    fn json(&mut self) -> Result<Option<serde_json::Value>, RecordingError> {
        loop {
            let mut line = Vec::new();
            let length = self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
            self.number += 1;
            let text = line.trim_ascii();
            let last = !line.ends_with(b"\n") && (length as u64) < MAX_LINE_BYTES;
            match serde_json::from_slice(text) {
                Ok(json) => return Ok(Some(json)),
                // A recorder that was killed may leave half a line.
                Err(error) if last && error.is_eof() => return Ok(None),
                Err(_) if text.is_empty() => {}
                Err(_) => {
                    return Err(RecordingError::Damaged(
                        self.number,
                        "not JSON, or over 8 MiB".into(),
                    ));
                }
            }
        }
    }

    fn typed<T: DeserializeOwned>(&self, json: serde_json::Value) -> Result<T, RecordingError> {
        let damaged = |cause: &dyn ToString| {
            RecordingError::Damaged(
                self.number,
                cause.to_string().escape_debug().take(200).collect(),
            )
        };
        let value = data::from_json(json).map_err(|error| damaged(&error))?;
        ipld_core::serde::from_ipld(value).map_err(|error| damaged(&error))
    }
}
