//! `muster repair`.

use std::path::Path;

use super::{
    Result,
    maintain::{folder_error, staged_progress, summary},
    say,
};
use crate::{
    proto::text::printable,
    store::repair::{self, LostChange, RepairLoss, RepairOutcome},
};

/// The advice for a folder that has gone back in time, by a repair or a restore.
pub const WHAT_TO_CHECK: &str = "\
Before you open the hold to others, check what only muster kept:
- Changes to the hold's own repo may be undone, bars included. See `muster rules HOLD`, and make them again.
- API keys and operator tokens that were revoked may work again, and new ones may be gone. See `muster key list` and `muster token list`.
- In a registry, a handle that was bound lately may be free, so that its next holder could overwrite its images. A signing key that was replaced may be back.
- Decisions may be missing from the audit trail. Those that are left can show who was barred.
muster reads every followed repo again by itself, and refuses delegations and single-use tokens from before now.";

pub fn repair(data: &Path) -> Result {
    match repair::repair(data, staged_progress()).map_err(folder_error)? {
        RepairOutcome::NothingWasWrong(head) => {
            say(format!("The folder is whole, and was left as it is.\n{}", summary(head)))
        }
        RepairOutcome::RebuiltView(head) => say(format!(
            "Only the view was damaged. It has been rebuilt, and nothing is lost.\n{}",
            summary(head)
        )),
        RepairOutcome::Salvaged(loss) => say(describe_loss(data, &loss)),
    }
}

fn describe_loss(data: &Path, loss: &RepairLoss) -> String {
    let mut lines = vec![format!("Repaired {data:?}."), summary(loss.head)];
    lines.push(format!("lost     {}", lost_span(loss)));

    if loss.unreadable_entries > 0 {
        let count = loss.unreadable_entries;
        lines.push(format!("unread   {count} of those entries, any of which may be a bar"));
    }

    lines.push(format!("\n{WHAT_TO_CHECK}"));
    for binding in &loss.bindings {
        lines.push(format!(
            "The handle {} may no longer be bound to {}.",
            binding.handle, binding.did
        ));
    }
    if !loss.own_changes.is_empty() {
        lines.push("\nThese changes to the hold's own repo are among those undone:".into());
        lines.extend(loss.own_changes.iter().map(describe_change));
    }
    if loss.unlisted_changes > 0 {
        lines.push(format!("  and {} later ones", loss.unlisted_changes));
    }

    if loss.was_in_cluster {
        lines.push(
            "\nThe folder is now a lone server's. `muster cluster import` makes a new cluster of it."
                .into(),
        );
    }
    if let Some(kept_at) = &loss.kept_at {
        lines.push(format!(
            "\nThe damaged database is now {kept_at:?}. If you have a backup with more entries, restore that instead."
        ));
    }
    lines.join("\n")
}

/// Which entries were lost, and the time that they covered.
fn lost_span(RepairLoss { head, reached_seq, reached_time, .. }: &RepairLoss) -> String {
    if *reached_seq <= head.seq {
        return format!("no entry that is known of; the last one kept is from {}", head.time);
    }
    let from = if head.seq == 0 { "the beginning".into() } else { head.time.to_string() };
    format!("entries {} to {reached_seq} or later, from {from} to {reached_time}", head.seq + 1)
}

fn describe_change(LostChange { time, path, is_deletion, member }: &LostChange) -> String {
    let verb = if *is_deletion { "deleted" } else { "wrote  " };
    let member = member.as_ref().map(|did| format!(" for {did}")).unwrap_or_default();
    printable(format!("  {time}  {verb} {path}{member}"))
}
