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
use tokio::{net::TcpListener, sync::mpsc};
use tokio_util::sync::CancellationToken;

use super::{CliError, Result, flags::ResolverFlags, note, render, say, typed};
use crate::{
    api,
    client::{
        PdsAgent, PendingAuthorization, RepoClientError, ResolvedAccount, SessionFile,
        SignInOptions,
    },
    net::HttpClient,
    server::bind,
    spaces::{format::SpaceRef, why_pds_lacks_spaces},
};

/// How long the user has to approve a sign-in in the browser.
const APPROVAL_TIMEOUT: Duration = Duration::from_secs(10 * 60);

/// The flag that says where the session is stored.
#[derive(Args, Default)]
#[command(about = None, long_about = None)]
pub struct SessionFlag {
    /// The session file (without this: muster/session.json in ~/.config)
    #[arg(long, value_name = "FILE")]
    session: Option<PathBuf>,
}

impl SessionFlag {
    /// Resumes the stored session.
    pub fn agent(&self, http: &Arc<HttpClient>) -> std::result::Result<PdsAgent, RepoClientError> {
        PdsAgent::from_session_file(http.clone(), self.file()?)
    }

    pub fn file(&self) -> std::result::Result<SessionFile, RepoClientError> {
        SessionFile::at(self.session.clone())
    }
}

/// The flags that give an app password or a stored session.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct SignInFlags {
    /// Sign in with this app password, or with - one read from standard input
    #[arg(long, value_name = "PASSWORD", hide_default_value = true)]
    app_password: Option<String>,
    /// A file that holds the app password
    #[arg(long, value_name = "FILE")]
    app_password_file: Option<PathBuf>,
    #[command(flatten)]
    session_flag: SessionFlag,
}

impl SignInFlags {
    pub fn sign_in_options(&self) -> SignInOptions {
        SignInOptions {
            app_password: self.app_password.clone(),
            app_password_file: self.app_password_file.clone(),
            session: self.session_flag.session.clone(),
        }
    }
}

/// The arguments of `muster login`.
#[derive(Args)]
pub struct LoginArgs {
    /// Your handle or DID
    account: typed::AccountArg,
    /// Also ask to read this space, for `muster serve` (repeatable)
    #[arg(long, value_name = "SPACE")]
    space: Vec<SpaceRef>,
    #[command(flatten)]
    credentials: SignInFlags,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

/// The arguments of `muster logout`.
#[derive(Args)]
pub struct LogoutArgs {
    #[command(flatten)]
    session: SessionFlag,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

impl LoginArgs {
    pub async fn run(self) -> Result {
        let resolver = self.resolvers.open()?;
        let file = self.credentials.session_flag.file()?;
        file.require_usable()?;

        let account = ResolvedAccount::resolve(&resolver, &self.account.0).await?;
        for space in &self.space {
            if let Some(lack) = why_pds_lacks_spaces(&resolver, &space.authority).await {
                note(format!("warning: {lack}"));
            }
        }

        let options = self.credentials.sign_in_options();
        let agent = match options.by_password(&resolver.http, &account).await? {
            Some(agent) => agent,
            None => sign_in_with_browser(&resolver.http, account.clone(), &self.space).await?,
        };
        agent.save_session(file).await?;

        say(format!("Signed in as {}.", render::named(&account.did, account.handle.as_ref())))
    }
}

impl LogoutArgs {
    pub async fn run(self) -> Result {
        let agent = match self.session.agent(&self.resolvers.open()?.http) {
            Err(RepoClientError::SignedOut) => return say("You were not signed in."),
            agent => agent?,
        };

        agent.sign_out().await?;
        say("Signed out.")
    }
}

/// Signs in by OAuth, and also asks to read `spaces`.
async fn sign_in_with_browser(
    http: &Arc<HttpClient>,
    account: ResolvedAccount,
    spaces: &[SpaceRef],
) -> Result<PdsAgent> {
    let scopes: Vec<String> = spaces.iter().map(SpaceRef::read_scope).collect();
    let listener = bind((Ipv4Addr::LOCALHOST, 0).into(), "port").await?;
    let authorization =
        PendingAuthorization::begin(http, account, listener.local_addr()?, &scopes).await?;

    note(format!(
        "Open this in a browser on this machine, or run again with --app-password:\n\n  {}\n",
        authorization.url
    ));
    if io::stderr().is_terminal() {
        open_browser(authorization.url.as_str());
    }

    let Some(query) = wait_for_redirect(listener, authorization.state.clone()).await else {
        return Err(CliError::Usage(
            "nobody approved the sign-in in 10 minutes; run it again".into(),
        ));
    };
    Ok(PdsAgent::from_redirect(http.clone(), authorization, &query).await?)
}

fn open_browser(url: &str) {
    let mut opener = Command::new(if cfg!(target_os = "macos") { "open" } else { "xdg-open" });
    opener.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());

    // A missing command is no error, since the address has been printed.
    drop(opener.spawn());
}

/// Serves `/callback` until a request carries `state`, and returns that request's query.
async fn wait_for_redirect(
    listener: TcpListener,
    state: String,
) -> Option<HashMap<String, String>> {
    let (sender, mut receiver) = mpsc::channel(1);
    let callback = async move |Query(query): Query<HashMap<String, String>>| {
        if query.get("state") == Some(&state) && sender.try_send(query).is_ok() {
            let text = "muster has the answer. Close this tab, and go back to the terminal.\n";
            (StatusCode::OK, text)
        } else {
            (StatusCode::BAD_REQUEST, "This is not the sign-in that muster is waiting for.\n")
        }
    };

    let done = CancellationToken::new();
    let router = Router::new().route("/callback", get(callback));
    let serve = api::serve(listener, router, api::ListenerAudience::Anyone, &done);
    let wait = async {
        let _stop_serving = done.drop_guard_ref();
        tokio::time::timeout(APPROVAL_TIMEOUT, receiver.recv()).await.ok().flatten()
    };
    let ((), query) = tokio::join!(serve, wait);
    query
}
