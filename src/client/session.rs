//! The stored session: one account's tokens, in a file that only its owner can read.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::{RepoClientError, Result, dpop::DpopClient};
use crate::{
    proto::{Did, ServiceUrl},
    secrets::{folder_of, write_private},
    tasks::blocking,
};

/// The version of the session file's format.
pub const SESSION_VERSION: u64 = 1;

/// One account's tokens at its PDS, as the session file holds them.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionTokens {
    pub version: u64,
    pub did: Did,
    pub pds: ServiceUrl,
    pub access_token: String,
    pub refresh_token: String,
    /// Absent for an app password, which is itself never stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oauth: Option<DpopClient>,
}

/// Refuses a token that is absent or empty. `name` is the token's field in the server's answer.
pub fn require_token(token: Option<String>, name: &str) -> Result<String> {
    match token {
        Some(token) if !token.is_empty() => Ok(token),
        _ => Err(RepoClientError::SignIn(format!("the server gave no `{name}`"))),
    }
}

/// The path of the file in which a session is kept between commands.
#[derive(Clone, Debug)]
pub struct SessionFile(pub PathBuf);

/// The user's configuration folder.
pub fn config_folder() -> Option<PathBuf> {
    let absolute_path_in =
        |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    absolute_path_in("XDG_CONFIG_HOME").or_else(|| Some(absolute_path_in("HOME")?.join(".config")))
}

impl SessionFile {
    /// The file `given`, or else the usual file in the user's configuration folder.
    pub fn at(given: Option<PathBuf>) -> Result<Self> {
        if let Some(path) = given {
            return Ok(Self(path));
        }
        match config_folder() {
            Some(folder) => Ok(Self(folder.join("muster/session.json"))),
            None => {
                Err(RepoClientError::Refused("there is no home folder; give --session FILE".into()))
            }
        }
    }

    fn file_error(&self, cause: impl ToString) -> RepoClientError {
        RepoClientError::SessionFile(self.0.clone(), cause.to_string())
    }

    pub(super) fn load(&self) -> Result<SessionTokens> {
        let bytes = fs::read(&self.0).map_err(|error| match error.kind() {
            ErrorKind::NotFound => RepoClientError::SignedOut,
            _ => self.file_error(error),
        })?;

        let json: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if json["version"].as_u64().is_some_and(|version| version > SESSION_VERSION) {
            return Err(self.file_error("a newer muster wrote it"));
        }
        serde_json::from_value(json).map_err(|_| self.file_error("it holds no session"))
    }

    /// Refuses a file that signing in would destroy.
    pub fn require_usable(&self) -> Result<()> {
        match self.load() {
            Err(RepoClientError::SignedOut) => Ok(()),
            loaded => loaded.map(drop),
        }
    }

    /// Takes the lock that a command needs to use or replace the refresh token, which works once.
    pub(super) async fn lock(&self) -> Result<File> {
        let folder = folder_of(&self.0).to_owned();
        let lock_path = self.0.with_added_extension("lock");

        let lock = move || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let file = File::create(lock_path)?;
            file.lock().map(|()| file)
        };
        blocking(lock).await.map_err(|error| self.file_error(error))
    }

    pub(super) fn save(&self, session: &SessionTokens) -> Result<()> {
        let json = serde_json::to_string_pretty(session).map_err(|error| self.file_error(error))?;
        write_private(&self.0, &json).map_err(|error| self.file_error(error))
    }

    pub(super) fn remove(&self) -> Result<()> {
        fs::remove_file(&self.0).map_err(|error| self.file_error(error))
    }
}
