//! Repositories' names, and which hold guards each name.

use std::{fmt, str::FromStr};

use crate::{
    acl::HoldId,
    proto::{Handle, SyntaxError, trim_pasted},
};

/// Distribution takes no longer name.
const MAX_NAME_BYTES: usize = 255;

/// A repository's name in the OCI distribution grammar, such as `team/app`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepositoryName(String);

/// Whether `part` is runs of lower-case letters and digits, joined by `.`, `_`, `__` or hyphens.
fn is_name_part(part: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_separator =
        |text: &str| matches!(text, "." | "_" | "__") || text.bytes().all(|byte| byte == b'-');

    part.starts_with(is_plain) && part.ends_with(is_plain) && part.split(is_plain).all(is_separator)
}

impl FromStr for RepositoryName {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        if text.len() > MAX_NAME_BYTES || !text.split('/').all(is_name_part) {
            return Err(SyntaxError::new(text, "a repository's name in lower case, like team/app"));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for RepositoryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl RepositoryName {
    /// Whether this name is below `prefix`, as `team/app` is below `team`.
    fn is_below(&self, prefix: &Self) -> bool {
        self.0.strip_prefix(&prefix.0).is_some_and(|rest| rest.starts_with('/'))
    }

    /// The name's first part, if that part is a handle and more parts follow.
    fn leading_handle(&self) -> Option<Handle> {
        self.0.split_once('/')?.0.parse().ok()
    }
}

/// The names that one `--registry` flag covers.
#[derive(Clone, Debug, PartialEq, Eq)]
enum NamePattern {
    /// `*`
    Everything,
    /// `{handle}/*`
    BelowHandle,
    /// `team/*`, or `team/tools/*`
    Below(RepositoryName),
}

impl NamePattern {
    /// Among the patterns that cover a name, the one with the highest rank decides.
    fn rank(&self) -> usize {
        match self {
            Self::Everything => 0,
            Self::BelowHandle => 1,
            Self::Below(prefix) => 1 + prefix.0.len(),
        }
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everything => f.write_str("*"),
            Self::BelowHandle => f.write_str("{handle}/*"),
            Self::Below(prefix) => write!(f, "{prefix}/*"),
        }
    }
}

/// The value of one `--registry` flag: `NAMES` or `NAMES=HOLD`.
#[derive(Clone, Debug)]
pub struct RegistryRule {
    names: NamePattern,
    /// `None` stands for `--hold-acl`.
    hold: Option<HoldId>,
}

impl FromStr for RegistryRule {
    type Err = SyntaxError;
    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let text = trim_pasted(text);
        let (names, hold) = match text.split_once('=') {
            Some((names, hold)) => (names, Some(hold.parse()?)),
            None => (text, None),
        };

        let invalid = || SyntaxError::new(names, "`*`, `{handle}/*`, or a prefix such as `team/*`");
        let names = match names.trim().to_ascii_lowercase().as_str() {
            "*" => NamePattern::Everything,
            "{handle}/*" => NamePattern::BelowHandle,
            other => {
                let prefix = other.strip_suffix("/*").and_then(|prefix| prefix.parse().ok());
                NamePattern::Below(prefix.ok_or_else(invalid)?)
            }
        };
        Ok(Self { names, hold })
    }
}

impl RegistryRule {
    pub fn names_its_hold(&self) -> bool {
        self.hold.is_some()
    }
}

/// A pattern of names, and the hold that guards those names.
#[derive(Clone, Debug)]
struct RegistryRoute {
    names: NamePattern,
    hold: HoldId,
}

/// The hold that guards one repository.
#[derive(Debug, PartialEq, Eq)]
pub struct RepositoryGuard<'a> {
    pub hold: &'a HoldId,
    /// Under `{handle}/*`, the handle whose account alone may push.
    pub handle: Option<Handle>,
}

/// Two `--registry` flags give the same names to different holds.
#[derive(Debug, thiserror::Error)]
#[error("--registry gives {0} to two holds; keep one")]
pub struct ConflictingRoutes(String);

/// All `--registry` flags, the most specific first.
#[derive(Clone, Debug, Default)]
pub struct RegistryRoutes(Vec<RegistryRoute>);

impl RegistryRoutes {
    pub fn new(rules: &[RegistryRule], default_hold: &HoldId) -> Result<Self, ConflictingRoutes> {
        let mut routes: Vec<RegistryRoute> = Vec::new();
        for RegistryRule { names, hold } in rules {
            let hold = hold.as_ref().unwrap_or(default_hold);
            match routes.iter().find(|route| route.names == *names) {
                Some(route) if route.hold == *hold => {}
                Some(_) => return Err(ConflictingRoutes(names.to_string())),
                None => routes.push(RegistryRoute { names: names.clone(), hold: hold.clone() }),
            }
        }

        // The text breaks ties, so that the order of the flags makes no difference.
        routes
            .sort_by_key(|route| (std::cmp::Reverse(route.names.rank()), route.names.to_string()));
        Ok(Self(routes))
    }

