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
    identity::{Status, http::HttpError, pace::backoff},
    proto::Did,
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

#[derive(Default)]
pub struct Discovery {
    wanted: Mutex<Wanted>,
    changed: Notify,
}

#[derive(Default)]
struct Wanted {
    begun: bool,
    everything: bool,
    /// Accounts that may have hold records.
    suspects: HashSet<Did>,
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
        (wanted.begun, wanted.everything) = (true, true);
        self.changed.notify_one();
    }

    /// An account came back or moved in, which brings its records with no commit.
    pub fn suggest(&self, did: Did) {
        self.keep(did);
        self.changed.notify_one();
    }

    fn keep(&self, did: Did) {
        let mut wanted = self.wanted.lock();
        if wanted.suspects.len() < MAX_SUSPECTS {
            wanted.suspects.insert(did);
        } else {
            wanted.everything = true;
        }
    }
}

pub async fn run(ingest: Arc<Ingest>, source: Arc<Source>) -> store::Result<()> {
    let (discovery, url) = (&source.discovery, source.service.url());
    let mut search = Search {
        ingest: &ingest,
        source: &source,
        by_collection: matches!(source.service, Service::Relay(_)),
    };
    let mut failures = 0;
    discovery.changed.notified().await;
    loop {
        let began = Instant::now();
        let (everything, suspects) = {
            let mut wanted = discovery.wanted.lock();
            (std::mem::take(&mut wanted.everything), std::mem::take(&mut wanted.suspects))
        };
        let listed = match everything || search.by_collection {
            true => search.list().await,
            false => Ok(()),
        };
        if let Err(error) = &listed {
            tracing::warn!("source {url}: cannot list its repos: {error}; trying again");
            discovery.wanted.lock().everything = true;
        }
        if !search.by_collection {
            search.describe(suspects.into_iter().collect()).await;
        }
        let took = began.elapsed();
        if listed.is_ok() && !source.discovered.load(Ordering::Relaxed) {
            first_reads(&ingest).await;
            source.discovered.store(true, Ordering::Relaxed);
        }
        let again = listed.is_err()
            || !search.by_collection && !discovery.wanted.lock().suspects.is_empty();
        failures = if again { failures + 1 } else { 0 };
        if again {
            sleep(backoff(failures.min(3), LONGEST_BACKOFF).max(ingest.http().pause(url.as_str())))
                .await;
            // A gap or a new account cuts a long wait short.
            let _ = timeout(backoff(failures, LONGEST_BACKOFF), discovery.changed.notified()).await;
        } else if search.by_collection && ingest.track.is_empty() {
            // Listing again also finds a repo whose only commit the relay withheld.
            let rest = (took * 20)
                .max(Duration::from_secs(5))
                .min(ingest.options.poll_interval.max(took * 20));
            sleep(rest).await;
            let _ = timeout(
                ingest.options.poll_interval.saturating_sub(rest),
                discovery.changed.notified(),
            )
            .await;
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

#[derive(Deserialize)]
struct Description {
    collections: Vec<String>,
}

/// Whether the service lacks the method, so that asking again would not help.
fn is_unsupported(error: &HttpError) -> bool {
    matches!(error, HttpError::Status { code: 400..=405 | 501, .. })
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
            Service::Pds(_) => Message::Wake,
        };
        drop(self.ingest.follow(&Section::holds(did), message));
    }

    async fn list(&mut self) -> Result<(), HttpError> {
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
            match self.list_by_collection().await {
                Err(error) if is_unsupported(&error) => self.by_collection = false,
                done => return done,
            }
            // Only a PDS can describe its repos, and a relay would list millions.
            let server = url.xrpc("com.atproto.server.describeServer", &[]);
            if let Err(error) = self.ingest.http().bytes(&server, PAGE_BYTES).await {
                self.by_collection = true;
                if !is_unsupported(&error) {
                    return Err(error);
                }
                if !self.source.discovered.load(Ordering::Relaxed) {
                    tracing::warn!(
                        "source {url} cannot list repos by collection, so a hold is found only when it changes; name holds' repos with --track"
                    );
                }
                return Ok(());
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
            let url =
                self.source.service.url().xrpc(describe_repo::NSID, &[("repo", did.as_str())]);
            match self.patiently::<Description>(&url).await {
                Ok(repo)
                    if repo.collections.iter().any(|name| is_hold_path(&format!("{name}/"))) =>
                {
                    self.found(&did)
                }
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
