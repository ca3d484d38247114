//! The commits of the repo that muster keeps itself. They are verified as any other repo's are.

use crate::{
    acl::fact::{Fact, RecordBatch, SectionScope},
    proto::{Did, frame::RepoFrame, key::PublicKey},
    store::{CommitEvidence, DraftEntry, FactOrigin},
    verify::{FrameVerifyError, SignedCommit, verify_frame},
};

/// Verifies a `#commit` frame that the hold is about to publish, and gives its log entry.
pub fn log_entry_for_commit(
    frame: &[u8],
    repo: &Did,
    key: &PublicKey,
    origin: FactOrigin,
) -> Result<DraftEntry, FrameVerifyError> {
    let frame = RepoFrame::decode(frame).map_err(|_| FrameVerifyError::Frame)?;
    // The commit is judged at its own time, since revisions go on rising when the clock is set back.
    let SignedCommit { cid, commit, step } =
        verify_frame(&frame, repo, &SectionScope::Holds, key, frame.rev.time())?;
    let changes = step?.ok_or(FrameVerifyError::Frame)?.changes;

    let records = RecordBatch {
        repo: repo.clone(),
        scope: SectionScope::Holds,
        rev: commit.rev,
        changes,
        part: None,
    };
    let evidence = Some(CommitEvidence::new(cid, key.clone()));
    Ok(DraftEntry::new(origin, Fact::Records(records), evidence))
}
