//! `muster blob`: a hold's client, with parallel parts and retries.

use std::{
    fs::File,
    io::{self, Seek},
    ops::Range,
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use clap::{Args, Subcommand};
use futures_util::{StreamExt, TryStreamExt, future::OptionFuture, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::{
    Method, Response,
    header::{self, HeaderMap},
};
use serde_json::{Value, json};

use super::{
    CliError, Result,
    flags::{server, size},
    say,
    ucan::Delegated,
};
use crate::{
    atcr::{Digest, Hasher, calls::Call},
    net::{Http, HttpError, WireOptions, http::authorization, pace::backoff},
    node::NodeError,
    proto::{Clock, ServiceUrl},
    secrets::folder_of,
    tasks::blocking,
    ucan::Wallet,
};

const GET_BLOB: &str = "com.atproto.sync.getBlob";
const TRIES: u32 = 8;
const MAX_PARTS: u64 = 10_000;

#[derive(Subcommand)]
pub enum Blob {
    /// Upload a file, and print its digest
    Push {
        file: PathBuf,
        #[command(flatten)]
        transfer: Transfer,
    },
    /// Download a blob, and check it against its digest
    Pull {
        /// sha256:… or sha512:…
        digest: Digest,
        /// The file to write (without this: the digest's hex digits)
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        transfer: Transfer,
    },
}

#[derive(Args)]
pub struct Transfer {
    /// The hold's public URL
    #[arg(long, value_name = "URL", value_parser = server)]
    pub hold_url: ServiceUrl,
    /// An API key or a service token
    #[arg(long, value_name = "TOKEN", hide_default_value = true)]
    pub hold_token: Option<String>,
    /// A file that holds it
    #[arg(long, value_name = "FILE")]
    pub hold_token_file: Option<PathBuf>,
    #[command(flatten)]
    pub delegated: Delegated,
    /// The size of each part; S3 needs 5MiB or more
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    pub part_size: u64,
    /// How many parts to move at once
    #[arg(long, value_name = "COUNT", default_value = "4", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub parallel: u8,
}

impl Blob {
    pub async fn run(self) -> Result {
        match self {
            Self::Push { file, transfer } => say(Mover::new(transfer)?.push(&file).await?),
            Self::Pull { digest, output, transfer } => {
                let output =
                    output.unwrap_or_else(|| digest.to_string().split(':').skip(1).collect());
                let (mover, target) = (Mover::new(transfer)?, regular_file(&output)?);
                interruptible(mover.pull(&digest, &target)).await?;
                say(output.display())
            }
        }
    }
}

/// Ctrl-C becomes an error, so that what was begun is cleared away.
async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        done = work => done,
        Ok(()) = tokio::signal::ctrl_c() => Err(CliError::Usage("interrupted".into())),
    }
}

/// A download is renamed into place, which would destroy a link, a pipe or a device.
fn regular_file(path: &Path) -> Result<PathBuf> {
    let target = path.canonicalize().unwrap_or(path.into());
    match path.as_os_str() == "-" || target.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        true => Err(CliError::Usage(format!(
            "--output {path:?} is not a regular file; a blob is checked before it is written, so name one"
        ))),
        false => Ok(target),
    }
}

pub struct Mover {
    http: Http,
    transfer: Transfer,
    authorization: HeaderMap,
    wallet: Option<Wallet>,
}

fn bar(total: u64, doing: &'static str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
    ProgressBar::new(total)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}

async fn hash(file: &Arc<File>, mut hasher: Hasher) -> io::Result<Digest> {
    let (mut file, bar) = (file.clone(), bar(file.metadata()?.len(), "hashing"));
    blocking(move || {
        file.rewind()?;
        io::copy(&mut io::BufReader::with_capacity(1 << 20, bar.wrap_read(file)), &mut hasher)
            .map(|_| hasher.finish())
    })
    .await
}

/// Tries again after anything but a refusal.
async fn persist<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut failures = 0;
    loop {
        failures += 1;
        match attempt().await {
            Err(CliError::Hold(
                _,
                HttpError::Status { code: 408 | 500 | 502..=504, .. }
                | HttpError::Timeout
                | HttpError::Transport(_),
            )) if failures < TRIES => {
                tokio::time::sleep(backoff(failures, Duration::from_secs(5))).await;
            }
            outcome => return outcome,
        }
    }
}

impl Mover {
    pub fn new(transfer: Transfer) -> Result<Self> {
        // The hold chooses where parts go, and its store may well be on a private network.
        let http = Http::live(WireOptions { allow_private: true, ..WireOptions::default() }, None)
            .map_err(NodeError::from)?;
        Self::using(http, transfer)
    }

