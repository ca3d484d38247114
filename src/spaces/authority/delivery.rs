//! Sending the outbox's notices. The leader tries each notice until it is taken or too old.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::{StreamExt, stream::FuturesUnordered};
use metrics::counter;
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::{
    SpaceAuthority,
    outbox::NoticeClass,
    rows::{NoticeBody, OutboxNotice, RegistrationEnding},
    skip_if_transient,
};
use crate::{
    net::{
        HttpError,
        http::{SMALL_BYTES, authorization},
        pace::backoff,
    },
    proto::{Did, ServiceUrl, jwt},
    secrets::random_hex,
    spaces::{Result, format::SpaceRef},
    store::{self, StoreWrite},
};

const REVOKE: &str = "com.atproto.space.notifyCredentialsRevoked";
const REVOKED_IN_A_CALL: usize = 100;
const SENT_AT_ONCE: usize = 64;
/// How soon a notice that another node has posted is seen.
const TICK: Duration = Duration::from_millis(500);

/// What came of sending a notice once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DeliveryOutcome {
    Delivered,
    /// The notice will be tried again.
    Failed,
    /// The notice is given up.
    Dropped,
}

/// How the delivery of one notice stands.
#[derive(Default)]
struct DeliveryAttempts {
    failures: u32,
    /// When to try next. This is `None` while the notice is queued or under way.
    due: Option<Instant>,
}

/// A notice whose turn has come.
struct QueuedNotice {
    id: String,
    is_first_try: bool,
}

/// Whether a syncer's refusal would only be repeated.
fn is_final(error: &HttpError) -> bool {
    matches!(error, HttpError::Refused(_) | HttpError::Status { code: 300..=407 | 409..=428 | 430..=499 | 501, .. })
}

/// The update that tells a syncer why its registration has ended.
fn ending_update(ending: RegistrationEnding) -> Value {
    match ending {
        RegistrationEnding::Deleted => {
            json!({ "$type": "com.atproto.space.notifySpaceUpdate#spaceDeleted" })
        }
        RegistrationEnding::Expired(rev) => json!({
            "$type": "com.atproto.space.notifySpaceUpdate#registrationExpired",
            "spaceRev": rev,
        }),
    }
}

impl SpaceAuthority {
    /// Delivers the notices of one class, until the process stops.
    pub(super) async fn keep_delivering(self: Arc<Self>, class: NoticeClass) -> store::Result<()> {
        let this = &self;
        let mut attempts = HashMap::<String, DeliveryAttempts>::default();
        let mut queue = VecDeque::new();
        let mut under_way = FuturesUnordered::new();
        loop {
            while under_way.len() < SENT_AT_ONCE
                && let Some(QueuedNotice { id, is_first_try }) = queue.pop_front()
            {
                under_way.push(async move { (this.try_delivery(&id, is_first_try).await, id) });
            }

            tokio::select! {
                Some((outcome, id)) = under_way.next() => {
                    let failures = attempts.remove(&id).unwrap_or_default().failures + 1;
                    let is_done = skip_if_transient(outcome)? == Some(true);
                    if !is_done {
                        let due = Instant::now() + backoff(failures, class.longest_backoff());
                        attempts.insert(id, DeliveryAttempts { failures, due: Some(due) });
                    }
                }
                _ = timeout(TICK, self.posted[class as usize].notified()), if queue.is_empty() => {
                    self.queue_due_notices(class, &mut attempts, &mut queue)?;
                }
            }
        }
    }

    /// Reads the outbox, and queues the notices that are new or due for another try.
    fn queue_due_notices(
        &self,
        class: NoticeClass,
        attempts: &mut HashMap<String, DeliveryAttempts>,
        queue: &mut VecDeque<QueuedNotice>,
    ) -> store::Result<()> {
        for row in self.outbox.with_prefix(&class.notice_id("")) {
            if !self.fact_source.leads() {
                break;
            }
            let (id, _) = row?;
            let untried = DeliveryAttempts { failures: 0, due: Some(Instant::now()) };
            let tried = attempts.entry(id.clone()).or_insert(untried);
            if tried.due.is_some_and(|due| due <= Instant::now()) {
                tried.due = None;
                queue.push_back(QueuedNotice { id, is_first_try: tried.failures == 0 });
            }
        }

        // A notice that is overdue and was not queued has been withdrawn, and is never tried again.
        attempts.retain(|_, tried| tried.due.is_none_or(|due| due.elapsed() < TICK));
        Ok(())
    }

