//! Handles, record paths and `at://` URIs. Each is made only by its parser.

use std::{fmt, str::FromStr, sync::Arc};

use serde::Deserialize;

use super::{
    Did, SyntaxError,
    parsing::{is_made_of, parsed_string},
    trim_pasted,
};

parsed_string!(
    /// A handle in lower case. The value says nothing of which account owns the handle.
    Handle
);

impl FromStr for Handle {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let is_valid = text.len() <= 253
            && text.split('.').all(is_dns_label)
            && text.rsplit_once('.').is_some_and(|(_, last)| starts_with_letter(last));
        if !is_valid {
            return Err(SyntaxError::new(text, "a handle, such as alice.example.com"));
        }
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

parsed_string!(
    /// Where a record is in its repo: `collection/record-key`. For a record in a space,
    /// `#space-type/space-key` follows; no parser of outside text gives such a path.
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

    /// The record key.
    pub fn key(&self) -> &str {
        self.without_space().split_once('/').unwrap_or_default().1
    }

    /// The `collection/record-key` part alone.
    pub fn without_space(&self) -> &str {
        self.0.split('#').next().unwrap_or_default()
    }

    /// The type and key of the record's space, if the record is in a space.
    pub fn space(&self) -> Option<&str> {
        Some(self.0.split_once('#')?.1)
    }

    /// The same path inside `space`, which is a space's type and key. Those have the syntax of a
    /// path.
    pub fn in_space(&self, space: &Self) -> Self {
        Self([self.without_space(), "#", space.without_space()].concat().into())
    }

    /// Reads a path with or without a space. Use this only for text that muster wrote.
    pub fn from_stored(text: &str) -> Result<Self, SyntaxError> {
        match text.split_once('#') {
            Some((path, space)) => Ok(path.parse::<Self>()?.in_space(&space.parse()?)),
            None => text.parse(),
        }
    }

    /// [`Self::from_stored`], for serde's `deserialize_with`.
    pub fn deserialize_stored<'de, D: serde::Deserializer<'de>>(
        input: D,
    ) -> Result<Self, D::Error> {
        Self::from_stored(&String::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}

fn is_dns_label(text: &str) -> bool {
    text.len() <= 63 && is_made_of(text, b"-") && !text.starts_with('-') && !text.ends_with('-')
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
}

/// Whether `text` is a namespaced identifier, such as the collection `app.bsky.graph.list`.
pub fn is_nsid(text: &str) -> bool {
    let is_name =
        |name: &str| is_dns_label(name) && starts_with_letter(name) && !name.contains('-');
    let is_domain = |domain: &str| {
        domain.contains('.') && starts_with_letter(domain) && domain.split('.').all(is_dns_label)
    };

    text.len() <= 317
        && text.rsplit_once('.').is_some_and(|(domain, name)| is_domain(domain) && is_name(name))
}

pub fn is_record_key(text: &str) -> bool {
    text.len() <= 512 && is_made_of(text, b".-_:~") && text != "." && text != ".."
}

/// The account part of an `at://` URI.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DidOrHandle {
    Did(Did),
    Handle(Handle),
}

impl DidOrHandle {
    /// Reads a DID or a handle as a person typed it.
    pub(crate) fn from_typed(text: &str) -> Result<Self, SyntaxError> {
        let account = Did::from_typed(text)
            .map(Self::Did)
            .or_else(|_| trim_pasted(text).parse().map(Self::Handle));
        account.map_err(|_| SyntaxError::new(text, "a DID or a handle"))
    }
}

impl fmt::Display for DidOrHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Did(did) => did.fmt(f),
            Self::Handle(handle) => handle.fmt(f),
        }
    }
}

impl FromStr for DidOrHandle {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.starts_with("did:") {
            text.parse().map(Self::Did)
        } else {
            text.parse().map(Self::Handle)
        }
    }
}

/// An `at://` URI, which names a repo, a collection or a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AtUri {
    pub authority: DidOrHandle,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_syntax_agrees_with_atriums() {
        use atrium_api::types::string as atrium;
        let mut rng = fastrand::Rng::with_seed(1);
        let long = "a".repeat(62);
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
        assert!(text.parse::<RepoPath>().is_err());
        assert!(serde_json::from_value::<RepoPath>(text.into()).is_err());
    }
}