    /// `None` if no pattern covers the name.
    pub(super) fn guard_of(&self, name: &RepositoryName) -> Option<RepositoryGuard<'_>> {
        for RegistryRoute { names, hold } in &self.0 {
            let mut handle = None;
            let is_covered = match names {
                NamePattern::Everything => true,
                NamePattern::Below(prefix) => name.is_below(prefix),
                NamePattern::BelowHandle => {
                    handle = name.leading_handle();
                    handle.is_some()
                }
            };
            if is_covered {
                return Some(RepositoryGuard { hold, handle });
            }
        }
        None
    }

    /// The hold that guards `{handle}/*`, if any does.
    pub(super) fn hold_of_handles(&self) -> Option<&HoldId> {
        let route = self.0.iter().find(|route| route.names == NamePattern::BelowHandle)?;
        Some(&route.hold)
    }

    /// Each hold that guards some names, once.
    pub fn holds(&self) -> Vec<HoldId> {
        let mut holds = Vec::from_iter(self.0.iter().map(|route| route.hold.clone()));
        holds.sort_unstable();
        holds.dedup();
        holds
    }
}

/// The routes as flags would give them. The nodes of a cluster compare a hash of this text.
impl fmt::Display for RegistryRoutes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes = self.0.iter().map(|route| format!("{}={}", route.names, route.hold));
        f.write_str(&Vec::from_iter(routes).join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(flags: &[&str]) -> Result<RegistryRoutes, ConflictingRoutes> {
        let rules = Vec::from_iter(flags.iter().map(|flag| flag.parse().unwrap()));
        RegistryRoutes::new(&rules, &"did:web:default.test".parse().unwrap())
    }

    #[test]
    fn names_follow_the_distribution_grammar() {
        for name in ["a", "team/app", "a.b/c_d/e__f/g---h", "xn--bcher-kva.example/0"] {
            assert!(name.parse::<RepositoryName>().is_ok(), "{name}");
        }

        let long = "a".repeat(256);
        let malformed = [
            "",
            "/a",
            "a/",
            "a//b",
            "a/../b",
            "a/./b",
            "A",
            "a..b",
            "a___b",
            "a._b",
            "-a",
            "a-",
            "a b",
            "a%2fb",
            "host:5000/a",
            "a/*",
            "é",
            "aéb",
            "a\n",
            &long,
        ];
        for name in malformed {
            assert!(name.parse::<RepositoryName>().is_err(), "{name}");
        }
    }

    #[test]
    fn the_most_specific_pattern_guards_a_name_in_any_order_of_flags() {
        let mut flags = [
            "*",
            "{handle}/*=did:web:people.test",
            " Team/* = did:web:team.test ",
            "team/secret/*=did:web:secret.test",
            "a.b/*=did:web:fixed.test",
        ];
        let expected = [
            ("team/app", "team", None),
            ("team/secret/app", "secret", None),
            ("team/secret", "team", None),
            ("team/secrets/app", "team", None),
            ("teams/app", "default", None),
            ("team", "default", None),
            ("alice.test/app", "people", Some("alice.test")),
            ("alice.test", "default", None),
            ("a.b/app", "fixed", None),
        ];

        for _ in 0..flags.len() {
            flags.rotate_left(1);
            let routes = routes(&flags).unwrap();
            for (name, hold, handle) in expected {
                let guard = routes.guard_of(&name.parse().unwrap()).unwrap();
                assert_eq!(guard.hold.to_string(), format!("did:web:{hold}.test"), "{name}");
                assert_eq!(guard.handle.as_ref().map(Handle::as_str), handle, "{name}");
            }
        }
    }

    #[test]
    fn a_name_that_no_pattern_covers_has_no_guard() {
        let routes = routes(&["team/*", "{handle}/*"]).unwrap();
        for name in ["team", "other/app", "alice.test", "a_b.test/app"] {
            assert_eq!(routes.guard_of(&name.parse().unwrap()), None, "{name}");
        }
    }

    #[test]
    fn unclear_flags_are_refused() {
        for flag in ["", "team", "team*", "*/app", "team/{handle}/*", "*=", "*=alice.test"] {
            assert!(flag.parse::<RegistryRule>().is_err(), "{flag}");
        }
        assert!(routes(&["team/*", "team/*=did:web:default.test"]).is_ok());
        assert!(routes(&["team/*", "team/*=did:web:other.test"]).is_err());
    }
}
