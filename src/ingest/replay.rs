//! Feeding a recording through the pipeline, on the recording's clock.

use std::sync::Arc;

use super::{Ingester, cursor_tracker::CursorHold, follower::FollowerMessage};
use crate::{
    acl::{RepoSection, fact::Fact},
    net::{
        HttpClient,
        recording::{RecordedEvent, RecordingError, RecordingLine, RecordingReader},
    },
    proto::{Timestamp, frame::PeekedFrame},
    store::{FactOrigin, StoreError, StoreWrite},
};

/// Why a recording could not be played.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error(transparent)]
    Recording(#[from] RecordingError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Plays a recording into an ingester, one event at a time.
pub struct RecordingPlayer {
    ingest: Arc<Ingester>,
    reader: RecordingReader,
    /// A line that has been read, and is not yet due.
    next: Option<RecordingLine>,
    /// How many frames have been played.
    pub frames: u64,
    /// The recorder's closing line has been read.
    pub whole: bool,
}

impl RecordingPlayer {
    pub fn new(ingest: Arc<Ingester>, reader: RecordingReader) -> Self {
        Self { ingest, reader, next: None, frames: 0, whole: false }
    }

    /// The recording's time at the point reached.
    pub fn now(&self) -> Timestamp {
        self.ingest.clock.now()
    }

    /// Plays the next event, unless it is from after `until`. Says whether an event was played.
    pub async fn step(&mut self, until: Option<Timestamp>) -> Result<bool, ReplayError> {
        if self.next.is_none() {
            self.next = self.reader.next()?;
        }
        let Some(line) = self.next.take_if(|line| until.is_none_or(|until| line.time <= until))
        else {
            return Ok(false);
        };

        self.ingest.clock.advance_to(line.time);
        self.play(line.event).await?;

        // Each event takes full effect before the next, which makes a replay repeatable.
        let ingest = &self.ingest;
        ingest.tasks.idle().await;
        ingest.store.flush().await?;
        ingest.review_references().await?;
        ingest.tasks.idle().await;
        if ingest.tasks.is_stopping() {
            return Err(StoreError::Stopped.into());
        }
        Ok(true)
    }

    /// Hands one recorded event to the part that met it in the recorded run.
    async fn play(&mut self, event: RecordedEvent) -> Result<(), StoreError> {
        let ingest = &self.ingest;
        match (event, ingest.http()) {
            (RecordedEvent::Chunk { id, bytes }, HttpClient::Replay(playback)) => {
                playback.add_chunk(id, bytes)
            }
            (RecordedEvent::Response { id, url, error }, HttpClient::Replay(playback)) => {
                playback.add_response(id, url, error)
            }
            (
                RecordedEvent::Chunk { .. } | RecordedEvent::Response { .. },
                HttpClient::Live { .. },
            ) => {}
            (RecordedEvent::Frame { source, bytes }, _) => {
                self.frames += 1;
                match PeekedFrame::peek(&bytes) {
                    Ok(PeekedFrame::Event(event)) if ingest.is_for_follower(&event) => {
                        ingest.deliver(&source, &event, &bytes, CursorHold::NONE, None)
                    }
                    Ok(PeekedFrame::Event(event)) => {
                        ingest.handle_other_event(&source, &event, &bytes, true).await?;
                    }
                    _ => {}
                }
            }
            (RecordedEvent::Source { source, span }, _) => {
                let fact = Fact::Source { url: source.url().clone(), span };
                ingest.store.submit(StoreWrite::of(FactOrigin::Muster, fact)).await?;
            }
            (RecordedEvent::LookedUp { did }, _) => ingest.directory.look_up(&did),
            (RecordedEvent::Synced { did, scope, read, relays }, _) => {
                let section = RepoSection { repo: did, scope };
                drop(ingest.follow_and_send(&section, FollowerMessage::Cue { read, relays }));
            }
            (RecordedEvent::End {}, _) => self.whole = true,
        }
        Ok(())
    }
}
