//! OCI digests.

use std::{fmt, str::FromStr};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256, Sha512};

use crate::proto::{SyntaxError, trim_pasted};

/// The name of a blob, which is the hash of its bytes: `sha256:` or `sha512:`, and lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Digest {
    algorithm: String,
    hex: String,
}

impl FromStr for Digest {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid =
            || SyntaxError::new(text, "a digest: sha256: and 64 hex digits, or sha512: and 128");
        let lower = trim_pasted(text).to_ascii_lowercase();
        let (algorithm, hex) = lower.split_once(':').ok_or_else(invalid)?;

        let has_right_length = matches!((algorithm, hex.len()), ("sha256", 64) | ("sha512", 128));
        if !has_right_length || !hex.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(invalid());
        }
        Ok(Self { algorithm: algorithm.into(), hex: hex.into() })
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm, self.hex)
    }
}

crate::proto::string_form!(Digest);

impl Digest {
    /// Where CNCF Distribution's storage layout keeps the blob.
    pub fn path(&self) -> String {
        format!("docker/registry/v2/blobs/{}/{}/{}/data", self.algorithm, &self.hex[..2], self.hex)
    }

    /// A new hasher for this digest's algorithm.
    pub fn hasher(&self) -> DigestHasher {
        if self.algorithm == "sha512" {
            DigestHasher::Sha512(Box::default())
        } else {
            DigestHasher::default()
        }
    }
}

/// A running hash of some bytes, which ends as a [`Digest`].
pub enum DigestHasher {
    Sha256(Sha256),
    Sha512(Box<Sha512>),
}

impl Default for DigestHasher {
    fn default() -> Self {
        Self::Sha256(Sha256::new())
    }
}

impl DigestHasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Sha512(hasher) => hasher.update(bytes),
        }
    }

    pub fn finish(self) -> Digest {
        match self {
            Self::Sha256(hasher) => {
                Digest { algorithm: "sha256".into(), hex: HEXLOWER.encode(&hasher.finalize()) }
            }
            Self::Sha512(hasher) => {
                Digest { algorithm: "sha512".into(), hex: HEXLOWER.encode(&hasher.finalize()) }
            }
        }
    }
}

impl std::io::Write for DigestHasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
