//! Deciding again for each live credential and each writer, whenever the log grows. In a cluster,
//! only the leader reviews.

use std::{sync::Arc, time::Duration};

use foldhash::HashSet;
use futures_util::{StreamExt, stream};
use metrics::counter;
use tokio::time::{Instant, sleep, timeout};

use super::{
    SpaceAuthority,
    rows::{HostedSpace, IssuedCredential, RegistrationEnding, SpaceWriter, row_id},
    skip_if_transient,
};
use crate::{
    proto::{Did, Timestamp},
    spaces::{
        Result,
        format::{ClientId, SpaceRef},
        gate::{SpaceAccess, SpaceBindings, SpaceVerdict, TrailRecording},
    },
    store::{self, StoreWrite},
};

/// Reviews also run on a timer, since a grant's expiry is no entry in the log.
const AT_LEAST_EVERY: Duration = Duration::from_secs(5);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_CREDENTIALS_PAUSE: Duration = Duration::from_secs(2);
const DECIDED_AT_ONCE: usize = 64;
/// How long a removed writer stays listed. A syncer that is away longer lists all writers again.
const REMOVALS_ARE_KEPT: Duration = Duration::from_secs(73 * 60 * 60);

/// What one review task looks at.
#[derive(Clone, Copy)]
enum ReviewKind {
    Credentials,
    Writers,
}

/// The account and app that a credential was issued to, on which its verdict depends.
#[derive(PartialEq, Eq, Hash)]
struct CredentialHolder {
    account: Option<Did>,
    app: Option<ClientId>,
}

impl CredentialHolder {
    fn of(issued: &IssuedCredential) -> Self {
        Self { account: issued.account.clone(), app: issued.app.clone() }
    }
}

/// What a review of a space's credentials has found.
struct CredentialReview {
    reviewed_at: Timestamp,
    /// The space has lost its last binding, and is not yet marked as deleted.
    is_gone: bool,
    /// The ids of the credentials whose holders may no longer read.
    refused: HashSet<String>,
}

impl SpaceAuthority {
    pub(super) fn keep_reviewing(self: Arc<Self>) {
        // The kinds run apart, so that no revocation waits for the look-ups of many writers.
        for kind in [ReviewKind::Credentials, ReviewKind::Writers] {
            self.tasks.spawn(self.clone().review_repeatedly(kind));
        }
    }

    async fn review_repeatedly(self: Arc<Self>, kind: ReviewKind) -> store::Result<()> {
        let mut changes = self.store.changes();
        loop {
            let began = Instant::now();
            self.review_all_spaces(kind).await?;

            // Reviews take at most a tenth of the time, unless that would hold up revocations.
            let mut pause = SHORTEST_PAUSE.max(began.elapsed() * 9);
            if let ReviewKind::Credentials = kind {
                pause = pause.min(LONGEST_CREDENTIALS_PAUSE);
            }
            sleep(pause).await;
            let _ = timeout(AT_LEAST_EVERY, changes.changed()).await;
        }
    }

    async fn review_all_spaces(self: &Arc<Self>, kind: ReviewKind) -> store::Result<()> {
        let mut spaces = Vec::new();
        for row in self.spaces.with_prefix("") {
            if !self.fact_source.leads() {
                break;
            }
            spaces.push(row?);
        }

        for (id, state) in spaces {
            let Ok(space) = id.parse() else { continue };
            let outcome = match kind {
                ReviewKind::Credentials if state.credentials > 0 || !state.deleted => {
                    self.review_credentials(&space, state.deleted).await
                }
                ReviewKind::Writers if state.writers > 0 => self.review_writers(&space).await,
                _ => continue,
            };
            skip_if_transient(outcome)?;
        }
        Ok(())
    }

    /// Revokes the credentials that would now be refused, forgets the expired ones, and deletes the
    /// space if it is no longer bound.
    async fn review_credentials(
        self: &Arc<Self>,
        space: &SpaceRef,
        is_deleted: bool,
    ) -> Result<()> {
        let now = self.now();
        let wanted = space.clone();
        let credentials = self.read_rows(move |this| this.credentials_of(&wanted)).await?;
        let bindings = self.gate.bindings(space).await?;

        let is_gone = matches!(bindings, SpaceBindings::Unbound) && !is_deleted;
        let refused = self.refused_credentials(space, &bindings, &credentials, now).await;
        if !is_gone && refused.is_empty() && credentials.iter().all(|issued| issued.expires > now) {
            return Ok(());
        }

        let review = CredentialReview { reviewed_at: now, is_gone, refused };
        let stored = self.edit_space(space, move |this, space, state, write| {
            Ok(this.apply_review(&review, space, state, write)?)
        });
        counter!("muster_space_credentials_total", "outcome" => "revoked")
            .increment(stored.await? as u64);
        Ok(())
    }

