//! Key files and delegation files.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use clap::Args;

use crate::{
    cli::{CliError, MAX_FILE_BYTES, Result, open},
    proto::text::decoded,
    secrets::secret,
    ucan::{Container, Signer, Wallet},
};

#[derive(Args, Default)]
pub struct Delegated {
    /// Act by the delegations in this file (repeatable)
    #[arg(long, value_name = "FILE")]
    ucan: Vec<PathBuf>,
    /// The key that they are to, from `muster ucan keygen`
    #[arg(long, value_name = "FILE")]
    ucan_key: Option<PathBuf>,
}

/// Text as an editor or a shell saved it, or else the bytes as they are.
pub fn contents(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, mut text) = (Vec::new(), Vec::new());
    open(path)?
        .take(MAX_FILE_BYTES)
        .read_to_end(&mut bytes)
        .map_err(|error| CliError::Read(path.into(), error))?;
    decoded(&bytes[..]).read_to_end(&mut text)?;
    Ok(text)
}

pub fn container(path: &Path, bytes: &[u8]) -> Result<Container> {
    Container::parse(bytes).map_err(|error| {
        CliError::Usage(format!(
            "{path:?}: {error}; give what `muster ucan request` or `delegate` printed"
        ))
    })
}

impl Delegated {
    pub fn key(&self) -> Result<Option<Signer>> {
        // An error would print the name, and so the key.
        if self.ucan_key.iter().any(|name| Signer::parse(&name.to_string_lossy()).is_some()) {
            return Err(CliError::Usage(
                "--ucan-key takes a file's name, and not the key; write the key to a file".into(),
            ));
        }
        let text = secret(None, self.ucan_key.as_deref())?;
        let unreadable = || {
            CliError::Usage("--ucan-key is not a key; make one with `muster ucan keygen`".into())
        };
        text.map(|text| Signer::parse(&text).ok_or_else(unreadable)).transpose()
    }

    pub fn held(&self) -> Result<Container> {
        let mut held = Container::default();
        for path in &self.ucan {
            held.delegations.extend(container(path, &contents(path)?)?.delegations);
        }
        held.delegations.sort_by_key(|token| token.envelope.cid);
        held.delegations.dedup_by_key(|token| token.envelope.cid);
        Ok(held)
    }

    /// `None` if no delegation is given.
    pub fn wallet(&self) -> Result<Option<Wallet>> {
        match (self.ucan.is_empty(), self.key()?) {
            (true, None) => Ok(None),
            (false, Some(key)) => Ok(Some(Wallet { key, held: self.held()? })),
            _ => Err(CliError::Usage("--ucan and --ucan-key go together; give both".into())),
        }
    }
}
