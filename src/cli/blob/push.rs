//! Uploading a file to a hold, in parts.

use std::{
    collections::BTreeMap, fs::File, io, ops::Range, os::unix::fs::FileExt, path::Path, sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use reqwest::{
    Method,
    header::{self, HeaderMap, HeaderValue},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::transport::{
    BlobClient, HASH_BUFFER_BYTES, hash_file, interruptible, progress_bar, with_retries,
};
use crate::{
    atcr::{Digest, DigestHasher, calls::HoldCall},
    cli::{CliError, Result},
    tasks::blocking,
};

const ABORT_TIMEOUT: Duration = Duration::from_secs(5);

/// The answer of `initiateUpload`.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct InitiatedUploadId {
    /// The hold's name for the upload, which is sent back exactly as it came.
    upload_id: Value,
}

/// The answer of `getPartUploadUrl`: where to put one part.
#[derive(Default, Deserialize)]
#[serde(default)]
struct PartDestination {
    url: String,
    headers: Option<BTreeMap<String, Value>>,
}

impl PartDestination {
    /// The headers that the store wants with the part. Any that are not valid are left out.
    fn header_map(&self) -> HeaderMap {
        let headers = self.headers.iter().flatten();
        headers
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.as_str()?.parse().ok()?)))
            .collect()
    }
}

/// A file whose upload has begun.
struct FileUpload<'a> {
    path: &'a Path,
    file: Arc<File>,
    size: u64,
    id: Value,
    /// The file's digest, if the file was hashed before the upload began.
    known_digest: Option<Digest>,
    progress: ProgressBar,
}

impl FileUpload<'_> {
    fn unreadable(&self, error: io::Error) -> CliError {
        CliError::Read(self.path.into(), error)
    }

    async fn read_part(&self, range: Range<u64>) -> Result<Bytes> {
        let file = self.file.clone();
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let read = blocking(move || file.read_exact_at(&mut bytes, range.start).map(|()| bytes));
        Ok(read.await.map_err(|error| self.unreadable(error))?.into())
    }

    /// The known digest, or else the digest that hashing the file now gives.
    async fn digest(&self) -> Result<Digest> {
        if let Some(digest) = &self.known_digest {
            return Ok(digest.clone());
        }

        let mut reader = io::BufReader::with_capacity(HASH_BUFFER_BYTES, self.file.clone());
        let hashed = blocking(move || {
            let mut hasher = DigestHasher::default();
            io::copy(&mut reader, &mut hasher).map(|_| hasher.finish())
        });
        hashed.await.map_err(|error| self.unreadable(error))
    }
}

impl BlobClient {
    /// Uploads a file, and returns its digest. An upload that fails is aborted.
    pub async fn push(&self, path: &Path) -> Result<Digest> {
        let upload = self.begin_upload(path).await?;
        let pushed = interruptible(self.send_and_complete(&upload)).await;

        if pushed.is_err() {
            // If aborting fails too, the hold's sweep will remove the upload.
            let input = json!({ "uploadId": upload.id });
            let abort =
                self.call_upload_method("abortUpload", &input, upload.known_digest.as_ref());
            let _ = tokio::time::timeout(ABORT_TIMEOUT, abort).await;
        }
        pushed
    }

    async fn begin_upload<'a>(&self, path: &'a Path) -> Result<FileUpload<'a>> {
        let unreadable = |error| CliError::Read(path.into(), error);
        let file = Arc::new(File::open(path).map_err(unreadable)?);
        let metadata = file.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(unreadable(io::Error::other("it is not a regular file")));
        }

        // A delegation's policy may name the digest, and each step must then show the digest.
        let mut known_digest = None;
        if self.wallet.is_some() {
            known_digest =
                Some(hash_file(&file, DigestHasher::default()).await.map_err(unreadable)?);
        }

        // With a placeholder for the digest, a refusal comes before the hashing, and the hashing
        // runs beside the parts.
        let input = json!({ "digest": "uploads/push" });
        let initiate =
            async || self.call_upload_method("initiateUpload", &input, known_digest.as_ref()).await;
        let answer = with_retries(initiate).await?;
        let InitiatedUploadId { upload_id } = serde_json::from_value(answer).unwrap_or_default();

        let size = metadata.len();
        let progress = progress_bar(size, "pushing");
        Ok(FileUpload { path, file, size, id: upload_id, known_digest, progress })
    }

    /// Sends the parts while the file is hashed, and then completes the upload.
    async fn send_and_complete(&self, upload: &FileUpload<'_>) -> Result<Digest> {
        let parts = stream::iter((1..).zip(self.part_ranges(upload.size)))
            .map(|(number, range)| self.send_part(upload, number, range))
            .buffer_unordered(self.flags.parallel.into())
            .try_collect::<Vec<_>>();
        let (parts, digest) = tokio::try_join!(parts, upload.digest())?;

        let input = json!({ "uploadId": upload.id, "digest": digest, "parts": parts });
        with_retries(async || {
            self.call_upload_method("completeUpload", &input, Some(&digest)).await
        })
        .await?;
        Ok(digest)
    }

    /// Sends one part, and returns the part's entry for `completeUpload`.
    async fn send_part(
        &self,
        upload: &FileUpload<'_>,
        number: u64,
        range: Range<u64>,
    ) -> Result<Value> {
        let bytes = upload.read_part(range).await?;
        let etag =
            with_retries(async || self.put_part(upload, number, bytes.clone()).await).await?;

        upload.progress.inc(bytes.len() as u64);
        Ok(json!({ "partNumber": number, "etag": etag }))
    }

    /// Makes one attempt to store a part, and returns the part's ETag.
    async fn put_part(&self, upload: &FileUpload<'_>, number: u64, bytes: Bytes) -> Result<String> {
        let input = json!({ "uploadId": upload.id, "partNumber": number });
        let digest = upload.known_digest.as_ref();
        let answer = self.call_upload_method("getPartUploadUrl", &input, digest).await?;
        let destination: PartDestination = serde_json::from_value(answer).unwrap_or_default();

        let is_empty = bytes.is_empty();
        let response =
            self.send(Method::PUT, &destination.url, destination.header_map(), bytes).await?;
        match response.headers().get(header::ETAG).and_then(|etag| etag.to_str().ok()) {
            Some(etag) => Ok(etag.into()),
            // Garage gives no ETag for an empty part.
            None if is_empty => Ok(String::new()),
            None => Err(self.malformed("answer, which has no ETag")),
        }
    }

    /// Calls `io.atcr.hold.<method>`. `digest` is the blob's digest, if that is known already.
    async fn call_upload_method(
        &self,
        method: &str,
        input: &Value,
        digest: Option<&Digest>,
    ) -> Result<Value> {
        // An invocation must name the same upload and part as the input does.
        let method = format!("io.atcr.hold.{method}");
        let id = input["uploadId"].as_str().and_then(|id| id.parse().ok());
        let part = input["partNumber"].to_string().parse().ok();
        let mut headers =
            self.auth_headers(&method, HoldCall::upload(id.as_ref(), part, digest)).await?;
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));

        let url = self.flags.hold_url.xrpc(&method, &[]);
        let response = self.send(Method::POST, &url, headers, input.to_string().into()).await?;
        let bytes = response.bytes().await.map_err(|error| self.hold_error(error.into()))?;
        serde_json::from_slice(&bytes).map_err(|_| self.malformed("answer"))
    }
}
