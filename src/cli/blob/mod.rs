//! `muster blob`: a hold's client, with parallel parts and retries.
//!
//! Start at [`BlobCommand::run`], and go on to `push.rs` or `pull.rs`.

mod pull;
mod push;
mod transport;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

pub use self::transport::BlobClient;
use self::transport::interruptible;
use super::{
    CliError, Result,
    flags::{server, size},
    login::SessionFlag,
    say,
    ucan::DelegationFlags,
};
use crate::{
    atcr::Digest,
    net::HttpError,
    proto::{Did, ServiceUrl},
};

/// The subcommands of `muster blob`.
#[derive(Subcommand)]
pub enum BlobCommand {
    /// Upload a file, and print its digest
    Push {
        file: PathBuf,
        #[command(flatten)]
        transfer: TransferFlags,
    },
    /// Download a blob, and check it against its digest
    Pull {
        /// sha256:… or sha512:…
        digest: Digest,
        /// The file to write (without this: the digest's hex digits)
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        transfer: TransferFlags,
    },
}

/// The flags that say which hold to call, as whom, and how to split a blob.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct TransferFlags {
    /// The hold's public URL
    #[arg(long, value_name = "URL", value_parser = server)]
    pub hold_url: ServiceUrl,
    /// An API key or a service token (without this: your `muster login`)
    #[arg(long, value_name = "TOKEN", hide_default_value = true)]
    pub hold_token: Option<String>,
    /// A file that holds it
    #[arg(long, value_name = "FILE")]
    pub hold_token_file: Option<PathBuf>,
    /// The hold's DID (without this: the did:web of --hold-url)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    pub hold_did: Option<Did>,
    #[command(flatten)]
    pub session: SessionFlag,
    #[command(flatten)]
    pub delegated: DelegationFlags,
    /// The size of each part; S3 needs 5MiB or more
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    pub part_size: u64,
    /// How many parts to move at once
    #[arg(long, value_name = "COUNT", default_value = "4", value_parser = clap::value_parser!(u8).range(1..=64))]
    pub parallel: u8,
}

impl BlobCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Push { file, transfer } => {
                let mut client = BlobClient::new(transfer)?;
                client.use_session()?;
                say(client.push(&file).await.map_err(|error| client.with_sign_in_hint(error))?)
            }
            Self::Pull { digest, output, transfer } => {
                let hex_digits = || digest.to_string().split(':').skip(1).collect();
                let output = output.unwrap_or_else(hex_digits);
                let mut client = BlobClient::new(transfer)?;
                let target = require_regular_file(&output)?;

                // A public hold needs no session, and so is not told who is pulling.
                match interruptible(client.pull(&digest, &target)).await {
                    Err(CliError::Hold(_, HttpError::Status { code: 401, .. }))
                        if client.use_session()? =>
                    {
                        interruptible(client.pull(&digest, &target)).await?
                    }
                    pulled => pulled.map_err(|error| client.with_sign_in_hint(error))?,
                }
                say(output.display())
            }
        }
    }
}

/// Follows links to the file that a download will replace. The download is renamed into place,
/// which would destroy a link, a pipe or a device.
fn require_regular_file(path: &Path) -> Result<PathBuf> {
    let target = path.canonicalize().unwrap_or(path.into());
    if path.as_os_str() == "-" || target.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return Err(CliError::Usage(format!(
            "--output {path:?} is not a regular file; a blob is checked before it is written, so name one"
        )));
    }
    Ok(target)
}
