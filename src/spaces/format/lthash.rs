//! A hash of a set of records, which can be updated as records are added and removed.

use serde::{Deserialize, Serialize};

use crate::proto::{Cid, RepoPath, block::sha256};

const BYTES: usize = 2048;

/// The sum of the records' hashes, as 1,024 little-endian lanes of 16 bits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LtHash(#[serde(with = "serde_bytes")] [u8; BYTES]);

impl Default for LtHash {
    fn default() -> Self {
        Self([0; BYTES])
    }
}

impl LtHash {
    pub fn add(&mut self, path: &RepoPath, cid: &Cid) {
        self.combine(&format!("{path}/{cid}"), u16::wrapping_add);
    }

    pub fn remove(&mut self, path: &RepoPath, cid: &Cid) {
        self.combine(&format!("{path}/{cid}"), u16::wrapping_sub);
    }

    /// Expands `element` to a hash of full size, and applies that to each lane.
    fn combine(&mut self, element: &str, operation: fn(u16, u16) -> u16) {
        let mut expanded = [0; BYTES];
        blake3::Hasher::new().update(element.as_bytes()).finalize_xof().fill(&mut expanded);
        for (lane, other) in self.0.as_chunks_mut().0.iter_mut().zip(expanded.as_chunks().0) {
            *lane = operation(u16::from_le_bytes(*lane), u16::from_le_bytes(*other)).to_le_bytes();
        }
    }

    pub fn digest(&self) -> [u8; 32] {
        sha256(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    const EMPTY: &str = "e5a00aa9991ac8a5ee3109844d84a55583bd20572ad3ffcd42792f3c36b183ad";

    #[test]
    fn the_vectors_pass_and_what_is_added_can_be_taken_away() {
        assert_eq!(HEXLOWER.encode(&LtHash::default().digest()), EMPTY);
        let Some(text) = crate::testing::vectors::vector("spaces/lthash.json") else { return };
        let cases: Vec<serde_json::Value> = serde_json::from_str(&text).unwrap();
        assert!(cases.len() > 1);
        for case in cases {
            let mut hash = LtHash::default();
            let elements = || {
                case["elements"].as_array().unwrap().iter().map(|element| element.as_str().unwrap())
            };
            for element in elements() {
                hash.combine(element, u16::wrapping_add);
            }
            assert_eq!(HEXLOWER.encode(&hash.digest()), case["digestHex"]);

            for element in elements() {
                hash.combine(element, u16::wrapping_sub);
            }
            assert_eq!(hash, LtHash::default());
        }
    }
}
