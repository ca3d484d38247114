//! JWTs: atproto's service tokens, which an account's own key signs, and kinds with a `typ` of their own.
//!
//! No JWT crate fits. `jsonwebtoken` lacks ES256K, `jwt-compact` was last released in 2024, and
//! `jwt-simple` verifies only with its own keys, on the slower `k256` and a second crypto library.

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, de::DeserializeOwned};

use super::{
    Did, Timestamp,
    key::{PublicKey, SigningKey},
};

const MAX_TOKEN_BYTES: usize = 4 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum JwtError {
    #[error("it is not a service token; get one from com.atproto.server.getServiceAuth")]
    Malformed,
    #[error("its `alg` is not ES256K or ES256")]
    Algorithm,
    #[error("its `kid` is not #atproto")]
    KeyId,
    #[error("it is not a JWT of type {0}, with the claims that those have")]
    NotOfType(&'static str),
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
pub struct Jwt<'a, C = Claims> {
    pub claims: C,
    header: Header,
    signed: &'a str,
    signature: Vec<u8>,
}

fn part<T: DeserializeOwned>(text: &str) -> Option<T> {
    serde_json::from_slice(&BASE64URL_NOPAD.decode(text.as_bytes()).ok()?).ok()
}

/// A token of type `typ`, by the account whose `#atproto` key this is.
pub fn sign(typ: &str, claims: &serde_json::Value, key: &SigningKey) -> String {
    let header = serde_json::json!({ "typ": typ, "alg": "ES256K", "kid": "#atproto" });
    let signed =
        [&header, claims].map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes())).join(".");
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&key.sign(signed.as_bytes())))
}

impl<'a> Jwt<'a> {
    /// A service token.
    pub fn parse(token: &'a str) -> Result<Self, JwtError> {
        // Session and DPoP tokens have types of their own.
        let is_plain =
            |jwt: &Self| jwt.header.typ.as_ref().is_none_or(|typ| typ.eq_ignore_ascii_case("jwt"));
        let jwt = Self::read(token)
            .filter(is_plain)
            .ok_or(JwtError::Malformed)?
            .with_known_algorithm()?;
        let issuer = jwt.claims.iss.as_str();
        match jwt.key_id().is_none_or(|kid| kid.strip_prefix(issuer).unwrap_or(kid) == "#atproto") {
            true => Ok(jwt),
            false => Err(JwtError::KeyId),
        }
    }
}

impl<'a, C: DeserializeOwned> Jwt<'a, C> {
    pub fn of_type(token: &'a str, typ: &'static str) -> Result<Self, JwtError> {
        let jwt = Self::read(token).filter(|jwt| jwt.header.typ.as_deref() == Some(typ));
        jwt.ok_or(JwtError::NotOfType(typ))?.with_known_algorithm()
    }

    fn read(token: &'a str) -> Option<Self> {
        let (signed, signature) =
            token.rsplit_once('.').filter(|_| token.len() <= MAX_TOKEN_BYTES)?;
        let (header, claims) = signed.split_once('.')?;
        let signature = BASE64URL_NOPAD.decode(signature.as_bytes()).ok()?;
        Some(Self { claims: part(claims)?, header: part(header)?, signed, signature })
    }

    fn with_known_algorithm(self) -> Result<Self, JwtError> {
        Some(self)
            .filter(|jwt| ["ES256K", "ES256"].contains(&&*jwt.header.alg))
            .ok_or(JwtError::Algorithm)
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    /// High-S is accepted, as the reference does here. So a token is not known by its bytes.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        matches!(key, PublicKey::K256(_)) == (self.header.alg == "ES256K")
            && key.verifies_either(self.signed.as_bytes(), &self.signature)
    }
}
