//! The names of spaces and of apps.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    acl::SPACE_SCHEME,
    proto::{Did, RepoPath, SyntaxError, string_form, trim_pasted},
};

/// The name of a space: `at:space/<authority>/<type>/<key>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SpaceRef {
    pub authority: Did,
    /// The space's type and key.
    pub name: RepoPath,
}

impl FromStr for SpaceRef {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let read = || {
            let (scheme, rest) =
                trim_pasted(text).trim_end_matches('/').split_at_checked(SPACE_SCHEME.len())?;
            if !scheme.eq_ignore_ascii_case(SPACE_SCHEME) {
                return None;
            }
            let (authority, name) = rest.split_once('/')?;
            Some(Self { authority: Did::from_typed(authority).ok()?, name: name.parse().ok()? })
        };
        read().ok_or_else(|| SyntaxError::new(text, "a space, such as at:space/did:web:example.com/com.example.forum/main: a DID and not a handle, a type and a key"))
    }
}

impl fmt::Display for SpaceRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SPACE_SCHEME}{}/{}", self.authority, self.name)
    }
}

string_form!(SpaceRef);

impl SpaceRef {
    /// The scope that an OAuth session needs to read the space.
    pub fn read_scope(&self) -> String {
        let kind = self.name.collection();
        let key = self.name.key();
        format!(
            "space:{kind}?authority={}&skey={key}&action=read",
            self.authority.as_str().replace('%', "%25")
        )
    }
}

/// The URL of an app's client metadata, in one spelling.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ClientId(String);

impl FromStr for ClientId {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let is_usable =
            |url: &url::Url| ["https", "http"].contains(&url.scheme()) && url.as_str().len() <= 512;
        let url = trim_pasted(text).parse().ok().filter(is_usable);
        url.map(|url| Self(url.into())).ok_or_else(|| {
            SyntaxError::new(text, "a client ID: give the URL of the app's client metadata")
        })
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

string_form!(ClientId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_space_has_a_did_a_type_and_a_key() {
        let space: SpaceRef =
            "\u{feff} AT:Space/did:web:LocalHost%3a1/a.b.c/Key/\r\n".parse().unwrap();
        assert_eq!(space.to_string(), "at:space/did:web:localhost%3A1/a.b.c/Key");
        assert_eq!(
            space.read_scope(),
            "space:a.b.c?authority=did:web:localhost%253A1&skey=Key&action=read"
        );
    }

    #[test]
    fn any_other_name_is_refused() {
        for rest in [
            "a.test/a.b.c/k",
            "did:web:a.test/a.b.c",
            "did:web:a.test/a.b.c/k/did:web:a.test/a.b.c/k",
        ] {
            assert!(format!("at:space/{rest}").parse::<SpaceRef>().is_err(), "{rest}");
        }
        assert!("at://did:web:a.test/a.b.c/k".parse::<SpaceRef>().is_err());
    }
}
