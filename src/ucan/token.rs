//! Delegations and invocations: reading them from tokens, and signing them.

use std::ops::Deref;

use super::{
    CommandPath, REVOKE, Result, UcanEnvelope, UcanPolicy, UcanSigner,
    envelope::{OpenedEnvelope, read_did, sign_payload},
    malformed,
};
use crate::{
    proto::{
        Cid, Did, Timestamp,
        data::{Ipld, IpldMap},
    },
    secrets::random_bytes,
};

const NONCE_BYTES: usize = 12;

/// A token's payload by which its issuer lets `audience` use a command.
#[derive(Clone, Debug)]
pub struct Delegation {
    pub audience: Did,
    /// Whose authority is delegated. `None` makes a powerline: a delegation that forwards whatever
    /// its issuer holds.
    pub subject: Option<Did>,
    pub command: CommandPath,
    pub policy: UcanPolicy,
    pub expires: Option<Timestamp>,
    pub not_before: Option<Timestamp>,
    pub meta: Option<IpldMap>,
}

/// A token's payload by which its issuer asks for a command to be carried out.
#[derive(Clone, Debug)]
pub struct Invocation {
    /// Whose authority is used.
    pub subject: Did,
    /// Who is to carry the command out, if not the subject.
    pub audience: Option<Did>,
    pub command: CommandPath,
    pub args: IpldMap,
    /// The delegations that lead from the subject to the issuer, root first.
    pub proofs: Vec<Cid>,
    pub expires: Option<Timestamp>,
    /// The specification has no such field, but some issuers write it and expect it to be obeyed.
    pub not_before: Option<Timestamp>,
}

/// A [`Delegation`] or an [`Invocation`] in its envelope. It has been read, but not verified.
#[derive(Clone, Debug)]
pub struct UcanToken<P> {
    pub envelope: UcanEnvelope,
    payload: P,
}

impl<P> Deref for UcanToken<P> {
    type Target = P;
    fn deref(&self) -> &P {
        &self.payload
    }
}

/// A token of either kind.
pub(super) enum AnyToken {
    Delegation(UcanToken<Delegation>),
    Invocation(UcanToken<Invocation>),
}

impl AnyToken {
    /// Reads a token, and does not verify its signature.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let OpenedEnvelope { envelope, kind, mut fields } = UcanEnvelope::open(bytes)?;

        fields.required("nonce", |nonce| matches!(nonce, Ipld::Bytes(_)).then_some(()))?;
        let command = fields.required("cmd", read_command)?;
        let expires = fields.nullable("exp", read_time)?;
        let not_before = fields.optional("nbf", read_time)?;
        let meta = fields.optional("meta", read_map)?;

        match kind.as_str() {
            "ucan/dlg" => {
                let payload = Delegation {
                    audience: fields.required("aud", read_did)?,
                    subject: fields.nullable("sub", read_did)?,
                    policy: UcanPolicy::parse(fields.required("pol", Some)?)?,
                    command,
                    expires,
                    not_before,
                    meta,
                };
                Ok(Self::Delegation(UcanToken { envelope, payload }))
            }
            "ucan/inv" => {
                let payload = Invocation {
                    audience: fields.optional("aud", read_did)?,
                    subject: fields.required("sub", read_did)?,
                    args: fields.required("args", read_map)?,
                    proofs: fields.required("prf", read_links)?,
                    command,
                    expires,
                    not_before,
                };
                Ok(Self::Invocation(UcanToken { envelope, payload }))
            }
            _ => Err(malformed(format!("{kind:?} is neither a delegation nor an invocation"))),
        }
    }

    /// Signs a payload and reads the token back, so that the result is what others will read.
    fn sign<const N: usize>(
        signer: &UcanSigner,
        kind: &str,
        fields: [(&str, Option<Ipld>); N],
    ) -> Result<Self> {
        Self::decode(&sign_payload(signer, kind, fields))
    }
}

fn read_command(value: Ipld) -> Option<CommandPath> {
    String::try_from(value).ok()?.parse().ok()
}

/// Reads seconds since 1970, within the range that JavaScript counts exactly.
fn read_time(value: Ipld) -> Option<Timestamp> {
    let seconds = i64::try_from(value).ok()?;
    (seconds.unsigned_abs() < 1 << 53).then(|| Timestamp::from_seconds(seconds))
}

fn read_map(value: Ipld) -> Option<IpldMap> {
    value.try_into().ok()
}

fn read_links(value: Ipld) -> Option<Vec<Cid>> {
    let links = Vec::<Ipld>::try_from(value).ok()?;
    links.into_iter().map(|link| link.try_into().ok()).collect()
}

fn in_seconds(time: Option<Timestamp>) -> Option<Ipld> {
    time.map(|time| time.seconds().into())
}

impl Delegation {
    pub fn sign(self, signer: &UcanSigner) -> Result<UcanToken<Self>> {
        let fields = [
            ("aud", Some(self.audience.as_str().into())),
            ("sub", Some(self.subject.map_or(Ipld::Null, |did| did.as_str().into()))),
            ("cmd", Some(self.command.as_str().into())),
            ("pol", Some(self.policy.written().clone())),
            ("nonce", Some(random_bytes(NONCE_BYTES)?.into())),
            ("exp", in_seconds(self.expires).or(Some(Ipld::Null))),
            ("nbf", in_seconds(self.not_before)),
            ("meta", self.meta.map(Ipld::Map)),
        ];

        let AnyToken::Delegation(token) = AnyToken::sign(signer, "dlg", fields)? else {
            return Err(malformed("a delegation"));
        };
        Ok(token)
    }
}

impl Invocation {
    pub fn sign(self, signer: &UcanSigner) -> Result<UcanToken<Self>> {
        // A revocation has an empty nonce, since revoking twice is the same as revoking once.
        let nonce = random_bytes(if self.command.as_str() == REVOKE { 0 } else { NONCE_BYTES })?;
        let fields = [
            ("sub", Some(self.subject.as_str().into())),
            ("aud", self.audience.map(|did| did.as_str().into())),
            ("cmd", Some(self.command.as_str().into())),
            ("args", Some(self.args.into())),
            ("prf", Some(Ipld::List(self.proofs.into_iter().map(Ipld::Link).collect()))),
            ("nonce", Some(nonce.into())),
            ("exp", in_seconds(self.expires).or(Some(Ipld::Null))),
        ];

        let AnyToken::Invocation(token) = AnyToken::sign(signer, "inv", fields)? else {
            return Err(malformed("an invocation"));
        };
        Ok(token)
    }
}
