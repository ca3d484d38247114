//! The MAC that shows one reader, and nobody else, that a commit is its account's.

use aws_lc_rs::hmac;
use hpke::{
    Deserializable, Kem, OpModeS, Serializable, aead::ExportOnlyAead, kdf::HkdfSha256,
    kem::DhP256HkdfSha256 as P256,
};
use sfv::{BareItem, FieldType, ListEntry};

use super::{
    SpaceCommit,
    signature::{HeaderLookup, SignatureProfile, parse_dictionary},
};
use crate::proto::{data::Ipld, key::PublicKey};

const COMMIT: SignatureProfile = SignatureProfile {
    tag: "atproto-space-commit",
    components: &["\"atproto-space-commit\";sf"],
    algorithm: "hmac-sha256",
};

/// A secret for one request, which only we and the account's host can derive.
pub struct MacChallenge {
    key_id: String,
    secret: hmac::Key,
}

impl MacChallenge {
    /// `None` unless the account's `#atproto_kem` key is P-256.
    pub fn new(kem: &PublicKey) -> Option<Self> {
        let PublicKey::P256(point) = kem else { return None };
        let their_key = <P256 as Kem>::PublicKey::from_bytes(point).ok()?;
        let (our_key, context) = hpke::setup_sender::<ExportOnlyAead, HkdfSha256, P256>(
            &OpModeS::Base,
            &their_key,
            b"atproto-mac",
        )
        .ok()?;

        let mut secret = [0; 32];
        context.export(b"", &mut secret).ok()?;
        let key_id = PublicKey::p256(&our_key.to_bytes())?.to_string();
        Some(Self { key_id, secret: hmac::Key::new(hmac::HMAC_SHA256, &secret) })
    }

    /// The name and value of the request header that asks the host for a MAC.
    pub fn header(&self) -> (&'static str, String) {
        let SignatureProfile { tag, components, .. } = COMMIT;
        (
            "accept-signature",
            format!("mac=({});keyid=\"{}\";tag=\"{tag}\"", components.join(" "), self.key_id),
        )
    }

    /// The commit that a response's headers vouch for.
    pub fn verify(self, headers: HeaderLookup) -> Option<SpaceCommit> {
        let commit = parse_dictionary(&headers(COMMIT.tag)?)?;
        let mac = COMMIT.find(headers, &self.key_id, &[&commit.serialize()?])?;
        hmac::verify(&self.secret, mac.signed_text.as_bytes(), &mac.signature).ok()?;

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
        SpaceCommit::read(&Ipld::Map(members.collect()))
    }
}