    pub fn using(http: Http, transfer: Transfer) -> Result<Self> {
        let token = crate::secrets::secret(
            transfer.hold_token.as_deref(),
            transfer.hold_token_file.as_deref(),
        )?;
        let authorization = authorization(token.as_deref())
            .map_err(|_| CliError::Usage("--hold-token is not a token".into()))?;
        let wallet = transfer.delegated.wallet()?;
        if wallet.is_some() && token.is_some() {
            return Err(CliError::Usage("give --ucan or --hold-token, and not both".into()));
        }
        Ok(Self { http, transfer, authorization, wallet })
    }

    /// An invocation is used once, so each try needs its own.
    fn credential(&self, method: &str, call: Call) -> Result<HeaderMap> {
        let Some(wallet) = &self.wallet else { return Ok(self.authorization.clone()) };
        let token = wallet.invoke(
            &wallet.subject()?,
            vec![call.invocation(method)],
            Clock::System.now(),
        )?;
        authorization(Some(&token)).map_err(|error| self.failed(error))
    }

    fn failed(&self, error: HttpError) -> CliError {
        CliError::Hold(self.transfer.hold_url.clone(), error)
    }

    fn pieces(&self, size: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let step = self.transfer.part_size.max(size.div_ceil(MAX_PARTS)).max(1);
        (0..size.div_ceil(step)).map(move |index| index * step..size.min((index + 1) * step))
    }

