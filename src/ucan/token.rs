//! Delegations and invocations, in their signed envelope.

use std::ops::Deref;

use ipld_core::ipld;

use super::{Command, KeyType, Policy, Result, Signer, UcanError, Verifier, malformed};
use crate::{
    proto::{
        Cid, Did, Timestamp,
        block::{cid_of, sha256},
        data::{Ipld, Object},
        emit::cbor,
    },
    secrets::random,
};

const MAX_TOKEN_BYTES: usize = 16 << 10;
const VERSIONS: [&str; 2] = ["1.0.0", "1.0.0-rc.1"];

/// A token's bytes, and what its signature covers.
#[derive(Clone, Debug)]
pub struct Envelope {
    pub bytes: Vec<u8>,
    pub issuer: Did,
    pub cid: Cid,
    key_type: KeyType,
    signature: Vec<u8>,
    /// Where the signed map begins.
    start: usize,
}

impl Envelope {
    /// Also gives its kind, and the rest of its payload.
    fn open(bytes: &[u8]) -> Result<(Self, String, Fields)> {
        if bytes.len() > MAX_TOKEN_BYTES {
            return Err(UcanError::TooLarge("a token may have 16 KiB"));
        }
        let whole: Ipld = serde_ipld_dagcbor::from_slice(bytes)
            .map_err(|_| malformed("a token is not DAG-CBOR"))?;
        // Any other spelling would be one more CID for the same token.
        if cbor(&whole) != bytes {
            return Err(malformed("a token is not canonical DAG-CBOR"));
        }
        let parts =
            if let Ipld::List(parts) = whole { <[_; 2]>::try_from(parts).ok() } else { None };
        let Some([Ipld::Bytes(signature), Ipld::Map(mut signed)]) = parts else {
            return Err(malformed("a token is not a signature and a map"));
        };
        let (start, header) = (bytes.len() - cbor(&signed).len(), signed.remove("h"));
        let key_type = KeyType::ALL.into_iter().find(|it| header == Some(it.header()[..].into()));
        let key_type = key_type
            .ok_or_else(|| malformed("a token is not signed with Ed25519, P-256 or K-256"))?;
        let Some((tag, Ipld::Map(payload))) = signed.pop_first().filter(|_| signed.is_empty())
        else {
            return Err(malformed("a token has not exactly one payload"));
        };
        let (kind, _) = tag
            .split_once('@')
            .filter(|(_, version)| VERSIONS.contains(version))
            .ok_or_else(|| malformed(format!("this muster does not read {tag:?}")))?;
        let mut fields = Fields(payload);
        let issuer = fields.required("iss", did)?;
        Ok((
            Self { bytes: bytes.into(), issuer, cid: cid_of(bytes), key_type, signature, start },
            kind.into(),
            fields,
        ))
    }

    pub fn is_signed_by(&self, key: &Verifier) -> bool {
        key.key_type() == self.key_type && key.verifies(&self.bytes[self.start..], &self.signature)
    }

    /// The same under either form of its signature.
    pub fn content_hash(&self) -> [u8; 32] {
        sha256(&self.bytes[self.start..])
    }

    /// Every CID that someone without the key could give it.
    pub fn cids(&self) -> impl Iterator<Item = Cid> + use<> {
        let flipped = self.key_type.flip(&self.signature).map(|signature| {
            let (before, signed) = self.bytes.split_at(self.start);
            cid_of(&[&before[..self.start - signature.len()], &signature, signed].concat())
        });
        std::iter::once(self.cid).chain(flipped)
    }
}

struct Fields(Object);

impl Fields {
    fn optional<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.0.remove(name).filter(|value| *value != Ipld::Null);
        value
            .map(|value| {
                read(value).ok_or_else(|| malformed(format!("`{name}` is not well formed")))
            })
            .transpose()
    }

    /// The key must be there.
    fn nullable<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<Option<T>> {
        if self.0.contains_key(name) {
            self.optional(name, read)
        } else {
            Err(malformed(format!("`{name}` is missing")))
        }
    }

    fn required<T>(&mut self, name: &str, read: impl FnOnce(Ipld) -> Option<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| malformed(format!("`{name}` is missing")))
    }
}

/// Without any fragment.
fn did(value: Ipld) -> Option<Did> {
    String::try_from(value).ok()?.split('#').next()?.parse().ok()
}

fn command(value: Ipld) -> Option<Command> {
    String::try_from(value).ok()?.parse().ok()
}

fn time(value: Ipld) -> Option<Timestamp> {
    i64::try_from(value)
        .ok()
        .filter(|seconds| seconds.unsigned_abs() < 1 << 53)
        .map(Timestamp::from_seconds)
}

fn map(value: Ipld) -> Option<Object> {
    value.try_into().ok()
}

#[derive(Clone, Debug)]
pub struct Delegation {
    pub audience: Did,
    /// `None` is a powerline, which forwards whatever its issuer holds.
    pub subject: Option<Did>,
    pub command: Command,
    pub policy: Policy,
    pub expires: Option<Timestamp>,
    pub not_before: Option<Timestamp>,
    pub meta: Option<Object>,
}