    /// Decides once for each holder of a live credential. Gives the ids of the refused holders'
    /// credentials.
    async fn refused_credentials(
        &self,
        space: &SpaceRef,
        bindings: &SpaceBindings,
        credentials: &[IssuedCredential],
        now: Timestamp,
    ) -> HashSet<String> {
        let mut holders = HashSet::default();
        for issued in credentials {
            if !issued.revoked && issued.expires > now {
                holders.insert(CredentialHolder::of(issued));
            }
        }

        let if_refused = |holder: CredentialHolder| async move {
            let access =
                SpaceAccess::Read { account: holder.account.as_ref(), app: holder.app.as_ref() };
            let verdict = self.gate.judge(space, bindings, access, TrailRecording::Skip).await;
            verdict.is_ok_and(|verdict| !verdict.allows()).then_some(holder)
        };
        let decided: Vec<_> =
            stream::iter(holders).map(if_refused).buffer_unordered(DECIDED_AT_ONCE).collect().await;
        let refused_holders = HashSet::from_iter(decided.into_iter().flatten());

        let refused = credentials
            .iter()
            .filter(|issued| refused_holders.contains(&CredentialHolder::of(issued)));
        refused.map(|issued| issued.jti.clone()).collect()
    }

    /// Writes what a review has found, with the notices that it calls for. Gives how many credentials
    /// are revoked.
    fn apply_review(
        &self,
        review: &CredentialReview,
        space: &SpaceRef,
        state: &mut HostedSpace,
        write: &mut StoreWrite,
    ) -> store::Result<usize> {
        let (live, expired): (Vec<_>, Vec<_>) = self
            .credentials_of(space)?
            .into_iter()
            .partition(|issued| issued.expires > review.reviewed_at);
        for issued in &expired {
            self.credentials.discard_in(write, &row_id(space, &issued.jti));
        }
        state.credentials = live.len();

        let mut revoked = 0;
        for mut issued in live {
            if !issued.revoked && (review.is_gone || review.refused.contains(&issued.jti)) {
                issued.revoked = true;
                self.credentials.put_in(write, &row_id(space, &issued.jti), &issued)?;
                revoked += 1;
            }
        }

        let writers =
            if review.is_gone || revoked > 0 { self.writers_of(space)? } else { Vec::new() };
        if revoked > 0 {
            self.post_revocations(space, state, &writers, write)?;
        }

        if review.is_gone {
            state.deleted = true;
            state.writers = 0;
            self.delete_space(space, &writers, write)?;
        } else {
            for registration in self.registrations_of(space)? {
                if review.refused.contains(&registration.jti) {
                    self.discard_registration(space, &registration.address, write);
                }
            }
        }
        Ok(revoked)
    }

    /// Drops a space's writers and registrations, and posts a notice to each syncer.
    fn delete_space(
        &self,
        space: &SpaceRef,
        writers: &[SpaceWriter],
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        for writer in writers {
            self.writers.discard_in(write, &row_id(space, &writer.repo));
        }
        for registration in self.registrations_of(space)? {
            self.discard_registration(space, &registration.address, write);
            self.post_ending(space, &registration.address, RegistrationEnding::Deleted, write)?;
        }
        Ok(())
    }

    /// Removes the writers that the rules refuse, and forgets old removals. A removal makes syncers
    /// drop a repo, so an undecided writer stays.
    async fn review_writers(self: &Arc<Self>, space: &SpaceRef) -> Result<()> {
        let wanted = space.clone();
        let writers = self.read_rows(move |this| this.writers_of(&wanted)).await?;
        let bindings = &self.gate.bindings(space).await?;
        if !matches!(bindings, SpaceBindings::Bound(_)) {
            return Ok(());
        }

        let if_due = |writer: SpaceWriter| async move {
            let is_due = if writer.removed {
                self.now().since(writer.space_rev.time()) > REMOVALS_ARE_KEPT
            } else {
                let access = SpaceAccess::Write { account: Some(&writer.repo) };
                let verdict = self.gate.judge(space, bindings, access, TrailRecording::Skip).await;
                verdict.is_ok_and(|verdict| verdict == SpaceVerdict::Refused)
            };
            is_due.then_some(writer)
        };
        let decided: Vec<_> =
            stream::iter(writers).map(if_due).buffer_unordered(DECIDED_AT_ONCE).collect().await;

        let due = Vec::from_iter(decided.into_iter().flatten());
        if due.is_empty() {
            return Ok(());
        }
        self.remove_writers(space, due).await
    }
}
