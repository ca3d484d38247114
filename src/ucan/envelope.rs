//! The signed wrapping that delegations and invocations share, and the fields inside it.

use ipld_core::ipld;

use super::{KeyType, Result, UcanError, UcanSigner, UcanVerifier, malformed};
use crate::proto::{
    Cid, Did,
    block::{cid_of, sha256},
    data::{Ipld, IpldMap},
    emit::to_cbor,
};

const MAX_TOKEN_BYTES: usize = 16 << 10;
/// The versions that are read. The first is the version that is written.
const VERSIONS: [&str; 2] = ["1.0.0", "1.0.0-rc.1"];

/// A token's bytes, with its issuer and its signature.
///
/// The bytes encode `[signature, { "h": header, "ucan/<kind>@<version>": payload }]`, and the
/// signature covers the map.
#[derive(Clone, Debug)]
pub struct UcanEnvelope {
    pub bytes: Vec<u8>,
    pub issuer: Did,
    pub cid: Cid,
    key_type: KeyType,
    signature: Vec<u8>,
    /// Where in `bytes` the signed map begins.
    signed_start: usize,
}

/// A token whose envelope has been read, and whose payload has yet to be.
pub(super) struct OpenedEnvelope {
    pub envelope: UcanEnvelope,
    /// The payload's tag without its version, such as `ucan/dlg`.
    pub kind: String,
    /// The payload's fields, apart from the issuer.
    pub fields: PayloadFields,
}

impl UcanEnvelope {
    /// Decodes a token, and does not verify its signature.
    pub(super) fn open(bytes: &[u8]) -> Result<OpenedEnvelope> {
        let (signature, mut signed) = decode_signature_and_map(bytes)?;
        let signed_start = bytes.len() - to_cbor(&signed).len();

        let header = signed.remove("h");
        let key_type = KeyType::ALL
            .into_iter()
            .find(|key_type| header == Some(key_type.varsig_header()[..].into()))
            .ok_or_else(|| malformed("a token is not signed with Ed25519, P-256 or K-256"))?;

        let (tag, payload) = match signed.pop_first() {
            Some((tag, Ipld::Map(payload))) if signed.is_empty() => (tag, payload),
            _ => return Err(malformed("a token has not exactly one payload")),
        };
        let kind = match tag.split_once('@') {
            Some((kind, version)) if VERSIONS.contains(&version) => kind,
            _ => return Err(malformed(format!("this muster does not read {tag:?}"))),
        };

        let mut fields = PayloadFields(payload);
        let issuer = fields.required("iss", read_did)?;
        let cid = cid_of(bytes);
        let envelope = Self { bytes: bytes.into(), issuer, cid, key_type, signature, signed_start };
        Ok(OpenedEnvelope { envelope, kind: kind.into(), fields })
    }

    pub fn is_signed_by(&self, key: &UcanVerifier) -> bool {
        key.key_type() == self.key_type && key.verifies(self.signed_bytes(), &self.signature)
    }

    /// A hash of what was signed, which is the same under either form of an ECDSA signature.
    pub fn content_hash(&self) -> [u8; 32] {
        sha256(self.signed_bytes())
    }

    /// Every CID that someone without the key could give the token: its own, and for ECDSA its CID
    /// under the other form of the signature.
    pub fn cids(&self) -> impl Iterator<Item = Cid> + use<> {
        let flipped = self.key_type.flip_signature(&self.signature).map(|signature| {
            let before_signature = &self.bytes[..self.signed_start - signature.len()];
            cid_of(&[before_signature, &signature, self.signed_bytes()].concat())
        });
        std::iter::once(self.cid).chain(flipped)
    }

    fn signed_bytes(&self) -> &[u8] {
        &self.bytes[self.signed_start..]
    }
}

fn decode_signature_and_map(bytes: &[u8]) -> Result<(Vec<u8>, IpldMap)> {
    if bytes.len() > MAX_TOKEN_BYTES {
        return Err(UcanError::TooLarge("a token may have 16 KiB"));
    }

    let whole: Ipld =
        serde_ipld_dagcbor::from_slice(bytes).map_err(|_| malformed("a token is not DAG-CBOR"))?;
    // Any other spelling would be one more CID for the same token.
    if to_cbor(&whole) != bytes {
        return Err(malformed("a token is not canonical DAG-CBOR"));
    }

    if let Ipld::List(parts) = whole
        && let Ok([Ipld::Bytes(signature), Ipld::Map(signed)]) = <[_; 2]>::try_from(parts)
    {
        return Ok((signature, signed));
    }
    Err(malformed("a token is not a signature and a map"))
}

/// Signs a payload of the kind `dlg` or `inv`, and gives the token's bytes. Fields that are `None`
/// are left out.
pub(super) fn sign_payload<const N: usize>(
    signer: &UcanSigner,
    kind: &str,
    fields: [(&str, Option<Ipld>); N],
) -> Vec<u8> {
    let mut payload = IpldMap::new();
    for (name, value) in fields {
        if let Some(value) = value {
            payload.insert(name.into(), value);
        }
    }

    // Some verifiers find an account's key only by its fragment.
    let fragment = if signer.did.as_str().starts_with("did:key:") { "" } else { "#atproto" };
    payload.insert("iss".into(), format!("{}{fragment}", signer.did).into());

    let header = signer.key_type().varsig_header()[..].into();
    let tag = format!("ucan/{kind}@{}", VERSIONS[0]);
    let signed = Ipld::Map([("h".into(), header), (tag, payload.into())].into());
    to_cbor(&ipld!([signer.sign(&to_cbor(&signed)), signed]))
}

/// The fields of a token's payload that have not been taken yet. Each method takes a field, and
/// converts it with `read`, which gives `None` for a value that is not well formed.
pub(super) struct PayloadFields(IpldMap);

impl PayloadFields {
    /// Takes a field that may be absent or null.
    pub fn optional<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<Option<T>> {
        match self.0.remove(name) {
            None | Some(Ipld::Null) => Ok(None),
            Some(value) => read(value)
                .map(Some)
                .ok_or_else(|| malformed(format!("`{name}` is not well formed"))),
        }
    }

    /// Takes a field that must be present, but may be null.
    pub fn nullable<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<Option<T>> {
        if !self.0.contains_key(name) {
            return Err(malformed(format!("`{name}` is missing")));
        }
        self.optional(name, read)
    }

    /// Takes a field that must be present and not null.
    pub fn required<T>(&mut self, name: &str, read: impl FnOnce(Ipld) -> Option<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| malformed(format!("`{name}` is missing")))
    }
}

/// Reads a DID, and drops any fragment.
pub(super) fn read_did(value: Ipld) -> Option<Did> {
    String::try_from(value).ok()?.split('#').next()?.parse().ok()
}
