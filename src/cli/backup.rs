//! `muster backup` and `muster restore`.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use bytes::{Buf, Bytes};
use clap::Args;
use futures_util::{TryStreamExt, stream::BoxStream};
use tokio::runtime::Handle;

use super::{
    CliError, Result,
    client::{Client, Params, Target},
    flags::Folder,
    maintain::{progress, staged_progress},
    note, open, say,
};
use crate::{
    secrets::folder_of,
    store::backup::{self, Header, Reader},
    tasks::blocking,
};

#[derive(Args)]
pub struct Backup {
    /// The file to write, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct Restore {
    /// A file made by `muster backup`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    folder: Folder,
}

/// Reads a download on a blocking thread, saving all that passes.
struct Saving<W> {
    chunks: BoxStream<'static, Result<Bytes>>,
    chunk: Bytes,
    out: W,
}

impl<W: Write> Read for Saving<W> {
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

fn summary(Header { time, seq, hash, .. }: Header) -> String {
    let hash = crate::proto::text::printable(hash.unwrap_or_default());
    format!("as of    {time}\nentries  {seq}\nhead     {hash}")
}

/// For a server with no token, which is on this machine.
async fn key_proof(client: &Client) -> Result<Option<String>> {
    if !matches!(client, Client::Remote { token: None, .. }) {
        return Ok(None);
    }
    let status = client.json("getStatus", &Params::new(), None).await?;
    let started = serde_json::from_value(status["startedAt"].clone()).ok();
    let run = status["data"].as_str().zip(started);
    Ok(run.and_then(|(folder, started)| backup::key_proof(Path::new(folder), started)))
}

impl Backup {
    pub async fn run(self) -> Result {
        let Self { file, target } = self;
        let failed = |error: io::Error| {
            CliError::Usage(format!(
                "cannot write {file:?}: {error}; give a file in a writable folder with room"
            ))
        };
        if file.exists() && !file.is_file() {
            return Err(CliError::Usage(format!(
                "{file:?} is not a regular file; give one, or - for a pipe"
            )));
        }
        // An older backup there is replaced only by a whole one, and no other kind of file ever is.
        if file.exists()
            && Reader::open(open(&file)?).is_err()
            && file.metadata().is_ok_and(|it| it.len() > 0)
        {
            return Err(CliError::Usage(format!(
                "{file:?} exists and is not a backup; give another name"
            )));
        }
        let partial =
            (file.as_os_str() != "-").then(|| tempfile::NamedTempFile::new_in(folder_of(&file)));
        let partial = partial.transpose().map_err(failed)?;
        let out: Box<dyn Write + Send> = match &partial {
            Some(partial) => Box::new(partial.reopen().map_err(failed)?),
            None if io::IsTerminal::is_terminal(&io::stdout()) => {
                return Err(CliError::Usage(
                    "a backup is not text; give a file, or redirect the output".into(),
                ));
            }
            None => Box::new(io::stdout()),
        };
        let client = target.open()?;
        let chunks =
            client.stream("getBackup", &vec![("proof", key_proof(&client).await?)], None).await?;
        let save = move || {
            Reader::open(Saving { chunks, chunk: Bytes::new(), out })?.check(progress("Saving"))
        };
        let header = blocking(save).await?;
        let Some(partial) = partial else {
            note(summary(header));
            return Ok(());
        };
        partial.as_file().sync_all().map_err(failed)?;
        partial.persist(&file).map_err(|error| failed(error.error))?;
        File::open(folder_of(&file)).and_then(|folder| folder.sync_all()).map_err(failed)?;
        say(format!("Saved {file:?}. It holds secrets, and no blobs.\n{}", summary(header)))
    }
}

impl Restore {
    pub fn run(self) -> Result {
        let header = backup::restore(open(&self.file)?, &self.folder.data, staged_progress())?;
        say(format!(
            "Restored {:?}, and verified its chain, signatures and proofs.\n{}",
            self.folder.data,
            summary(header)
        ))?;
        note(format!("\n{}", super::repair::WHAT_TO_CHECK));
        Ok(())
    }
}
