//! `muster login` and `muster logout`.

use std::{
    collections::HashMap,
    io::{self, IsTerminal},
    net::Ipv4Addr,
    path::PathBuf,
    process::{Command, Stdio},
    sync::Arc,
    time::Duration,
};

use axum::{Router, extract::Query, http::StatusCode, routing::get};
use clap::Args;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{CliError, Result, flags::Resolvers, note, say, typed};
use crate::{
    api,
    client::{Account, Agent, Authorization, ManageError, SessionFile, SignInOptions},
    net::Http,
    server::bind,
    spaces::{format::SpaceRef, lack_of_spaces},
};

const PATIENCE: Duration = Duration::from_secs(10 * 60);

#[derive(Args)]
pub struct Stored {
    /// The session file (without this: muster/session.json in ~/.config)
    #[arg(long, value_name = "FILE")]
    session: Option<PathBuf>,
}

impl Stored {
    pub fn agent(&self, http: &Arc<Http>) -> std::result::Result<Agent, ManageError> {
        Agent::stored(http.clone(), self.file()?)
    }

    pub fn file(&self) -> std::result::Result<SessionFile, ManageError> {
        SessionFile::at(self.session.clone())
    }
}

#[derive(Args)]
pub struct Credentials {
    /// Sign in with this app password, or with - one read from standard input
    #[arg(long, value_name = "PASSWORD", hide_default_value = true)]
    app_password: Option<String>,
    /// A file that holds the app password
    #[arg(long, value_name = "FILE")]
    app_password_file: Option<PathBuf>,
    #[command(flatten)]
    pub stored: Stored,
}

impl Credentials {
    pub fn sign_in_options(&self) -> SignInOptions {
        SignInOptions {
            app_password: self.app_password.clone(),
            app_password_file: self.app_password_file.clone(),
            session: self.stored.session.clone(),
        }
    }
}

#[derive(Args)]
pub struct Login {
    /// Your handle or DID
    account: typed::Account,
    /// Also ask to read this space, for `muster serve` (repeatable)
    #[arg(long, value_name = "SPACE")]
    space: Vec<SpaceRef>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    resolvers: Resolvers,
}

#[derive(Args)]
pub struct Logout {
    #[command(flatten)]
    stored: Stored,
    #[command(flatten)]
    resolvers: Resolvers,
}

impl Login {
    pub async fn run(self) -> Result {
        let (resolver, file) = (self.resolvers.open()?, self.credentials.stored.file()?);
        file.require_usable()?;
        let account = Account::resolve(&resolver, &self.account.0).await?;
        for space in &self.space {
            lack_of_spaces(&resolver, &space.authority)
                .await
                .into_iter()
                .for_each(|lack| note(format!("warning: {lack}")));
        }
        let agent =
            match self.credentials.sign_in_options().by_password(&resolver.http, &account).await? {
                Some(agent) => agent,
                None => in_browser(&resolver.http, account.clone(), &self.space).await?,
            };
        agent.keep(file).await?;
        say(format!(
            "Signed in as {}.",
            super::render::named(&account.did, account.handle.as_ref())
        ))
    }
}

impl Logout {
    pub async fn run(self) -> Result {
        let agent = match self.stored.agent(&self.resolvers.open()?.http) {
            Err(ManageError::SignedOut) => return say("You were not signed in."),
            agent => agent?,
        };
        agent.sign_out().await?;
        say("Signed out.")
    }
}

async fn in_browser(http: &Arc<Http>, account: Account, spaces: &[SpaceRef]) -> Result<Agent> {
    let scopes = Vec::from_iter(spaces.iter().map(SpaceRef::read_scope));
    let listener = bind((Ipv4Addr::LOCALHOST, 0).into(), "port").await?;
    let request = Authorization::begin(http, account, listener.local_addr()?, &scopes).await?;
    note(format!(
        "Open this in a browser on this machine, or run again with --app-password:\n\n  {}\n",
        request.url
    ));
    if io::stderr().is_terminal() {
        let mut opener = Command::new(if cfg!(target_os = "macos") { "open" } else { "xdg-open" });
        // The address is printed, should there be no such command.
        drop(
            opener
                .arg(request.url.as_str())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn(),
        );
    }

    let ((answered, mut answers), state, done) =
        (mpsc::channel(1), request.state.clone(), CancellationToken::new());
    let callback = async move |Query(answer): Query<HashMap<String, String>>| match answer
        .get("state")
        == Some(&state)
        && answered.try_send(answer).is_ok()
    {
        true => (
            StatusCode::OK,
            "muster has the answer. Close this tab, and go back to the terminal.\n",
        ),
        false => (StatusCode::BAD_REQUEST, "This is not the sign-in that muster is waiting for.\n"),
    };
    let wait = async {
        let _stop_serving = done.drop_guard_ref();
        tokio::time::timeout(PATIENCE, answers.recv()).await.ok().flatten()
    };
    let ((), answer) = tokio::join!(
        api::serve(
            listener,
            Router::new().route("/callback", get(callback)),
            api::Audience::Anyone,
            &done
        ),
        wait
    );
    let answer = answer.ok_or_else(|| {
        CliError::Usage("nobody approved the sign-in in 10 minutes; run it again".into())
    })?;
    Ok(Agent::approved(http.clone(), request, &answer).await?)
}