    /// Sends a notice once, and says whether the notice is done with.
    async fn try_delivery(self: &Arc<Self>, id: &str, is_first_try: bool) -> Result<bool> {
        let (notice, as_read) = self.outbox.read(id)?;
        let Some(OutboxNotice { space, until, message }) = notice else { return Ok(true) };

        let mut outcome = match &message {
            NoticeBody::Revocation { host, repos, .. } => {
                let Some(repo) = fastrand::choice(repos) else { return Ok(true) };
                self.deliver_revocation(&space, host.as_ref(), repo, is_first_try).await?
            }
            NoticeBody::Ending { to, ending } => {
                match self.notify_syncer(&space, to, &ending_update(*ending)).await {
                    Ok(()) => DeliveryOutcome::Delivered,
                    Err(error) if is_final(&error) => DeliveryOutcome::Dropped,
                    Err(_) => DeliveryOutcome::Failed,
                }
            }
        };
        if outcome == DeliveryOutcome::Failed && self.now() >= until {
            outcome = DeliveryOutcome::Dropped;
        }

        let label = match outcome {
            DeliveryOutcome::Delivered => "delivered",
            DeliveryOutcome::Failed => "failed",
            DeliveryOutcome::Dropped => "dropped",
        };
        counter!("muster_space_notices_total", "outcome" => label).increment(1);
        if outcome == DeliveryOutcome::Failed {
            return Ok(false);
        }

        if outcome == DeliveryOutcome::Dropped
            && let NoticeBody::Ending { to, .. } = &message
        {
            self.unregister(&space, to, |registration| registration.told).await?;
        }
        let mut write = StoreWrite::default();
        self.outbox.discard_in(&mut write, id);
        // If the notice was replaced during this delivery, the newer one must still be sent.
        write.unless_changed = Some(as_read);
        self.store.commit(write).await?;
        Ok(true)
    }

    /// Tells the host of `repo` of all the space's revoked credentials.
    async fn deliver_revocation(
        self: &Arc<Self>,
        space: &SpaceRef,
        host: Option<&ServiceUrl>,
        repo: &Did,
        is_first_try: bool,
    ) -> Result<DeliveryOutcome> {
        let wanted = space.clone();
        let credentials = self.read_rows(move |this| this.revoked_credentials(&wanted)).await?;
        let Err(error) = self.send_revocation(space, host, repo, &credentials).await else {
            return Ok(DeliveryOutcome::Delivered);
        };

        if is_first_try {
            tracing::warn!(
                "cannot tell the host of {repo} of a revocation in {space}, yet: {error}"
            );
        }
        // No refusal is final: the host may only have an old key of ours, or no longer have that repo.
        Ok(DeliveryOutcome::Failed)
    }

    /// Calls `notifyCredentialsRevoked` at `host`, or else at the PDS that `repo` names.
    async fn send_revocation(
        &self,
        space: &SpaceRef,
        host: Option<&ServiceUrl>,
        repo: &Did,
        credentials: &[String],
    ) -> std::result::Result<(), HttpError> {
        for credentials in credentials.chunks(REVOKED_IN_A_CALL) {
            let host = match host {
                Some(host) => host.clone(),
                None => self.resolver.document(repo).await?.pds.ok_or(HttpError::NoSuchHost)?,
            };

            let now = self.now().seconds();
            let jti = random_hex(16).map_err(|error| HttpError::Transport(error.to_string()))?;
            let claims = json!({
                "iss": self.did(),
                "aud": repo,
                "lxm": REVOKE,
                "iat": now,
                "exp": now + 60,
                "jti": jti,
            });
            let headers = authorization(Some(&jwt::sign("JWT", &claims, &self.key)))?;

            let input = json!({ "space": space, "credentials": credentials });
            let url = host.xrpc(REVOKE, &[]);
            self.resolver.http.request_untrusted(&url, headers, Some(&input), SMALL_BYTES).await?;
        }
        Ok(())
    }
}
