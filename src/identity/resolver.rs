//! Single questions to the network: a DID's document, a handle's DID, a repo's status.

use std::sync::Arc;

use atrium_api::com::atproto::{identity::resolve_handle, sync::get_repo_status};
use serde::Deserialize;

use crate::{
    net::{HttpClient, HttpError, http::SMALL_BYTES},
    proto::{Did, Handle, ServiceUrl, Tid, document::DidDocument},
    setup::NodeSetup,
};

const WEB_DOCUMENT_PATH: &str = "/.well-known/did.json";
/// The handle specification says that these never resolve.
const RESERVED_TLDS: [&str; 8] =
    ["alt", "arpa", "example", "internal", "invalid", "local", "localhost", "onion"];

/// What a service says of an account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReportedStatus {
    Active,
    /// The account is inactive, for the reason given, such as `takendown`.
    Inactive(String),
    NotFound,
}

/// What a service says of a repo in `getRepoStatus`.
pub(super) struct RepoStatus {
    pub status: ReportedStatus,
    pub rev: Option<Tid>,
}

/// The answer to `getRepoStatus`. It is read loosely, so that an empty or odd `rev` does not hide
/// the status.
#[derive(Deserialize)]
struct RepoStatusOutput {
    did: String,
    active: bool,
    status: Option<String>,
    rev: Option<String>,
}

/// Keeps an account's status fit to store and print.
pub fn status_name(status: Option<&str>) -> String {
    let is_plain = |name: &&str| {
        (1..=32).contains(&name.len()) && name.bytes().all(|b| b.is_ascii_alphabetic() || b == b'-')
    };
    status.filter(is_plain).unwrap_or("inactive").into()
}

/// Asks the network about DIDs, handles and repos, and remembers nothing. Each answer is one of
/// three: found, certainly not, or an error for "unknown".
#[derive(Clone)]
pub struct IdentityResolver {
    pub http: Arc<HttpClient>,
    plc: ServiceUrl,
    handle_resolver: Option<ServiceUrl>,
    allow_private: bool,
}

impl IdentityResolver {
    pub fn new(http: Arc<HttpClient>, setup: &NodeSetup) -> Self {
        let NodeSetup { plc, handle_resolver, allow_private, .. } = setup.clone();
        Self { http, plc, handle_resolver, allow_private }
    }

    /// The same resolver, with [`HttpClient::with_own_pauses`].
    pub fn with_own_pauses(&self) -> Self {
        Self { http: Arc::new(self.http.with_own_pauses()), ..self.clone() }
    }

    /// Fetches a DID's document. A DID that certainly has none gets a document that claims nothing.
    pub async fn document(&self, did: &Did) -> Result<DidDocument, HttpError> {
        let Some(url) = document_url(did, &self.plc, self.allow_private) else {
            return Ok(DidDocument::default());
        };
        match self.http.json(&url, SMALL_BYTES).await {
            Ok(json) => {
                DidDocument::read(&json, did).ok_or(HttpError::Malformed("DID document".into()))
            }
            Err(HttpError::Status { code: 404, .. }) => Ok(DidDocument::default()),
            Err(HttpError::Status { code: 410, .. }) => {
                Ok(DidDocument { is_deleted: true, ..DidDocument::default() })
            }
            Err(error) => Err(error),
        }
    }

    /// The server that holds a DID's document: the PLC directory, or the host of a `did:web`.
    pub fn directory_of(&self, did: &Did) -> Option<ServiceUrl> {
        let url = document_url(did, &self.plc, self.allow_private)?;
        match url.strip_suffix(WEB_DOCUMENT_PATH) {
            Some(origin) => origin.parse().ok(),
            None => Some(self.plc.clone()),
        }
    }

    /// The URL of the DID's history at the PLC directory. `None` for any other DID method.
    pub(super) fn audit_log_url(&self, did: &Did) -> Option<String> {
        let document = document_url(did, &self.plc, self.allow_private)?;
        did.as_str().starts_with("did:plc:").then(|| format!("{document}/log/audit"))
    }

