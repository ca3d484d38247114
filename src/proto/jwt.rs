//! JWTs: atproto's service tokens, which an account's own key signs, and kinds with a `typ` of their own.
//!
//! No JWT crate fits. `jsonwebtoken` lacks ES256K, `jwt-compact` was last released in 2024, and
//! `jwt-simple` verifies only with its own keys, on the slower `k256` and a second crypto library.

use data_encoding::BASE64URL_NOPAD;
use p256::ecdsa::signature::Signer;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    Did, Timestamp,
    key::{PublicKey, SigningKey},
};

const MAX_TOKEN_BYTES: usize = 4 << 10;

/// Why a token could not be read as the expected kind of JWT.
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

/// The first part of a JWT: its algorithm, its type and the id of its key.
#[derive(Deserialize)]
struct JwtHeader {
    alg: String,
    typ: Option<String>,
    kid: Option<String>,
}

/// The claims of an atproto service token, under their JWT names.
#[derive(Clone, Debug, Deserialize)]
pub struct ServiceTokenClaims {
    /// The account that issued the token.
    pub iss: Did,
    /// The service that the token is for.
    pub aud: String,
    exp: i64,
    nbf: Option<i64>,
    iat: Option<f64>,
    /// The one XRPC method that the token may call.
    pub lxm: Option<String>,
    /// The token's unique id.
    pub jti: Option<String>,
}

impl ServiceTokenClaims {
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

/// A JWT that has been read, but not yet verified.
pub struct Jwt<'a, C = ServiceTokenClaims> {
    pub claims: C,
    header: JwtHeader,
    /// The encoded header and claims, which the signature covers.
    signed: &'a str,
    signature: Vec<u8>,
}

/// Decodes the header or the claims of a token.
fn decode_part<T: DeserializeOwned>(text: &str) -> Option<T> {
    let json = BASE64URL_NOPAD.decode(text.as_bytes()).ok()?;
    serde_json::from_slice(&json).ok()
}

/// Makes a token of type `typ`. `key` must be the issuing account's `#atproto` key.
pub fn sign(typ: &str, claims: &Value, key: &SigningKey) -> String {
    let header = serde_json::json!({ "typ": typ, "alg": "ES256K", "kid": "#atproto" });
    let signed = signed_part(&header, claims);
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&key.sign(signed.as_bytes())))
}

/// Makes a token that a P-256 key signs. `header` is an object, to which the `alg` is added.
pub fn sign_es256(mut header: Value, claims: &Value, key: &p256::ecdsa::SigningKey) -> String {
    header["alg"] = "ES256".into();
    let signed = signed_part(&header, claims);

    let signature: p256::ecdsa::Signature = key.sign(signed.as_bytes());
    format!("{signed}.{}", BASE64URL_NOPAD.encode(&signature.to_bytes()))
}

/// The part of a token that its signature covers.
fn signed_part(header: &Value, claims: &Value) -> String {
    [header, claims].map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes())).join(".")
}

impl<'a> Jwt<'a> {
    /// Reads a service token.
    pub fn parse(token: &'a str) -> Result<Self, JwtError> {
        let jwt = Self::decode(token).ok_or(JwtError::Malformed)?;

        // Session and DPoP tokens have types of their own.
        if jwt.header.typ.as_ref().is_some_and(|typ| !typ.eq_ignore_ascii_case("jwt")) {
            return Err(JwtError::Malformed);
        }
        jwt.require_known_algorithm()?;

        let issuer = jwt.claims.iss.as_str();
        if jwt.key_id().is_some_and(|kid| kid.strip_prefix(issuer).unwrap_or(kid) != "#atproto") {
            return Err(JwtError::KeyId);
        }
        Ok(jwt)
    }
}

impl<'a, C: DeserializeOwned> Jwt<'a, C> {
    /// Reads a token whose header must name the type `typ`.
    pub fn of_type(token: &'a str, typ: &'static str) -> Result<Self, JwtError> {
        let jwt = Self::decode(token).ok_or(JwtError::NotOfType(typ))?;

        if jwt.header.typ.as_deref() != Some(typ) {
            return Err(JwtError::NotOfType(typ));
        }
        jwt.require_known_algorithm()?;
        Ok(jwt)
    }

    fn decode(token: &'a str) -> Option<Self> {
        if token.len() > MAX_TOKEN_BYTES {
            return None;
        }

        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let signature = BASE64URL_NOPAD.decode(signature.as_bytes()).ok()?;
        Some(Self { claims: decode_part(claims)?, header: decode_part(header)?, signed, signature })
    }

    fn require_known_algorithm(&self) -> Result<(), JwtError> {
        match self.header.alg.as_str() {
            "ES256K" | "ES256" => Ok(()),
            _ => Err(JwtError::Algorithm),
        }
    }

    pub fn key_id(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    /// Whether `key` signed the token. High-S is accepted, as atproto's reference implementation
    /// does for tokens. So a token has two spellings, and must not be identified by its bytes.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let curve_matches = matches!(key, PublicKey::K256(_)) == (self.header.alg == "ES256K");
        curve_matches && key.verifies_allowing_high_s(self.signed.as_bytes(), &self.signature)
    }
}
