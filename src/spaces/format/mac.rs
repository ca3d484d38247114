//! The MAC that shows one reader, and nobody else, that a commit is its account's.

use aws_lc_rs::hmac;
use hpke::{
    Deserializable, Kem, OpModeS, Serializable, aead::ExportOnlyAead, kdf::HkdfSha256,
    kem::DhP256HkdfSha256 as P256,
};
use sfv::{BareItem, FieldType, ListEntry};

use super::{
    Commit,
    signature::{Fields, Profile, dictionary},
};
use crate::proto::{data::Ipld, key::PublicKey};

const COMMIT: Profile = Profile {
    tag: "atproto-space-commit",
    components: &["\"atproto-space-commit\";sf"],
    algorithm: "hmac-sha256",
};

/// A secret that only the account's host can also derive. It serves one request.
pub struct Challenge {
    key_id: String,
    secret: hmac::Key,
}

impl Challenge {
    /// `None` unless the account's `#atproto_kem` key is P-256.
    pub fn new(kem: &PublicKey) -> Option<Self> {
        let PublicKey::P256(point) = kem else { return None };
        let (theirs, mut secret) = (<P256 as Kem>::PublicKey::from_bytes(point).ok()?, [0; 32]);
        let (ours, context) = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, P256>(
            &OpModeS::Base,
            &theirs,
            b"atproto-mac",
        )
        .ok()?;
        context.export(b"", &mut secret).ok()?;
        let key_id = PublicKey::p256(&ours.to_bytes())?.to_string();
        Some(Self { key_id, secret: hmac::Key::new(hmac::HMAC_SHA256, &secret) })
    }

    pub fn header(&self) -> (&'static str, String) {
        let Profile { tag, components, .. } = COMMIT;
        (
            "accept-signature",
            format!("mac=({});keyid=\"{}\";tag=\"{tag}\"", components.join(" "), self.key_id),
        )
    }

    /// The commit that a response's headers vouch for.
    pub fn verify(self, fields: Fields) -> Option<Commit> {
        let commit = dictionary(&fields(COMMIT.tag)?)?;
        let (mac, base) = COMMIT.find(fields, &self.key_id, &[&commit.serialize()?])?;
        hmac::verify(&self.secret, base.as_bytes(), &mac).ok()?;
        let members = commit.iter().filter_map(|(name, entry)| {
            let ListEntry::Item(item) = entry else { return None };
            let value = match &item.bare_item {
                BareItem::Integer(number) => i64::from(*number).into(),
                BareItem::String(text) => text.as_str().into(),
                BareItem::ByteSequence(bytes) => Ipld::Bytes(bytes.clone()),
                _ => return None,
            };
            Some((name.as_str().into(), value))
        });
        Commit::read(&Ipld::Map(members.collect()))
    }
}
