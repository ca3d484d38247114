//! OCI digests.

use std::{fmt, str::FromStr};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256, Sha512};

use crate::proto::{SyntaxError, tidy};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Digest {
    algorithm: String,
    hex: String,
}

impl FromStr for Digest {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let lower = tidy(text).to_ascii_lowercase();
        match lower
            .split_once(':')
            .filter(|(_, hex)| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))
        {
            Some(("sha256", hex)) if hex.len() == 64 => {
                Ok(Self { algorithm: "sha256".into(), hex: hex.into() })
            }
            Some(("sha512", hex)) if hex.len() == 128 => {
                Ok(Self { algorithm: "sha512".into(), hex: hex.into() })
            }
            _ => Err(SyntaxError::new(
                text,
                "a digest: sha256: and 64 hex digits, or sha512: and 128",
            )),
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm, self.hex)
    }
}

crate::proto::string_form!(Digest);

impl Digest {
    /// Where CNCF Distribution keeps it.
    pub fn path(&self) -> String {
        format!("docker/registry/v2/blobs/{}/{}/{}/data", self.algorithm, &self.hex[..2], self.hex)
    }

    pub fn hasher(&self) -> Hasher {
        if self.algorithm == "sha512" { Hasher::Sha512(Box::default()) } else { Hasher::default() }
    }
}

pub enum Hasher {
    Sha256(Sha256),
    Sha512(Box<Sha512>),
}

impl Default for Hasher {
    fn default() -> Self {
        Self::Sha256(Sha256::new())
    }
}

impl Hasher {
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

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
