//! The three kinds of key, and the varsig header that names each.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use data_encoding::BASE64;
use p256::ecdsa::signature::Signer as _;

use crate::{
    proto::{
        Did,
        key::{PublicKey, SigningKey},
        text::WordChoice,
        trim_pasted,
    },
    secrets::random_bytes,
};

/// The multicodec prefix of an Ed25519 public key.
const ED25519_CODEC: [u8; 2] = [0xed, 0x01];
/// The length of a multicodec prefix and a compressed ECDSA point.
const COMPRESSED_ECDSA_BYTES: usize = 35;

/// The kinds of key that may sign a UCAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Ed25519,
    P256,
    K256,
}

impl WordChoice for KeyType {
    const CHOICES: &[(&str, Self)] =
        &[("ed25519", Self::Ed25519), ("p256", Self::P256), ("k256", Self::K256)];
}

impl std::str::FromStr for KeyType {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

impl KeyType {
    pub const ALL: [Self; 3] = [Self::Ed25519, Self::P256, Self::K256];

    /// The Varsig 1 header, which names the algorithm, the curve, the hash, and DAG-CBOR.
    pub(super) fn varsig_header(self) -> [u8; 8] {
        match self {
            Self::Ed25519 => [0x34, 0x01, 0xed, 0x01, 0xed, 0x01, 0x13, 0x71],
            Self::P256 => [0x34, 0x01, 0xec, 0x01, 0x80, 0x24, 0x12, 0x71],
            Self::K256 => [0x34, 0x01, 0xec, 0x01, 0xe7, 0x01, 0x12, 0x71],
        }
    }

    /// The multicodec prefix of a secret key of this type.
    fn secret_codec(self) -> [u8; 2] {
        match self {
            Self::Ed25519 => [0x80, 0x26],
            Self::P256 => [0x86, 0x26],
            Self::K256 => [0x81, 0x26],
        }
    }

    /// The other valid signature that anyone can make from an ECDSA signature, by negating S.
    pub(super) fn flip_signature(self, signature: &[u8]) -> Option<Vec<u8>> {
        let (r, s) = signature.split_at_checked(32)?;
        match self {
            Self::Ed25519 => None,
            Self::K256 => {
                let s = secp256k1::SecretKey::from_secret_bytes(s.try_into().ok()?).ok()?;
                Some([r, &s.negate().to_secret_bytes()].concat())
            }
            Self::P256 => {
                let (r, s) = p256::ecdsa::Signature::from_slice(signature).ok()?.split_scalars();
                Some(p256::ecdsa::Signature::from_scalars(r, -s).ok()?.to_vec())
            }
        }
    }

    /// A new secret, as the text of a key file: a Multikey.
    pub fn generate(self) -> std::io::Result<String> {
        loop {
            let secret = [&self.secret_codec()[..], &random_bytes(32)?].concat();
            let text = format!("z{}", bs58::encode(secret).into_string());
            // Not every 32 bytes are a valid ECDSA secret.
            if UcanSigner::parse(&text).is_some() {
                return Ok(text);
            }
        }
    }
}

/// Decodes a key in multibase's base 58.
fn decode_multibase(text: &str) -> Option<Vec<u8>> {
    // Base 58 takes quadratic time, and no key is longer.
    let digits = text.strip_prefix('z').filter(|digits| digits.len() < 128)?;
    bs58::decode(digits).into_vec().ok()
}

/// A public key that verifies a UCAN's signature.
pub enum UcanVerifier {
    Ed25519([u8; 32]),
    Ecdsa(PublicKey),
}

impl UcanVerifier {
    /// The key that `did` spells out. Gives `None` unless `did` is a `did:key` of a [`KeyType`].
    pub fn of(did: &Did) -> Option<Self> {
        let bytes = decode_multibase(did.as_str().strip_prefix("did:key:")?)?;
        if let Some(point) = bytes.strip_prefix(&ED25519_CODEC) {
            return point.try_into().ok().map(Self::Ed25519);
        }

        // A key has one DID, so that a bar or a revocation cannot be dodged by another spelling.
        if bytes.len() != COMPRESSED_ECDSA_BYTES {
            return None;
        }
        PublicKey::from_multicodec(&bytes).map(Self::Ecdsa)
    }

    pub fn key_type(&self) -> KeyType {
        match self {
            Self::Ed25519(_) => KeyType::Ed25519,
            Self::Ecdsa(PublicKey::P256(_)) => KeyType::P256,
            Self::Ecdsa(PublicKey::K256(_)) => KeyType::K256,
        }
    }

    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Ed25519(point) => {
                UnparsedPublicKey::new(&ED25519, point).verify(message, signature).is_ok()
            }
            Self::Ecdsa(key) => key.verifies_allowing_high_s(message, signature),
        }
    }
}

/// A secret key of any [`KeyType`].
enum SignerSecret {
    Ed25519(Ed25519KeyPair),
    P256(p256::ecdsa::SigningKey),
    K256(SigningKey),
}

/// A secret key that signs UCANs, and the DID that those tokens name as their issuer.
pub struct UcanSigner {
    pub did: Did,
    secret: SignerSecret,
}

impl UcanSigner {
    /// A signer for an account, whose DID document must name the key.
    pub fn of_account(did: Did, key: SigningKey) -> Self {
        Self { did, secret: SignerSecret::K256(key) }
    }

    /// Reads a multicodec secret, as a Multikey or in base 64.
    pub fn parse(text: &str) -> Option<Self> {
        let text = trim_pasted(text);
        let bytes = decode_multibase(text).or_else(|| BASE64.decode(text.as_bytes()).ok())?;
        let (codec, bytes) = bytes.split_first_chunk().filter(|(_, rest)| rest.len() == 32)?;
        let key_type =
            KeyType::ALL.into_iter().find(|key_type| key_type.secret_codec() == *codec)?;

        let (did_key, secret) = match key_type {
            KeyType::Ed25519 => {
                let pair = Ed25519KeyPair::from_seed_unchecked(bytes).ok()?;
                let public = [&ED25519_CODEC, pair.public_key().as_ref()].concat();
                (
                    format!("did:key:z{}", bs58::encode(public).into_string()),
                    SignerSecret::Ed25519(pair),
                )
            }
            KeyType::P256 => {
                let key = p256::ecdsa::SigningKey::from_slice(bytes).ok()?;
                let point = key.verifying_key().to_sec1_point(false).as_bytes().try_into().ok()?;
                (PublicKey::P256(point).to_string(), SignerSecret::P256(key))
            }
            KeyType::K256 => {
                let key = SigningKey::from_bytes(bytes)?;
                (key.public().to_string(), SignerSecret::K256(key))
            }
        };
        Some(Self { did: did_key.parse().ok()?, secret })
    }

    pub(super) fn key_type(&self) -> KeyType {
        match self.secret {
            SignerSecret::Ed25519(_) => KeyType::Ed25519,
            SignerSecret::P256(_) => KeyType::P256,
            SignerSecret::K256(_) => KeyType::K256,
        }
    }

    pub(super) fn sign(&self, message: &[u8]) -> Vec<u8> {
        match &self.secret {
            SignerSecret::Ed25519(pair) => pair.sign(message).as_ref().into(),
            SignerSecret::P256(key) => {
                p256::ecdsa::Signature::normalize_s(&key.sign(message)).to_vec()
            }
            SignerSecret::K256(key) => key.sign(message).into(),
        }
    }
}
