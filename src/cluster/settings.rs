//! How to reach NATS: the servers' URLs, and the credentials to show them.

use std::{fmt, path::PathBuf, str::FromStr};

use async_nats::{ConnectOptions, ServerAddr};

use super::{ClusterError, Result};
use crate::{
    acl::fact::NodeName,
    proto::{
        SyntaxError,
        text::{self, without_secrets},
        trim_pasted,
    },
};

/// Which cluster to join, and how to connect to its NATS servers.
pub struct NatsSettings {
    pub urls: Vec<NatsUrl>,
    /// The start of the names of all the cluster's streams and subjects.
    pub prefix: NodeName,
    /// How many copies a new stream gets. The default is 3 if NATS is clustered, and otherwise 1.
    pub replicas: Option<usize>,
    /// If this is `None`, the credentials in the URLs are used.
    pub credentials: Option<NatsCredentials>,
    /// The certificates to trust for TLS.
    pub ca: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// A way to sign in to NATS.
#[derive(Clone, PartialEq, Eq)]
pub enum NatsCredentials {
    /// A user's JWT and seed, as `nsc` writes them.
    File(PathBuf),
    /// A user's name and password.
    User(String, String),
    Token(String),
}

/// The URL of one NATS server. It prints without its user and password.
#[derive(Clone)]
pub struct NatsUrl {
    pub(super) address: ServerAddr,
    credentials: Option<NatsCredentials>,
}

/// Undoes percent-encoding. The decoder is for forms, so `+`, `&` and `=` are escaped first.
fn percent_decoded(part: &str) -> String {
    let query = part.replace('+', "%2B").replace('&', "%26").replace('=', "%3D");
    url::form_urlencoded::parse(query.as_bytes()).map(|(text, _)| text).collect()
}

impl NatsUrl {
    fn parse(text: &str) -> Option<Self> {
        let mut url = trim_pasted(text).parse::<ServerAddr>().ok()?.into_inner();

        // async-nats does not read credentials from a URL.
        let credentials = match (url.username(), url.password()) {
            ("", None) => None,
            (token, None) => Some(NatsCredentials::Token(percent_decoded(token))),
            (user, Some(password)) => {
                Some(NatsCredentials::User(percent_decoded(user), percent_decoded(password)))
            }
        };
        url.set_username("").ok()?;
        url.set_password(None).ok()?;

        if !["nats", "tls"].contains(&url.scheme()) || url.path().len() > 1 {
            return None;
        }
        Some(Self { address: ServerAddr::from_url(url).ok()?, credentials })
    }
}

impl FromStr for NatsUrl {
    type Err = SyntaxError;

    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        let shown = text.rsplit_once('@').map_or(text.into(), |(_, host)| format!("…@{host}"));
        let expected = "one server's URL, such as nats://host:4222 or tls://host:4222";
        Self::parse(text).ok_or_else(|| SyntaxError::new(&without_secrets(&shown), expected))
    }
}

impl fmt::Display for NatsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.as_url_str())
    }
}

impl NatsSettings {
    /// The client's options for signing in and for TLS.
    pub(super) fn connect_options(&self) -> Result<ConnectOptions> {
        let in_urls = || self.urls.iter().find_map(|url| url.credentials.clone());
        let mut options = match self.credentials.clone().or_else(in_urls) {
            None => ConnectOptions::new(),
            Some(NatsCredentials::Token(token)) => ConnectOptions::with_token(token),
            Some(NatsCredentials::User(user, password)) => {
                ConnectOptions::with_user_and_password(user, password)
            }
            Some(NatsCredentials::File(path)) => {
                let contents = std::fs::File::open(&path)
                    .and_then(|file| std::io::read_to_string(text::utf8_reader(file)));
                contents.and_then(|contents| ConnectOptions::with_credentials(&contents)).map_err(
                    |error| {
                        ClusterError::Connect(format!(
                            "{path:?}: {error}; give --nats-creds a user's .creds file"
                        ))
                    },
                )?
            }
        };

        // Each file is opened here, so that an error can name the file.
        let identity = self.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
        for path in self.ca.iter().chain(identity) {
            std::fs::File::open(path)
                .map_err(|error| ClusterError::Connect(format!("{path:?}: {error}")))?;
        }

        if let Some(ca) = self.ca.clone() {
            options = options.add_root_certificates(ca).require_tls(true);
        }
        if let Some((certificate, key)) = self.identity.clone() {
            options = options.add_client_certificate(certificate, key).require_tls(true);
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_up_its_secrets_and_never_prints_them() {
        let user = Some(NatsCredentials::User("me".into(), "a+b&c=@".into()));
        for (text, shown, credentials) in [
            (" nats.test ", "nats://nats.test", None),
            ("NATS://me:a+b&c=%40@a.test:1", "nats://a.test:1", user),
            (
                "tls://hunter2@a.test",
                "tls://a.test",
                Some(NatsCredentials::Token("hunter2".into())),
            ),
        ] {
            let url: NatsUrl = text.parse().unwrap();
            assert!(url.to_string() == shown && url.credentials == credentials, "{text}");
        }
    }

    #[test]
    fn the_error_for_a_wrong_url_has_no_secret() {
        for text in ["http://hunter2@a.test", "wss://me:hunter2@a.test", "nats://", ""] {
            let error = text.parse::<NatsUrl>().err().expect(text).to_string();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
