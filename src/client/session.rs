//! The stored session: one account's tokens, in a file that only its owner can read.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::{ManageError, Result, oauth::Client};
use crate::{
    proto::{Did, ServiceUrl},
    secrets::{folder_of, write_private},
    tasks::blocking,
};

pub const VERSION: u64 = 1;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    pub version: u64,
    pub did: Did,
    pub pds: ServiceUrl,
    pub access_token: String,
    pub refresh_token: String,
    /// Absent for an app password, which is itself never stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oauth: Option<Client>,
}

pub fn token(answer: &serde_json::Value, name: &str) -> Result<String> {
    let token = answer[name].as_str().filter(|token| !token.is_empty());
    token
        .map(String::from)
        .ok_or_else(|| ManageError::SignIn(format!("the server gave no `{name}`")))
}

#[derive(Clone, Debug)]
pub struct SessionFile(pub PathBuf);

impl SessionFile {
    /// `given`, or else the file in the user's configuration folder.
    pub fn at(given: Option<PathBuf>) -> Result<Self> {
        let folder =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let usual = || {
            Some(
                folder("XDG_CONFIG_HOME")
                    .or_else(|| Some(folder("HOME")?.join(".config")))?
                    .join("muster/session.json"),
            )
        };
        given.or_else(usual).map(Self).ok_or_else(|| {
            ManageError::Refused("there is no home folder; give --session FILE".into())
        })
    }

    fn failed(&self, cause: impl ToString) -> ManageError {
        ManageError::SessionFile(self.0.clone(), cause.to_string())
    }

    pub(super) fn load(&self) -> Result<Session> {
        let bytes = fs::read(&self.0).map_err(|error| match error.kind() {
            ErrorKind::NotFound => ManageError::SignedOut,
            _ => self.failed(error),
        })?;
        let json: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if json["version"].as_u64().is_some_and(|version| version > VERSION) {
            return Err(self.failed("a newer muster wrote it"));
        }
        serde_json::from_value(json).map_err(|_| self.failed("it holds no session"))
    }

    /// Refuses a file that signing in would destroy.
    pub fn require_usable(&self) -> Result<()> {
        match self.load() {
            Err(ManageError::SignedOut) => Ok(()),
            loaded => loaded.map(drop),
        }
    }

    /// A refresh token works once, so only the holder of this may use or replace one.
    pub(super) async fn lock(&self) -> Result<File> {
        let (folder, path) = (folder_of(&self.0).to_owned(), self.0.with_added_extension("lock"));
        let lock = move || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            File::create(path).and_then(|file| file.lock().map(|()| file))
        };
        blocking(lock).await.map_err(|error| self.failed(error))
    }

    pub(super) fn save(&self, session: &Session) -> Result<()> {
        let json = serde_json::to_string_pretty(session).map_err(|error| self.failed(error))?;
        write_private(&self.0, &json).map_err(|error| self.failed(error))
    }

    pub(super) fn remove(&self) -> Result<()> {
        fs::remove_file(&self.0).map_err(|error| self.failed(error))
    }
}