    async fn send(
        &self,
        method: Method,
        url: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response> {
        self.http.send(method, url, headers, body).await.map_err(|error| self.failed(error))
    }

    fn malformed(&self, what: &str) -> CliError {
        self.failed(HttpError::Malformed(what.into()))
    }

    /// `digest` is the blob's, if that is known already.
    async fn call(&self, method: &str, input: &Value, digest: Option<&Digest>) -> Result<Value> {
        let method = format!("io.atcr.hold.{method}");
        let (id, part) = (
            input["uploadId"].as_str().and_then(|id| id.parse().ok()),
            input["partNumber"].to_string().parse().ok(),
        );
        let mut headers = self.credential(&method, Call::upload(id.as_ref(), part, digest))?;
        headers.insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/json"));
        let response = self
            .send(
                Method::POST,
                &self.transfer.hold_url.xrpc(&method, &[]),
                headers,
                input.to_string().into(),
            )
            .await?;
        let bytes = response.bytes().await.map_err(|error| self.failed(error.into()))?;
        serde_json::from_slice(&bytes).map_err(|_| self.malformed("answer"))
    }

    pub async fn push(&self, path: &Path) -> Result<Digest> {
        let unreadable = |error| CliError::Read(path.into(), error);
        let file = Arc::new(File::open(path).map_err(unreadable)?);
        let metadata = file.metadata().map_err(unreadable)?;
        if !metadata.is_file() {
            return Err(unreadable(io::Error::other("it is not a regular file")));
        }
        // A delegation's policy may name the digest, and each step must then show it.
        let known =
            OptionFuture::from(self.wallet.is_some().then(|| hash(&file, Hasher::default())));
        let known = known.await.transpose().map_err(unreadable)?;
        let known = known.as_ref();
        // With a placeholder, a refusal comes before the hashing, and the hashing runs beside the parts.
        let begin =
            async || self.call("initiateUpload", &json!({ "digest": "uploads/push" }), known).await;
        let id = persist(begin).await?["uploadId"].take();
        let bar = bar(metadata.len(), "pushing");
        let send = async {
            let parts = stream::iter((1..).zip(self.pieces(metadata.len()))).map(
                async |(number, range): (u64, Range<u64>)| {
                    let (file, mut bytes) =
                        (file.clone(), vec![0; (range.end - range.start) as usize]);
                    let bytes: Bytes = blocking(move || {
                        file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
                    })
                    .await
                    .map_err(unreadable)?
                    .into();
                    let etag =
                        persist(async || self.push_part(&id, number, known, bytes.clone()).await)
                            .await?;
                    bar.inc(bytes.len() as u64);
                    Ok(json!({ "partNumber": number, "etag": etag }))
                },
            );
            let parts =
                parts.buffer_unordered(self.transfer.parallel.into()).try_collect::<Vec<_>>();
            let (mut whole, hashed) =
                (io::BufReader::with_capacity(1 << 20, file.clone()), known.cloned());
            let hashed = blocking(move || {
                let mut hasher = Hasher::default();
                hashed
                    .map_or_else(|| io::copy(&mut whole, &mut hasher).map(|_| hasher.finish()), Ok)
            });
            let (parts, digest) =
                tokio::try_join!(parts, async { hashed.await.map_err(unreadable) })?;
            let input = json!({ "uploadId": id, "digest": digest, "parts": parts });
            persist(async || self.call("completeUpload", &input, Some(&digest)).await).await?;
            Ok(digest)
        };
        let pushed = interruptible(send).await;
        if pushed.is_err() {
            // If this fails too, the hold's sweep will see to it.
            let _ = tokio::time::timeout(
                Duration::from_secs(5),
                self.call("abortUpload", &json!({ "uploadId": id }), known),
            )
            .await;
        }
        pushed
    }

    async fn push_part(
        &self,
        id: &Value,
        number: u64,
        digest: Option<&Digest>,
        bytes: Bytes,
    ) -> Result<String> {
        let place = self
            .call("getPartUploadUrl", &json!({ "uploadId": id, "partNumber": number }), digest)
            .await?;
        let named = place["headers"].as_object().into_iter().flatten();
        let headers = named
            .filter_map(|(name, value)| Some((name.parse().ok()?, value.as_str()?.parse().ok()?)))
            .collect();
        let is_empty = bytes.is_empty();
        let response = self
            .send(Method::PUT, place["url"].as_str().unwrap_or_default(), headers, bytes)
            .await?;
        let etag = response.headers().get(header::ETAG).and_then(|etag| etag.to_str().ok());
        match etag {
            Some(etag) => Ok(etag.into()),
            // Garage gives none for an empty part.
            None if is_empty => Ok(String::new()),
            None => Err(self.malformed("answer, which has no ETag")),
        }
    }

    async fn get(
        &self,
        method: Method,
        digest: &Digest,
        range: Option<&Range<u64>>,
    ) -> Result<Response> {
        let url = self.transfer.hold_url.xrpc(GET_BLOB, &[("cid", &digest.to_string())]);
        let mut headers = self.credential(GET_BLOB, Call::download(digest))?;
        headers.extend(range.and_then(|range| {
            Some((header::RANGE, format!("bytes={}-{}", range.start, range.end - 1).parse().ok()?))
        }));
        self.send(method, &url, headers, Bytes::new()).await
    }

    async fn get_piece(&self, digest: &Digest, range: &Range<u64>) -> Result<Vec<u8>> {
        let mut response = self.get(Method::GET, digest, Some(range)).await?;
        let (mut bytes, length) = (Vec::new(), (range.end - range.start) as usize);
        let mut next = async || -> std::result::Result<_, HttpError> {
            Ok(tokio::time::timeout(Duration::from_secs(60), response.chunk())
                .await
                .map_err(|_| HttpError::Timeout)??)
        };
        while bytes.len() <= length
            && let Some(chunk) = next().await.map_err(|error| self.failed(error))?
        {
            bytes.extend_from_slice(&chunk);
        }
        if bytes.len() == length {
            Ok(bytes)
        } else {
            Err(self.malformed("answer, which is not the range asked for"))
        }
    }

    /// The file appears only once it is whole and has the digest.
    pub async fn pull(&self, digest: &Digest, output: &Path) -> Result {
        let head = async || match self.get(Method::HEAD, digest, None).await {
            // Only a GET can say why.
            Err(error @ CliError::Hold(_, HttpError::Status { .. })) => {
                Err(self.get(Method::GET, digest, Some(&(0..1))).await.err().unwrap_or(error))
            }
            head => head?
                .headers()
                .get(header::CONTENT_LENGTH)
                .and_then(|it| it.to_str().ok()?.parse().ok())
                .ok_or_else(|| self.malformed("length")),
        };
        let size = persist(head).await?;
        let unwritable =
            |error: io::Error| CliError::Usage(format!("cannot write {output:?}: {error}"));

        let partial = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(folder_of(output));
        let (file, partial) = partial.map_err(unwritable)?.into_parts();
        let (file, bar) = (Arc::new(file), bar(size, "pulling"));
        let pieces = stream::iter(self.pieces(size)).map(Ok).try_for_each_concurrent(
            usize::from(self.transfer.parallel),
            async |range| {
                let (bytes, file) =
                    (persist(async || self.get_piece(digest, &range).await).await?, file.clone());
                bar.inc(bytes.len() as u64);
                blocking(move || file.write_all_at(&bytes, range.start)).await.map_err(unwritable)
            },
        );
        pieces.await?;
        drop(bar);
        match hash(&file, digest.hasher()).await.map_err(unwritable)? {
            found if found == *digest => {
                file.sync_all().and_then(|()| Ok(partial.persist(output)?)).map_err(unwritable)
            }
            found => Err(CliError::Usage(format!(
                "the hold sent bytes that hash to {found}, so nothing was written"
            ))),
        }
    }
}
