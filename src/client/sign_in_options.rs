//! The ways of signing in that a user has given: an app password, or a stored session.

use std::{
    io,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use super::{RepoClientError, account::ResolvedAccount, agent::PdsAgent, session::SessionFile};
use crate::{net::HttpClient, secrets::read_secret};

/// Where an app password or a session is to be found. Nothing is read until it is needed.
pub struct SignInOptions {
    /// `-` stands for a line of standard input.
    pub app_password: Option<String>,
    pub app_password_file: Option<PathBuf>,
    /// `None` is the usual file.
    pub session: Option<PathBuf>,
}

impl SignInOptions {
    pub fn session_file(&self) -> Result<SessionFile, RepoClientError> {
        SessionFile::at(self.session.clone())
    }

    /// Reads the app password, if one was given.
    pub fn password(&self) -> io::Result<Option<String>> {
        static TYPED: OnceLock<String> = OnceLock::new();
        let given = read_secret(self.app_password.as_deref(), self.app_password_file.as_deref())?;

        // Standard input can be read only once.
        if given.as_deref() == Some("-") && TYPED.get().is_none() {
            let line = io::stdin().lines().next().transpose()?.unwrap_or_default();
            TYPED.get_or_init(|| line.trim_start_matches('\u{feff}').into());
        }
        Ok(given.map(|given| TYPED.get().cloned().unwrap_or(given)))
    }

    /// Signs in with the app password. `None` if no app password was given.
    pub async fn by_password(
        &self,
        http: &Arc<HttpClient>,
        account: &ResolvedAccount,
    ) -> Result<Option<PdsAgent>, RepoClientError> {
        let Some(password) = self.password()? else { return Ok(None) };
        PdsAgent::with_password(http.clone(), account, password.trim_start_matches('\u{feff}'))
            .await
            .map(Some)
    }
}
