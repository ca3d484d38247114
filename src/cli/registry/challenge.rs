//! Asking a registry how it wants its callers to sign in, and whether it trusts a key.

use reqwest::{Method, header::HeaderMap};

use crate::{
    net::{
        HttpClient, HttpError,
        http::{authorization, joined_header},
    },
    proto::{Clock, ServiceUrl},
    registry::{RegistryKey, sign_empty_token},
};

/// What follows the hold's URL in the realm of a registry that takes muster's tokens.
pub const TOKEN_PATH: &str = "/registry/token";

/// A registry's answer to a request for `/v2/` with no credential.
#[derive(Debug, PartialEq, Eq)]
pub enum RegistryChallenge {
    /// The registry asks nobody to sign in.
    Open,
    /// The registry wants a token from `realm`, for `service`.
    Token { realm: String, service: String },
    /// The registry, or its proxy, wants a password. muster's realm is the hold's URL.
    Password { realm: String },
}

impl RegistryChallenge {
    pub async fn fetch(http: &HttpClient, registry: &ServiceUrl) -> Result<Self, HttpError> {
        let url = format!("{registry}/v2/");
        let (headers, answer) = http.call(Method::GET, &url, HeaderMap::new(), None).await;

        match answer {
            Ok(_) => Ok(Self::Open),
            Err(HttpError::Status { code: 401, .. }) => joined_header(&headers, "www-authenticate")
                .and_then(|header| Self::parse(&header))
                .ok_or_else(|| HttpError::Malformed("WWW-Authenticate header".into())),
            Err(error) => Err(error),
        }
    }

    fn parse(header: &str) -> Option<Self> {
        let (scheme, params) = header.split_once(' ')?;
        let param = |wanted: &str| {
            let mut pairs = params.split(',').filter_map(|pair| pair.split_once('='));
            let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
            Some(value.trim().trim_matches('"').to_owned())
        };

        let realm = param("realm")?;
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Some(Self::Token { realm, service: param("service").unwrap_or_default() }),
            "basic" => Some(Self::Password { realm }),
            _ => None,
        }
    }

    /// The URL of the hold that the challenge names, if the challenge has the form of muster's.
    pub fn hold_url(&self) -> Option<ServiceUrl> {
        let url = match self {
            Self::Open => return None,
            Self::Token { realm, .. } => realm.strip_suffix(TOKEN_PATH)?,
            Self::Password { realm } => realm,
        };
        if !url.contains("://") {
            return None;
        }
        url.parse().ok()
    }
}

/// Whether a registry accepts a token that `key` has signed, and that allows nothing.
pub async fn trusts_key(
    http: &HttpClient,
    registry: &ServiceUrl,
    key: &RegistryKey,
    service: &str,
) -> Result<bool, HttpError> {
    let token = sign_empty_token(key, service, Clock::System.now())
        .map_err(|error| HttpError::Transport(error.to_string()))?;
    let headers = authorization(Some(&token))?;

    match http.call(Method::GET, &format!("{registry}/v2/"), headers, None).await.1 {
        Ok(_) => Ok(true),
        Err(HttpError::Status { code: 401, .. }) => Ok(false),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_challenge_in_musters_form_names_a_hold() {
        let hold = Some("https://hold.test");
        for (header, expected) in [
            (r#"Bearer realm="https://hold.test/registry/token",service="registry""#, hold),
            (r#"bearer service=x, Realm="https://hold.test/registry/token""#, hold),
            (r#"Basic realm="https://hold.test""#, hold),
            (r#"Bearer realm="https://auth.test/token",service="registry""#, None),
            (r#"Basic realm="Registry""#, None),
        ] {
            let url = RegistryChallenge::parse(header).unwrap().hold_url();
            assert_eq!(url.as_ref().map(ServiceUrl::as_str), expected, "{header}");
        }
    }
}
