//! The hashes that tie each line of an export to the lines before it.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

/// The text that comes between a line's own fields and its hash.
const CHAIN_FIELD_START: &str = ",\"chain\":\"";

/// The running hash of an export's lines. Each line ends with the SHA-256 of the previous line's
/// hash and of the line's own text up to that point.
#[derive(Default)]
pub struct LineHashChain([u8; 32]);

impl LineHashChain {
    /// Adds the next hash as the last field of a JSON object.
    pub fn seal(&mut self, mut line: String) -> String {
        // The closing brace comes off, and goes back on after the hash.
        line.pop();
        self.0 = Sha256::new().chain_update(self.0).chain_update(&line).finalize().into();
        line + CHAIN_FIELD_START + &self.hex() + "\"}"
    }

    /// Gives a line's JSON object without its hash, if the hash follows from the lines before.
    pub fn unseal(&mut self, line: &str) -> Option<String> {
        let (fields, _hash) = line.rsplit_once(CHAIN_FIELD_START)?;
        let object = format!("{fields}}}");
        (self.seal(object.clone()) == line).then_some(object)
    }

    /// The hash of the latest line.
    pub fn hex(&self) -> String {
        HEXLOWER.encode(&self.0)
    }
}
