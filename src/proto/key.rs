//! Signing keys: K-256 and P-256, with the low-S signatures that commits need.

use std::{fmt, str::FromStr};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use super::{SyntaxError, block::sha256};

// The multicodec prefixes that say which curve a public key is on.
const K256_CODEC: [u8; 2] = [0xe7, 0x01];
const P256_CODEC: [u8; 2] = [0x80, 0x24];

/// A public key on one of the two curves that atproto allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    K256(secp256k1::PublicKey),
    /// The point is kept uncompressed, so that no check pays to decompress it.
    P256([u8; 65]),
}

impl PublicKey {
    /// Reads a DID document's verification method of type `kind`.
    pub fn from_method(kind: &str, multibase: &str) -> Option<Self> {
        // Base 58 takes quadratic time, and no key is longer.
        let digits = multibase.strip_prefix('z').filter(|digits| digits.len() < 128)?;
        let bytes = bs58::decode(digits).into_vec().ok()?;
        match kind {
            "Multikey" => Self::from_multicodec(&bytes),
            "EcdsaSecp256k1VerificationKey2019" => Self::from_k256_point(&bytes),
            "EcdsaSecp256r1VerificationKey2019" => Self::p256(&bytes),
            _ => None,
        }
    }

    /// Reads a curve's multicodec prefix followed by a point.
    pub fn from_multicodec(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first_chunk()? {
            (&K256_CODEC, point) => Self::from_k256_point(point),
            (&P256_CODEC, point) => Self::p256(point),
            _ => None,
        }
    }

    fn from_k256_point(point: &[u8]) -> Option<Self> {
        secp256k1::PublicKey::from_slice(point).ok().map(Self::K256)
    }

    /// Reads a P-256 point in SEC 1 form, compressed or not.
    pub fn p256(point: &[u8]) -> Option<Self> {
        let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok()?;
        key.to_sec1_point(false).as_bytes().try_into().ok().map(Self::P256)
    }

    /// The curve's multicodec prefix, followed by the compressed point.
    fn to_multicodec(&self) -> Vec<u8> {
        match self {
            Self::K256(key) => [&K256_CODEC[..], &key.serialize()].concat(),
            Self::P256(point) => {
                // A compressed point is 2 or 3, by the parity of y, and then x.
                let parity_tag = 2 + (point[64] & 1);
                [&P256_CODEC[..], &[parity_tag], &point[1..33]].concat()
            }
        }
    }

    /// As [`Self::verifies`], but a high-S signature will do. Anyone can turn either form of a
    /// signature into the other.
    pub fn verifies_allowing_high_s(&self, message: &[u8], signature: &[u8]) -> bool {
        self.to_low_s(signature).is_some_and(|low_s| self.verifies(message, &low_s))
    }

    /// The low-S form of a compact signature on this key's curve.
    fn to_low_s(&self, signature: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::K256(_) => {
                let mut parsed = secp256k1::ecdsa::Signature::from_compact(signature).ok()?;
                parsed.normalize_s();
                Some(parsed.serialize_compact().to_vec())
            }
            Self::P256(_) => {
                let parsed = p256::ecdsa::Signature::from_slice(signature).ok()?;
                Some(parsed.normalize_s().to_vec())
            }
        }
    }

    /// Whether `signature` is this key's compact, low-S signature of `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::K256(key) => {
                let Ok(parsed) = secp256k1::ecdsa::Signature::from_compact(signature) else {
                    return false;
                };
                // libsecp256k1 refuses high-S by itself.
                parsed.verify(secp256k1::Message::from_digest(sha256(message)), key).is_ok()
            }
            Self::P256(point) => {
                let is_low_s = p256::ecdsa::Signature::from_slice(signature)
                    .is_ok_and(|parsed| parsed.normalize_s() == parsed);
                let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point);
                is_low_s && key.verify(message, signature).is_ok()
            }
        }
    }
}

/// A secret K-256 key.
#[derive(Clone)]
pub struct SigningKey(secp256k1::SecretKey);

impl SigningKey {
    pub fn from_bytes(secret: &[u8]) -> Option<Self> {
        secp256k1::SecretKey::from_secret_bytes(secret.try_into().ok()?).ok().map(Self)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::K256(secp256k1::PublicKey::from_secret_key(&self.0))
    }

    /// Gives a compact signature, which is low-S as all of libsecp256k1's signatures are.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign_ecdsa(secp256k1::Message::from_digest(sha256(message))).serialize_compact()
    }
}

impl FromStr for PublicKey {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        text.strip_prefix("did:key:")
            .and_then(|multibase| Self::from_method("Multikey", multibase))
            .ok_or_else(|| SyntaxError::new(text, "a K-256 or P-256 did:key"))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "did:key:z{}", bs58::encode(self.to_multicodec()).into_string())
    }
}

/// A `did:key` in JSON, and its multicodec bytes in stored formats.
impl Serialize for PublicKey {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            out.collect_str(self)
        } else {
            out.serialize_bytes(&self.to_multicodec())
        }
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(input)?;
        Self::from_multicodec(&bytes).ok_or(serde::de::Error::custom("not a K-256 or P-256 key"))
    }
}
