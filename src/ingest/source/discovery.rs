//! Finding the repos that already have hold records, which the stream alone would never show.
//!
//! Start reading at [`run`]. A relay is listed by collection. A PDS lists its accounts, and then
//! describes each of them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use atrium_api::com::atproto::sync;
use foldhash::HashSet;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::FirehoseSource;
use crate::{
    acl::{COLLECTION_PREFIXES, RepoSection, fact::Service},
    identity::ReportedStatus,
    ingest::{
        Ingester,
        describe::{RepoDescription, describe_url},
        follower::FollowerMessage,
    },
    net::{HttpError, pace::backoff},
    proto::{Did, ServiceUrl},
    store,
};

const PAGE_BYTES: u64 = 4 << 20;
const MAX_PAGES: usize = 20_000;
/// How many accounts are asked about at the same time.
const ACCOUNTS_AT_ONCE: usize = 8;
/// Past this many accounts to describe, the whole PDS is listed again instead.
const MAX_CANDIDATES: usize = 100_000;
const LONGEST_BACKOFF: Duration = Duration::from_secs(5 * 60);
/// Readiness waits for the first reads for as long as one of them ends this often.
const FIRST_READ_PATIENCE: Duration = Duration::from_secs(5);
/// A relay that refuses this many listings in a row no longer keeps muster from being ready.
const TRIES_BEFORE_READY: u32 = 4;

/// The discovery work that is waiting at one source, shared with the task that does it.
#[derive(Default)]
pub struct DiscoveryQueue {
    pending: Mutex<PendingDiscovery>,
    /// Wakes the discovery task when `pending` gains work.
    changed: Notify,
    /// Why the last listing failed.
    error: Mutex<Option<String>>,
}

/// What is left to search for at one source.
#[derive(Default)]
struct PendingDiscovery {
    /// The first search has been asked for.
    has_begun: bool,
    /// The whole source must be listed.
    needs_listing: bool,
    /// The source is searched account by account. A relay is listed on a schedule instead, since
    /// its strangers' events never stop.
    takes_candidates: bool,
    /// Accounts that may have hold records.
    candidates: HashSet<Did>,
}

/// Why a source's repos could not be listed.
#[derive(Debug, thiserror::Error)]
enum ListingError {
    #[error(
        "it cannot list holds, so each is found only when it changes or a check names it; use --track for those that you need"
    )]
    Unsupported,
    #[error("it cannot list holds just now: {0}")]
    Failed(#[from] HttpError),
}

impl DiscoveryQueue {
    /// Asks for the first search. The source has been tried once, so whatever changes from here on
    /// is in its stream.
    pub fn begin(&self) {
        if !std::mem::replace(&mut self.pending.lock().has_begun, true) {
            self.start_over();
        }
    }

    /// Asks for the whole source to be searched again.
    pub fn start_over(&self) {
        let mut pending = self.pending.lock();
        pending.has_begun = true;
        pending.needs_listing = true;
        self.changed.notify_one();
    }

    /// Asks for one account to be searched. An account that came back or moved in brings its
    /// records with no commit.
    pub fn suggest(&self, did: Did) {
        if self.pending.lock().takes_candidates {
            self.queue_candidate(did);
            self.changed.notify_one();
        }
    }

    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Waits until the whole source must be searched again.
    async fn wait_for_gap(&self) {
        while !self.pending.lock().needs_listing {
            self.changed.notified().await;
        }
    }

    /// Queues an account to be described, without waking the task.
    fn queue_candidate(&self, did: Did) {
        let mut pending = self.pending.lock();
        if pending.candidates.len() < MAX_CANDIDATES {
            pending.candidates.insert(did);
        } else {
            pending.needs_listing = true;
        }
    }

    /// Notes how a listing ended, and warns of each new failure.
    fn note_listing(&self, url: &ServiceUrl, listed: &Result<(), ListingError>) {
        let error = listed.as_ref().err().map(ToString::to_string);
        let mut last_error = self.error.lock();
        if let Some(error) = &error
            && last_error.as_ref() != Some(error)
        {
            tracing::warn!("source {url}: {error}");
        }
        *last_error = error;
    }
}

