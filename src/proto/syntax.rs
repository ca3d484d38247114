//! Identifiers. Each is made only by its parser.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Did, Timestamp};

/// Text that is not the identifier it should be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct SyntaxError {
    text: String,
    expected: &'static str,
}

impl SyntaxError {
    pub(crate) fn new(text: &str, expected: &'static str) -> Self {
        let text = text.chars().take(120).collect();
        Self { text, expected }
    }
}

/// Drops what people add when they paste an identifier: spaces, a byte-order mark, a leading `@`.
pub fn tidy(text: &str) -> &str {
    let blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let text = text.trim_matches(blank);
    text.strip_prefix('@').unwrap_or(text)
}

/// Lets serde read and write a type through its `FromStr` and `Display`.
macro_rules! string_form {
    ($name:ident) => {
        impl TryFrom<String> for $name {
            type Error = $crate::proto::SyntaxError;
            fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    };
}
pub(crate) use string_form;

/// Declares a shared string that only `FromStr` can make.
macro_rules! parsed_string {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(std::sync::Arc<str>);

        impl $name {
            /// Its text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        $crate::proto::string_form!($name);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}
pub(super) use parsed_string;

parsed_string!(
    /// A handle in lower case. Holding one says nothing of whose it is.
    Handle
);

impl FromStr for Handle {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match text.len() <= 253
            && text.split('.').all(is_label)
            && text.rsplit_once('.').is_some_and(|(_, last)| starts_with_letter(last))
        {
            true => Ok(Self(text.to_ascii_lowercase().into())),
            false => Err(SyntaxError::new(text, "a handle, such as alice.example.com")),
        }
    }
}

parsed_string!(
    /// `collection/record-key`. For a record in a space, `#space-type/space-key` follows; no parser
    /// of outside text gives such a path.
    RepoPath
);

impl FromStr for RepoPath {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        match text.split_once('/') {
            Some((collection, key)) if is_nsid(collection) && is_record_key(key) => {
                Ok(Self(Arc::from(text)))
            }
            _ => Err(SyntaxError::new(text, "a collection and a record key")),
        }
    }
}

impl RepoPath {
    pub fn collection(&self) -> &str {
        self.0.split_once('/').unwrap_or_default().0
    }

    pub fn key(&self) -> &str {
        self.without_space().split_once('/').unwrap_or_default().1
    }

    pub fn without_space(&self) -> &str {
        self.0.split('#').next().unwrap_or_default()
    }

    /// The type and key of the space that the record is in, if it is in one.
    pub fn space(&self) -> Option<&str> {
        Some(self.0.split_once('#')?.1)
    }

    /// `space` is a space's type and key, which have the syntax of a path.
    pub fn in_space(&self, space: &Self) -> Self {
        Self([self.without_space(), "#", space.without_space()].concat().into())
    }

    /// Reads either kind, for text that muster wrote.
    pub fn from_stored(text: &str) -> Result<Self, SyntaxError> {
        match text.split_once('#') {
            Some((path, space)) => Ok(path.parse::<Self>()?.in_space(&space.parse()?)),
            None => text.parse(),
        }
    }

    pub fn deserialize_stored<'de, D: serde::Deserializer<'de>>(
        input: D,
    ) -> Result<Self, D::Error> {
        Self::from_stored(&String::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}

/// Not empty, and only letters, digits and `others`. atrium's regexes say the same, far more slowly.
pub(super) fn made_of(text: &str, others: &[u8]) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
}

fn is_label(text: &str) -> bool {
    text.len() <= 63 && made_of(text, b"-") && !text.starts_with('-') && !text.ends_with('-')
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
}

pub fn is_nsid(text: &str) -> bool {
    let is_name = |name: &str| is_label(name) && starts_with_letter(name) && !name.contains('-');
    let is_domain = |domain: &str| {
        domain.contains('.') && starts_with_letter(domain) && domain.split('.').all(is_label)
    };
    text.len() <= 317
        && text.rsplit_once('.').is_some_and(|(domain, name)| is_domain(domain) && is_name(name))
}

pub fn is_record_key(text: &str) -> bool {
    text.len() <= 512 && made_of(text, b".-_:~") && text != "." && text != ".."
}

/// The account part of an `at://` URI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Authority {
    Did(Did),
    Handle(Handle),
}

impl Authority {
    pub(crate) fn from_typed(text: &str) -> Result<Self, SyntaxError> {
        let account =
            Did::from_typed(text).map(Self::Did).or_else(|_| tidy(text).parse().map(Self::Handle));
        account.map_err(|_| SyntaxError::new(text, "a DID or a handle"))
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Did(did) => did.fmt(f),
            Self::Handle(handle) => handle.fmt(f),
        }
    }
}

