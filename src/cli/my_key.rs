//! `muster my-key`: the API keys that a member makes for themselves.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::json;

use super::{Result, flags::span, key::print_keys, note, remote_hold::RemoteHoldFlags};
use crate::{
    hold::keys::ApiKeyInfo,
    proto::{Clock, text::printable},
};

/// The flags that every `muster my-key` subcommand takes.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct MyKeyFlags {
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    hold: RemoteHoldFlags,
}

/// The subcommands of `muster my-key`.
#[derive(Subcommand)]
pub enum MyKeyCommand {
    /// Print a new key that calls as you; it is not shown again
    Create {
        /// What the key is for, such as laptop or ci
        name: String,
        /// How long it lasts, up to 366d (without this: 90d)
        #[arg(long, value_name = "TIME", value_parser = span)]
        expires: Option<Duration>,
        /// Let the key pull, and nothing else
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        flags: MyKeyFlags,
    },
    /// List your keys, without their secrets
    List {
        /// List everyone's keys, as the hold's owner
        #[arg(long)]
        everyone: bool,
        #[command(flatten)]
        flags: MyKeyFlags,
    },
    /// Refuse one of your keys from now on; the hold's owner may name any key
    Revoke {
        /// Its id, or the key itself
        id: String,
        #[command(flatten)]
        flags: MyKeyFlags,
    },
}

impl MyKeyCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Create { name, expires, read_only, flags } => {
                let expires_at = expires.map(|span| Clock::System.now() + span);
                let input = json!({ "name": name, "expiresAt": expires_at, "readOnly": read_only });
                let created = flags.hold.call("createKey", None, input).await?;

                if let Ok(ApiKeyInfo { id, expires_at: Some(end), .. }) =
                    ApiKeyInfo::deserialize(&created["key"])
                {
                    note(format!("The key {} lasts until {end}.", printable(id)));
                }
                print_keys(&created, flags.json)
            }
            Self::List { everyone, flags } => {
                let all = everyone.to_string();
                print_keys(
                    &flags.hold.all_pages("listKeys", &[("all", &all)], "keys").await?,
                    flags.json,
                )
            }
            Self::Revoke { id, flags } => {
                let input = json!({ "id": id });
                print_keys(&flags.hold.call("revokeKey", None, input).await?, flags.json)
            }
        }
    }
}