/// Searches the source whenever work is queued, until the task is cancelled.
pub async fn run(ingest: Arc<Ingester>, source: Arc<FirehoseSource>) -> store::Result<()> {
    let discovery = &source.discovery;
    let url = source.service.url();
    let mut search = SourceSearch { ingest: &ingest, source: &source, by_collection: true };
    search.set_by_collection(matches!(source.service, Service::Relay(_)));
    let mut failures = 0;
    discovery.changed.notified().await;

    loop {
        let began = Instant::now();
        let needs_listing = std::mem::take(&mut discovery.pending.lock().needs_listing);
        let candidates = std::mem::take(&mut discovery.pending.lock().candidates);
        let mut listed = Ok(());
        if needs_listing || search.by_collection {
            listed = search.list().await;
            discovery.note_listing(url, &listed);
        }
        if !search.by_collection {
            search.describe(candidates.into_iter().collect()).await;
        }
        let took = began.elapsed();

        let has_failed = matches!(listed, Err(ListingError::Failed(_)));
        let is_unfinished = has_failed || !discovery.pending.lock().candidates.is_empty();
        discovery.pending.lock().needs_listing |= has_failed;
        failures = if is_unfinished { failures + 1 } else { 0 };
        let keeps_refusing = failures >= TRIES_BEFORE_READY
            && matches!(&listed, Err(ListingError::Failed(error)) if error.is_refusal());
        if (!has_failed || keeps_refusing) && !source.discovered.load(Ordering::Relaxed) {
            wait_for_first_reads(&ingest).await;
            source.discovered.store(true, Ordering::Relaxed);
        }

        if is_unfinished {
            let pause = ingest.http().remaining_pause(url.as_str());
            sleep(backoff(failures.min(3), LONGEST_BACKOFF).max(pause)).await;
            // A gap or a new account cuts a long wait short.
            let _ = timeout(backoff(failures, LONGEST_BACKOFF), discovery.changed.notified()).await;
        } else if search.by_collection && ingest.track.is_empty() {
            // Listing again also finds a repo whose only commit the relay withheld.
            let interval = ingest.options.poll_interval;
            let rest = Duration::from_secs(5).min(interval).max(took * 20);
            sleep(rest).await;
            // Only a gap cuts this short.
            let _ = timeout(interval.saturating_sub(rest), discovery.wait_for_gap()).await;
        } else {
            discovery.changed.notified().await;
        }
    }
}

/// Waits for the first reads of the followed repos, unless they stop making progress.
async fn wait_for_first_reads(ingest: &Arc<Ingester>) {
    let repos = ingest.repos.read().sections();
    let mut reads: stream::FuturesUnordered<_> =
        repos.iter().map(|repo| ingest.wait_until_idle(repo)).collect();
    while let Ok(Some(())) = timeout(FIRST_READ_PATIENCE, reads.next()).await {}
}

/// One page of a listing. It is read loosely, so that one odd entry does not hide the rest.
#[derive(Deserialize)]
struct ListingPage {
    cursor: Option<String>,
    repos: Vec<serde_json::Value>,
}

/// Whether a refusal means that the service lacks the method. A 400 may not: the service in front of
/// Bluesky's relay answers so whenever its own upstream fails.
fn is_unsupported(error: &HttpError) -> bool {
    matches!(error, HttpError::Status { code: 401..=405 | 501, .. })
        || ["MethodNotImplemented", "XRPCNotSupported"].contains(&error.xrpc_name())
}

/// The search of one source for repos with hold records.
struct SourceSearch<'a> {
    ingest: &'a Arc<Ingester>,
    source: &'a FirehoseSource,
    /// The source is asked for repos by collection, and not account by account.
    by_collection: bool,
}

/// How far a paged listing has got.
#[derive(Default)]
struct ListingPosition {
    cursor: Option<String>,
    pages_read: usize,
}

