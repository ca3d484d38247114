//! The flags that narrow a trail, and telling the user which of them apply.

use clap::Args;

use crate::{
    acl::call::EntryPoint,
    api::operator::TOKEN_TEXT,
    atcr::Digest,
    cli::{
        Result,
        client::{ApiClient, CallParams, param_text},
        note,
        typed::{AccountArg, HoldArg},
    },
    hold::keys::KEY_TEXT,
    proto::text::{WordChoice, printable},
};

/// The flags that choose a part of a trail.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct TrailFilterFlags {
    /// Only what bears on this hold
    #[arg(long)]
    hold: Option<HoldArg>,
    /// Only what bears on this account
    #[arg(long, value_name = "ACCOUNT")]
    subject: Option<AccountArg>,
    /// Only decisions made at this entry point: query, hold, registry, space or library
    #[arg(long)]
    entry: Option<EntryPoint>,
    /// Only decisions for this method, such as completeUpload or PUT
    #[arg(long)]
    method: Option<String>,
    /// Only decisions for the credential with this id, or of this kind, such as api-key
    #[arg(long, value_name = "ID", value_parser = credential_id)]
    credential: Option<String>,
    /// Only decisions that the operator token of this name asked for
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    token_name: Option<String>,
    /// Only decisions about this blob or manifest
    #[arg(long)]
    digest: Option<Digest>,
    /// Only decisions about this repository of the registry
    #[arg(long, value_name = "NAME")]
    repository: Option<String>,
}

/// A whole key or token is cut down to its id, so that its secret is neither sent nor printed.
fn credential_id(text: &str) -> std::result::Result<String, std::convert::Infallible> {
    let text = text.trim();
    Ok(KEY_TEXT.id_in(text).or(TOKEN_TEXT.id_in(text)).unwrap_or(text).into())
}

impl TrailFilterFlags {
    /// The filters that only decisions have.
    pub fn call_params(&self) -> CallParams {
        vec![
            ("entry", param_text(self.entry.map(EntryPoint::word))),
            ("method", self.method.clone()),
            ("credential", self.credential.clone()),
            ("tokenName", self.token_name.clone()),
            ("digest", param_text(self.digest.as_ref())),
            ("repository", self.repository.clone()),
        ]
    }

    /// All the filters. A handle stands for the account that had it at `at`.
    pub async fn params(&self, client: &ApiClient, at: &Option<String>) -> Result<CallParams> {
        let mut params = vec![
            ("hold", client.hold(self.hold.as_ref(), at).await?),
            ("subject", client.maybe_did(self.subject.as_ref(), at).await?),
        ];
        params.extend(self.call_params());
        Ok(params)
    }
}

/// Names the filters that apply, and says whether any does. A variable or the config file may have
/// set one that the user never typed.
pub fn announce_filters(filters: &CallParams) -> bool {
    let mut applied = Vec::new();
    for (name, value) in filters {
        if let Some(value) = value {
            applied.push(format!("{name} {}", printable(value)));
        }
    }

    if !applied.is_empty() {
        note(format!(
            "Only a part of the trail, by {}. Filters come from flags, from variables such as MUSTER_HOLD, and from the config file.",
            applied.join(", ")
        ));
    }
    !applied.is_empty()
}
