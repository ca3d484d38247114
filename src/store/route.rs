//! Where a store's writes go.

use std::{path::PathBuf, sync::Arc};

use futures_util::future::BoxFuture;

use super::{Result, StoreError, StoreWrite, writer::LogWriter};

/// The node of a cluster that has the writer, as any node reaches it.
pub trait LeaderLink: Send + Sync {
    /// Has the leader make a write. Ends once this node's view has the write, or has the row that
    /// it conflicted with.
    fn commit(&self, write: StoreWrite) -> BoxFuture<'_, Result<()>>;

    /// Waits briefly for every write that has been answered, and fails at once if it is cut off.
    fn catch_up(&self) -> BoxFuture<'_, Result<()>>;
}

/// The way by which a store's writes reach the writer.
#[derive(Clone)]
pub enum WriteRoute {
    /// The writer runs in this process.
    Here(Arc<LogWriter>),
    /// The writer runs on the cluster's leader.
    Through(Arc<dyn LeaderLink>),
    /// The folder is a copy of a cluster's log, and a write of its own would fork that log.
    Nowhere(PathBuf),
}

impl WriteRoute {
    /// Waits until a write is durable and in the view. Gives the log's position afterwards, if the
    /// writer is here.
    pub async fn commit(&self, write: StoreWrite) -> Result<Option<u64>> {
        match self {
            Self::Here(writer) => {
                let (done, wait) = tokio::sync::oneshot::channel();
                writer.submit(write, Some(done)).await?;
                wait.await.map_err(|_| StoreError::Stopped)?.map(Some)
            }
            Self::Through(leader) => leader.commit(write).await.map(|()| None),
            Self::Nowhere(folder) => Err(StoreError::InCluster(folder.clone())),
        }
    }
}