impl SourceSearch<'_> {
    /// Follows a repo that has hold records.
    fn follow_found(&self, did: &Did) {
        let message = match &self.source.service {
            Service::Relay(url) => FollowerMessage::Listed(url.clone()),
            _ => FollowerMessage::Wake,
        };
        drop(self.ingest.follow_and_send(&RepoSection::holds(did), message));
    }

    fn set_by_collection(&mut self, by_collection: bool) {
        self.by_collection = by_collection;
        self.source.discovery.pending.lock().takes_candidates = !by_collection;
    }

    /// Follows every repo of the source that has hold records, or else only the tracked repos.
    async fn list(&mut self) -> Result<(), ListingError> {
        if !self.ingest.track.is_empty() || self.ingest.follows_hosts() {
            self.follow_tracked().await;
            return Ok(());
        }

        if self.by_collection {
            let refusal = match self.list_by_collection().await {
                Err(error) if error.is_refusal() => error,
                done => return Ok(done?),
            };

            // Only a PDS can describe its repos, and a relay would list millions.
            let server = self.source.service.url().xrpc("com.atproto.server.describeServer", &[]);
            match self.ingest.http().bytes(&server, PAGE_BYTES).await {
                Ok(_) => self.set_by_collection(false),
                Err(error) if error.is_refusal() && is_unsupported(&refusal) => {
                    return Err(ListingError::Unsupported);
                }
                Err(_) => return Err(refusal.into()),
            }
        }

        let mut position = ListingPosition::default();
        while let Some(dids) = self.next_page(sync::list_repos::NSID, None, &mut position).await? {
            self.describe(dids).await;
        }
        Ok(())
    }

    /// Follows the repos of `--track`, and warns of each that a relay does not carry.
    async fn follow_tracked(&self) {
        let url = self.source.service.url();
        let resolver = &self.ingest.directory.resolver;
        let tracked = stream::iter(self.ingest.setup.track.clone());
        let follow_all = tracked.for_each_concurrent(ACCOUNTS_AT_ONCE, async |did| {
            if self.by_collection
                && resolver.status(url, &did).await == Ok(ReportedStatus::NotFound)
            {
                tracing::warn!("source {url} does not carry {did}; its PDS will be polled instead");
                drop(self.ingest.follow_and_send(&RepoSection::holds(&did), FollowerMessage::Wake));
            } else {
                self.follow_found(&did);
            }
        });
        follow_all.await;
    }

    async fn list_by_collection(&self) -> Result<(), HttpError> {
        let method = sync::list_repos_by_collection::NSID;
        for prefix in COLLECTION_PREFIXES {
            let collection = prefix.strip_suffix('/');
            let mut position = ListingPosition::default();
            while let Some(dids) = self.next_page(method, collection, &mut position).await? {
                for did in &dids {
                    self.follow_found(did);
                }
            }
        }
        Ok(())
    }

    /// The active accounts on the next page of a listing. `None` after the last page.
    async fn next_page(
        &self,
        method: &str,
        collection: Option<&str>,
        ListingPosition { cursor, pages_read }: &mut ListingPosition,
    ) -> Result<Option<Vec<Did>>, HttpError> {
        if *pages_read > 0 && cursor.is_none() {
            return Ok(None);
        }
        *pages_read += 1;
        let mut params = vec![("limit", "1000")];
        params.extend(collection.map(|collection| ("collection", collection)));
        params.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let url = self.source.service.url().xrpc(method, &params);
        let page: ListingPage = self.fetch_patiently(&url).await?;

        let next = page.cursor.filter(|next| !next.is_empty() && Some(next) != cursor.as_ref());
        if next.is_some() && *pages_read == MAX_PAGES {
            return Err(HttpError::Malformed(format!("listing, which has over {MAX_PAGES} pages")));
        }
        *cursor = next;

        let active = page.repos.iter().filter(|repo| repo["active"] != false);
        Ok(Some(active.filter_map(|repo| repo["did"].as_str()?.parse().ok()).collect()))
    }

    /// Fetches JSON, waiting out the host's rate limit, which a long listing is bound to meet.
    async fn fetch_patiently<T: serde::de::DeserializeOwned>(
        &self,
        url: &str,
    ) -> Result<T, HttpError> {
        loop {
            match self.ingest.http().json(url, PAGE_BYTES).await {
                Err(HttpError::Throttled) => {
                    sleep(self.ingest.http().remaining_pause(url).max(Duration::from_secs(1))).await
                }
                other => return other,
            }
        }
    }

    /// Follows each of `dids` that has hold records. An account that cannot be described now is
    /// kept for later, and holds up no other.
    async fn describe(&self, dids: Vec<Did>) {
        let describe_all = stream::iter(dids).for_each_concurrent(ACCOUNTS_AT_ONCE, async |did| {
            if self.ingest.repos.read().has_holds(&did) {
                return self.follow_found(&did);
            }

            let url = describe_url(self.source.service.url(), &did);
            match self.fetch_patiently::<RepoDescription>(&url).await {
                Ok(repo) if repo.has_hold_records() => self.follow_found(&did),
                Ok(_) => {}
                Err(error) if error.is_inactive_repo() || error.xrpc_name() == "RepoNotFound" => {}
                Err(error) => {
                    tracing::info!("cannot describe {did}: {error}; trying again later");
                    self.source.discovery.queue_candidate(did);
                }
            }
        });
        describe_all.await;
    }
}