impl FromStr for Authority {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.starts_with("did:") {
            text.parse().map(Self::Did)
        } else {
            text.parse().map(Self::Handle)
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AtUri {
    pub authority: Authority,
    /// Absent where the URI names a whole repo or collection.
    pub record: Option<RepoPath>,
}

impl FromStr for AtUri {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let invalid = || SyntaxError::new(text, "an at:// URI");
        let rest = text.strip_prefix("at://").ok_or_else(invalid)?;
        let (authority, record) = match rest.split_once('/') {
            None => (rest, None),
            Some((authority, collection)) if is_nsid(collection) => (authority, None),
            Some((authority, path)) => (authority, Some(path.parse().map_err(|_| invalid())?)),
        };
        let authority = authority.parse().map_err(|_| invalid())?;
        Ok(Self { authority, record })
    }
}

/// A repo revision: microseconds and a clock id, in sortable base 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tid(u64);

const TID_DIGITS: &[u8; 32] = b"234567abcdefghijklmnopqrstuvwxyz";

impl Tid {
    /// The revision for `now`, or just after `last` if the clock has not passed that.
    pub(crate) fn after(last: Option<Self>, now: Timestamp) -> Self {
        Self(now.micros().unsigned_abs().max(last.map_or(0, |last| (last.0 >> 10) + 1)) << 10)
    }

    /// The 1,024 that share its microsecond.
    pub(crate) fn with_each_clock(self) -> impl Iterator<Item = Self> {
        (0..1 << 10).map(move |clock| Self(self.0 >> 10 << 10 | clock))
    }

    pub(crate) fn time(self) -> Timestamp {
        Timestamp::from_micros((self.0 >> 10).cast_signed())
    }
}

impl FromStr for Tid {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let value = text.bytes().try_fold(0u64, |value, byte| {
            let digit = TID_DIGITS.iter().position(|&digit| digit == byte)?;
            Some(value.checked_mul(32)? | digit as u64)
        });
        value.filter(|_| text.len() == 13).map(Self).ok_or_else(|| {
            SyntaxError::new(text, "a revision (13 characters, such as 3jzfcijpj2z2a)")
        })
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits: [u8; 13] =
            std::array::from_fn(|i| TID_DIGITS[(self.0 >> (5 * (12 - i))) as usize & 31]);
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

string_form!(Tid);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_syntax_agrees_with_atriums() {
        use atrium_api::types::string as atrium;
        let (mut rng, long) = (fastrand::Rng::with_seed(1), "a".repeat(62));
        let pieces = [
            "a", "a", "Z", "7", ".", ".", "b.c", "-", "_", ":", "%", "~", "/", " ", "\n", "é",
            &long,
        ];
        for _ in 0..30_000 {
            let text =
                String::from_iter((0..rng.usize(..9)).map(|_| pieces[rng.usize(..pieces.len())]));
            let did = format!("did:{text}");
            let ours = [
                did.parse::<Did>().is_ok(),
                text.parse::<Handle>().is_ok(),
                is_nsid(&text),
                is_record_key(&text),
            ];
            let theirs = [
                did.parse::<atrium::Did>().is_ok(),
                text.parse::<atrium::Handle>().is_ok(),
                text.parse::<atrium::Nsid>().is_ok(),
                text.parse::<atrium::RecordKey>().is_ok(),
            ];
            assert_eq!(ours, theirs, "{text:?}");
        }
    }

    #[test]
    fn only_stored_text_can_name_a_record_in_a_space() {
        let text = "a.b.c/key#d.e.f/self";
        let path = RepoPath::from_stored(text).unwrap();
        assert_eq!(
            (path.collection(), path.key(), path.space()),
            ("a.b.c", "key", Some("d.e.f/self"))
        );
        assert!(
            text.parse::<RepoPath>().is_err()
                && serde_json::from_value::<RepoPath>(text.into()).is_err()
        );
    }

    #[test]
    fn a_revision_carries_its_time() {
        let tid: Tid = "3jzfcijpj2z2a".parse().unwrap();
        assert_eq!(tid.to_string(), "3jzfcijpj2z2a");
        assert_eq!(tid.time().to_string(), "2023-06-30T15:03:01.887007Z");
    }
}
