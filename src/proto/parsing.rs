//! What the parsers of all identifiers share: their error, and small helpers.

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
pub fn trim_pasted(text: &str) -> &str {
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let text = text.trim_matches(is_blank);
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

/// Whether `text` is not empty, and has only letters, digits and the bytes in `others`. atrium's
/// regexes say the same, far more slowly.
pub(super) fn is_made_of(text: &str, others: &[u8]) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
}
