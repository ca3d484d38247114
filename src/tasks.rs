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

/// A shared handle to a service's background tasks, which all stop when any task fails.
#[derive(Clone, Default)]
pub struct Tasks {
    running: TaskTracker,
    stopping: CancellationToken,
    /// The cause of the first failure.
    failure: Arc<watch::Sender<Option<TaskFailure>>>,
    /// Where tasks run. Without a runtime here, work runs on its caller's runtime.
    runtime: Option<Handle>,
}

/// Why a service's tasks were stopped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TaskFailure {
    /// A task needed the store after the store's writer had stopped. A cluster's node outlives this.
    #[error("the store has stopped")]
    StoreStopped,
    #[error("{0}")]
    Other(String),
}

impl TaskFailure {
    /// A failure that is only ever reported, and so is kept as text.
    pub fn other(cause: impl Display) -> Self {
        Self::Other(cause.to_string())
    }
}

/// How far background threads lower their priority: enough for answers to go first, and little
/// enough that no flood of answers stops ingest.
const NICENESS: i32 = 5;

impl Tasks {
    /// Tasks on threads of their own, so that no burst of commits holds up a check.
    pub fn on_background_threads() -> Self {
        static RUNTIME: LazyLock<Option<Runtime>> = LazyLock::new(low_priority_runtime);

        let runtime = RUNTIME.as_ref().map(|runtime| runtime.handle().clone());
        Self { runtime, ..Self::default() }
    }

    /// The same tasks on the caller's runtime, for light work that must not wait behind ingest.
    pub fn on_current_runtime(&self) -> Self {
        Self { runtime: Handle::try_current().ok(), ..self.clone() }
    }

    /// Runs `work` until it ends or the service stops. If it fails or panics the service stops,
    /// since answers would otherwise go on from a view that nothing updates.
    pub fn spawn<E: Into<TaskFailure>>(
        &self,
        work: impl Future<Output = Result<(), E>> + Send + 'static,
    ) {
        // Each wrapper below would hold a copy of unboxed work, and every repo may have a task.
        let work = Box::pin(work);
        let tasks = self.clone();
        let supervised = async move {
            let work = AssertUnwindSafe(work).catch_unwind();
            match tasks.stopping.run_until_cancelled(work).await {
                // What the work waited for may have been stopped a moment before the work was.
                Some(Ok(Err(_))) if tasks.is_stopping() => {}
                Some(Ok(Err(error))) => tasks.fail(error),
                Some(Err(_)) => {
                    tasks.fail(TaskFailure::other("a background task panicked; please report this"))
                }
                Some(Ok(Ok(()))) | None => {}
            }
        };

        match &self.runtime {
            Some(runtime) => self.running.spawn_on(supervised, runtime),
            None => self.running.spawn(supervised),
        };
    }

    /// Stops the service. The first cause is the one reported.
    pub fn fail(&self, cause: impl Into<TaskFailure>) {
        self.failure.send_modify(|first| _ = first.get_or_insert_with(|| cause.into()));
        self.stop();
    }

    /// Why the service stopped, if a failure stopped it.
    pub fn failure(&self) -> Option<TaskFailure> {
        self.failure.borrow().clone()
    }

    pub fn stop(&self) {
        self.stopping.cancel();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// Waits until the service is told to stop.
    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    /// Waits until no task is running.
    pub async fn idle(&self) {
        self.running.close();
        self.running.wait().await;
    }
}

fn low_priority_runtime() -> Option<Runtime> {
    let niceness = getpriority_process(None).unwrap_or(0) + NICENESS;
    let lower_priority = move || {
        // Only on Linux does a priority apply to one thread. A refusal only makes checks slower.
        if cfg!(target_os = "linux") {
            _ = setpriority_process(None, niceness);
        }
    };

    Builder::new_multi_thread()
        .thread_name("muster-tasks")
        .on_thread_start(lower_priority)
        .enable_all()
        .build()
        .ok()
}

/// Runs disk-bound work off the async threads. A panic there carries on in the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels the work, and it drops the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_error_that_comes_of_stopping_is_no_failure() {
        for stops_first in [true, false] {
            let tasks = Tasks::default();
            let handle = tasks.clone();
            tasks.spawn(async move {
                if stops_first {
                    handle.stop();
                }
                Err(TaskFailure::other("cut short"))
            });
            tasks.idle().await;
            assert_eq!(tasks.failure().is_none(), stops_first);
        }
    }
}
