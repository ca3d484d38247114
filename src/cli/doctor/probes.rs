//! The probes of `muster doctor`. Each tries one thing on the network, and describes the outcome.

use std::{net::SocketAddr, path::Path, time::Duration};

use atrium_api::com::atproto::sync::{get_repo, subscribe_repos};
use reqwest::{
    Method,
    header::{DATE, HeaderMap},
};

use super::report::ProbeFinding;
use crate::{
    acl::fact::Service,
    hold::{HoldSettings, repo},
    identity::{IdentityResolver, RepoReport},
    net::{HttpClient, HttpError, http::SMALL_BYTES},
    proto::{Did, ServiceUrl, Timestamp, document::DidDocument},
    server::bind,
    setup::NodeSetup,
};

/// Service tokens last a minute, so a clock may be off by only a part of that.
const MAX_SKEW: Duration = Duration::from_secs(30);
/// A handle under a domain that is reserved for examples, so that nobody has it.
const UNUSED_HANDLE: &str = "muster-doctor.example.com";

/// Tries to listen at the address that `flag` gives.
pub async fn port(address: SocketAddr, flag: &'static str) -> ProbeFinding {
    bind(address, flag)
        .await
        .map(|_| format!("{address} is free"))
        .map_err(|error| error.to_string())
}

/// Asks the PLC directory whether it is up, and puts the time on its clock in `date`.
pub async fn directory(
    http: &HttpClient,
    plc: &ServiceUrl,
    date: &mut Option<Timestamp>,
) -> ProbeFinding {
    let (headers, answer) =
        http.call(Method::GET, &format!("{plc}/_health"), HeaderMap::new(), None).await;

    let sent = headers
        .get(DATE)
        .and_then(|date| chrono::DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
    *date = sent.map(|sent| Timestamp::from_micros(sent.timestamp_micros()));

    answer
        .map(|_| format!("{plc} answers"))
        .map_err(|error| format!("{plc}: {error}; check --plc, and that this machine can reach it"))
}

/// Compares this machine's clock with the directory's.
pub fn clock(theirs: Timestamp, ours: Timestamp) -> ProbeFinding {
    let ahead = ours.since(theirs);
    let behind = theirs.since(ours);
    let skew = ahead.max(behind);
    if skew <= MAX_SKEW {
        return Ok("it agrees with the directory's".into());
    }

    let direction = if ahead > behind { "ahead of" } else { "behind" };
    Err(format!(
        "it is {} s {direction} the directory's, so tokens or commits will be refused; turn on NTP, as with `timedatectl set-ntp true`",
        skew.as_secs()
    ))
}

/// Looks up a handle that nobody has, in DNS or at `--handle-resolver`.
pub async fn handles(resolver: &IdentityResolver, setup: &NodeSetup) -> ProbeFinding {
    let Some(url) = &setup.handle_resolver else {
        return match resolver.http.txt(&format!("_atproto.{UNUSED_HANDLE}")).await {
            Ok(_) | Err(HttpError::NoSuchHost) => Ok("DNS answers".into()),
            Err(error) => Err(format!(
                "DNS: {error}; mend the system's, or give --dns-server or --handle-resolver"
            )),
        };
    };

    let nobody =
        UNUSED_HANDLE.parse().map_err(|error: crate::proto::SyntaxError| error.to_string())?;
    resolver.resolve_handle(&nobody).await.map(|_| format!("{url} answers")).map_err(|error| {
        format!(
            "{url}: {error}; give --handle-resolver a PDS or an AppView, or leave it out to use DNS"
        )
    })
}

/// Opens a source's firehose.
pub async fn source(http: &HttpClient, source: &Service) -> ProbeFinding {
    let url = source.url();
    let flag = if matches!(source, Service::Relay(_)) { "--relay" } else { "--pds" };

    let socket = http.socket(&url.xrpc(subscribe_repos::NSID, &[])).await;
    socket.map(|_| format!("{url} serves a firehose")).map_err(|error| {
        format!("{url}: {error}; check {flag}, and that any proxy passes WebSockets")
    })
}

/// Resolves an account, and asks its PDS for its repo.
pub async fn account(resolver: &IdentityResolver, did: &Did) -> ProbeFinding {
    let document = resolver
        .document(did)
        .await
        .map_err(|error| format!("{did}: {error}; check the DID and --plc"))?;
    let (Some(pds), Some(_key)) = (document.pds, document.key) else {
        return Err(format!("{did} has no document with a key and a PDS; check the DID and --plc"));
    };

    let failed = |cause: &dyn std::fmt::Display| {
        format!("{did} at {pds}: {cause}; the account must be active, and its PDS within reach")
    };
    match resolver.repo_report(&pds, did).await.map_err(|error| failed(&error))? {
        RepoReport::Latest(_) => Ok(format!("{did} is served at {pds}")),
        RepoReport::Inactive => Err(failed(&"the account is not active")),
        RepoReport::NotFound => Err(failed(&"there is no such repo")),
        RepoReport::Unsupported => {
            let url = pds.xrpc(get_repo::NSID, &[("did", did.as_str())]);
            resolver.http.stream(&url, u64::MAX).await.map_err(|error| failed(&error))?;
            Ok(format!(
                "{did} is served at {pds}, which names no revision, so each poll reads the repo"
            ))
        }
    }
}

/// Reaches the hold at its public URL. A hold that keeps its own repo has a `key_file`, and its DID
/// document must then have that key.
pub async fn public_side(
    resolver: &IdentityResolver,
    HoldSettings { url, did, .. }: &HoldSettings,
    key_file: Option<&Path>,
) -> ProbeFinding {
    let unreachable = |error| {
        format!("{url}: {error}; --hold-url must lead to --hold-listen, through your DNS and proxy")
    };
    resolver.http.bytes(&format!("{url}/healthz"), SMALL_BYTES).await.map_err(unreachable)?;
    let Some(file) = key_file else { return Ok(format!("{url} answers")) };

    let document = if url.did_web().as_ref() == Some(did) {
        let json = resolver.http.json(&format!("{url}/.well-known/did.json"), SMALL_BYTES).await;
        DidDocument::read(&json.map_err(unreachable)?, did).unwrap_or_default()
    } else {
        resolver.document(did).await.map_err(|error| format!("{did}: {error}; check --hold-did"))?
    };

    let key = std::fs::read_to_string(file)
        .map_err(|error| format!("cannot read {file:?}: {error}; run this as the server's user"))?;
    let key = repo::key::parse(&key).map(|key| key.public());
    if key.is_none() || document.key != key || document.pds.as_ref() != Some(url) {
        return Err(format!(
            "the document of {did} lacks our key or {url}; it must be what --hold-listen serves at /.well-known/did.json, so check your proxy and its cache"
        ));
    }
    Ok(format!("the document of {did} has our key and {url}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_is_off_is_told_which_way() {
        let at = |seconds: i64| Timestamp::from_micros(seconds * 1_000_000);
        assert!(clock(at(100), at(130)).is_ok());
        assert!(clock(at(100), at(131)).unwrap_err().contains("31 s ahead"));
        assert!(clock(at(100), at(10)).unwrap_err().contains("90 s behind"));
    }
}
