//! `muster watch`: printing the server's stream of events.

use std::process::ExitCode;

use futures_util::TryStreamExt;
use serde::Deserialize;
use serde_json::Value;

use super::{args::WatchArgs, requests::common_params};
use crate::{
    cli::{CliError, Result, client::ApiClient, render, say_if_anyone_reads},
    proto::text::printable_json,
};

/// What the last event of a stream says about why the stream ended, and where to resume.
#[derive(Default, Deserialize)]
struct LastWatchEvent {
    message: Option<String>,
    cursor: Option<String>,
}

/// Prints events until the output is closed, which is a success, or the stream ends, which is not.
pub async fn run(client: ApiClient, args: WatchArgs, as_json: bool) -> Result<ExitCode> {
    if matches!(client, ApiClient::Local(_)) {
        return Err(CliError::Usage(
            "nothing changes in a stopped server's data; give --server, or use `muster history`"
                .into(),
        ));
    }

    let mut params =
        common_params(&client, args.hold.as_ref(), args.subject.as_ref(), &None).await?;
    params.push(("cursor", args.cursor));
    let mut chunks = client.stream("watch", &params, None).await?;

    let mut unread = Vec::new();
    let mut event = Value::Null;
    while let Ok(Some(chunk)) = chunks.try_next().await {
        unread.extend_from_slice(&chunk);
        while let Some(end) = unread.iter().position(|byte| *byte == b'\n') {
            let line: Vec<_> = unread.drain(..=end).collect();
            let Some(data) = line.strip_prefix(b"data: ") else { continue };
            event = serde_json::from_slice(data)?;

            let output = if as_json {
                printable_json(event.to_string())
            } else {
                render::watch_event(&event)
            };
            if !output.is_empty() && !say_if_anyone_reads(output)? {
                return Ok(ExitCode::SUCCESS);
            }
        }
    }

    let last = LastWatchEvent::deserialize(&event).unwrap_or_default();
    let cause = last.message.as_deref().unwrap_or("the connection ended");
    let cursor = last.cursor.unwrap_or_default();
    Err(CliError::Usage(format!("{cause}; go on with --cursor {cursor}")))
}
