//! Signing keys: K-256 and P-256, with the low-S signatures that commits need.

use std::{fmt, str::FromStr};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use super::{SyntaxError, block::sha256};

const K256_CODEC: [u8; 2] = [0xe7, 0x01];
const P256_CODEC: [u8; 2] = [0x80, 0x24];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    K256(secp256k1::PublicKey),
    /// Uncompressed, so that no check pays to decompress it.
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
            "EcdsaSecp256k1VerificationKey2019" => Self::k256(&bytes),
            "EcdsaSecp256r1VerificationKey2019" => Self::p256(&bytes),
            _ => None,
        }
    }

    pub fn from_multicodec(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first_chunk()? {
            (&K256_CODEC, point) => Self::k256(point),
            (&P256_CODEC, point) => Self::p256(point),
            _ => None,
        }
    }

    fn k256(point: &[u8]) -> Option<Self> {
        secp256k1::PublicKey::from_slice(point).ok().map(Self::K256)
    }

    pub fn p256(point: &[u8]) -> Option<Self> {
        let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok()?;
        key.to_sec1_point(false).as_bytes().try_into().ok().map(Self::P256)
    }

    fn multicodec(&self) -> Vec<u8> {
        match self {
            Self::K256(key) => [&K256_CODEC[..], &key.serialize()].concat(),
            Self::P256(point) => [&P256_CODEC[..], &[2 + (point[64] & 1)], &point[1..33]].concat(),
        }
    }

    /// As [`Self::verifies`], but a high-S signature will do. Anyone can turn one into the other.
    pub fn verifies_either(&self, message: &[u8], signature: &[u8]) -> bool {
        let low_s = match self {
            Self::K256(_) => {
                secp256k1::ecdsa::Signature::from_compact(signature).ok().map(|mut it| {
                    it.normalize_s();
                    it.serialize_compact().to_vec()
                })
            }
            Self::P256(_) => p256::ecdsa::Signature::from_slice(signature)
                .ok()
                .map(|it| it.normalize_s().to_vec()),
        };
        low_s.is_some_and(|signature| self.verifies(message, &signature))
    }

    /// Whether `signature` is this key's compact, low-S signature of `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            // libsecp256k1 refuses high-S by itself.
            Self::K256(key) => {
                secp256k1::ecdsa::Signature::from_compact(signature).is_ok_and(|s| {
                    s.verify(secp256k1::Message::from_digest(sha256(message)), key).is_ok()
                })
            }
            Self::P256(point) => {
                p256::ecdsa::Signature::from_slice(signature).is_ok_and(|s| s.normalize_s() == s)
                    && UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
                        .verify(message, signature)
                        .is_ok()
            }
        }
    }
}

/// A K-256 secret.
#[derive(Clone)]
pub struct SigningKey(secp256k1::SecretKey);

impl SigningKey {
    pub fn from_bytes(secret: &[u8]) -> Option<Self> {
        secp256k1::SecretKey::from_secret_bytes(secret.try_into().ok()?).ok().map(Self)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::K256(secp256k1::PublicKey::from_secret_key(&self.0))
    }

    /// Compact, and low-S as all of libsecp256k1's are.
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
        write!(f, "did:key:z{}", bs58::encode(self.multicodec()).into_string())
    }
}

/// A `did:key` in JSON, and its multicodec bytes in stored formats.
impl Serialize for PublicKey {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            out.collect_str(self)
        } else {
            out.serialize_bytes(&self.multicodec())
        }
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(input)?;
        Self::from_multicodec(&bytes).ok_or(serde::de::Error::custom("not a K-256 or P-256 key"))
    }
}
