//! Deciding again for each live credential and each writer, whenever the log grows. A cluster's leader does it.

use std::{sync::Arc, time::Duration};

use foldhash::HashSet;
use futures_util::{StreamExt, stream};
use metrics::counter;
use tokio::time::{Instant, sleep, timeout};

use super::{Authority, credentials::Issued, outbox::Ending, row, writers::Writer};
use crate::{
    hold::HoldError,
    query::QueryError,
    spaces::{
        Result, SpaceError, carry_on,
        format::SpaceRef,
        gate::{Asking, Bound, Trail, Verdict},
    },
    store::{self, Write},
};

/// A grant's expiry is no entry in the log.
const AT_LEAST_EVERY: Duration = Duration::from_secs(5);
const BREATH: Duration = Duration::from_millis(10);
const LONGEST_BREATH: Duration = Duration::from_secs(2);
const DECIDED_AT_ONCE: usize = 64;
/// A syncer that has been away longer lists every writer again.
const REMOVALS_ARE_KEPT: Duration = Duration::from_secs(73 * 60 * 60);

#[derive(Clone, Copy)]
enum Chore {
    Credentials,
    Writers,
}

/// `None` for a failure that the next round may not meet.
pub fn survive<T>(outcome: Result<T>) -> store::Result<Option<T>> {
    match outcome {
        Err(SpaceError::Hold(HoldError::Query(QueryError::Store(error)))) => {
            carry_on(error).map(|()| None)
        }
        other => Ok(other.ok()),
    }
}

impl Authority {
    pub(super) fn keep_reviewing(self: Arc<Self>) {
        // Apart, so that no revocation waits for the look-ups of many writers.
        for chore in [Chore::Credentials, Chore::Writers] {
            self.tasks.spawn(self.clone().repeat(chore));
        }
    }

    async fn repeat(self: Arc<Self>, chore: Chore) -> store::Result<()> {
        let mut changes = self.store.changes();
        loop {
            let began = Instant::now();
            let spaces = self
                .spaces
                .starting("")
                .take_while(|_| self.keeper.leads())
                .collect::<store::Result<Vec<_>>>()?;
            for (id, state) in spaces {
                let Ok(space) = id.parse() else { continue };
                survive(match chore {
                    Chore::Credentials if state.credentials > 0 || !state.deleted => {
                        self.review_credentials(&space, state.deleted).await
                    }
                    Chore::Writers if state.writers > 0 => self.review_writers(&space).await,
                    _ => continue,
                })?;
            }
            let breath = BREATH.max(began.elapsed() * 9);
            sleep(if let Chore::Credentials = chore { breath.min(LONGEST_BREATH) } else { breath })
                .await;
            let _ = timeout(AT_LEAST_EVERY, changes.changed()).await;
        }
    }

    async fn review_credentials(
        self: &Arc<Self>,
        space: &SpaceRef,
        is_deleted: bool,
    ) -> Result<()> {
        let (wanted, now) = (space.clone(), self.now());
        let issued = self.read(move |this| this.credentials_of(&wanted)).await?;
        let bound = &self.gate.bound(space).await?;
        let is_gone = matches!(bound, Bound::Not) && !is_deleted;
        let holder = |it: &Issued| (it.account.clone(), it.app.clone());
        let holders = HashSet::from_iter(
            issued.iter().filter(|it| !it.revoked && it.expires > now).map(holder),
        );
        let if_refused = |holder: (_, _)| async move {
            let verdict = self.gate.judge(
                space,
                bound,
                Asking::ToRead(Option::as_ref(&holder.0), Option::as_ref(&holder.1)),
                Trail::Skip,
            );
            verdict.await.is_ok_and(|verdict| !verdict.allows()).then_some(holder)
        };
        let refused: Vec<_> =
            stream::iter(holders).map(if_refused).buffer_unordered(DECIDED_AT_ONCE).collect().await;
        let refused = HashSet::from_iter(refused.into_iter().flatten());
        let ending = HashSet::from_iter(
            issued.iter().filter(|it| refused.contains(&holder(it))).map(|it| it.jti.clone()),
        );
        if !is_gone && ending.is_empty() && issued.iter().all(|it| it.expires > now) {
            return Ok(());
        }
        let stored = self.edit(space, move |this, space, state, write| {
            let (live, expired): (Vec<_>, Vec<_>) =
                this.credentials_of(space)?.into_iter().partition(|it| it.expires > now);
            expired.iter().for_each(|it| this.credentials.discard_in(write, &row(space, &it.jti)));
            state.credentials = live.len();
            let revoked = Vec::from_iter(
                live.into_iter().filter(|it| !it.revoked && (is_gone || ending.contains(&it.jti))),
            );
            for issued in &revoked {
                this.credentials.put_in(
                    write,
                    &row(space, &issued.jti),
                    &Issued { revoked: true, ..issued.clone() },
                )?;
            }
            let writers =
                if is_gone || !revoked.is_empty() { this.writers_of(space)? } else { Vec::new() };
            if !revoked.is_empty() {
                this.post_revocations((space, state), &writers, write)?;
            }
            if is_gone {
                (state.deleted, state.writers) = (true, 0);
                this.delete(space, &writers, write)?;
            } else {
                let cut_off =
                    this.registrations_of(space)?.into_iter().filter(|it| ending.contains(&it.jti));
                cut_off.for_each(|it| this.forget(space, &it.address, write));
            }
            Ok(revoked.len())
        });
        counter!("muster_space_credentials_total", "outcome" => "revoked")
            .increment(stored.await? as u64);
        Ok(())
    }

    fn delete(&self, space: &SpaceRef, writers: &[Writer], write: &mut Write) -> store::Result<()> {
        writers.iter().for_each(|it| self.writers.discard_in(write, &row(space, &it.repo)));
        for registration in self.registrations_of(space)? {
            self.forget(space, &registration.address, write);
            self.post_ending(space, &registration.address, Ending::Deleted, write)?;
        }
        Ok(())
    }

    /// Removal has syncers drop a repo, so it waits for the rules to be sure.
    async fn review_writers(self: &Arc<Self>, space: &SpaceRef) -> Result<()> {
        let wanted = space.clone();
        let writers = self.read(move |this| this.writers_of(&wanted)).await?;
        let bound @ Bound::To(_) = &self.gate.bound(space).await? else { return Ok(()) };
        let if_due = |writer: Writer| async move {
            let is_due = match writer.removed {
                true => self.now().since(writer.space_rev.time()) > REMOVALS_ARE_KEPT,
                false => {
                    let verdict = self.gate.judge(
                        space,
                        bound,
                        Asking::ToWrite(Some(&writer.repo)),
                        Trail::Skip,
                    );
                    verdict.await.is_ok_and(|verdict| verdict == Verdict::Refused)
                }
            };
            is_due.then_some(writer)
        };
        let due: Vec<_> =
            stream::iter(writers).map(if_due).buffer_unordered(DECIDED_AT_ONCE).collect().await;
        match Vec::from_iter(due.into_iter().flatten()) {
            due if due.is_empty() => Ok(()),
            due => self.remove_writers(space, due).await,
        }
    }
}
