//! What pushing and pulling share: the client, its credentials, retries, hashing and progress bars.

use std::{
    fs::File,
    io::{self, Seek},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::{Method, Response, header::HeaderMap};
use tokio::sync::Mutex;

use super::TransferFlags;
use crate::{
    atcr::{Digest, DigestHasher, calls::HoldCall},
    cli::{CliError, Result, hold_name::audience_of},
    client::{PdsAgent, RepoClientError},
    net::{HttpClient, HttpError, TransportOptions, http::authorization, pace::backoff},
    node::NodeError,
    proto::{Clock, Did},
    secrets::read_secret,
    tasks::blocking,
    ucan::UcanWallet,
};

const MAX_ATTEMPTS: u32 = 8;
const MAX_BACKOFF: Duration = Duration::from_secs(5);
const MAX_PARTS: u64 = 10_000;
pub const HASH_BUFFER_BYTES: usize = 1 << 20;

/// A client that moves blobs to and from one hold.
pub struct BlobClient {
    http: Arc<HttpClient>,
    pub(super) flags: TransferFlags,
    /// The header for `--hold-token`. It is empty for an anonymous or a delegated caller.
    token_header: HeaderMap,
    pub(super) wallet: Option<UcanWallet>,
    session: Option<SignedInCaller>,
}

/// An account whose PDS gives a service token for each call.
struct SignedInCaller {
    agent: Mutex<PdsAgent>,
    hold: Did,
}

impl BlobClient {
    pub fn new(flags: TransferFlags) -> Result<Self> {
        // The hold chooses where parts go, and its store may well be on a private network.
        let options = TransportOptions { allow_private: true, ..TransportOptions::default() };
        let http = HttpClient::live(options, None).map_err(NodeError::from)?;
        Self::with_http(http, flags)
    }

    pub fn with_http(http: HttpClient, flags: TransferFlags) -> Result<Self> {
        let token = read_secret(flags.hold_token.as_deref(), flags.hold_token_file.as_deref())?;
        let token_header = authorization(token.as_deref())
            .map_err(|_| CliError::Usage("--hold-token is not a token".into()))?;

        let wallet = flags.delegated.wallet()?;
        if wallet.is_some() && token.is_some() {
            return Err(CliError::Usage("give --ucan or --hold-token, and not both".into()));
        }
        Ok(Self { http: Arc::new(http), flags, token_header, wallet, session: None })
    }

    fn has_credential(&self) -> bool {
        self.wallet.is_some() || self.session.is_some() || !self.token_header.is_empty()
    }

    /// Tells someone who was refused for want of any credential how to get one.
    pub fn with_sign_in_hint(&self, error: CliError) -> CliError {
        match error {
            CliError::Hold(url, HttpError::Status { code: 401, .. }) if !self.has_credential() => {
                CliError::Usage(format!(
                    "the hold at {url} wants a credential (HTTP 401); run `muster login HANDLE`, or give --hold-token"
                ))
            }
            other => other,
        }
    }

    /// Calls as the signed-in account from now on, if there is one and no flag gave a credential.
    /// Says whether that is so.
    pub fn use_session(&mut self) -> Result<bool> {
        if self.has_credential() {
            return Ok(false);
        }

        let agent = match self.flags.session.agent(&self.http) {
            Err(RepoClientError::SignedOut) => return Ok(false),
            agent => Mutex::new(agent?),
        };
        let hold = audience_of(&self.flags.hold_url, self.flags.hold_did.as_ref())?;
        self.session = Some(SignedInCaller { agent, hold });
        Ok(true)
    }

    /// The headers that authorize one call. An invocation works once, and so does a service token
    /// at a strict hold, so each attempt needs its own.
    pub(super) async fn auth_headers(&self, method: &str, call: HoldCall) -> Result<HeaderMap> {
        if let Some(SignedInCaller { agent, hold }) = &self.session {
            let token = agent.lock().await.token_for(hold, method).await?;
            return authorization(Some(&token)).map_err(|error| self.hold_error(error));
        }
        let Some(wallet) = &self.wallet else { return Ok(self.token_header.clone()) };

        let hold = wallet.subject()?;
        let token = wallet.invoke(&hold, vec![call.invocation(method)], Clock::System.now())?;
        authorization(Some(&token)).map_err(|error| self.hold_error(error))
    }

    pub(super) async fn send(
        &self,
        method: Method,
        url: &str,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response> {
        self.http.send(method, url, headers, body).await.map_err(|error| self.hold_error(error))
    }

    /// The byte range of each part of a blob. Parts grow if there would be too many.
    pub(super) fn part_ranges(&self, size: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let step = self.flags.part_size.max(size.div_ceil(MAX_PARTS)).max(1);
        (0..size.div_ceil(step)).map(move |index| index * step..size.min((index + 1) * step))
    }

    pub(super) fn hold_error(&self, error: HttpError) -> CliError {
        CliError::Hold(self.flags.hold_url.clone(), error)
    }

    pub(super) fn malformed(&self, what: &str) -> CliError {
        self.hold_error(HttpError::Malformed(what.into()))
    }
}

/// Runs `attempt`, and tries again after a failure that may pass. A refusal is final.
pub async fn with_retries<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match attempt().await {
            Err(CliError::Hold(_, error)) if is_transient(&error) && attempts < MAX_ATTEMPTS => {
                tokio::time::sleep(backoff(attempts, MAX_BACKOFF)).await;
            }
            outcome => return outcome,
        }
    }
}

fn is_transient(error: &HttpError) -> bool {
    matches!(
        error,
        HttpError::Status { code: 408 | 500 | 502..=504, .. }
            | HttpError::Timeout
            | HttpError::Transport(_)
    )
}

/// Turns Ctrl-C into an error, so that unfinished work is cleared away.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        done = work => done,
        Ok(()) = tokio::signal::ctrl_c() => Err(CliError::Usage("interrupted".into())),
    }
}

pub fn progress_bar(total_bytes: u64, label: &'static str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
    ProgressBar::new(total_bytes)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()))
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}

/// Hashes a file from its start, and shows the progress.
pub async fn hash_file(file: &Arc<File>, mut hasher: DigestHasher) -> io::Result<Digest> {
    let mut file = file.clone();
    let progress = progress_bar(file.metadata()?.len(), "hashing");

    blocking(move || {
        file.rewind()?;
        let mut reader = io::BufReader::with_capacity(HASH_BUFFER_BYTES, progress.wrap_read(file));
        io::copy(&mut reader, &mut hasher).map(|_| hasher.finish())
    })
    .await
}
