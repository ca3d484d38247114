//! The two profiles of HTTP message signatures (RFC 9421) that spaces use.
//!
//! They are put together on `sfv`. `httpsig` reorders a signature's parameters and drops those that
//! it does not know, and so cannot verify one as it was received.

use data_encoding::BASE64;
use p256::ecdsa::{Signature, SigningKey, signature::Signer};
use sfv::{Dictionary, FieldType, InnerList, ListEntry, Parser};

use crate::proto::{Did, key::PublicKey};

pub const AUTHORIZATION: &str = "authorization";
const AUDIENCE: &str = "atproto-space-audience";
const SCHEME: &str = "Atproto-Space-Credential";

/// A function that gives a message's header by name, with its lines joined.
pub type HeaderLookup<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One kind of signature: its tag, the headers that it covers, and its algorithm.
pub(super) struct SignatureProfile {
    pub tag: &'static str,
    pub components: &'static [&'static str],
    pub algorithm: &'static str,
}

/// A signature from a message, which has not been verified yet.
pub(super) struct FoundSignature {
    pub signature: Vec<u8>,
    /// The text that must have been signed.
    pub signed_text: String,
}

const REQUEST: SignatureProfile = SignatureProfile {
    tag: "atproto-space-credential",
    components: &["\"authorization\"", "\"atproto-space-audience\""],
    algorithm: "ecdsa-p256-sha256",
};

pub(super) fn parse_dictionary(text: &str) -> Option<Dictionary> {
    Parser::new(text).parse().ok()
}

/// Gives `None` if the parameter is absent, and `Some(None)` if it is not a string.
fn parameter<'a>(list: &'a InnerList, name: &str) -> Option<Option<&'a str>> {
    list.params.get(name).map(|value| value.as_string().map(|text| text.as_str()))
}

impl SignatureProfile {
    /// The text that is signed, given the values of the covered headers.
    fn signature_base(&self, values: &[&str], parameters: &str) -> String {
        let lines =
            self.components.iter().zip(values).map(|(name, value)| format!("{name}: {value}\n"));
        format!("{}\"@signature-params\": {parameters}", String::from_iter(lines))
    }

    /// Finds the message's signature of this profile. There must be exactly one with the tag.
    pub fn find(
        &self,
        headers: HeaderLookup,
        key_id: &str,
        values: &[&str],
    ) -> Option<FoundSignature> {
        let inputs = parse_dictionary(&headers("signature-input")?)?;
        let tagged = inputs.iter().filter_map(|(label, entry)| match entry {
            ListEntry::InnerList(list) if parameter(list, "tag") == Some(Some(self.tag)) => {
                Some((label, list))
            }
            _ => None,
        });
        let [(label, list)] = Vec::from_iter(tagged)[..] else { return None };

        let agrees =
            |name, expected| parameter(list, name).is_none_or(|given| given == Some(expected));
        let covers_just_ours =
            list.items.iter().map(FieldType::serialize).eq(self.components.iter().copied());
        if !(covers_just_ours && agrees("keyid", key_id) && agrees("alg", self.algorithm)) {
            return None;
        }

        let signatures = parse_dictionary(&headers("signature")?)?;
        let ListEntry::Item(signature) = signatures.get(label)? else { return None };
        let parameters = vec![ListEntry::InnerList(list.clone())].serialize()?;
        Some(FoundSignature {
            signature: signature.bare_item.as_byte_sequence()?.into(),
            signed_text: self.signature_base(values, &parameters),
        })
    }
}

/// The key that one credential is bound to.
pub struct RequestKey(SigningKey);

impl RequestKey {
    pub fn generate() -> std::io::Result<Self> {
        loop {
            if let Ok(key) = SigningKey::from_slice(&crate::secrets::random_bytes(32)?) {
                return Ok(Self(key));
            }
        }
    }

    pub fn public(&self) -> Option<PublicKey> {
        PublicKey::p256(self.0.verifying_key().to_sec1_point(false).as_bytes())
    }

    /// The headers that present a credential to one account's host.
    pub fn present(&self, credential: &str, audience: &Did) -> [(&'static str, String); 4] {
        let authorization = format!("{SCHEME} {credential}");
        let parameters = format!("({});tag=\"{}\"", REQUEST.components.join(" "), REQUEST.tag);
        let signature: Signature = self.0.sign(
            REQUEST.signature_base(&[&authorization, audience.as_str()], &parameters).as_bytes(),
        );
        [
            (AUTHORIZATION, authorization),
            (AUDIENCE, audience.to_string()),
            ("signature-input", format!("sig={parameters}")),
            ("signature", format!("sig=:{}:", BASE64.encode(&signature.to_vec()))),
        ]
    }
}

/// The space credential in an `Authorization` header, if that has the right scheme.
pub fn credential_in(authorization: &str) -> Option<&str> {
    let (scheme, credential) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| credential.trim())
}

/// Whether `key` signed the request's credential for `audience`.
pub fn is_presented_by(headers: HeaderLookup, key: &PublicKey, audience: &Did) -> bool {
    let signed = || {
        let values = [
            &*headers(AUTHORIZATION)?,
            &headers(AUDIENCE).filter(|given| given == audience.as_str())?,
        ];
        REQUEST.find(headers, &key.to_string(), &values)
    };
    signed().is_some_and(|found| {
        key.verifies_allowing_high_s(found.signed_text.as_bytes(), &found.signature)
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const COMPONENTS: &str = r#"("authorization" "atproto-space-audience")"#;

    fn tagged(more: &str) -> String {
        format!(r#"{COMPONENTS};tag="atproto-space-credential"{more}"#)
    }

    /// Whether a request signed with these parameters is accepted, beside the signatures `others`.
    fn verifies(parameters: String, others: &str) -> bool {
        let key = RequestKey::generate().unwrap();
        let audience = "did:web:a.test".parse().unwrap();
        let mut headers = HashMap::from(key.present("x", &audience));
        let base =
            REQUEST.signature_base(&[&headers[AUTHORIZATION], &headers[AUDIENCE]], &parameters);
        let signature: Signature = key.0.sign(base.as_bytes());

        headers.insert("signature-input", format!("{others}mine={parameters}"));
        headers.insert("signature", format!("mine=:{}:", BASE64.encode(&signature.to_vec())));
        is_presented_by(&|name| headers.get(name).cloned(), &key.public().unwrap(), &audience)
    }

    #[test]
    fn parameters_count_as_received() {
        let parameters = tagged(r#";novel=1;created=2;alg="ecdsa-p256-sha256""#);
        assert!(verifies(parameters, r#"proxy=("date"), "#));
    }

    #[test]
    fn just_one_signature_may_have_the_tag() {
        assert!(!verifies(tagged(""), &format!("other={}, ", tagged(""))));
    }

    #[test]
    fn a_signature_with_no_tag_or_another_algorithm_or_key_is_refused() {
        for parameters in [
            COMPONENTS.into(),
            tagged(r#";alg="hmac-sha256""#),
            tagged(r#";keyid="did:key:z""#),
            tagged(";keyid=1"),
        ] {
            assert!(!verifies(parameters, ""));
        }
    }
}
