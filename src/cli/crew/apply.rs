//! Writing planned changes to the hold's repo, or previewing them.

use super::{
    EditFlags,
    confirm::confirm_in_force,
    editor::{CrewEdit, CrewEditor},
    preview,
};
use crate::{
    acl::record::RuleEffect,
    cli::{CliError, Result, note},
    client::{RecordChange, WriteCredential},
    proto::{Did, Tid},
};

const MAX_WRITES_PER_COMMIT: usize = 200;
/// Each delegated write needs an invocation or two, and proxies take about 8 KiB in a header.
const MAX_DELEGATED_WRITES_PER_COMMIT: usize = 20;
/// With room for JSON, this is under the reference PDS's limit on a request.
const MAX_BYTES_PER_COMMIT: usize = 120_000;
/// About what one write adds to a request, apart from its record.
const WRITE_OVERHEAD_BYTES: usize = 200;

/// Writes the changes or previews them, and shows what access the edit's subjects then have.
pub async fn apply(mut editor: CrewEditor, edit: CrewEdit, flags: EditFlags) -> Result {
    let CrewEdit { changes, subjects } = edit;
    let hold = editor.rules.hold.clone();
    warn_of_pitfalls(&hold.repo, &changes);

    // The server is asked before anything is written, so that a wrong --server changes nothing.
    let is_server_given = flags.target.is_given();
    let server =
        if flags.no_server { None } else { preview::find_server(flags.target, &hold).await? };

    let mut credential = match editor.credential.take() {
        Some(credential) if !flags.dry_run => credential,
        _ => {
            editor.print_changes(&changes, false)?;
            return preview::show(server, &hold, &changes, &flags.location.resolvers).await;
        }
    };
    let rev = write_in_commits(&editor, &mut credential, &changes).await?;

    let Some(server) = server else { return Ok(()) };
    if let Err(error) = confirm_in_force(&editor, &server, rev, &subjects).await {
        if is_server_given {
            return Err(CliError::Usage(format!(
                "the repo has the change, but the server does not confirm it ({error}); check that it follows {}",
                hold.repo
            )));
        }
        note(format!("warning: the muster on this machine does not confirm it: {error}"));
    }
    Ok(())
}

/// Warns of records that do less, or show more, than their writer may expect.
fn warn_of_pitfalls(repo: &Did, changes: &[RecordChange]) {
    let mut written = changes.iter().filter_map(|change| change.new.as_ref());
    if written.any(|record| record["reason"].is_string()) {
        note("warning: a reason is public; anyone can read it, and copies outlast its record");
    }

    let bars_by_handle = |change: &RecordChange| {
        let rule = change.rule(repo);
        rule.effect == RuleEffect::Bar
            && rule.patterns.iter().any(|pattern| pattern.mentions_handles())
    };
    if changes.iter().any(|change| change.new.is_some() && bars_by_handle(change)) {
        note(
            "warning: a bar on handles can be dodged by changing handle; to bar one account for good, name it",
        );
    }
}

/// Writes the changes in as many commits as they need, and returns the last commit's revision.
async fn write_in_commits(
    editor: &CrewEditor,
    credential: &mut WriteCredential,
    changes: &[RecordChange],
) -> Result<Option<Tid>> {
    let max_writes = match credential {
        WriteCredential::Account(_) => MAX_WRITES_PER_COMMIT,
        WriteCredential::Delegate(_) => MAX_DELEGATED_WRITES_PER_COMMIT,
    };

    let mut remaining = changes;
    let mut rev = None;
    while !remaining.is_empty() {
        let (commit, later) = remaining.split_at(next_commit_len(remaining, max_writes));
        rev = match editor.repo.apply(credential, commit).await {
            Err(error) if remaining.len() < changes.len() => {
                return Err(CliError::Usage(format!(
                    "{error}; {} of {} changes are still to make, so run it again",
                    remaining.len(),
                    changes.len()
                )));
            }
            applied => applied?,
        };

        editor.print_changes(commit, true)?;
        remaining = later;
    }
    Ok(rev)
}

/// How many of the first changes fit in one commit. A change that is too large goes alone.
fn next_commit_len(changes: &[RecordChange], max_writes: usize) -> usize {
    let mut bytes = 0;
    let mut count = 0;
    for change in changes.iter().take(max_writes) {
        let record_bytes = change.new.as_ref().map_or(0, |record| record.to_string().len());
        bytes += WRITE_OVERHEAD_BYTES + record_bytes;
        if bytes > MAX_BYTES_PER_COMMIT {
            break;
        }
        count += 1;
    }
    count.max(1)
}
