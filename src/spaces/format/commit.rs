//! The commit of a repo in a space.

use super::SpaceRef;
use crate::proto::{Did, Tid, data::Ipld};

/// The state of one account's repo in a space. Unlike a public repo's commit, it has no signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpaceCommit {
    pub repo: Did,
    pub space: SpaceRef,
    pub rev: Tid,
    /// The digest of the [`super::LtHash`] of the repo's records.
    pub data: [u8; 32],
}

impl SpaceCommit {
    /// Gives `None` unless the commit has all its fields, and is of version 1.
    pub fn read(fields: &Ipld) -> Option<Self> {
        let field = |name: &str| fields.get(name).ok().flatten().cloned();
        let text = |name| String::try_from(field(name)?).ok();
        if field("ver")? != Ipld::Integer(1) {
            return None;
        }

        Some(Self {
            repo: text("repo")?.parse().ok()?,
            space: text("space")?.parse().ok()?,
            rev: text("rev")?.parse().ok()?,
            data: Vec::<u8>::try_from(field("data")?).ok()?.try_into().ok()?,
        })
    }
}
