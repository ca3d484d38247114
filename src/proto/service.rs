//! The address of a PDS, a relay or a directory.

use std::str::FromStr;

use url::{Host, Url};

use super::{Did, SyntaxError, parsing::parsed_string};

const FIREHOSE_PATH: &str = "/xrpc/com.atproto.sync.subscribeRepos";

parsed_string!(
    /// The address of a service: an `http` or `https` base URL with no trailing slash.
    ServiceUrl
);

/// Also reads a bare host, `ws://`, `wss://` and a firehose's full address.
impl FromStr for ServiceUrl {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid = || {
            let expected = "a URL such as https://example.com, with no user or query";
            SyntaxError::new(&super::text::without_secrets(text), expected)
        };

        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("https", text.trim()));
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "https" | "wss" => "https",
            "http" | "ws" => "http",
            _ => return Err(invalid()),
        };

        let mut url = Url::parse(&format!("{scheme}://{rest}")).map_err(|_| invalid())?;
        // `host.` reaches the same server, and must not slip past a pattern that names `host`.
        if let Some(host) = url.domain().map(|host| host.trim_end_matches('.').to_owned()) {
            url.set_host(Some(&host)).map_err(|_| invalid())?;
        }

        let has_extras = url.query().or(url.fragment()).or(url.password()).is_some();
        if has_extras || !url.username().is_empty() || url.as_str().len() > 512 {
            return Err(invalid());
        }

        let base = url.as_str().trim_end_matches('/').trim_end_matches(FIREHOSE_PATH);
        Ok(Self(base.trim_end_matches('/').into()))
    }
}

impl ServiceUrl {
    /// The URL of an XRPC method of this service.
    pub(crate) fn xrpc(&self, method: &str, params: &[(&str, &str)]) -> String {
        let mut url = format!("{self}/xrpc/{method}");
        if !params.is_empty() {
            url.push('?');
            let mut query = url::form_urlencoded::Serializer::new(String::new());
            url.push_str(&query.extend_pairs(params).finish());
        }
        url
    }

    /// Whether `url` has this service's scheme, host and port. `localhost` and its addresses count
    /// as the same host.
    pub(crate) fn has_same_origin(&self, url: &str) -> bool {
        let Ok(ours) = Url::parse(&self.0) else { return false };
        let Ok(theirs) = Url::parse(url) else { return false };

        let is_local = |url: &Url| match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address == std::net::Ipv4Addr::LOCALHOST,
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        ours.scheme() == theirs.scheme()
            && ours.port() == theirs.port()
            && (ours.host() == theirs.host() || (is_local(&ours) && is_local(&theirs)))
    }

    /// The `did:web` whose document this service would serve.
    pub(crate) fn did_web(&self) -> Option<Did> {
        let (_scheme, address) = self.0.split_once("://")?;
        format!("did:web:{}", address.replace(':', "%3A")).parse().ok()
    }

    pub(crate) fn has_path(&self) -> bool {
        self.0.matches('/').count() > 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_source_is_one_address() {
        for text in [
            "relay.example",
            " HTTPS://Relay.Example:443/ ",
            "wss://relay.example.",
            "wss://relay.example/xrpc/com.atproto.sync.subscribeRepos",
        ] {
            assert_eq!(text.parse::<ServiceUrl>().unwrap().as_str(), "https://relay.example");
        }
    }

    #[test]
    fn other_schemes_users_and_queries_are_refused() {
        for text in ["", "ftp://a.example", "https://u:p@a.example", "https://a.example?x=1"] {
            assert!(text.parse::<ServiceUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_service_is_its_scheme_host_and_port() {
        let service: ServiceUrl = "ws://127.0.0.1:2583".parse().unwrap();
        assert!(service.has_same_origin("http://localhost:2583/xrpc/x"));
        assert!(!service.has_same_origin("http://localhost:2584"));
        assert!(!service.has_same_origin("https://localhost:2583"));
        assert!(!service.has_same_origin("http://127.0.0.2:2583"));
    }
}
