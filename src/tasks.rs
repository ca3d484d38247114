//! Background work, and the one way to stop the process for a failure of our own.

use std::{
    fmt::Display,
    panic::AssertUnwindSafe,
    sync::{Arc, LazyLock},
};

use futures_util::FutureExt;
use rustix::process::{getpriority_process, setpriority_process};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    sync::watch,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone, Default)]
pub struct Tasks {
    running: TaskTracker,
    stopping: CancellationToken,
    failure: Arc<watch::Sender<Option<String>>>,
    /// Without one, work runs on its caller's runtime.
    runtime: Option<Handle>,
}

/// Enough for answers to go first, and little enough that no flood of them stops ingest.
const NICENESS: i32 = 5;

impl Tasks {
    /// Tasks on threads of their own, so that no burst of commits holds up a check.
    pub fn apart() -> Self {
        static RUNTIME: LazyLock<Option<Runtime>> = LazyLock::new(|| {
            let niceness = getpriority_process(None).unwrap_or(0) + NICENESS;
            // Only on Linux does this apply to one thread. If it is refused, checks are only slower.
            let give_way =
                move || _ = cfg!(target_os = "linux").then(|| setpriority_process(None, niceness));
            Builder::new_multi_thread()
                .thread_name("muster-tasks")
                .on_thread_start(give_way)
                .enable_all()
                .build()
                .ok()
        });
        Self {
            runtime: RUNTIME.as_ref().map(|runtime| runtime.handle().clone()),
            ..Self::default()
        }
    }

    /// The same tasks, for light work that must not wait behind ingest.
    pub fn promptly(&self) -> Self {
        Self { runtime: Handle::try_current().ok(), ..self.clone() }
    }

    /// Runs `work` until it ends or the service stops. If it fails or panics the service stops,
    /// since answers would otherwise go on from a view that nothing updates.
    pub fn spawn<E: Display>(&self, work: impl Future<Output = Result<(), E>> + Send + 'static) {
        // Unboxed, each wrapper below would hold a copy of it, and there may be a task for each repo.
        let (tasks, work) = (self.clone(), Box::pin(work));
        let work = async move {
            let work = AssertUnwindSafe(work).catch_unwind();
            match tasks.stopping.run_until_cancelled(work).await {
                // What it waited for may have been stopped a moment before it was.
                Some(Ok(Err(_))) if tasks.is_stopping() => {}
                Some(Ok(Err(error))) => tasks.fail(&error),
                Some(Err(_)) => tasks.fail(&"a background task panicked; please report this"),
                Some(Ok(Ok(()))) | None => {}
            }
        };
        match &self.runtime {
            Some(runtime) => self.running.spawn_on(work, runtime),
            None => self.running.spawn(work),
        };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_error_that_comes_of_stopping_is_no_failure() {
        for stops_first in [true, false] {
            let (tasks, fail) = (Tasks::default(), move |tasks: Tasks| async move {
                if stops_first {
                    tasks.stop();
                }
                Err("cut short")
            });
            tasks.spawn(fail(tasks.clone()));
            tasks.idle().await;
            assert_eq!(tasks.failure().is_none(), stops_first);
        }
    }
}
