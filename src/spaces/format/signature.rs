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

/// A message's header by name, with its lines joined.
pub type Fields<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) struct Profile {
    pub tag: &'static str,
    pub components: &'static [&'static str],
    pub algorithm: &'static str,
}

const REQUEST: Profile = Profile {
    tag: "atproto-space-credential",
    components: &["\"authorization\"", "\"atproto-space-audience\""],
    algorithm: "ecdsa-p256-sha256",
};

pub(super) fn dictionary(text: &str) -> Option<Dictionary> {
    Parser::new(text).parse().ok()
}

fn parameter<'a>(list: &'a InnerList, name: &str) -> Option<Option<&'a str>> {
    list.params.get(name).map(|value| value.as_string().map(|text| text.as_str()))
}

impl Profile {
    fn base(&self, values: &[&str], parameters: &str) -> String {
        let lines =
            self.components.iter().zip(values).map(|(name, value)| format!("{name}: {value}\n"));
        format!("{}\"@signature-params\": {parameters}", String::from_iter(lines))
    }

    /// The message's one signature with this tag, and what it must be the signature of.
    pub fn find(&self, fields: Fields, key_id: &str, values: &[&str]) -> Option<(Vec<u8>, String)> {
        let inputs = dictionary(&fields("signature-input")?)?;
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
        let signatures = dictionary(&fields("signature")?)?;
        let ListEntry::Item(signature) = signatures.get(label)? else { return None };
        let parameters = vec![ListEntry::InnerList(list.clone())].serialize()?;
        Some((signature.bare_item.as_byte_sequence()?.into(), self.base(values, &parameters)))
    }
}

/// The key that one credential is bound to.
pub struct RequestKey(SigningKey);

impl RequestKey {
    pub fn generate() -> std::io::Result<Self> {
        loop {
            if let Ok(key) = SigningKey::from_slice(&crate::secrets::random(32)?) {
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
        let signature: Signature =
            self.0.sign(REQUEST.base(&[&authorization, audience.as_str()], &parameters).as_bytes());
        [
            (AUTHORIZATION, authorization),
            (AUDIENCE, audience.to_string()),
            ("signature-input", format!("sig={parameters}")),
            ("signature", format!("sig=:{}:", BASE64.encode(&signature.to_vec()))),
        ]
    }
}

pub fn credential_in(authorization: &str) -> Option<&str> {
    let (scheme, credential) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| credential.trim())
}

/// Whether `key` signed the request's credential for `audience`.
pub fn is_presented_by(fields: Fields, key: &PublicKey, audience: &Did) -> bool {
    let signed = || {
        let values =
            [&*fields(AUTHORIZATION)?, &fields(AUDIENCE).filter(|it| it == audience.as_str())?];
        REQUEST.find(fields, &key.to_string(), &values)
    };
    signed().is_some_and(|(signature, base)| key.verifies_either(base.as_bytes(), &signature))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn just_one_signature_may_have_the_tag_and_its_parameters_count_as_received() {
        let (key, audience) = (RequestKey::generate().unwrap(), "did:web:a.test".parse().unwrap());
        let ours = r#"("authorization" "atproto-space-audience")"#;
        let verifies = |parameters: String, others: &str| {
            let mut headers = HashMap::from(key.present("x", &audience));
            let base = REQUEST.base(&[&headers[AUTHORIZATION], &headers[AUDIENCE]], &parameters);
            let signature: Signature = key.0.sign(base.as_bytes());
            headers.insert("signature-input", format!("{others}mine={parameters}"));
            headers.insert("signature", format!("mine=:{}:", BASE64.encode(&signature.to_vec())));
            is_presented_by(&|name| headers.get(name).cloned(), &key.public().unwrap(), &audience)
        };
        let tagged = |more: &str| format!(r#"{ours};tag="atproto-space-credential"{more}"#);
        assert!(verifies(
            tagged(r#";novel=1;created=2;alg="ecdsa-p256-sha256""#),
            r#"proxy=("date"), "#
        ));
        assert!(!verifies(tagged(""), &format!("other={}, ", tagged(""))));
        for parameters in [
            ours.into(),
            tagged(r#";alg="hmac-sha256""#),
            tagged(r#";keyid="did:key:z""#),
            tagged(";keyid=1"),
        ] {
            assert!(!verifies(parameters, ""));
        }
    }
}
