//! Short-lived URLs that the hold signs. A URL only says who is calling; each use is still decided.

use aws_lc_rs::hmac;
use data_encoding::BASE64URL_NOPAD;
use serde::Deserialize;

use super::{Hold, HoldError, Result};
use crate::{proto::Did, secrets::random_hex, store::Store};

/// The id of the row that keeps the signer's secret.
const SECRET_ROW: &str = "links";

/// The secret key that signs the hold's URLs.
pub struct UrlSigner {
    key: hmac::Key,
}

/// The query parameters of a signed URL.
#[derive(Deserialize)]
pub struct SignedUrlParams {
    did: Option<Did>,
    /// Microseconds since 1970.
    expires: i64,
    signature: String,
}

/// The text that a URL's signature covers.
fn signed_text(path: &str, did: Option<&Did>, expires: i64) -> String {
    format!("{path} {} {expires}", did.map_or("", Did::as_str))
}

impl UrlSigner {
    /// The secret is stored, so that URLs outlive a restart. A cluster does not store it: the
    /// shared stream is no place for a secret, and a cluster's bucket signs all URLs.
    pub async fn open(store: &Store) -> Result<Self> {
        let secrets = store.table::<String>("secret");
        let secret = secrets.get(SECRET_ROW)?.unwrap_or(random_hex(32)?);
        if !store.is_shared() {
            secrets.put(SECRET_ROW, &secret).await?;
        }
        Ok(Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()) })
    }
}

impl Hold {
    /// A URL for `path` at this hold, whose user is taken to be `did`.
    pub(super) fn signed_url(&self, path: &str, did: Option<&Did>) -> String {
        let expires = (self.clock.now() + self.settings.url_ttl).micros();
        let signature =
            hmac::sign(&self.url_signer.key, signed_text(path, did, expires).as_bytes());

        let mut query = url::form_urlencoded::Serializer::new(String::new());
        if let Some(did) = did {
            query.append_pair("did", did.as_str());
        }
        query.append_pair("expires", &expires.to_string());
        query.append_pair("signature", &BASE64URL_NOPAD.encode(signature.as_ref()));
        format!("{}{path}?{}", self.settings.url, query.finish())
    }

    /// Checks a signed URL for `path`, and gives the account that the URL was made for.
    pub fn verify_signed_url(&self, path: &str, params: SignedUrlParams) -> Result<Option<Did>> {
        let signature = BASE64URL_NOPAD.decode(params.signature.as_bytes()).unwrap_or_default();
        let text = signed_text(path, params.did.as_ref(), params.expires);
        let is_genuine = hmac::verify(&self.url_signer.key, text.as_bytes(), &signature).is_ok();

        if !is_genuine || self.clock.now().micros() >= params.expires {
            return Err(HoldError::Unauthenticated(
                "this URL has expired or was altered; ask for a new one".into(),
            ));
        }
        Ok(params.did)
    }
}
