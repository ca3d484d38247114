//! `muster replay`: running a recording through the pipeline, offline.

use std::fs::File;

use indicatif::{ProgressBar, ProgressFinish};

use super::{CliError, Result, args::ReplayArgs, say};
use crate::{ingest::ReplayError, node::Node, server::OperatorListener};

pub async fn replay(args: ReplayArgs) -> Result {
    let unreadable = |error| CliError::Read(args.file.clone(), error);
    let file = File::open(&args.file).map_err(unreadable)?;
    let progress = ProgressBar::new(file.metadata().map_err(unreadable)?.len())
        .with_finish(ProgressFinish::AndClear);

    let mut listener =
        OperatorListener::bind(args.listen, args.token.for_listener(args.listen)?).await?;
    let scratch = tempfile::tempdir()?;
    let data = args.data.as_deref().unwrap_or(scratch.path());
    let (node, mut replay) =
        Node::replay(data, progress.wrap_read(file), args.tuning.options()).await?;

    let play = async {
        while replay.step(None).await? {}
        Ok::<_, ReplayError>(())
    };
    let played = tokio::select! {
        played = play => played.map_err(CliError::from),
        () = listener.signalled() => Err(CliError::Usage("interrupted before the recording's end".into())),
    };
    progress.finish_and_clear();
    if played.is_err() {
        node.close().await?;
        return played;
    }

    if !replay.whole {
        tracing::warn!("the recording has no closing line, so its end may be missing");
    }
    let repos = node.pipeline().map_or(0, |pipeline| pipeline.ingest.followed_repo_count());
    let frames = replay.frames;
    let entries = node.store.view().seq;
    say(format!(
        "Replayed to {}. Frames: {frames}. Repos: {repos}. Log entries: {entries}.",
        replay.now()
    ))?;

    match listener.address() {
        Some(address) => {
            say(format!("Answering as of then, listening on http://{address}"))?;
            Ok(listener.run(node, std::future::pending()).await?)
        }
        None => Ok(node.close().await?),
    }
}
