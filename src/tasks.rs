//! Background work, and the one way to stop the process for a failure of our own.

use std::{fmt::Display, panic::AssertUnwindSafe, sync::Arc};

use futures_util::FutureExt;
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone, Default)]
pub struct Tasks {
    running: TaskTracker,
    stopping: CancellationToken,
    failure: Arc<watch::Sender<Option<String>>>,
}

impl Tasks {
    /// Runs `work` until it ends or the service stops. If it fails or panics the service stops,
    /// since answers would otherwise go on from a view that nothing updates.
    pub fn spawn<E: Display>(&self, work: impl Future<Output = Result<(), E>> + Send + 'static) {
        let tasks = self.clone();
        self.running.spawn(async move {
            let work = AssertUnwindSafe(work).catch_unwind();
            match tasks.stopping.run_until_cancelled(work).await {
                Some(Ok(Err(error))) => tasks.fail(&error),
                Some(Err(_)) => tasks.fail(&"a background task panicked; please report this"),
                Some(Ok(Ok(()))) | None => {}
            }
        });
    }

    /// Stops the service. The first cause is the one reported.
    pub fn fail(&self, cause: &dyn Display) {
        self.failure.send_modify(|first| _ = first.get_or_insert_with(|| cause.to_string()));
        self.stop();
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.borrow().clone()
    }

    pub fn stop(&self) {
        self.stopping.cancel();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    /// Waits until no task is running.
    pub async fn idle(&self) {
        self.running.close();
        self.running.wait().await;
    }
}

/// Runs disk-bound work off the async threads. A panic there carries on in the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels it, and that drops the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
