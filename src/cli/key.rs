//! `muster key`: the API keys with which a hold's callers may sign in.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{
    Result,
    client::{CallParams, TargetFlags},
    flags::span,
    render, say,
    typed::AccountArg,
};
use crate::proto::{Clock, text::printable_json};

/// The flags that every subcommand of `muster key` and `muster token` takes.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct KeyFlags {
    /// Print JSON, as the API does
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub target: TargetFlags,
}

/// The subcommands of `muster key`.
#[derive(Subcommand)]
pub enum KeyCommand {
    /// Print a new key that calls as this account; it is not shown again
    Create {
        /// A DID or a handle
        account: AccountArg,
        /// What the key is for
        #[arg(long)]
        name: Option<String>,
        /// How long it lasts, if not for good
        #[arg(long, value_name = "TIME", value_parser = span)]
        expires: Option<Duration>,
        /// Let the key pull, and nothing else
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        flags: KeyFlags,
    },
    /// List the keys, without their secrets
    List(KeyFlags),
    /// Refuse a key from now on
    Revoke {
        /// Its id, or the key itself
        id: String,
        #[command(flatten)]
        flags: KeyFlags,
    },
}

impl KeyCommand {
    pub async fn run(self) -> Result {
        let no_params = CallParams::new();
        match self {
            Self::Create { account, name, expires, read_only, flags } => {
                let client = flags.target.open()?;
                let expires_at = expires.map(|span| Clock::System.now() + span);
                let did = client.did(&account, &None).await?;

                let mut input = json!({ "did": did, "name": name, "expiresAt": expires_at });
                // A server that lacks read-only keys refuses the field.
                if read_only {
                    input["readOnly"] = true.into();
                }
                print_keys(&client.json("createKey", &no_params, Some(&input)).await?, flags.json)
            }
            Self::List(flags) => {
                let client = flags.target.open()?;
                print_keys(&client.json("listKeys", &no_params, None).await?, flags.json)
            }
            Self::Revoke { id, flags } => {
                let client = flags.target.open()?;
                let input = json!({ "id": id });
                print_keys(&client.json("revokeKey", &no_params, Some(&input)).await?, flags.json)
            }
        }
    }
}

/// Prints the answer of a method that makes, lists or revokes keys.
pub fn print_keys(answer: &Value, as_json: bool) -> Result {
    say(if as_json { printable_json(answer.to_string()) } else { render::keys(answer) })
}
