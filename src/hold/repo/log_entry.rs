//! The commits of the repo that muster keeps itself. They are verified as any other repo's are.

use crate::{
    acl::fact::{Fact, Records, Scope},
    proto::{Did, frame::RepoFrame, key::PublicKey},
    store::{Draft, Evidence, Origin},
    verify::{Invalid, Signed, verify},
};

/// Verifies a `#commit` frame that the hold is about to publish, and gives its log entry.
pub fn log_entry_for_commit(
    frame: &[u8],
    repo: &Did,
    key: &PublicKey,
    origin: Origin,
) -> Result<Draft, Invalid> {
    let frame = RepoFrame::decode(frame).map_err(|_| Invalid::Frame)?;
    // The commit is judged at its own time, since revisions go on rising when the clock is set back.
    let Signed { cid, commit, step } = verify(&frame, repo, &Scope::Holds, key, frame.rev.time())?;
    let changes = step?.ok_or(Invalid::Frame)?.changes;

    let records =
        Records { repo: repo.clone(), scope: Scope::Holds, rev: commit.rev, changes, part: None };
    let evidence = Some(Evidence::new(cid, key.clone()));
    Ok(Draft::new(origin, Fact::Records(records), evidence))
}
