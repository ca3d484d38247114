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

/// The audience of service tokens for the hold at `url`. The hold is never asked for its DID, since
/// it could name another hold, and then use the tokens there.
pub fn audience_of(url: &ServiceUrl, given: Option<&Did>) -> Result<Did> {
    let did = given.cloned().or_else(|| did_web_of_url(url.as_str()));
    did.ok_or_else(|| CliError::Usage("--hold-url makes no did:web; give --hold-did".into()))
}
