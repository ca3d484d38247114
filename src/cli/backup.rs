//! `muster backup` and `muster restore`.

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Write},
    path::{Path, PathBuf},
};

use bytes::{Buf, Bytes};
use clap::Args;
use futures_util::{TryStreamExt, stream::BoxStream};
use serde::Deserialize;
use tempfile::NamedTempFile;
use tokio::runtime::Handle;

use super::{
    CliError, Result,
    client::{ApiClient, CallParams, TargetFlags},
    flags::DataFolderFlag,
    maintain::{progress, staged_progress},
    note, open_input,
    repair::WHAT_TO_CHECK,
    say,
};
use crate::{
    proto::{Timestamp, text::printable},
    secrets::folder_of,
    store::backup::{self, BackupHeader, BackupReader},
    tasks::blocking,
};

/// The arguments of `muster backup`.
#[derive(Args)]
pub struct BackupArgs {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    target: TargetFlags,
}

/// The arguments of `muster restore`.
#[derive(Args)]
pub struct RestoreArgs {
    /// A file made by `muster backup`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    folder: DataFolderFlag,
}

/// A reader, for a blocking thread, that copies a download to `out` as the download is read.
struct SavingReader<W> {
    chunks: BoxStream<'static, Result<Bytes>>,
    /// What has been saved and not yet read.
    chunk: Bytes,
    out: W,
}

impl<W: Write> Read for SavingReader<W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let next = Handle::current().block_on(self.chunks.try_next());
            let broken =
                |_| io::Error::other("the server broke the backup off; see its log, and try again");
            let Some(chunk) = next.map_err(broken)? else { return Ok(0) };

            self.out.write_all(&chunk).and_then(|()| self.out.flush())?;
            self.chunk = chunk;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

fn summary(BackupHeader { time, seq, hash, .. }: BackupHeader) -> String {
    let hash = printable(hash.unwrap_or_default());
    format!("as of    {time}\nentries  {seq}\nhead     {hash}")
}

/// The part of a `getStatus` answer that says which run of which folder a server is.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ServerRunStatus {
    data: PathBuf,
    started_at: Timestamp,
}

/// Proves that we can read the server's data folder. A server with no token is on this machine, and
/// wants this proof before it hands over the signing key.
async fn key_proof(client: &ApiClient) -> Result<Option<String>> {
    if !matches!(client, ApiClient::Remote { token: None, .. }) {
        return Ok(None);
    }

    let status = client.json("getStatus", &CallParams::new(), None).await?;
    let Ok(ServerRunStatus { data, started_at }) = serde_json::from_value(status) else {
        return Ok(None);
    };
    // The server refuses a user who cannot read the keys, and says why.
    Ok(backup::key_proof(&data, started_at).unwrap_or_default())
}

impl BackupArgs {
    pub async fn run(self) -> Result {
        let Self { file, target } = self;
        require_replaceable(&file)?;

        if file.as_os_str() != "-" {
            let header = save_to_file(target, &file).await?;
            return say(format!(
                "Saved {file:?}. It holds secrets, and no blobs.\n{}",
                summary(header)
            ));
        }

        if io::stdout().is_terminal() {
            return Err(CliError::Usage(
                "a backup is not text; give a file, or redirect the output".into(),
            ));
        }
        let header = download(target, io::stdout()).await?;
        note(summary(header));
        Ok(())
    }
}

/// Refuses to overwrite anything but an older backup or an empty file.
fn require_replaceable(file: &Path) -> Result {
    if !file.exists() {
        return Ok(());
    }
    if !file.is_file() {
        return Err(CliError::Usage(format!(
            "{file:?} is not a regular file; give one, or - for a pipe"
        )));
    }

    let is_backup = BackupReader::open(open_input(file)?).is_ok();
    if !is_backup && file.metadata().is_ok_and(|metadata| metadata.len() > 0) {
        return Err(CliError::Usage(format!(
            "{file:?} exists and is not a backup; give another name"
        )));
    }
    Ok(())
}

/// Downloads to a temporary file first, so that only a whole backup replaces an older backup.
async fn save_to_file(target: TargetFlags, file: &Path) -> Result<BackupHeader> {
    let unwritable = |error: io::Error| {
        CliError::Usage(format!(
            "cannot write {file:?}: {error}; give a file in a writable folder with room"
        ))
    };
    let partial = NamedTempFile::new_in(folder_of(file)).map_err(unwritable)?;
    let header = download(target, partial.reopen().map_err(unwritable)?).await?;

    partial.as_file().sync_all().map_err(unwritable)?;
    partial.persist(file).map_err(|error| unwritable(error.error))?;
    File::open(folder_of(file)).and_then(|folder| folder.sync_all()).map_err(unwritable)?;
    Ok(header)
}

/// Copies a backup from the server to `out`, and checks the backup as it passes.
async fn download(target: TargetFlags, out: impl Write + Send + 'static) -> Result<BackupHeader> {
    let client = target.open()?;
    let params = vec![("proof", key_proof(&client).await?)];
    let chunks = client.stream("getBackup", &params, None).await?;

    let reader = SavingReader { chunks, chunk: Bytes::new(), out };
    Ok(blocking(move || BackupReader::open(reader)?.check(progress("Saving"))).await?)
}

impl RestoreArgs {
    pub fn run(self) -> Result {
        let header =
            backup::restore(open_input(&self.file)?, &self.folder.data, staged_progress())?;
        say(format!(
            "Restored {:?}, and verified its chain, signatures and proofs.\n{}",
            self.folder.data,
            summary(header)
        ))?;
        note(format!("\n{WHAT_TO_CHECK}"));
        Ok(())
    }
}
