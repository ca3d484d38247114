//! The ways in which a command that writes rules lets a person name a hold.

use super::{CliError, Result, typed};
use crate::{
    acl::{HOLD, HoldName},
    client::{PdsAgent, RepoClientError},
    proto::{Did, DidOrHandle, ServiceUrl, trim_pasted},
};

/// Reads a hold's id, DID, handle or URL, or else a name in the repo of the signed-in `agent`.
pub fn parse_hold_name(text: &str, agent: Option<&PdsAgent>) -> Result<typed::HoldArg> {
    let error = match text.parse::<typed::HoldArg>() {
        Ok(hold) => return Ok(hold),
        Err(error) => error,
    };
    let in_repo = |did: Did, name| typed::HoldArg(typed::AccountArg(DidOrHandle::Did(did)), name);

    if text.contains("://")
        && let Some(did) = did_web_of_url(text)
    {
        return Ok(in_repo(did, HoldName::Itself));
    }
    if !text.contains(':')
        && let Ok(path) = format!("{HOLD}/{}", trim_pasted(text)).parse()
    {
        let agent = agent.ok_or(RepoClientError::SignedOut)?;
        return Ok(in_repo(agent.did().clone(), HoldName::Named(path)));
    }
    Err(CliError::Usage(format!("--hold: {error}")))
}

/// The `did:web` of the hold at `url`. A hold on loopback calls itself `localhost`.
pub fn did_web_of_url(url: &str) -> Option<Did> {
    url.replace("//127.0.0.1", "//localhost").parse::<ServiceUrl>().ok()?.did_web()
}
