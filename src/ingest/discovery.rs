//! Finding the repos that already hold records, which the stream alone would never show.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use atrium_api::com::atproto::{repo::describe_repo, sync};
use foldhash::HashSet;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{Ingest, follower::Message, source::Source};
use crate::{
    acl::{COLLECTION_PREFIXES, Section, fact::Service, is_hold_path},
    identity::Status,
    net::{HttpError, pace::backoff},
    proto::{Did, ServiceUrl},
    store,
};

const PAGE_BYTES: u64 = 4 << 20;
const MAX_PAGES: usize = 20_000;
const AT_ONCE: usize = 8;
/// Past this many accounts to describe, the whole PDS is listed again instead.
const MAX_SUSPECTS: usize = 100_000;
const LONGEST_BACKOFF: Duration = Duration::from_secs(5 * 60);
/// Readiness waits for the first reads while one ends this often.
const PATIENCE: Duration = Duration::from_secs(5);
/// A relay that refuses this many listings in a row no longer keeps muster from being ready.
const TRIES_BEFORE_READY: u32 = 4;

/// What is left to search for at one source.
#[derive(Default)]
pub struct Discovery {
    wanted: Mutex<Wanted>,
    changed: Notify,
    /// Why the last listing failed.
    error: Mutex<Option<String>>,
}

#[derive(Default)]
struct Wanted {
    begun: bool,
    everything: bool,
    /// The source is searched account by account. A relay is listed on a schedule instead, since
    /// its strangers' events never stop.
    takes_suspects: bool,
    /// Accounts that may have hold records.
    suspects: HashSet<Did>,
}

#[derive(Debug, thiserror::Error)]
enum ListingError {
    #[error(
        "it cannot list holds, so each is found only when it changes or a check names it; use --track for those that you need"
    )]
    Unsupported,
    #[error("it cannot list holds just now: {0}")]
    Failed(#[from] HttpError),
}

impl Discovery {
    /// The source has been tried once, so whatever changes from here on is in its stream.
    pub fn begin(&self) {
        if !std::mem::replace(&mut self.wanted.lock().begun, true) {
            self.start_over();
        }
    }

    pub fn start_over(&self) {
        let mut wanted = self.wanted.lock();
        wanted.begun = true;
        wanted.everything = true;
        self.changed.notify_one();
    }

    /// An account came back or moved in, which brings its records with no commit.
    pub fn suggest(&self, did: Did) {
        if self.wanted.lock().takes_suspects {
            self.keep(did);
            self.changed.notify_one();
        }
    }

    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Waits until the whole source must be searched again.
    async fn gap(&self) {
        while !self.wanted.lock().everything {
            self.changed.notified().await;
        }
    }

