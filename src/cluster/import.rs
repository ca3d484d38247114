//! Moving a data folder's log into a new cluster. An import that is cut short can be run again.

use data_encoding::HEXLOWER;

use super::{ClusterError, NatsLink, Result, journal::LogAppender, streams};
use crate::{
    query::TrailLimits,
    store::{
        LogHead, Store, WriteBatch,
        decisions::{TrailEntry, TrailEvent},
    },
};

const DECISIONS_AT_ONCE: usize = 1_000;

/// Sends the folder's log and decisions to the cluster's streams. Afterwards the folder is a node's
/// copy of that log. `progress` is told how much is done, and of about how much.
pub async fn import(
    link: &NatsLink,
    store: Store,
    trail: TrailLimits,
    mut progress: impl FnMut(u64, u64),
) -> Result<LogHead> {
    streams::retry_while_starting(async || streams::prepare(link, trail).await).await?;

    // The same folder gives the same messages with the same ids, so messages that an earlier
    // attempt has sent can be skipped.
    let author = format!("import-{}", HEXLOWER.encode(&store.fingerprint()?[..12]));
    let already_sent = link.existing_stream("log").await?.state.last_seq;
    let mut appender = LogAppender::resuming(link.clone(), author, already_sent);
    let occupied = |error| match error {
        ClusterError::Overtaken => ClusterError::Occupied(link.stream_name("log")),
        other => other,
    };
    if already_sent > 0 {
        appender.has_ours_at(1).await.map_err(occupied)?;
    }

    let mut done = 0;
    let total = store.transfer_item_count();
    for item in store.transfer_batches() {
        let (group, count) = item?;
        appender.append(&group, true).await.map_err(occupied)?;
        done += count;
        progress(done, total.max(done));
    }
    import_decisions(link, &store).await?;

    // An empty group, not marked as unfinished, ends the import.
    let end = appender.append(&WriteBatch::default(), false).await.map_err(occupied)?;
    if !appender.has_ours_at(end.seq).await.map_err(occupied)? {
        return Err(occupied(ClusterError::Overtaken));
    }
    let head = store.log().head()?;
    store.join_cluster_at(&end)?;
    Ok(head)
}

/// Sends all of the folder's decisions, and marks them as shared.
async fn import_decisions(link: &NatsLink, store: &Store) -> Result<()> {
    let mut decisions = store.decisions().since(Default::default()).peekable();
    while decisions.peek().is_some() {
        let entries: Vec<_> =
            decisions.by_ref().take(DECISIONS_AT_ONCE).collect::<std::result::Result<_, _>>()?;
        let last = entries.last().map(|entry| entry.place());
        link.send_decisions(entries, None).await?;
        store.decisions().put(&[], last)?;
    }

    // Only a folder that has served as a node has this note.
    if store.notes().stream_origin()?.is_some() {
        // Other nodes of the folder's former cluster may have made decisions that it never read.
        let time = store.log().head()?.time;
        let loss = TrailEntry {
            time,
            id: 0,
            count: 0,
            what: TrailEvent::Crash,
            node: None,
            gathered: false,
        };
        link.send_decisions(vec![loss], None).await?;
    }
    Ok(())
}
