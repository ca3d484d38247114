//! TIDs, the timestamp identifiers that serve as repo revisions.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{SyntaxError, Timestamp, string_form};

/// A repo revision: microseconds and a clock id, in sortable base 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tid(u64);

/// The base 32 alphabet, in an order that makes the text sort as the number does.
const TID_DIGITS: &[u8; 32] = b"234567abcdefghijklmnopqrstuvwxyz";

const TID_LENGTH: usize = 13;
/// The low bits hold the clock id, and the bits above them hold the microseconds.
const CLOCK_ID_BITS: u32 = 10;

impl Tid {
    /// The revision for `now`, or just after `last` if the clock has not passed `last`.
    pub(crate) fn after(last: Option<Self>, now: Timestamp) -> Self {
        let earliest = last.map_or(0, |last| last.micros() + 1);
        Self(now.micros().unsigned_abs().max(earliest) << CLOCK_ID_BITS)
    }

    /// The 1,024 revisions in the same microsecond as this revision: one for each clock id.
    pub(crate) fn with_each_clock_id(self) -> impl Iterator<Item = Self> {
        let first = self.micros() << CLOCK_ID_BITS;
        (0..1 << CLOCK_ID_BITS).map(move |clock_id| Self(first | clock_id))
    }

    pub(crate) fn time(self) -> Timestamp {
        Timestamp::from_micros(self.micros().cast_signed())
    }

    fn micros(self) -> u64 {
        self.0 >> CLOCK_ID_BITS
    }
}

impl FromStr for Tid {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid =
            || SyntaxError::new(text, "a revision (13 characters, such as 3jzfcijpj2z2a)");
        if text.len() != TID_LENGTH {
            return Err(invalid());
        }

        let mut value = 0u64;
        for byte in text.bytes() {
            let digit = TID_DIGITS.iter().position(|&digit| digit == byte).ok_or_else(invalid)?;
            value = value.checked_mul(32).ok_or_else(invalid)? | digit as u64;
        }
        Ok(Self(value))
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits: [u8; TID_LENGTH] = std::array::from_fn(|place| {
            let shift = 5 * (TID_LENGTH - 1 - place);
            TID_DIGITS[(self.0 >> shift) as usize & 31]
        });
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

string_form!(Tid);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_carries_its_time() {
        let tid: Tid = "3jzfcijpj2z2a".parse().unwrap();
        assert_eq!(tid.to_string(), "3jzfcijpj2z2a");
        assert_eq!(tid.time().to_string(), "2023-06-30T15:03:01.887007Z");
    }
}