    fn keep(&self, did: Did) {
        let mut wanted = self.wanted.lock();
        if wanted.suspects.len() < MAX_SUSPECTS {
            wanted.suspects.insert(did);
        } else {
            wanted.everything = true;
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

pub async fn run(ingest: Arc<Ingest>, source: Arc<Source>) -> store::Result<()> {
    let discovery = &source.discovery;
    let url = source.service.url();
    let mut search = Search { ingest: &ingest, source: &source, by_collection: true };
    search.set_by_collection(matches!(source.service, Service::Relay(_)));
    let mut failures = 0;
    discovery.changed.notified().await;

    loop {
        let began = Instant::now();
        let everything = std::mem::take(&mut discovery.wanted.lock().everything);
        let suspects = std::mem::take(&mut discovery.wanted.lock().suspects);
        let mut listed = Ok(());
        if everything || search.by_collection {
            listed = search.list().await;
            discovery.note_listing(url, &listed);
        }
        if !search.by_collection {
            search.describe(suspects.into_iter().collect()).await;
        }
        let took = began.elapsed();

        let has_failed = matches!(listed, Err(ListingError::Failed(_)));
        let is_unfinished = has_failed || !discovery.wanted.lock().suspects.is_empty();
        discovery.wanted.lock().everything |= has_failed;
        failures = if is_unfinished { failures + 1 } else { 0 };
        let keeps_refusing = failures >= TRIES_BEFORE_READY
            && matches!(&listed, Err(ListingError::Failed(error)) if error.is_refusal());
        if (!has_failed || keeps_refusing) && !source.discovered.load(Ordering::Relaxed) {
            first_reads(&ingest).await;
            source.discovered.store(true, Ordering::Relaxed);
        }

        if is_unfinished {
            let pause = ingest.http().pause(url.as_str());
            sleep(backoff(failures.min(3), LONGEST_BACKOFF).max(pause)).await;
            // A gap or a new account cuts a long wait short.
            let _ = timeout(backoff(failures, LONGEST_BACKOFF), discovery.changed.notified()).await;
        } else if search.by_collection && ingest.track.is_empty() {
            // Listing again also finds a repo whose only commit the relay withheld.
            let interval = ingest.options.poll_interval;
            let rest = Duration::from_secs(5).min(interval).max(took * 20);
            sleep(rest).await;
            // Only a gap cuts this short.
            let _ = timeout(interval.saturating_sub(rest), discovery.gap()).await;
        } else {
            discovery.changed.notified().await;
        }
    }
}

async fn first_reads(ingest: &Arc<Ingest>) {
    let repos = ingest.repos.read().sections();
    let mut reads: stream::FuturesUnordered<_> =
        repos.iter().map(|repo| ingest.settled(repo)).collect();
    while let Ok(Some(())) = timeout(PATIENCE, reads.next()).await {}
}

/// Read loosely, so that one odd entry does not hide the rest of its page.
#[derive(Deserialize)]
struct Page {
    cursor: Option<String>,
    repos: Vec<serde_json::Value>,
}

/// The part of `describeRepo`'s answer that shows a hold.
#[derive(Deserialize)]
pub struct Description {
    collections: Vec<String>,
}

impl Description {
    pub fn has_hold_records(&self) -> bool {
        self.collections.iter().any(|name| is_hold_path(&format!("{name}/")))
    }
}

pub fn describe_url(pds: &ServiceUrl, did: &Did) -> String {
    pds.xrpc(describe_repo::NSID, &[("repo", did.as_str())])
}

/// Whether a refusal means that the service lacks the method. A 400 may not: the service in front of
/// Bluesky's relay answers so whenever its own upstream fails.
fn is_unsupported(error: &HttpError) -> bool {
    matches!(error, HttpError::Status { code: 401..=405 | 501, .. })
        || ["MethodNotImplemented", "XRPCNotSupported"].contains(&error.xrpc_name())
}

struct Search<'a> {
    ingest: &'a Arc<Ingest>,
    source: &'a Source,
    by_collection: bool,
}

impl Search<'_> {
    fn found(&self, did: &Did) {
        let message = match &self.source.service {
            Service::Relay(url) => Message::Listed(url.clone()),
            _ => Message::Wake,
        };
        drop(self.ingest.follow(&Section::holds(did), message));
    }

    fn set_by_collection(&mut self, by_collection: bool) {
        self.by_collection = by_collection;
        self.source.discovery.wanted.lock().takes_suspects = !by_collection;
    }

    async fn list(&mut self) -> Result<(), ListingError> {
        let url = self.source.service.url();
        if !self.ingest.track.is_empty() || self.ingest.follows_hosts() {
            let each = stream::iter(self.ingest.setup.track.clone()).for_each_concurrent(
                AT_ONCE,
                async |did| {
                    let resolver = &self.ingest.directory.resolver;
                    if self.by_collection
                        && resolver.status(url, &did).await == Ok(Status::NotFound)
                    {
                        tracing::warn!(
                            "source {url} does not carry {did}; its PDS will be polled instead"
                        );
                        return drop(self.ingest.follow(&Section::holds(&did), Message::Wake));
                    }
                    self.found(&did);
                },
            );
            each.await;
            return Ok(());
        }
        if self.by_collection {
            let refusal = match self.list_by_collection().await {
                Err(error) if error.is_refusal() => error,
                done => return Ok(done?),
            };
            // Only a PDS can describe its repos, and a relay would list millions.
            let server = url.xrpc("com.atproto.server.describeServer", &[]);
            match self.ingest.http().bytes(&server, PAGE_BYTES).await {
                Ok(_) => self.set_by_collection(false),
                Err(error) if error.is_refusal() && is_unsupported(&refusal) => {
                    return Err(ListingError::Unsupported);
                }
                Err(_) => return Err(refusal.into()),
            }
        }

        let (mut cursor, mut pages) = (None, 0);
        while let Some(dids) =
            self.page(sync::list_repos::NSID, None, &mut cursor, &mut pages).await?
        {
            self.describe(dids).await;
        }
        Ok(())
    }

    async fn list_by_collection(&self) -> Result<(), HttpError> {
        for prefix in COLLECTION_PREFIXES {
            let (method, collection) =
                (sync::list_repos_by_collection::NSID, prefix.strip_suffix('/'));
            let (mut cursor, mut pages) = (None, 0);
            while let Some(dids) = self.page(method, collection, &mut cursor, &mut pages).await? {
                dids.iter().for_each(|did| self.found(did));
            }
        }
        Ok(())
    }

    /// The active accounts on the next page of a listing.
    async fn page(
        &self,
        method: &str,
        collection: Option<&str>,
        cursor: &mut Option<String>,
        pages: &mut usize,
    ) -> Result<Option<Vec<Did>>, HttpError> {
        if *pages > 0 && cursor.is_none() {
            return Ok(None);
        }
        *pages += 1;
        let mut params = vec![("limit", "1000")];
        params.extend(collection.map(|collection| ("collection", collection)));
        params.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
        let url = self.source.service.url().xrpc(method, &params);
        let page: Page = self.patiently(&url).await?;
        let next = page.cursor.filter(|next| !next.is_empty() && Some(next) != cursor.as_ref());
        if next.is_some() && *pages == MAX_PAGES {
            return Err(HttpError::Malformed(format!("listing, which has over {MAX_PAGES} pages")));
        }
        *cursor = next;
        let active = page.repos.iter().filter(|repo| repo["active"] != false);
        Ok(Some(active.filter_map(|repo| repo["did"].as_str()?.parse().ok()).collect()))
    }

    /// Waits out the host's rate limit, which a long listing is bound to meet.
    async fn patiently<T: serde::de::DeserializeOwned>(&self, url: &str) -> Result<T, HttpError> {
        loop {
            match self.ingest.http().json(url, PAGE_BYTES).await {
                Err(HttpError::Throttled) => {
                    sleep(self.ingest.http().pause(url).max(Duration::from_secs(1))).await
                }
                other => return other,
            }
        }
    }

    /// An account that cannot be described now is kept for later, and holds up no other.
    async fn describe(&self, dids: Vec<Did>) {
        let each = stream::iter(dids).for_each_concurrent(AT_ONCE, async |did| {
            if self.ingest.repos.read().has_holds(&did) {
                return self.found(&did);
            }
            let url = describe_url(self.source.service.url(), &did);
            match self.patiently::<Description>(&url).await {
                Ok(repo) if repo.has_hold_records() => self.found(&did),
                Ok(_) => {}
                Err(error) if error.is_inactive_repo() || error.xrpc_name() == "RepoNotFound" => {}
                Err(error) => {
                    tracing::info!("cannot describe {did}: {error}; trying again later");
                    self.source.discovery.keep(did);
                }
            }
        });
        each.await;
    }
}
