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
    ClusterError, Member, Plan, Result,
    journal::{Appender, Shared, UNFINISHED},
    lease::{Holder, LEASE, Lease},
    link::PATIENCE,
    nats,
    roll::require_same_hold,
    tail,
    term::{Term, Vitals},
    wire,
};
use crate::{
    acl::fact::Fact,
    pipeline::Pipeline,
    secrets::random_hex,
    store::{Origin, Store, StoreError, Write},
    tasks::Tasks,
};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);
const RENEW_INTERVAL: Duration = Duration::from_millis(500);

/// What must be wound up, however far a term has got.
#[derive(Clone)]
pub struct Reign {
    holder: Holder,
    tasks: Tasks,
    /// Ends the writer's appends. It outlasts `tasks`, for the facts of a clean stop.
    ended: CancellationToken,
    /// Dropping the last of these waits for the writer, and so must come after `ended`.
    store: Option<Arc<Store>>,
}

impl Member {
    pub(super) async fn campaign(self: Arc<Self>) -> Result<()> {
        let (mut revision, mut since) = (0, Instant::now());
        loop {
            let attempt = async {
                let lease = self.link.lease().await?;
                if lease.revision != revision {
                    (revision, since) = (lease.revision, Instant::now());
                }
                let holder = lease.holder.filter(|_| since.elapsed() < LEASE);
                self.holder
                    .send_if_modified(|old| std::mem::replace(old, holder.clone()) != holder);
                if holder.is_none() { self.stand(revision).await } else { Ok(()) }
            };
            match attempt.await {
                Err(ClusterError::Nats(why)) => tracing::debug!("cannot stand for leader: {why}"),
                outcome => outcome?,
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Waits until this node has all of the stream, and gives its last sequence.
    async fn level(&self) -> Result<u64> {
        let last = self.link.existing("log").await?.state.last_seq;
        tail::require_same_history(&self.link, &self.store, 1).await.map_err(nats)?;
        timeout(PATIENCE, self.tail.reaches(last)).await.map_err(|_| nats("still catching up"))?;
        Ok(last)
    }

    async fn stand(self: &Arc<Self>, revision: u64) -> Result<()> {
        let last = self.level().await?;
        let message = if last > 0 { self.link.message(last).await? } else { None };
        if message.is_some_and(|last| wire::header(Some(&last.headers), UNFINISHED).is_some()) {
            self.note_import();
            return Ok(());
        }
        let kept =
            self.store.view().repos.iter().find_map(|(did, it)| it.sync.own.then(|| did.clone()));
        kept.iter()
            .try_for_each(|did| require_same_hold(Some(did), self.plan.ingest.own.as_ref()))?;
        let term = random_hex(12).map_err(nats)?.parse().map_err(nats)?;
        let (holder, renewed) = (Holder { node: self.name.clone(), term }, Instant::now());
        let Some(revision) = self.link.set_lease(Some(&holder), revision).await? else {
            return Ok(());
        };

        let (tasks, ended) = (Tasks::apart(), CancellationToken::new());
        let reign = Reign { holder, tasks, ended, store: None };
        let vitals = Arc::new(Mutex::new(Vitals { renewed, appending: None }));
        *self.reign.lock() = Some(reign.clone());
        self.holder.send_replace(Some(reign.holder.clone()));
        let why = tokio::select! {
            why = self.renew(&reign.holder, revision, &vitals) => why,
            Err(error) = self.lead(&reign, vitals.clone()) => match error {
                ClusterError::Store(StoreError::Stopped) => "it could not append to the log".into(),
                ClusterError::Store(fatal) => return Err(fatal.into()),
                other => other.to_string(),
            },
        };
        if let Some(cause) =
            reign.tasks.failure().filter(|cause| *cause != StoreError::Stopped.to_string())
        {
            self.tasks.fail(&cause);
        }
        tracing::warn!("this node no longer leads: {why}");
        self.step_down(false).await;
        // Another node may do better.
        sleep(2 * WATCH_INTERVAL).await;
        Ok(())
    }

    /// Ends, with the reason, once the lease is lost.
    async fn renew(&self, us: &Holder, mut revision: u64, vitals: &Mutex<Vitals>) -> String {
        loop {
            if !self.tail.is_ours() {
                return "the stream lacks what it has written".into();
            }
            let last = vitals.lock().renewed;
            let renewal = async {
                tokio::time::sleep_until(last + RENEW_INTERVAL).await;
                loop {
                    let began = Instant::now();
                    match self.link.set_lease(Some(us), revision).await {
                        Ok(Some(next)) => return Some((next, began)),
                        // A write that was not acknowledged may have been made.
                        Ok(None) => match self.link.lease().await {
                            Ok(lease) if lease.holder.as_ref() == Some(us) => {
                                revision = lease.revision
                            }
                            Ok(_) => return None,
                            Err(_) => {}
                        },
                        Err(error) => tracing::debug!("cannot renew the lease: {error}"),
                    }
                    sleep(Duration::from_millis(50)).await;
                }
            };
            match timeout_at(last + LEASE, renewal).await {
                Ok(Some((next, began))) => (revision, vitals.lock().renewed) = (next, began),
                Ok(None) => return "another has the lease".into(),
                Err(_) => return "it could not renew its lease".into(),
            }
        }
    }

    async fn lead(
        self: &Arc<Self>,
        reign: &Reign,
        vitals: Arc<Mutex<Vitals>>,
    ) -> Result<std::convert::Infallible> {
        let Reign { holder, tasks, ended, .. } = reign.clone();
        let appender =
            Appender::after(self.link.clone(), holder.term.to_string(), self.level().await?);
        let journal =
            Shared { appender, runtime: Handle::current(), ended, vitals: vitals.clone() };
        let store = Arc::new(self.store.writing_to(journal, self.clock.clone(), tasks.clone())?);
        self.reign.lock().iter_mut().for_each(|reign| reign.store = Some(store.clone()));
        // From here on, no former leader can append.
        store.commit(Write::of(Origin::Muster, Fact::Epoch { node: self.name.clone() })).await?;

        // With many repos this takes seconds, in which the lease must be renewed and checks answered.
        let Plan { resolver, setup, ingest, .. } = &self.plan;
        let (done, opened) = oneshot::channel();
        let open = Pipeline::open(
            store,
            resolver.clone(),
            setup.clone(),
            ingest.clone(),
            self.clock.clone(),
            tasks.clone(),
        );
        tasks.spawn(async { open.await.map(|pipeline| drop(done.send(pipeline))) });
        let pipeline = opened.await.map_err(|_| StoreError::Stopped)?;
        let term =
            Arc::new(Term::new(holder.term, pipeline, self.terms(), vitals, self.clock.clone()));
        self.accounts.hand_over(|| *self.term.write() = Some(term.clone()));
        term.clone().serve(&self.link, &tasks.promptly()).await?;
        term.pipeline.ingest.connect()?;
        tracing::info!("this node, {}, leads the cluster", self.name);
        metrics::counter!("muster_cluster_terms_total").increment(1);
        tasks.stopping().await;
        Err(StoreError::Stopped.into())
    }

    /// With `in_order`, first saves where the sources stopped.
    pub(super) async fn step_down(&self, in_order: bool) {
        let Some(reign) = self.reign.lock().clone() else { return };
        let mut term = None;
        self.accounts.hand_over(|| term = self.term.write().take());
        reign.tasks.stop();
        reign.tasks.idle().await;
        if let Some(term) = term.as_ref().filter(|_| in_order) {
            // If this fails, the next leader repeats a few frames.
            let _ = timeout(PATIENCE, term.pipeline.ingest.close()).await;
        }
        reign.ended.cancel();
        self.reign.lock().take();
        self.holder.send_replace(None);
        // If this fails, the lease runs out.
        if let Ok(Lease { revision, holder }) = self.link.lease().await
            && holder == Some(reign.holder)
        {
            let _ = self.link.set_lease(None, revision).await;
        }
    }
}
