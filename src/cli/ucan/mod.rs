//! `muster ucan`.

mod files;
mod inspect;
mod revoke;

use std::{
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, Subcommand};
pub use files::Delegated;
use serde_json::{Value, json};

use super::{
    CliError, Result,
    flags::{Resolvers, server, span},
    login::Stored,
    note, say,
};
use crate::{
    atcr::calls::policy_fault,
    client::bearing,
    net::{Http, WireOptions},
    node::NodeError,
    proto::{Clock, Did, ServiceUrl, data::to_json, text::printable},
    ucan::{
        Chain, Command, Container, Delegation, KeyType, Policy, Signer, UcanError, Wallet,
        require_linked,
    },
};

const POWERLINE_LIFE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

#[derive(Subcommand)]
pub enum Ucan {
    /// Write a new secret key to a file, and print its did:key
    Keygen {
        file: PathBuf,
        /// The kind of key
        #[arg(long, value_name = "TYPE", default_value = "ed25519", ignore_case = true, value_parser = crate::cli::flags::choice::<KeyType>())]
        key_type: KeyType,
    },
    /// Ask a hold to delegate some of your access to a key, and print the delegation
    Request {
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        hold: Remote,
    },
    /// Pass a delegation on, as it is or narrower, with no network
    Delegate {
        #[command(flatten)]
        terms: Terms,
        /// Forward whatever your key is given, now or later, by any hold
        #[arg(long)]
        powerline: bool,
        #[command(flatten)]
        delegated: Delegated,
    },
    /// Show the tokens in a file, or the did:key of a key file
    Inspect {
        /// The file, or - for standard input
        file: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End a delegation, and all that were made from it
    Revoke {
        /// Its CID, or a file whose chain ends with it
        delegation: String,
        #[command(flatten)]
        delegated: Delegated,
        #[command(flatten)]
        hold: Remote,
    },
}

#[derive(Args)]
pub struct Terms {
    /// The did:key that gets it
    #[arg(value_parser = Did::from_typed)]
    audience: Did,
    /// What it may do (without this: /hold/blob, or what is being passed on)
    #[arg(long, value_name = "COMMAND", value_parser = Command::from_typed)]
    command: Option<Command>,
    /// What each call must satisfy, such as '["==", ".actions", ["read"]]'
    #[arg(long, value_name = "JSON", value_parser = policy)]
    policy: Option<Policy>,
    /// How long it lasts (without this: an hour, or as long as what is being passed on)
    #[arg(long, value_name = "TIME", value_parser = span)]
    expires: Option<Duration>,
}

#[derive(Args)]
pub struct Remote {
    /// The hold's public URL
    #[arg(long, value_name = "URL", value_parser = server)]
    hold_url: ServiceUrl,
    /// The hold's DID (without this: the did:web of --hold-url)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    hold_did: Option<Did>,
    #[command(flatten)]
    stored: Stored,
    #[command(flatten)]
    resolvers: Resolvers,
}

fn policy(text: &str) -> std::result::Result<Policy, String> {
    let json = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|error| format!("it is not JSON: {error}"))?;
    Policy::from_json(&json).map_err(|error| error.to_string())
}

fn usage(problem: impl Into<String>) -> CliError {
    CliError::Usage(problem.into())
}

impl Remote {
    /// With no `invocation`, as the account that is signed in.
    async fn call(&self, method: &str, invocation: Option<String>, input: Value) -> Result<Value> {
        let (method, url) = (format!("io.atcr.hold.{method}"), &self.hold_url);
        let token = match invocation {
            Some(token) => token,
            None => {
                let named =
                    url.as_str().replace("//127.0.0.1", "//localhost").parse::<ServiceUrl>().ok();
                let did = self
                    .hold_did
                    .clone()
                    .or_else(|| named?.did_web())
                    .ok_or_else(|| usage("--hold-url makes no did:web; give --hold-did"))?;
                self.stored.agent(&self.resolvers.open()?.http)?.token_for(&did, &method).await?
            }
        };
        let wire = WireOptions {
            trusted: vec![url.clone()],
            dns_server: self.resolvers.dns_server,
            ..WireOptions::default()
        };
        let http = Http::live(wire, None).map_err(NodeError::from)?;
        bearing(&http, Some(&token), &url.xrpc(&method, &[]), Some(&input))
            .await
            .map_err(|error| CliError::Hold(url.clone(), error))
    }
}

