//! The recording format: a header line, then one event a line, in atproto's JSON.
//!
//! Start reading at the events below. `recorder` writes them, `reader` reads them, and `playback`
//! answers a replay's requests from them.

mod playback;
mod reader;
mod recorder;

use std::{io, path::PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub(super) use self::recorder::RecordedResponse;
pub use self::{playback::RecordedAnswers, reader::RecordingReader, recorder::NetworkRecorder};
use super::HttpError;
use crate::{
    acl::{fact::Service, sync::StreamSpan},
    proto::{Did, ServiceUrl, Timestamp},
    setup::NodeSetup,
};

const FORMAT: &str = "muster-recording";
const VERSION: u64 = 1;

/// Why a recording could not be written or read.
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

/// The first line of a recording, which says when recording began and what was followed.
#[derive(Serialize, Deserialize)]
struct RecordingHeader {
    format: String,
    version: u64,
    time: Timestamp,
    setup: NodeSetup,
}

/// Something that came from the network, or a step of the pipeline that a replay must repeat.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RecordedEvent {
    /// A frame of a source's firehose.
    Frame { source: Service, bytes: Bytes },
    /// A source's span has begun or has grown.
    Source { source: Service, span: StreamSpan },
    /// Part of the body of the response with this `id`.
    Chunk { id: u64, bytes: Bytes },
    /// A request has ended, after all the chunks of its body.
    Response { id: u64, url: String, error: Option<HttpError> },
    /// An account's look-up has ended.
    LookedUp { did: Did },
    /// A repo has been read from its PDS, or compared with it.
    Synced {
        did: Did,
        #[serde(default, skip_serializing_if = "crate::acl::fact::SectionScope::is_holds")]
        scope: crate::acl::fact::SectionScope,
        read: bool,
        relays: Vec<ServiceUrl>,
    },
    /// The recorder has stopped cleanly.
    End {},
}

/// One line of a recording: an event, and when the event happened.
#[derive(Debug, Serialize, Deserialize)]
pub struct RecordingLine<E = RecordedEvent> {
    pub time: Timestamp,
    pub event: E,
}