    /// The DID that a handle resolves to, or `None` if the handle certainly resolves to no DID.
    pub async fn resolve_handle(&self, handle: &Handle) -> Result<Option<Did>, HttpError> {
        if handle.as_str().rsplit('.').next().is_some_and(|tld| RESERVED_TLDS.contains(&tld)) {
            return Ok(None);
        }
        if let Some(service) = &self.handle_resolver {
            return self.handle_by_service(service, handle).await;
        }

        // DNS has the last word, so HTTPS is asked only where DNS has none.
        let dns_error = match self.http.txt(&format!("_atproto.{handle}")).await {
            Ok(records) => {
                if let Some((did, others)) = dids_in_txt_records(&records).split_first() {
                    let is_unambiguous = others.iter().all(|other| other == did);
                    return Ok(is_unambiguous.then(|| did.clone()));
                }
                None
            }
            Err(HttpError::NoSuchHost) => None,
            Err(error) => Some(error),
        };

        if let Some(did) = self.handle_by_https(handle).await? {
            return Ok(Some(did));
        }
        // The handle is refuted only if DNS has answered too.
        match dns_error {
            Some(error) => Err(error),
            None => Ok(None),
        }
    }

    async fn handle_by_service(
        &self,
        service: &ServiceUrl,
        handle: &Handle,
    ) -> Result<Option<Did>, HttpError> {
        let url = service.xrpc(resolve_handle::NSID, &[("handle", handle.as_str())]);
        match self.http.json::<resolve_handle::OutputData>(&url, SMALL_BYTES).await {
            Ok(output) => Ok(output.did.parse().ok()),
            // The reference PDS answers 400 for a handle that does not resolve.
            Err(HttpError::Status { code: 400, .. }) => Ok(None),
            Err(error) if error.xrpc_name() == "HandleNotFound" => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The DID in the handle's well-known file, or `None` if the host certainly serves no DID.
    async fn handle_by_https(&self, handle: &Handle) -> Result<Option<Did>, HttpError> {
        match self.http.bytes(&format!("https://{handle}/.well-known/atproto-did"), 4096).await {
            Ok(body) => Ok(crate::proto::trim_pasted(&String::from_utf8_lossy(&body)).parse().ok()),
            Err(
                HttpError::NoSuchHost
                | HttpError::Refused(_)
                | HttpError::TooLarge(_)
                | HttpError::Status { code: 400..=407 | 409..=499, .. },
            ) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Asks a PDS or a relay whether an account is active.
    pub async fn status(
        &self,
        service: &ServiceUrl,
        did: &Did,
    ) -> Result<ReportedStatus, HttpError> {
        Ok(self.repo_status(service, did).await?.status)
    }

    pub(super) async fn repo_status(
        &self,
        service: &ServiceUrl,
        did: &Did,
    ) -> Result<RepoStatus, HttpError> {
        let url = service.xrpc(get_repo_status::NSID, &[("did", did.as_str())]);
        let output: RepoStatusOutput = match self.http.json(&url, SMALL_BYTES).await {
            Ok(output) => output,
            Err(error) if error.xrpc_name() == "RepoNotFound" => {
                return Ok(RepoStatus { status: ReportedStatus::NotFound, rev: None });
            }
            Err(error) => return Err(error),
        };
        if output.did != did.as_str() {
            return Err(HttpError::Malformed("repo status".into()));
        }

        let status = if output.active {
            ReportedStatus::Active
        } else {
            ReportedStatus::Inactive(status_name(output.status.as_deref()))
        };
        Ok(RepoStatus { status, rev: output.rev.and_then(|rev| rev.parse().ok()) })
    }
}

/// The valid DIDs that a handle's TXT records name.
fn dids_in_txt_records(records: &[String]) -> Vec<Did> {
    records.iter().filter_map(|text| text.strip_prefix("did=")?.trim().parse().ok()).collect()
}

/// The URL of a DID's document. `None` for a DID that atproto cannot resolve.
fn document_url(did: &Did, plc: &ServiceUrl, allow_private: bool) -> Option<String> {
    if !did.is_canonical() {
        return None;
    }
    if let Some(id) = did.as_str().strip_prefix("did:plc:") {
        return id.bytes().all(|byte| byte.is_ascii_alphanumeric()).then(|| format!("{plc}/{did}"));
    }

    let host = did.as_str().strip_prefix("did:web:")?;
    let origin = match host.split_once("%3A") {
        Some(("localhost", port)) => {
            let scheme = if allow_private { "http" } else { "https" };
            let port = port.parse::<u16>().ok().filter(|number| number.to_string() == port)?;
            format!("{scheme}://localhost:{port}")
        }
        _ => {
            let domain = host.parse::<Handle>().ok().filter(|domain| domain.as_str() == host)?;
            format!("https://{domain}")
        }
    };
    Some(format!("{origin}{WEB_DOCUMENT_PATH}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::recording::RecordedAnswers;

    #[test]
    fn a_did_cannot_choose_a_path_a_port_or_a_second_spelling() {
        let url = |did: &str, private| {
            document_url(&did.parse().unwrap(), &"plc.test".parse().unwrap(), private)
        };
        assert_eq!(url("did:plc:abc", false).unwrap(), "https://plc.test/did:plc:abc");
        assert_eq!(url("did:web:a.test", true).unwrap(), "https://a.test/.well-known/did.json");
        assert_eq!(
            url("did:web:localhost%3A81", true).unwrap(),
            "http://localhost:81/.well-known/did.json"
        );
        assert_eq!(
            url("did:web:localhost%3A81", false).unwrap(),
            "https://localhost:81/.well-known/did.json"
        );
        for did in [
            "did:plc:a%2Fb",
            "did:web:a.test:path",
            "did:web:a.test.",
            "did:web:localhost%3A081",
            "did:web:a.test%3A22",
            "did:web:10.0.0.1",
            "did:key:z6",
            "did:web:A.test",
            "did:plc:Abc",
        ] {
            assert_eq!(url(did, true), None, "{did}");
        }
    }

    #[tokio::test]
    async fn a_handle_is_found_refuted_or_unknown() {
        let status =
            |code| Err(HttpError::Status { code, name: String::new(), message: String::new() });
        let a = Ok(Some("did:plc:a"));
        let b = Ok(Some("did:plc:b"));
        for (dns, https, expected) in [
            (Ok(r#"["v=spf1", "did=did:plc:a", "did=did:plc:a"]"#), Ok("did:plc:b"), a),
            (Ok(r#"["did=did:plc:a", "did=did:plc:b"]"#), Ok("did:plc:b"), Ok(None)),
            (Ok(r#"["v=spf1"]"#), Ok("\u{feff}did:plc:b\r\n"), b),
            (Err(HttpError::Timeout), Ok("did:plc:b"), b),
            (Err(HttpError::NoSuchHost), Ok("<html>"), Ok(None)),
            (Err(HttpError::NoSuchHost), status(404), Ok(None)),
            (Err(HttpError::NoSuchHost), status(503), Err(())),
            (Err(HttpError::Timeout), status(404), Err(())),
        ] {
            let playback = RecordedAnswers::default();
            for (url, answer) in
                [("dns:_atproto.a.test", &dns), ("https://a.test/.well-known/atproto-did", &https)]
            {
                playback.add_chunk(0, answer.clone().unwrap_or_default().into());
                playback.add_response(0, url.into(), answer.clone().err());
            }
            let http = Arc::new(HttpClient::Replay(playback));
            let resolver = IdentityResolver {
                http,
                plc: "plc.test".parse().unwrap(),
                handle_resolver: None,
                allow_private: false,
            };
            let found = resolver.resolve_handle(&"a.test".parse().unwrap()).await;
            assert_eq!(
                found.as_ref().map(|did| did.as_ref().map(Did::as_str)).map_err(drop),
                expected,
                "{dns:?} {https:?}"
            );
        }
    }
}