impl Ucan {
    pub async fn run(self) -> Result {
        match self {
            Self::Keygen { file, key_type } => keygen(&file, key_type),
            Self::Request { terms, hold } => request(terms, &hold).await,
            Self::Delegate { terms, powerline, delegated } => {
                delegate(terms, powerline, &delegated)
            }
            Self::Inspect { file, json } => inspect::inspect(&file, json),
            Self::Revoke { delegation, delegated, hold } => {
                revoke::revoke(&delegation, &delegated, &hold).await
            }
        }
    }
}

fn keygen(path: &Path, key_type: KeyType) -> Result {
    let secret = key_type.generate()?;
    let file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
    let written =
        file.and_then(|mut file| writeln!(file, "{secret}").and_then(|()| file.sync_all()));
    written.map_err(|error| {
        usage(format!("cannot write a key to {path:?}: {error}; name a new file"))
    })?;
    Signer::parse(&secret).map_or(Ok(()), |key| say(key.did))
}

async fn request(Terms { audience, command, policy, expires }: Terms, hold: &Remote) -> Result {
    let command = command.as_ref().map_or("/hold/blob", Command::as_str);
    let mut input = json!({ "audience": audience, "command": command, "policy": to_json(policy.unwrap_or_default().written()).to_string() });
    expires
        .into_iter()
        .for_each(|span| input["expiresIn"] = span.as_secs().clamp(1, u32::MAX.into()).into());
    let answer = hold.call("requestDelegation", None, input).await?;
    let field = |name: &str| printable(answer[name].as_str().unwrap_or_default());
    note(format!("{} gives {command} until {}.", field("cid"), field("expiresAt")));
    say(field("container"))
}

fn delegate(
    Terms { audience, command, policy, expires }: Terms,
    is_powerline: bool,
    from: &Delegated,
) -> Result {
    let key = from.key()?.ok_or_else(|| usage("give --ucan-key, the key that passes it on"))?;
    let (wallet, now) = (Wallet { key, held: from.held()? }, Clock::System.now());
    // What a chain really gives is the narrowest of its links' commands.
    let gives = |chain: &Chain| {
        require_linked(chain, &chain[0].envelope.issuer, now)?;
        let narrowest = chain.iter().map(|link| &link.command).max_by_key(|it| it.as_str().len());
        let wanted = command.as_ref().or(narrowest).unwrap_or(&chain[0].command);
        match chain.iter().find(|link| !link.command.covers(wanted.as_str())) {
            Some(link) => Err(UcanError::InvalidCommand(link.command.clone(), wanted.clone())),
            None => Ok(wanted.clone()),
        }
    };
    let (mut container, subject, command, limit) = if is_powerline {
        let everything = "/hold".parse().map_err(|_| usage("give --command"))?;
        (wallet.held.clone(), None, command.clone().unwrap_or(everything), None)
    } else {
        let (chain, command) = wallet.chain_for(gives)?;
        let (subject, limit) =
            (chain[0].subject.clone(), chain.iter().filter_map(|link| link.expires).min());
        (
            Container { delegations: chain.into_iter().cloned().collect(), ..Container::default() },
            subject,
            command,
            limit,
        )
    };
    let asked = expires.or(is_powerline.then_some(POWERLINE_LIFE)).map(|span| now + span);
    let (policy, expires) = (policy.unwrap_or_default(), asked.into_iter().chain(limit).min());
    if let Some(fault) = policy_fault(&policy).filter(|_| command.as_str().starts_with("/hold")) {
        return Err(usage(format!("--policy: {fault}")));
    }
    let token =
        Delegation { audience, subject, command, policy, expires, not_before: None, meta: None }
            .sign(&wallet.key)?;
    let until = token.expires.map_or("revoked".into(), |end| end.to_string());
    note(printable(format!("{} gives {} until {until}.", token.envelope.cid, token.command)));
    let cid = token.envelope.cid;
    container.delegations.push(token);
    if !is_powerline && !container.chains().iter().flatten().any(|link| link.envelope.cid == cid) {
        return Err(UcanError::TooLarge("a chain may have 8 delegations").into());
    }
    say(container.text())
}
