//! DIDs.

use std::{
    borrow::Borrow,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use super::{SyntaxError, parsing::is_made_of, string_form, trim_pasted};

/// An account's permanent identifier.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Did(DidText);

/// The text of a DID. A `did:plc` fits inline, which spares every look-up by DID a trip to memory.
#[derive(Clone)]
enum DidText {
    Short(ArrayString<32>),
    Long(Arc<str>),
}

string_form!(Did);

impl FromStr for Did {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if !is_did_syntax(text) {
            return Err(SyntaxError::new(text, "a DID, such as did:plc:… or did:web:example.com"));
        }

        match ArrayString::from(text) {
            Ok(inline) => Ok(Self(DidText::Short(inline))),
            Err(_) => Ok(Self(DidText::Long(text.into()))),
        }
    }
}

fn is_did_syntax(text: &str) -> bool {
    if text.len() > 2048 {
        return false;
    }
    let Some((method, id)) = text.strip_prefix("did:").and_then(|rest| rest.split_once(':')) else {
        return false;
    };

    let is_method = !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_lowercase());
    is_method && is_made_of(id, b"._:%-") && !id.ends_with([':', '%'])
}

impl Did {
    /// The DID as text.
    pub fn as_str(&self) -> &str {
        match &self.0 {
            DidText::Short(text) => text,
            DidText::Long(text) => text,
        }
    }

    /// Reads a DID as a person typed it. Case is folded only where the method ignores it.
    pub(crate) fn from_typed(text: &str) -> Result<Self, SyntaxError> {
        let text = trim_pasted(text);
        if !text.bytes().any(|byte| byte.is_ascii_uppercase() || byte == b'%') {
            return text.parse();
        }

        let lower = text.to_ascii_lowercase();
        let is_host_only = |id: &str| !id.contains(':');
        if lower.starts_with("did:plc:") || lower.strip_prefix("did:web:").is_some_and(is_host_only)
        {
            return lower.replace("%3a", "%3A").parse();
        }
        text.parse()
    }

    /// Whether this is the spelling that rules and checks use. No other spelling may authenticate,
    /// since no bar could name that spelling.
    pub(crate) fn is_canonical(&self) -> bool {
        Self::from_typed(self.as_str()).as_ref() == Ok(self)
    }
}

impl Borrow<str> for Did {
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl PartialEq for Did {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Did {}

impl PartialOrd for Did {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Did {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.as_str().cmp(other.as_str())
    }
}

impl Hash for Did {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Did").field(&self.as_str()).finish()
    }
}

impl Serialize for Did {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typed_did_reads_as_the_clean_one() {
        for (typed, clean) in [
            ("\u{feff} @DID:PLC:AbC\r\n", "did:plc:abc"),
            ("did:web:LocalHost%3a80", "did:web:localhost%3A80"),
            ("did:key:zAbC", "did:key:zAbC"),
            ("did:web:example.com:Users", "did:web:example.com:Users"),
        ] {
            assert_eq!(Did::from_typed(typed).unwrap().as_str(), clean);
        }
    }
}
