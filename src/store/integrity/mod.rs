//! Noticing that a data folder has lost writes, or has a damaged file.
//!
//! fjall takes the first entry that it cannot read for the end of its journal, and takes a keyspace
//! with no manifest for one that was never made. So a database that opens is not yet known to be
//! whole. `files` and `journal` look at it before fjall can change it. `stamps` finds the writes
//! that one keyspace has lost, and `mark` those that all have lost together.

mod damage;
pub mod files;
pub mod journal;
pub mod mark;
pub mod stamps;

pub use damage::{DamageCure, FolderDamage};

/// fjall numbers keyspaces in the order of their making. These are `notes`, `log`, `blocks`,
/// `decisions` and `hold`. A rebuild gives the view a new number.
pub const LASTING_KEYSPACES: [u64; 5] = [1, 2, 3, 5, 6];
