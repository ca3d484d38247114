//! `muster ucan`: making keys, and getting, passing on, inspecting and revoking delegations.
//!
//! Start at [`UcanCommand::run`]. `files.rs` also serves the other commands that take `--ucan`.

mod delegate;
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
pub use files::DelegationFlags;
use serde::Deserialize;
use serde_json::json;

use super::{
    Result,
    flags::{choice, span},
    note,
    remote_hold::RemoteHoldFlags,
    render, say, usage,
};
use crate::{
    proto::{
        Did,
        data::to_json,
        text::{printable, printable_json},
    },
    ucan::{CommandPath, KeyType, UcanPolicy, UcanSigner},
};

/// The subcommands of `muster ucan`.
#[derive(Subcommand)]
pub enum UcanCommand {
    /// Write a new secret key to a file, and print its did:key
    Keygen {
        file: PathBuf,
        /// The kind of key
        #[arg(long, value_name = "TYPE", default_value = "ed25519", ignore_case = true, value_parser = choice::<KeyType>())]
        key_type: KeyType,
    },
    /// Ask a hold to delegate some of your access to a key, and print the delegation
    Request {
        #[command(flatten)]
        terms: DelegationTermFlags,
        #[command(flatten)]
        hold: RemoteHoldFlags,
    },
    /// Pass a delegation on, as it is or narrower, with no network
    Delegate {
        #[command(flatten)]
        terms: DelegationTermFlags,
        /// Forward whatever your key is given, now or later, by any hold
        #[arg(long)]
        powerline: bool,
        #[command(flatten)]
        delegated: DelegationFlags,
    },
    /// List your live delegations from a hold; its owner sees everyone's
    List {
        /// Print JSON, as the API does
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        hold: RemoteHoldFlags,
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
        delegated: DelegationFlags,
        #[command(flatten)]
        hold: RemoteHoldFlags,
    },
}

/// The flags that say who gets a delegation, for what, and for how long.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct DelegationTermFlags {
    /// The did:key that gets it
    #[arg(value_parser = Did::from_typed)]
    audience: Did,
    /// What it may do (without this: /hold/blob, or what is being passed on)
    #[arg(long, value_name = "COMMAND", value_parser = CommandPath::from_typed)]
    command: Option<CommandPath>,
    /// What each call must satisfy, such as '["==", ".actions", ["read"]]'
    #[arg(long, value_name = "JSON", value_parser = parse_policy)]
    policy: Option<UcanPolicy>,
    /// How long it lasts (without this: an hour, or as long as what is being passed on)
    #[arg(long, value_name = "TIME", value_parser = span)]
    expires: Option<Duration>,
}

fn parse_policy(text: &str) -> std::result::Result<UcanPolicy, String> {
    let json = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|error| format!("it is not JSON: {error}"))?;
    UcanPolicy::from_json(&json).map_err(|error| error.to_string())
}

impl UcanCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Keygen { file, key_type } => keygen(&file, key_type),
            Self::Request { terms, hold } => request(terms, &hold).await,
            Self::Delegate { terms, powerline, delegated } => {
                delegate::delegate(terms, powerline, &delegated)
            }
            Self::List { json, hold } => {
                let list = hold.all_pages("listDelegations", &[], "delegations").await?;
                say(if json {
                    printable_json(list.to_string())
                } else {
                    render::delegations(&list)
                })
            }
            Self::Inspect { file, json } => inspect::inspect(&file, json),
            Self::Revoke { delegation, delegated, hold } => {
                revoke::revoke(&delegation, &delegated, &hold).await
            }
        }
    }
}

/// Writes a new key to a new file that only its owner can read, and prints the key's DID.
fn keygen(path: &Path, key_type: KeyType) -> Result {
    let secret = key_type.generate()?;
    let write = || {
        let mut file =
            std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
        writeln!(file, "{secret}")?;
        file.sync_all()
    };
    write().map_err(|error| {
        usage(format!("cannot write a key to {path:?}: {error}; name a new file"))
    })?;

    if let Some(key) = UcanSigner::parse(&secret) {
        say(key.did)?;
    }
    Ok(())
}

/// The answer of `requestDelegation`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ReceivedDelegation {
    cid: String,
    expires_at: String,
    /// The delegation, as the text that `--ucan` files hold.
    container: String,
}

/// Asks the hold for a delegation, and prints it.
async fn request(terms: DelegationTermFlags, hold: &RemoteHoldFlags) -> Result {
    let command = terms.command.as_ref().map_or("/hold/blob", CommandPath::as_str);
    let policy = to_json(terms.policy.unwrap_or_default().written()).to_string();
    let mut input = json!({ "audience": terms.audience, "command": command, "policy": policy });
    if let Some(lifetime) = terms.expires {
        input["expiresIn"] = lifetime.as_secs().clamp(1, u32::MAX.into()).into();
    }

    let answer = hold.call("requestDelegation", None, input).await?;
    let ReceivedDelegation { cid, expires_at, container } =
        serde_json::from_value(answer).unwrap_or_default();
    if container.is_empty() {
        let problem = "the hold's answer has no delegation; check that --hold-url is a muster's";
        return Err(super::usage(problem));
    }

    note(format!("{} gives {command} until {}.", printable(cid), printable(expires_at)));
    say(printable(container))
}
