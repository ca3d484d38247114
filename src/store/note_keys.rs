//! The keys of the `notes` keyspace, and which notes may be copied to another folder.

// The tags of the kinds of note that are kept for each source, repo, account or restore.
pub const CURSOR: u8 = b'c';
pub const CHECKPOINT: u8 = b'p';
pub const CHECKED: u8 = b'k';
pub const NOTICE: u8 = b'n';
pub const RESTORATION: u8 = b'b';

/// The number of the view in use. A rebuild makes the next.
pub const VIEW_NUMBER: &[u8] = b"v";
/// Present while decisions may be waiting in memory.
pub const RECORDING: &[u8] = b"d";
/// How much of its cluster's stream the folder has. Only a node of a cluster has this note.
pub const POSITION: &[u8] = b"s";
/// The key of the first decision that the cluster has not been given.
pub const UNSHARED: &[u8] = b"u";
/// How much of its cluster's stream of decisions the folder has.
pub const GATHERED: &[u8] = b"g";
/// The id of the first message of the cluster's stream, which tells it from any other stream.
pub const STREAM_ORIGIN: &[u8] = b"o";

/// Whether a note is about this copy of the log, and so untrue of any other.
pub fn is_local(key: &[u8]) -> bool {
    [VIEW_NUMBER, RECORDING, POSITION, UNSHARED, GATHERED, STREAM_ORIGIN].contains(&key)
}

/// Whether a repair keeps a note. A cursor may be past frames whose facts were lost.
pub fn outlasts_repair(key: &[u8]) -> bool {
    !is_local(key) && key.first() != Some(&CURSOR)
}

pub fn is_lookup_time(key: &[u8]) -> bool {
    key.first() == Some(&CHECKED)
}

pub fn is_checkpoint(key: &[u8]) -> bool {
    key.first() == Some(&CHECKPOINT)
}
