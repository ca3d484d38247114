//! Reading a recording, one line at a time.

use std::io::{BufRead, BufReader, Read};

use serde::de::DeserializeOwned;

use super::{FORMAT, RecordingError, RecordingHeader, RecordingLine, VERSION};
use crate::{
    proto::{Timestamp, data, text::utf8_reader},
    setup::NodeSetup,
};

/// The largest frame in base 64, with room to spare.
const MAX_LINE_BYTES: u64 = 8 << 20;

/// Reads a recording's events in order.
pub struct RecordingReader {
    input: BufReader<Box<dyn Read + Send>>,
    line_number: u64,
}

impl RecordingReader {
    /// Reads the header. Gives the reader, the recorded setup, and the time when recording began.
    pub fn open(
        input: impl Read + Send + 'static,
    ) -> Result<(Self, NodeSetup, Timestamp), RecordingError> {
        let mut reader =
            Self { input: BufReader::new(Box::new(utf8_reader(input))), line_number: 0 };
        let json = match reader.next_json() {
            Ok(Some(json)) if json["format"] == FORMAT => json,
            Err(RecordingError::Read(error)) => return Err(error.into()),
            _ => return Err(RecordingError::NotARecording),
        };
        if let Some(version) = json["version"].as_u64()
            && version > VERSION
        {
            return Err(RecordingError::Newer(version));
        }

        let header: RecordingHeader = reader.parse(json)?;
        Ok((reader, header.setup, header.time))
    }

    pub fn next(&mut self) -> Result<Option<RecordingLine>, RecordingError> {
        self.next_json()?.map(|json| self.parse(json)).transpose()
    }

    /// The next line that is not blank, or `None` at the end of the recording.
    fn next_json(&mut self) -> Result<Option<serde_json::Value>, RecordingError> {
        loop {
            let mut line = Vec::new();
            let length = self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
            self.line_number += 1;

            let text = line.trim_ascii();
            let is_last_line = !line.ends_with(b"\n") && (length as u64) < MAX_LINE_BYTES;
            match serde_json::from_slice(text) {
                Ok(json) => return Ok(Some(json)),
                // A recorder that was killed may leave half a line.
                Err(error) if is_last_line && error.is_eof() => return Ok(None),
                Err(_) if text.is_empty() => {}
                Err(_) => {
                    return Err(RecordingError::Damaged(
                        self.line_number,
                        "not JSON, or over 8 MiB".into(),
                    ));
                }
            }
        }
    }

    /// Converts the current line from atproto's JSON.
    fn parse<T: DeserializeOwned>(&self, json: serde_json::Value) -> Result<T, RecordingError> {
        let damaged = |cause: &dyn ToString| {
            RecordingError::Damaged(
                self.line_number,
                cause.to_string().escape_debug().take(200).collect(),
            )
        };
        let value = data::from_json(json).map_err(|error| damaged(&error))?;
        ipld_core::serde::from_ipld(value).map_err(|error| damaged(&error))
    }
}