#[derive(Clone, Debug)]
pub struct Invocation {
    pub subject: Did,
    /// Who is to carry it out, if not the subject.
    pub audience: Option<Did>,
    pub command: Command,
    pub args: Object,
    /// Root first.
    pub proofs: Vec<Cid>,
    pub expires: Option<Timestamp>,
    /// Not in the specification, but some write it, and would not want it passed over.
    pub not_before: Option<Timestamp>,
}

/// Read, but not verified.
#[derive(Clone, Debug)]
pub struct Token<P> {
    pub envelope: Envelope,
    payload: P,
}

impl<P> Deref for Token<P> {
    type Target = P;
    fn deref(&self) -> &P {
        &self.payload
    }
}

pub(super) enum Either {
    Delegation(Token<Delegation>),
    Invocation(Token<Invocation>),
}

pub(super) fn read(bytes: &[u8]) -> Result<Either> {
    let (envelope, kind, mut fields) = Envelope::open(bytes)?;
    fields.required("nonce", |nonce| matches!(nonce, Ipld::Bytes(_)).then_some(()))?;
    let (command, expires) = (fields.required("cmd", command)?, fields.nullable("exp", time)?);
    let (not_before, meta) = (fields.optional("nbf", time)?, fields.optional("meta", map)?);
    match kind.as_str() {
        "ucan/dlg" => {
            let (audience, subject) = (fields.required("aud", did)?, fields.nullable("sub", did)?);
            let policy = Policy::parse(fields.required("pol", Some)?)?;
            let payload =
                Delegation { audience, subject, command, policy, expires, not_before, meta };
            Ok(Either::Delegation(Token { envelope, payload }))
        }
        "ucan/inv" => {
            let (audience, subject) = (fields.optional("aud", did)?, fields.required("sub", did)?);
            let links = |list| {
                Vec::<Ipld>::try_from(list)
                    .ok()?
                    .into_iter()
                    .map(|link| link.try_into().ok())
                    .collect()
            };
            let (args, proofs) = (fields.required("args", map)?, fields.required("prf", links)?);
            let payload =
                Invocation { subject, audience, command, args, proofs, expires, not_before };
            Ok(Either::Invocation(Token { envelope, payload }))
        }
        _ => Err(malformed(format!("{kind:?} is neither a delegation nor an invocation"))),
    }
}

/// Fields that are `None` are left out. What is signed is read back, so it is what others will read.
fn seal<const N: usize>(
    by: &Signer,
    kind: &str,
    fields: [(&str, Option<Ipld>); N],
) -> Result<Either> {
    // Some verifiers find an account's key only by its fragment.
    let fragment = if by.did.as_str().starts_with("did:key:") { "" } else { "#atproto" };
    let fields = fields.into_iter().chain([("iss", Some(format!("{}{fragment}", by.did).into()))]);
    let payload = Object::from_iter(fields.filter_map(|(name, value)| Some((name.into(), value?))));
    let (header, tag) = (by.key_type().header()[..].into(), format!("ucan/{kind}@{}", VERSIONS[0]));
    let signed = Ipld::Map([("h".into(), header), (tag, payload.into())].into());
    read(&cbor(&ipld!([by.sign(&cbor(&signed)), signed])))
}

fn seconds(time: Option<Timestamp>) -> Option<Ipld> {
    time.map(|time| time.seconds().into())
}

impl Delegation {
    pub fn sign(self, by: &Signer) -> Result<Token<Self>> {
        let fields = [
            ("aud", Some(self.audience.as_str().into())),
            ("sub", Some(self.subject.map_or(Ipld::Null, |did| did.as_str().into()))),
            ("cmd", Some(self.command.as_str().into())),
            ("pol", Some(self.policy.written().clone())),
            ("nonce", Some(random(12)?.into())),
            ("exp", seconds(self.expires).or(Some(Ipld::Null))),
            ("nbf", seconds(self.not_before)),
            ("meta", self.meta.map(Ipld::Map)),
        ];
        let Either::Delegation(token) = seal(by, "dlg", fields)? else {
            return Err(malformed("a delegation"));
        };
        Ok(token)
    }
}

impl Invocation {
    pub fn sign(self, by: &Signer) -> Result<Token<Self>> {
        // Revoking twice is the same as revoking once.
        let nonce = random(if self.command.as_str() == super::REVOKE { 0 } else { 12 })?;
        let fields = [
            ("sub", Some(self.subject.as_str().into())),
            ("aud", self.audience.map(|did| did.as_str().into())),
            ("cmd", Some(self.command.as_str().into())),
            ("args", Some(self.args.into())),
            ("prf", Some(Ipld::List(self.proofs.into_iter().map(Ipld::Link).collect()))),
            ("nonce", Some(nonce.into())),
            ("exp", seconds(self.expires).or(Some(Ipld::Null))),
        ];
        let Either::Invocation(token) = seal(by, "inv", fields)? else {
            return Err(malformed("an invocation"));
        };
        Ok(token)
    }
}
