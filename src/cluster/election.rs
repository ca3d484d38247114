//! Standing for leader, leading, and stepping down.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::oneshot,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{
    ClusterError, ClusterNode, LeaderPlan, Result,
    journal::{LogAppender, StreamJournal, UNFINISHED_HEADER},
    lease::{LEASE_DURATION, LeaseHolder, LeaseState},
    link::REQUEST_TIMEOUT,
    nats_error,
    peers::require_same_hold,
    tail,
    term::{LeaderTerm, LeaderVitals},
    wire,
};
use crate::{
    acl::fact::Fact,
    pipeline::IngestPipeline,
    secrets::random_hex,
    store::{FactOrigin, Store, StoreError, StoreWrite},
    tasks::{TaskFailure, Tasks},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const RENEW_INTERVAL: Duration = Duration::from_millis(500);

/// A won lease, with all that must be wound up when it ends, however far the term has got.
#[derive(Clone)]
pub struct Leadership {
    holder: LeaseHolder,
    tasks: Tasks,
    /// Ends the writer's appends. It is cancelled after `tasks`, so that a clean stop can log its facts.
    ended: CancellationToken,
    /// The writable store. Dropping its last handle waits for the writer, and so must follow `ended`.
    store: Option<Arc<Store>>,
}

/// An acknowledged write of the lease.
struct LeaseRenewal {
    revision: u64,
    /// When the write was begun, from which the lease is counted.
    began: Instant,
}

impl ClusterNode {
    /// Watches the lease, and stands for leader whenever the lease is free or has run out.
    pub(super) async fn campaign(self: Arc<Self>) -> Result<()> {
        let mut revision = 0;
        let mut revision_seen_at = Instant::now();
        loop {
            let attempt = async {
                let lease = self.link.lease().await?;
                if lease.revision != revision {
                    revision = lease.revision;
                    revision_seen_at = Instant::now();
                }

                let has_run_out = revision_seen_at.elapsed() >= LEASE_DURATION;
                let holder = if has_run_out { None } else { lease.holder };
                self.holder
                    .send_if_modified(|old| std::mem::replace(old, holder.clone()) != holder);
                if holder.is_none() {
                    self.stand_for_leader(revision).await?;
                }
                Ok(())
            };
            match attempt.await {
                Err(ClusterError::Nats(why)) => tracing::debug!("cannot stand for leader: {why}"),
                outcome => outcome?,
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Waits until this node has all of the stream, and gives its last sequence.
    async fn catch_up_with_stream(&self) -> Result<u64> {
        let last = self.link.existing_stream("log").await?.state.last_seq;
        tail::require_same_history(&self.link, &self.store, 1).await.map_err(nats_error)?;
        timeout(REQUEST_TIMEOUT, self.tail.reaches(last))
            .await
            .map_err(|_| nats_error("still catching up"))?;
        Ok(last)
    }

    /// Tries to take the lease at `revision`. If that succeeds, leads until the lease is lost.
    async fn stand_for_leader(self: &Arc<Self>, revision: u64) -> Result<()> {
        let last_seq = self.catch_up_with_stream().await?;
        if self.is_unfinished_import(last_seq).await? {
            self.note_import();
            return Ok(());
        }
        self.require_hold_of_log()?;

        let term = random_hex(12).map_err(nats_error)?.parse().map_err(nats_error)?;
        let holder = LeaseHolder { node: self.name.clone(), term };
        let renewed = Instant::now();
        let Some(revision) = self.link.set_lease(Some(&holder), revision).await? else {
            return Ok(());
        };

        let leadership = Leadership {
            holder,
            tasks: Tasks::on_background_threads(),
            ended: CancellationToken::new(),
            store: None,
        };
        let vitals = Arc::new(Mutex::new(LeaderVitals { renewed, appending: None }));
        *self.leadership.lock() = Some(leadership.clone());
        self.holder.send_replace(Some(leadership.holder.clone()));
        let why = tokio::select! {
            why = self.keep_lease(&leadership.holder, revision, &vitals) => why,
            Err(error) = self.lead(&leadership, vitals.clone()) => match error {
                ClusterError::Store(StoreError::Stopped) => "it could not append to the log".into(),
                ClusterError::Store(fatal) => return Err(fatal.into()),
                other => other.to_string(),
            },
        };

        // A stopped writer only ends the term. Any other failure of the term's tasks stops the node.
        if let Some(cause) = leadership.tasks.failure()
            && cause != TaskFailure::StoreStopped
        {
            self.tasks.fail(cause);
        }
        tracing::warn!("this node no longer leads: {why}");
        self.step_down(false).await;

        // The pause gives the lease to another node, which may do better.
        sleep(2 * WATCH_INTERVAL).await;
        Ok(())
    }

    /// Whether message `seq` of the log belongs to an import that has more to come.
    async fn is_unfinished_import(&self, seq: u64) -> Result<bool> {
        if seq == 0 {
            return Ok(false);
        }
        let Some(message) = self.link.log_message(seq).await? else { return Ok(false) };
        Ok(wire::header(Some(&message.headers), UNFINISHED_HEADER).is_some())
    }

    /// If the log keeps a hold's repo, fails unless this node would keep the same repo.
    fn require_hold_of_log(&self) -> Result<()> {
        let kept = self
            .store
            .view()
            .repos
            .iter()
            .find_map(|(did, repo)| repo.sync.own.then(|| did.clone()));
        match kept {
            Some(did) => require_same_hold(Some(&did), self.plan.ingest.own.as_ref()),
            None => Ok(()),
        }
    }

    /// Renews the lease again and again. Ends, with the reason, once the lease is lost.
    async fn keep_lease(
        &self,
        us: &LeaseHolder,
        mut revision: u64,
        vitals: &Mutex<LeaderVitals>,
    ) -> String {
        loop {
            if !self.tail.matches_stream() {
                return "the stream lacks what it has written".into();
            }

            let last_renewed = vitals.lock().renewed;
            let renewal = async {
                tokio::time::sleep_until(last_renewed + RENEW_INTERVAL).await;
                self.renew_lease(us, revision).await
            };
            match timeout_at(last_renewed + LEASE_DURATION, renewal).await {
                Ok(Some(renewal)) => {
                    revision = renewal.revision;
                    vitals.lock().renewed = renewal.began;
                }
                Ok(None) => return "another has the lease".into(),
                Err(_) => return "it could not renew its lease".into(),
            }
        }
    }

    /// Tries until one renewal is acknowledged. Gives `None` if the lease is no longer ours.
    async fn renew_lease(&self, us: &LeaseHolder, mut revision: u64) -> Option<LeaseRenewal> {
        loop {
            let began = Instant::now();
            match self.link.set_lease(Some(us), revision).await {
                Ok(Some(revision)) => return Some(LeaseRenewal { revision, began }),
                // An earlier write that was not acknowledged may have been made.
                Ok(None) => match self.link.lease().await {
                    Ok(lease) if lease.holder.as_ref() == Some(us) => revision = lease.revision,
                    Ok(_) => return None,
                    Err(_) => {}
                },
                Err(error) => tracing::debug!("cannot renew the lease: {error}"),
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Opens the log for writing, starts the pipeline, and answers calls until the term's tasks stop.
    async fn lead(
        self: &Arc<Self>,
        leadership: &Leadership,
        vitals: Arc<Mutex<LeaderVitals>>,
    ) -> Result<std::convert::Infallible> {
        let Leadership { holder, tasks, ended, .. } = leadership.clone();
        let appender = LogAppender::after(
            self.link.clone(),
            holder.term.to_string(),
            self.catch_up_with_stream().await?,
        );
        let journal =
            StreamJournal { appender, runtime: Handle::current(), ended, vitals: vitals.clone() };
        let store = Arc::new(self.store.writing_to(journal, self.clock.clone(), tasks.clone())?);
        if let Some(current) = self.leadership.lock().as_mut() {
            current.store = Some(store.clone());
        }
        // From here on, no former leader can append.
        store
            .commit(StoreWrite::of(FactOrigin::Muster, Fact::Epoch { node: self.name.clone() }))
            .await?;

        // With many repos this takes seconds, in which the lease must be renewed and checks answered.
        let LeaderPlan { resolver, setup, ingest, .. } = &self.plan;
        let (done, opened) = oneshot::channel();
        let open = IngestPipeline::open(
            store,
            resolver.clone(),
            setup.clone(),
            ingest.clone(),
            self.clock.clone(),
            tasks.clone(),
        );
        tasks.spawn(async { open.await.map(|pipeline| drop(done.send(pipeline))) });
        let pipeline = opened.await.map_err(|_| StoreError::Stopped)?;

        let term = Arc::new(LeaderTerm::new(
            holder.term,
            pipeline,
            self.shared_settings(),
            vitals,
            self.clock.clone(),
        ));
        self.accounts.change_role(|| *self.term.write() = Some(term.clone()));
        term.clone().serve(&self.link, &tasks.on_current_runtime()).await?;
        term.pipeline.ingest.connect()?;
        term.pipeline.ingest.collect_key_proofs();

        tracing::info!("this node, {}, leads the cluster", self.name);
        metrics::counter!("muster_cluster_terms_total").increment(1);
        tasks.stopping().await;
        Err(StoreError::Stopped.into())
    }

    /// Stops leading, and frees the lease. A clean stop first saves where the sources stopped.
    pub(super) async fn step_down(&self, is_clean_stop: bool) {
        let Some(leadership) = self.leadership.lock().clone() else { return };
        let mut term = None;
        self.accounts.change_role(|| term = self.term.write().take());
        leadership.tasks.stop();
        leadership.tasks.idle().await;

        if is_clean_stop && let Some(term) = &term {
            // If this fails, the next leader repeats a few frames.
            let _ = timeout(REQUEST_TIMEOUT, term.pipeline.ingest.close()).await;
        }

        leadership.ended.cancel();
        self.leadership.lock().take();
        self.holder.send_replace(None);

        // If this fails, the lease runs out.
        if let Ok(LeaseState { revision, holder }) = self.link.lease().await
            && holder == Some(leadership.holder)
        {
            let _ = self.link.set_lease(None, revision).await;
        }
    }
}
