//! `muster key`.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::{
    Result,
    client::{Params, Target},
    flags::span,
    render, say,
    typed::Account,
};
use crate::proto::{Clock, text::printable_json};

#[derive(Args)]
pub struct Common {
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
pub enum Key {
    /// Print a new key that calls as this account; it is not shown again
    Create {
        /// A DID or a handle
        account: Account,
        /// What the key is for
        #[arg(long)]
        name: Option<String>,
        /// How long it lasts, if not for good
        #[arg(long, value_name = "TIME", value_parser = span)]
        expires: Option<Duration>,
        #[command(flatten)]
        common: Common,
    },
    /// List the keys, without their secrets
    List(Common),
    /// Refuse a key from now on
    Revoke {
        /// Its id, or the key itself
        id: String,
        #[command(flatten)]
        common: Common,
    },
}

impl Key {
    pub async fn run(self) -> Result {
        let none = Params::new();
        let (json, body) = match self {
            Self::Create { account, name, expires, common } => {
                let (client, expires_at) =
                    (common.target.open()?, expires.map(|span| Clock::System.now() + span));
                let input = json!({ "did": client.did(&account, &None).await?, "name": name, "expiresAt": expires_at });
                (common.json, client.json("createKey", &none, Some(&input)).await?)
            }
            Self::List(common) => {
                (common.json, common.target.open()?.json("listKeys", &none, None).await?)
            }
            Self::Revoke { id, common } => (
                common.json,
                common.target.open()?.json("revokeKey", &none, Some(&json!({ "id": id }))).await?,
            ),
        };
        say(if json { printable_json(body.to_string()) } else { render::keys(&body) })
    }
}
