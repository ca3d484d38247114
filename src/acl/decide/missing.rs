//! What a decision lacked. `decide` does no I/O, so its caller fetches these and decides again.

use crate::acl::RepoSection;

/// The inputs that the caller must have fetched for a decision to stand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MissingInputs {
    /// The rules of the hold's repo, which were not in the view.
    pub rules: bool,
    /// A fresh identity of the hold's repo.
    pub repo: bool,
    /// A fresh DID document and status of the subject.
    pub subject: bool,
    /// A fresh check of the subject's handle as well.
    pub subject_handle: bool,
    /// Inputs about the hold's repo, and about the groups that could change the answer.
    pub others: Vec<(RepoSection, MissingInput)>,
}

/// One input that a decision needs about one section of a repo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissingInput {
    /// The section's records, which were not in the view.
    Rules,
    /// Word from the repo's PDS, since the section is unread or stale.
    Confirmation,
    /// A recent comparison with the repo's PDS, since a missed commit could change the answer.
    Comparison,
    /// A fresh identity of the repo's account.
    Identity,
    /// A fresh status of the repo's account, which is marked inactive.
    Status,
    /// Nothing is missing, but the section must be marked as in use.
    Mark,
}

impl MissingInputs {
    /// The sections for which `input` is needed.
    pub fn sections_needing(&self, input: MissingInput) -> impl Iterator<Item = &RepoSection> {
        self.others.iter().filter(move |(_, other)| *other == input).map(|(section, _)| section)
    }

    pub(super) fn add(&mut self, section: RepoSection, input: MissingInput) {
        self.others.push((section, input));
    }
}
