//! Key files and delegation files.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use clap::Args;

use crate::{
    cli::{CliError, MAX_FILE_BYTES, Result, open_input},
    proto::text::utf8_reader,
    secrets::read_secret,
    ucan::{UcanContainer, UcanSigner, UcanWallet},
};

/// The flags by which a command acts as a key that holds delegations.
#[derive(Args, Default)]
#[command(about = None, long_about = None)]
pub struct DelegationFlags {
    /// Act by the delegations in this file (repeatable)
    #[arg(long, value_name = "FILE")]
    ucan: Vec<PathBuf>,
    /// The key that they are to, from `muster ucan keygen`
    #[arg(long, value_name = "FILE")]
    ucan_key: Option<PathBuf>,
}

/// Reads a file as text, however an editor or a shell saved it, or else as the bytes that it has.
pub fn read_contents(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_input(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| CliError::Read(path.into(), error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(CliError::Usage(format!(
            "{path:?} is over 4 MiB; give what `muster ucan request` or `delegate` printed"
        )));
    }

    let mut text = Vec::new();
    utf8_reader(&bytes[..]).read_to_end(&mut text)?;
    Ok(text)
}

/// Parses the tokens that were read from `path`.
pub fn parse_container(path: &Path, bytes: &[u8]) -> Result<UcanContainer> {
    UcanContainer::parse(bytes).map_err(|error| {
        CliError::Usage(format!(
            "{path:?}: {error}; give what `muster ucan request` or `delegate` printed"
        ))
    })
}

impl DelegationFlags {
    /// Reads the key that `--ucan-key` names, if any.
    pub fn key(&self) -> Result<Option<UcanSigner>> {
        // A key given in place of a file's name would be printed by the error for a missing file.
        if self.ucan_key.iter().any(|name| UcanSigner::parse(&name.to_string_lossy()).is_some()) {
            return Err(CliError::Usage(
                "--ucan-key takes a file's name, and not the key; write the key to a file".into(),
            ));
        }

        let text = read_secret(None, self.ucan_key.as_deref())?;
        let unreadable = || {
            CliError::Usage("--ucan-key is not a key; make one with `muster ucan keygen`".into())
        };
        text.map(|text| UcanSigner::parse(&text).ok_or_else(unreadable)).transpose()
    }

    /// Reads the delegations in all the `--ucan` files, without duplicates.
    pub fn delegations(&self) -> Result<UcanContainer> {
        let mut held = UcanContainer::default();
        for path in &self.ucan {
            held.delegations.extend(parse_container(path, &read_contents(path)?)?.delegations);
        }

        held.delegations.sort_by_key(|token| token.envelope.cid);
        held.delegations.dedup_by_key(|token| token.envelope.cid);
        Ok(held)
    }

    /// The key with its delegations, or `None` if neither is given.
    pub fn wallet(&self) -> Result<Option<UcanWallet>> {
        match (self.ucan.is_empty(), self.key()?) {
            (true, None) => Ok(None),
            (false, Some(key)) => Ok(Some(UcanWallet { key, held: self.delegations()? })),
            _ => Err(CliError::Usage("--ucan and --ucan-key go together; give both".into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_past_the_limit_is_refused_and_not_cut_short() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, vec![b'a'; MAX_FILE_BYTES as usize]).unwrap();
        assert_eq!(read_contents(file.path()).unwrap().len() as u64, MAX_FILE_BYTES);

        std::fs::write(&file, vec![b'a'; MAX_FILE_BYTES as usize + 1]).unwrap();
        let error = read_contents(file.path()).unwrap_err();
        assert!(error.to_string().contains("is over 4 MiB"), "{error}");
    }
}
