//! `muster token`: operator tokens that allow only a part of the API.

use std::time::Duration;

use clap::Subcommand;
use serde_json::{Value, json};

use super::{
    Result,
    client::{ApiClient, CallParams},
    flags::span,
    key::KeyFlags,
    note, render, say,
};
use crate::{
    acl::admin::TokenScope,
    proto::{Clock, text::printable_json},
};

/// The subcommands of `muster token`.
#[derive(Subcommand)]
pub enum TokenCommand {
    /// Print a new token for the query API; it is not shown again
    Create {
        /// What the audit trails will call it, such as prometheus
        name: String,
        /// What it allows: check, metrics, read, audit or admin (repeatable)
        #[arg(long, required = true)]
        scope: Vec<TokenScope>,
        /// How long it lasts, if not for good
        #[arg(long, value_name = "TIME", value_parser = span)]
        expires: Option<Duration>,
        #[command(flatten)]
        flags: KeyFlags,
    },
    /// List the tokens, without their secrets
    List(KeyFlags),
    /// Refuse a token from now on
    Revoke {
        /// Its id, or the token itself
        id: String,
        #[command(flatten)]
        flags: KeyFlags,
    },
}

impl TokenCommand {
    pub async fn run(self) -> Result {
        let no_params = CallParams::new();
        match self {
            Self::Create { name, scope, expires, flags } => {
                let client = flags.target.open()?;
                let expires_at = expires.map(|span| Clock::System.now() + span);
                let input = json!({ "name": name, "scopes": scope, "expiresAt": expires_at });
                let answer = client.json("createToken", &no_params, Some(&input)).await?;

                if let ApiClient::Remote { token: None, .. } = client {
                    note(
                        "warning: this server has no --api-token, so a caller with no token may do anything",
                    );
                }
                print(&answer, flags.json, render::new_operator_token)
            }
            Self::List(flags) => {
                let answer = flags.target.open()?.json("listTokens", &no_params, None).await?;
                print(&answer, flags.json, render::operator_tokens)
            }
            Self::Revoke { id, flags } => {
                let input = json!({ "id": id });
                let token =
                    flags.target.open()?.json("revokeToken", &no_params, Some(&input)).await?;
                print(&token, flags.json, |token| {
                    render::operator_tokens(&json!({ "tokens": [token] }))
                })
            }
        }
    }
}

fn print(answer: &Value, as_json: bool, render: impl FnOnce(&Value) -> String) -> Result {
    say(if as_json { printable_json(answer.to_string()) } else { render(answer) })
}
