//! Downloading a blob from a hold, in ranges.

use std::{
    io,
    ops::Range,
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use atrium_api::com::atproto::sync::get_blob;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::{Method, Response, header};

use super::transport::{BlobClient, hash_file, progress_bar, with_retries};
use crate::{
    atcr::{Digest, calls::HoldCall},
    cli::{CliError, Result},
    net::HttpError,
    secrets::folder_of,
    tasks::blocking,
};

/// How long a download may go without receiving anything.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);

impl BlobClient {
    /// Downloads a blob to `output`, which appears only once it is whole and has the digest.
    pub async fn pull(&self, digest: &Digest, output: &Path) -> Result {
        let size = with_retries(async || self.blob_size(digest).await).await?;

        let unwritable =
            |error: io::Error| CliError::Usage(format!("cannot write {output:?}: {error}"));
        let partial = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(folder_of(output));
        let (file, partial_path) = partial.map_err(unwritable)?.into_parts();
        let file = Arc::new(file);

        let progress = progress_bar(size, "pulling");
        let download = async |range: Range<u64>| {
            let bytes = with_retries(async || self.get_range(digest, &range).await).await?;
            progress.inc(bytes.len() as u64);

            let file = file.clone();
            blocking(move || file.write_all_at(&bytes, range.start)).await.map_err(unwritable)
        };
        let ranges = stream::iter(self.part_ranges(size)).map(Ok);
        ranges.try_for_each_concurrent(usize::from(self.flags.parallel), download).await?;
        drop(progress);

        let found = hash_file(&file, digest.hasher()).await.map_err(unwritable)?;
        if found != *digest {
            return Err(CliError::Usage(format!(
                "the hold sent bytes that hash to {found}, so nothing was written"
            )));
        }

        file.sync_all().map_err(unwritable)?;
        partial_path.persist(output).map_err(|error| unwritable(error.into()))
    }

    async fn blob_size(&self, digest: &Digest) -> Result<u64> {
        let response = match self.request_blob(Method::HEAD, digest, None).await {
            // The answer to a HEAD has no body, so only a GET can say why the hold refuses.
            Err(error @ CliError::Hold(_, HttpError::Status { .. })) => {
                let explained = self.request_blob(Method::GET, digest, Some(&(0..1))).await;
                return Err(explained.err().unwrap_or(error));
            }
            response => response?,
        };

        let length = response.headers().get(header::CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
        length.ok_or_else(|| self.malformed("length"))
    }

    /// Makes one attempt to download exactly the bytes in `range`.
    async fn get_range(&self, digest: &Digest, range: &Range<u64>) -> Result<Vec<u8>> {
        let mut response = self.request_blob(Method::GET, digest, Some(range)).await?;
        let length = (range.end - range.start) as usize;

        let mut bytes = Vec::new();
        while bytes.len() <= length
            && let Some(chunk) = self.next_chunk(&mut response).await?
        {
            bytes.extend_from_slice(&chunk);
        }

        if bytes.len() != length {
            return Err(self.malformed("answer, which is not the range asked for"));
        }
        Ok(bytes)
    }

    async fn next_chunk(&self, response: &mut Response) -> Result<Option<Bytes>> {
        match tokio::time::timeout(CHUNK_TIMEOUT, response.chunk()).await {
            Ok(chunk) => chunk.map_err(|error| self.hold_error(error.into())),
            Err(_) => Err(self.hold_error(HttpError::Timeout)),
        }
    }

    async fn request_blob(
        &self,
        method: Method,
        digest: &Digest,
        range: Option<&Range<u64>>,
    ) -> Result<Response> {
        let url = self.flags.hold_url.xrpc(get_blob::NSID, &[("cid", &digest.to_string())]);
        let mut headers = self.auth_headers(get_blob::NSID, HoldCall::download(digest)).await?;
        if let Some(range) = range
            && let Ok(value) = format!("bytes={}-{}", range.start, range.end - 1).parse()
        {
            headers.insert(header::RANGE, value);
        }

        self.send(method, &url, headers, Bytes::new()).await
    }
}
