//! Moving a data folder's log into a new cluster. Cut short, it can be run again.

use data_encoding::HEXLOWER;

use super::{ClusterError, Link, Result, journal::Appender, streams};
use crate::{
    query::TrailLimits,
    store::{
        Group, Head, Store,
        decisions::{TrailEntry, What},
    },
};

const DECISIONS_AT_ONCE: usize = 1_000;

/// Afterwards the folder is a member's. `progress` is told how much is done, and of about how much.
pub async fn import(
    link: &Link,
    store: Store,
    trail: TrailLimits,
    mut progress: impl FnMut(u64, u64),
) -> Result<Head> {
    streams::patiently(async || streams::prepare(link, trail).await).await?;
    // The same folder gives the same messages with the same ids, so those that are there can be skipped.
    let author = format!("import-{}", HEXLOWER.encode(&store.fingerprint()?[..12]));
    let sent = link.existing("log").await?.state.last_seq;
    let mut appender = Appender::resuming(link.clone(), author, sent);
    let occupied = |error| match error {
        ClusterError::Overtaken => ClusterError::Occupied(link.name("log")),
        other => other,
    };
    if sent > 0 {
        appender.has(1).await.map_err(occupied)?;
    }
    let (mut done, total) = (0, store.items());
    for item in store.groups() {
        let (group, count) = item?;
        appender.append(&group, true).await.map_err(occupied)?;
        done += count;
        progress(done, total.max(done));
    }
    let mut decisions = store.decisions().since(Default::default()).peekable();
    while decisions.peek().is_some() {
        let entries: Vec<_> =
            decisions.by_ref().take(DECISIONS_AT_ONCE).collect::<std::result::Result<_, _>>()?;
        let last = entries.last().map(|entry| entry.place());
        link.send_decisions(entries, None).await?;
        store.decisions().put(&[], last)?;
    }
    if store.position().is_some() {
        // Other nodes of its former cluster may have made decisions that it never read.
        let time = store.log().head()?.time;
        let loss =
            TrailEntry { time, id: 0, count: 0, what: What::Crash, node: None, gathered: false };
        link.send_decisions(vec![loss], None).await?;
    }
    let end = appender.append(&Group::default(), false).await.map_err(occupied)?;
    if !appender.has(end.seq).await.map_err(occupied)? {
        return Err(occupied(ClusterError::Overtaken));
    }
    let head = store.log().head()?;
    store.enlist(&end)?;
    Ok(head)
}
