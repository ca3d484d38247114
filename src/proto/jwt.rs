//! atproto service tokens: short-lived JWTs that an account's own key signs.

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, de::DeserializeOwned};

use super::{Did, Timestamp, key::PublicKey};

const MAX_TOKEN_BYTES: usize = 4 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JwtError {
    #[error("it is not a service token; get one from com.atproto.server.getServiceAuth")]
    Malformed,
    #[error("its `alg` is not ES256K or ES256")]
    Algorithm,
    #[error("its `kid` is not #atproto")]
    KeyId,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    typ: Option<String>,
    kid: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Claims {
    pub iss: Did,
    pub aud: String,
    exp: i64,
    nbf: Option<i64>,
    iat: Option<f64>,
    pub lxm: Option<String>,
    pub jti: Option<String>,
}

impl Claims {
    pub fn expires(&self) -> Timestamp {
        Timestamp::from_seconds(self.exp)
    }

    pub fn issued(&self) -> Option<Timestamp> {
        self.iat.map(|seconds| Timestamp::from_seconds(seconds as i64))
    }

    pub fn not_before(&self) -> Option<Timestamp> {
        self.nbf.map(Timestamp::from_seconds)
    }
}

/// Read, but not yet verified.
pub struct Jwt<'a> {
    pub claims: Claims,
    is_k256: bool,
    signed: &'a str,
    signature: Vec<u8>,
}

fn part<T: DeserializeOwned>(text: &str) -> Result<T, JwtError> {
    let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).map_err(|_| JwtError::Malformed)?;
    serde_json::from_slice(&bytes).map_err(|_| JwtError::Malformed)
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Result<Self, JwtError> {
        let (signed, signature) = token
            .rsplit_once('.')
            .filter(|_| token.len() <= MAX_TOKEN_BYTES)
            .ok_or(JwtError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(JwtError::Malformed)?;
        let (header, claims): (Header, Claims) = (part(header)?, part(claims)?);
        // Session and DPoP tokens have types of their own.
        if header.typ.is_some_and(|typ| !typ.eq_ignore_ascii_case("jwt")) {
            return Err(JwtError::Malformed);
        }
        if !["ES256K", "ES256"].contains(&header.alg.as_str()) {
            return Err(JwtError::Algorithm);
        }
        if header
            .kid
            .is_some_and(|kid| kid.strip_prefix(claims.iss.as_str()).unwrap_or(&kid) != "#atproto")
        {
            return Err(JwtError::KeyId);
        }
        let signature =
            BASE64URL_NOPAD.decode(signature.as_bytes()).map_err(|_| JwtError::Malformed)?;
        Ok(Self { claims, is_k256: header.alg == "ES256K", signed, signature })
    }

    /// High-S is accepted, as the reference does here. So a token is not known by its bytes.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        matches!(key, PublicKey::K256(_)) == self.is_k256
            && key.verifies_either(self.signed.as_bytes(), &self.signature)
    }
}
