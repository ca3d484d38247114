//! Which log entries, and which of their records, a filtered export shows.

use crate::{
    acl::fact::{Fact, LoggedRecordChange, RecordBatch},
    query::FactFilter,
    store::{self, LogEntry, ViewAt},
};

/// The changes of records to show for `entry`, or `None` if the filter leaves the entry out.
pub fn select_changes<'a>(
    past: &ViewAt,
    reach: &FactFilter,
    entry: &'a LogEntry,
) -> store::Result<Option<Vec<&'a LoggedRecordChange>>> {
    let is_unfiltered = reach.accounts().next().is_none();
    let Fact::Records(records) = &entry.fact else {
        let is_wanted =
            is_unfiltered || reach.accounts().any(|did| Some(did) == entry.fact.account());
        return Ok(is_wanted.then(Vec::new));
    };
    if is_unfiltered {
        return Ok(Some(records.changes.iter().collect()));
    }

    let Some(effective) = effective_seq(past, entry, records)? else { return Ok(None) };
    let is_wanted = |record: store::StoredRecord| {
        let rule = record.rule();
        // Without a hold, every pattern on the network would count.
        reach.includes_rule(&records.repo, &rule)
            && (reach.filter.hold.is_some() || rule.member == reach.filter.subject)
    };

    let mut selected = Vec::new();
    for change in &records.changes {
        let after = past.at(effective).record(&records.repo, &change.path)?;
        let before = past.at(effective - 1).record(&records.repo, &change.path)?;
        if after.is_some_and(is_wanted) || before.is_some_and(is_wanted) {
            selected.push(change);
        }
    }
    Ok(if selected.is_empty() { None } else { Some(selected) })
}

/// The `seq` at which an entry's records took effect. A change that spans several entries takes
/// effect at its closing entry. If it was never closed it changed nothing, and this gives `None`.
pub fn effective_seq(
    past: &ViewAt,
    entry: &LogEntry,
    records: &RecordBatch,
) -> store::Result<Option<u64>> {
    match records.part {
        Some(part) => past.closed_at(&records.repo, &records.scope, part.change),
        None => Ok(Some(entry.seq)),
    }
}
