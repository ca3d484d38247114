//! One part of all repos, for a network too large for one log.

use std::str::FromStr;

use crate::proto::{SyntaxError, block::sha256};

/// One part of all repos: the repos whose DID's SHA-256, as a number from its first four bytes,
/// leaves `index` when divided by `count`. Callers route by the same rule, so it can never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: u32,
    count: u32,
}

impl Shard {
    pub fn has(self, did: &str) -> bool {
        let [a, b, c, d, ..] = sha256(did.as_bytes());
        u32::from_be_bytes([a, b, c, d]) % self.count == self.index
    }
}

impl FromStr for Shard {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid = || SyntaxError::new(text, "a shard such as 0/4, 1/4, 2/4 or 3/4");
        let (index, count) = text.split_once('/').ok_or_else(invalid)?;
        let index = index.trim().parse().map_err(|_| invalid())?;
        let count = count.trim().parse().map_err(|_| invalid())?;
        if index >= count {
            return Err(invalid());
        }
        Ok(Self { index, count })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_did_is_in_the_shard_that_sha256sum_gives() {
        let has = |shard: String| shard.parse::<Shard>().unwrap().has("did:web:hold.example.com");
        assert_eq!(Vec::from_iter((0..1_000).filter(|n| has(format!(" {n} / 1000")))), [361]);
    }

    #[test]
    fn a_shard_needs_an_index_below_its_count() {
        for text in ["4/4", "0/0", "1", "-1/2"] {
            assert!(text.parse::<Shard>().is_err(), "{text}");
        }
    }
}
