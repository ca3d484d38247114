//! Short-lived signed URLs of our own. They say who is calling; each use is still decided.

use aws_lc_rs::hmac;
use data_encoding::BASE64URL_NOPAD;
use serde::Deserialize;

use super::{Hold, HoldError, Result, random_hex};
use crate::{proto::Did, store::Store};

pub struct Links(hmac::Key);

/// A link's query.
#[derive(Deserialize)]
pub struct Link {
    did: Option<Did>,
    /// Microseconds since 1970.
    expires: i64,
    signature: String,
}

fn signed_text(path: &str, did: Option<&Did>, expires: i64) -> String {
    format!("{path} {} {expires}", did.map_or("", Did::as_str))
}

impl Links {
    /// The key is kept, so that links outlive a restart. A cluster's stream is no place for it, and
    /// its bucket signs all URLs.
    pub async fn open(store: &Store) -> Result<Self> {
        let secrets = store.table::<String>("secret");
        let secret = secrets.get("links")?.unwrap_or(random_hex(32)?);
        if !store.is_shared() {
            secrets.put("links", &secret).await?;
        }
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())))
    }
}

impl Hold {
    pub(super) fn link(&self, path: &str, did: Option<&Did>) -> String {
        let expires = (self.clock.now() + self.settings.url_ttl).micros();
        let signature = BASE64URL_NOPAD
            .encode(hmac::sign(&self.links.0, signed_text(path, did, expires).as_bytes()).as_ref());
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(did.map(|did| ("did", did.as_str())));
        format!(
            "{}{path}?{}",
            self.settings.url,
            query
                .append_pair("expires", &expires.to_string())
                .append_pair("signature", &signature)
                .finish()
        )
    }

    /// The account that a link to `path` was made for.
    pub fn follow(&self, path: &str, link: Link) -> Result<Option<Did>> {
        let signature = BASE64URL_NOPAD.decode(link.signature.as_bytes()).unwrap_or_default();
        let genuine = hmac::verify(
            &self.links.0,
            signed_text(path, link.did.as_ref(), link.expires).as_bytes(),
            &signature,
        )
        .is_ok();
        match genuine && self.clock.now().micros() < link.expires {
            true => Ok(link.did),
            false => Err(HoldError::Unauthenticated(
                "this URL has expired or was altered; ask for a new one".into(),
            )),
        }
    }
}
