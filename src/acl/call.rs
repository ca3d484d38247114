//! What a decision was made for. The trail of decisions stores these shapes, and `decide` reads none.

use std::{borrow::Cow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::proto::text::WordChoice;

/// The part of muster through which a question came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EntryPoint {
    /// The query API, whose caller only asks, and may or may not act on the answer.
    Query,
    Hold,
    Registry,
    Space,
    /// A program that embeds muster.
    Library,
}

impl WordChoice for EntryPoint {
    const CHOICES: &[(&str, Self)] = &[
        ("query", Self::Query),
        ("hold", Self::Hold),
        ("registry", Self::Registry),
        ("space", Self::Space),
        ("library", Self::Library),
    ];
}

impl FromStr for EntryPoint {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Self::choose(text)
    }
}

/// The kinds of credential that a caller can present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CredentialKind {
    ApiKey,
    ServiceToken,
    /// A UCAN invocation.
    Delegation,
    SignedUrl,
    OperatorToken,
    /// The token with which an account lets an app read a space.
    SpaceToken,
}

impl WordChoice for CredentialKind {
    const CHOICES: &[(&str, Self)] = &[
        ("api-key", Self::ApiKey),
        ("service-token", Self::ServiceToken),
        ("delegation", Self::Delegation),
        ("signed-url", Self::SignedUrl),
        ("operator-token", Self::OperatorToken),
        ("space-token", Self::SpaceToken),
    ];
}

/// A credential, without its secret.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CredentialInfo {
    pub kind: CredentialKind,
    /// A key's or an operator token's id, `jti:` and a service token's `jti`, or the CID of the last delegation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<Arc<str>>,
    /// An operator token's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Arc<str>>,
}

impl CredentialInfo {
    pub fn new(kind: CredentialKind, id: Option<&str>) -> Self {
        Self { kind, id: id.map(Arc::from), name: None }
    }
}

impl fmt::Display for CredentialInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.word())?;
        for part in self.name.iter().chain(&self.id) {
            write!(f, " {part}")?;
        }
        Ok(())
    }
}

/// Why a call was refused, whatever the hold's rules said.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallRefusal {
    ReadOnlyKey,
    /// The repository is under a handle that is not the caller's.
    OtherHandle,
    /// The repository is under a handle that is bound to another account.
    HandleBound,
}

impl WordChoice for CallRefusal {
    const CHOICES: &[(&str, Self)] = &[
        ("read-only-key", Self::ReadOnlyKey),
        ("other-handle", Self::OtherHandle),
        ("handle-bound", Self::HandleBound),
    ];
}

/// The call that a decision was made for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CallInfo {
    pub entry: EntryPoint,
    pub method: Cow<'static, str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential: Option<CredentialInfo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// A repository of the registry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repository: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub space: Option<String>,
    /// The size of the blob in bytes. Only a completed upload has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<CallRefusal>,
}

impl CallInfo {
    pub fn new(
        entry: EntryPoint,
        method: impl Into<Cow<'static, str>>,
        credential: Option<CredentialInfo>,
    ) -> Self {
        Self {
            entry,
            method: method.into(),
            credential,
            digest: None,
            repository: None,
            space: None,
            size: None,
            refusal: None,
        }
    }

    /// Removes the details that a caller can make up anew for each call.
    pub fn drop_callers_choices(&mut self) {
        self.digest = None;
        self.repository = None;
        self.space = None;
        if let Some(credential) = &mut self.credential
            && credential.kind != CredentialKind::ApiKey
        {
            credential.id = None;
        }
    }

    /// A check by a program that embeds muster.
    pub fn of_library() -> Self {
        Self::new(EntryPoint::Library, "check", None)
    }
}

impl fmt::Display for CallInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.entry.word(), self.method)?;
        for target in [&self.repository, &self.digest, &self.space].into_iter().flatten() {
            write!(f, " {target}")?;
        }
        if let Some(credential) = &self.credential {
            write!(f, ", with {credential}")?;
        }
        Ok(())
    }
}

/// The calls that a list or an export of decisions is narrowed to. Each field that is set must match.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CallFilter {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entry: Option<EntryPoint>,
    /// A whole method, or its last part, such as `completeUpload`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    /// A credential's id, or a kind of credential.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repository: Option<String>,
}

impl CallFilter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// A decision from before calls were recorded has none, and matches only an empty filter.
    pub fn matches(&self, call: Option<&CallInfo>) -> bool {
        let Some(call) = call else { return self.is_empty() };
        let is_any_of = |wanted: &Option<String>, values: &[Option<&str>]| {
            wanted.as_ref().is_none_or(|wanted| {
                values.iter().flatten().any(|value| value.eq_ignore_ascii_case(wanted))
            })
        };

        let credential = call.credential.as_ref();
        let kind = credential.map(|credential| credential.kind.word());
        let id = credential.and_then(|credential| credential.id.as_deref());
        let name = credential.and_then(|credential| credential.name.as_deref());

        self.entry.is_none_or(|entry| entry == call.entry)
            && is_any_of(&self.method, &[Some(&call.method), call.method.rsplit('.').next()])
            && is_any_of(&self.credential, &[kind, id])
            && is_any_of(&self.token_name, &[name])
            && is_any_of(&self.digest, &[call.digest.as_deref()])
            && is_any_of(&self.repository, &[call.repository.as_deref()])
    }
}
