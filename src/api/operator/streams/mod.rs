//! The methods that stream their response.
//!
//! Start reading at `watch`, which sends changes as server-sent events. `downloads` has `exportAudit`
//! and `getBackup`.

mod downloads;
mod watch;

use std::io;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

pub use self::{
    downloads::{backup, export},
    watch::watch,
};

/// Runs `produce` as a task. The body has the chunks that it sends, and then the chunk that it returns.
fn streamed_body<F>(produce: impl FnOnce(mpsc::Sender<Bytes>) -> F) -> Body
where
    F: Future<Output = io::Result<Bytes>> + Send + 'static,
{
    let (sender, mut receiver) = mpsc::channel(4);
    let producer = tokio::spawn(produce(sender));

    let last_chunk = stream::once(async { producer.await.map_err(io::Error::other)? });
    let chunks = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok);
    Body::from_stream(chunks.chain(last_chunk))
}
