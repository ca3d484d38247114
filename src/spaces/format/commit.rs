//! Where one account's repo in a space stands. It has no signature.

use super::SpaceRef;
use crate::proto::{Did, Tid, data::Ipld};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub repo: Did,
    pub space: SpaceRef,
    pub rev: Tid,
    /// The digest of its records' [`super::LtHash`].
    pub data: [u8; 32],
}

impl Commit {
    /// `None` unless it is whole, and of version 1.
    pub fn read(fields: &Ipld) -> Option<Self> {
        let field = |name: &str| fields.get(name).ok().flatten().cloned();
        let text = |name| String::try_from(field(name)?).ok();
        field("ver").filter(|version| *version == Ipld::Integer(1))?;
        Some(Self {
            repo: text("repo")?.parse().ok()?,
            space: text("space")?.parse().ok()?,
            rev: text("rev")?.parse().ok()?,
            data: Vec::<u8>::try_from(field("data")?).ok()?.try_into().ok()?,
        })
    }
}
