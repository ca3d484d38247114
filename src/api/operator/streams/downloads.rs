//! `exportAudit` and `getBackup`: large responses that a blocking thread writes.

use std::{
    io::{self, BufWriter},
    time::Duration,
};

use axum::{
    extract::{RawQuery, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::streamed_body;
use crate::{
    acl::admin::{AdminAct, Requester},
    api::{
        error::ApiError,
        operator::{ApiState, OperatorApi, auth::AuthorizedRequest},
        params::{CALL_FILTER_PARAMS, QueryParams},
    },
    audit::{AuditExport, ExportFormat, ExportRequest},
    proto::text::printable,
    query::QueryError,
    store::{StoreError, StoreWrite, backup::key_proof},
    tasks::blocking,
};

/// A download whose client reads nothing for this long is broken off.
const DOWNLOAD_STALL: Duration = Duration::from_secs(5 * 60);
/// How long a backup waits for its cluster to log it, and the pause between attempts.
const CLUSTER_WAIT: Duration = Duration::from_secs(3);

/// Answers `exportAudit`.
pub async fn export(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let known = [["trail", "format", "hold", "subject", "since", "until"], CALL_FILTER_PARAMS];
    let params = QueryParams::parse(query.as_deref(), known.as_flattened())?;
    let request = ExportRequest {
        trail: params.optional("trail", str::parse)?.unwrap_or_default(),
        format: params.optional("format", str::parse)?.unwrap_or_default(),
        filter: params.filter()?,
        call: params.call_filter()?,
        since: params.optional("since", str::parse)?,
        until: params.optional("until", str::parse)?,
    };
    let content_type = if request.format == ExportFormat::Csv {
        "text/csv; charset=utf-8"
    } else {
        "application/jsonl"
    };

    api.require_caught_up()?;
    let permit = api.download_permits.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;

    let export = AuditExport::new(&api.query, api.store.clone(), request).await?;
    Ok(download(content_type, permit, move |out| export.write(out)))
}

/// Answers `getBackup`.
pub async fn backup(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let params = QueryParams::parse(query.as_deref(), &["proof"])?;
    let proof: Option<String> = params.optional("proof", str::parse)?;

    api.require_caught_up()?;
    let permit = api.download_permits.clone().try_acquire_owned().map_err(|_| QueryError::Busy)?;

    // A backup holds signing keys, whose files other users of this machine cannot read. So where no
    // token keeps those users out, the caller must show that it can read the files.
    let expected_proof = key_proof(api.store.folder(), api.started)
        .map_err(|error| QueryError::from(StoreError::Folder(api.store.folder().into(), error)))?;
    let needs_proof = api.token.is_none() && api.node.is_some();
    if needs_proof && expected_proof.is_some() && expected_proof != proof {
        let message = "a backup holds the hold's signing key; run `muster backup` as a user who can read hold.key, or give the server an --api-token";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message));
    }

    authorized.confirm_for_admin_act(&api).await?;
    let act = AdminAct::BackupTaken { has_signing_keys: expected_proof.is_some() };
    log_backup(&api, act, authorized.requester(&api)).await?;

    // A backup is most wanted when the cluster is in trouble, so it goes ahead with what is here.
    if let Err(error) = api.query.gather_decisions().await {
        tracing::warn!("the backup may lack other nodes' decisions: {error}");
    }
    api.query.flush_trail().await?;
    let store = api.store.clone();
    let now = api.clock.now();
    let backup = blocking(move || store.backup(now)).await.map_err(QueryError::from)?;

    Ok(download("application/octet-stream", permit, move |out| backup.write(out)))
}

/// Logs a backup before it is taken, so that the backup has its own entry. A node that cannot reach
/// its cluster goes ahead, and logs the backup once it can.
async fn log_backup(api: &OperatorApi, act: AdminAct, by: Requester) -> Result<(), QueryError> {
    // A backup before an upgrade must leave a stopped server's folder as an older muster can read it.
    if api.node.is_none() && !api.store.can_write_in_same_format() {
        return Ok(());
    }
    if !api.store.is_shared() {
        return Ok(api.store.commit_admin_act(StoreWrite::default(), act, by).await?);
    }

    let store = api.store.clone();
    let description = format!("{by} {act}");
    let logging = tokio::spawn(async move {
        while store.commit_admin_act(StoreWrite::default(), act.clone(), by.clone()).await.is_err()
        {
            tokio::time::sleep(CLUSTER_WAIT).await;
        }
    });
    if tokio::time::timeout(CLUSTER_WAIT, logging).await.is_err() {
        tracing::warn!("{}, which will be logged once the cluster answers", printable(description));
    }
    Ok(())
}

/// Streams what `write` writes. An error breaks the response off, so that no client takes a part for
/// the whole.
fn download<E: std::error::Error + Send + Sync + 'static>(
    content_type: &'static str,
    permit: OwnedSemaphorePermit,
    write: impl FnOnce(BufWriter<ResponseWriter>) -> Result<(), E> + Send + 'static,
) -> Response {
    let body = streamed_body(async move |chunks| {
        let _permit = permit;
        let writer = ResponseWriter { chunks, runtime: tokio::runtime::Handle::current() };
        match blocking(move || write(BufWriter::with_capacity(64 << 10, writer))).await {
            Ok(()) => Ok(Bytes::new()),
            Err(error) => {
                tracing::warn!("a download ended early: {error}");
                Err(io::Error::other(error))
            }
        }
    });

    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body).into_response()
}

/// A writer that hands what a blocking thread writes to the response's body.
struct ResponseWriter {
    chunks: mpsc::Sender<Bytes>,
    runtime: tokio::runtime::Handle,
}

impl io::Write for ResponseWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let send = self.chunks.send_timeout(Bytes::copy_from_slice(bytes), DOWNLOAD_STALL);
        match self.runtime.block_on(send) {
            Ok(()) => Ok(bytes.len()),
            Err(_) => Err(io::Error::other("the client stopped reading")),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
