//! What a DID document claims. None of it is verified here.

use serde_json::Value;

use super::{Did, Handle, ServiceUrl, key::PublicKey};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Document {
    pub handle: Option<Handle>,
    pub pds: Option<ServiceUrl>,
    pub key: Option<PublicKey>,
    /// With which the account's repos in spaces are authenticated.
    pub kem: Option<PublicKey>,
    /// The directory says that the DID existed and has been deleted. It then claims nothing.
    pub is_deleted: bool,
}

impl Document {
    /// `None` unless it is `did`'s own. Entries of other shapes are passed over, since documents
    /// also serve other protocols.
    pub fn read(json: &Value, did: &Did) -> Option<Self> {
        if json["id"] != did.as_str() {
            return None;
        }
        let list = |field: &str| json[field].as_array().into_iter().flatten();
        let named = |entry: &Value, fragment: &str| {
            let id = entry["id"].as_str().unwrap_or_default();
            id.strip_prefix(did.as_str()).unwrap_or(id) == fragment
        };
        let handle =
            list("alsoKnownAs").find_map(|uri| uri.as_str()?.strip_prefix("at://")?.parse().ok());
        let key = |fragment| {
            list("verificationMethod")
                .filter(|method| named(method, fragment) && method["controller"] == did.as_str())
                .find_map(|method| {
                    PublicKey::from_method(
                        method["type"].as_str()?,
                        method["publicKeyMultibase"].as_str()?,
                    )
                })
        };
        let pds = list("service")
            .find(|entry| {
                named(entry, "#atproto_pds") && entry["type"] == "AtprotoPersonalDataServer"
            })
            .and_then(|entry| entry["serviceEndpoint"].as_str())
            .filter(|url| url.starts_with("http://") || url.starts_with("https://"))
            .and_then(|url| url.parse::<ServiceUrl>().ok())
            .filter(|url| !url.has_path());
        Some(Self {
            handle,
            pds,
            key: key("#atproto"),
            kem: key("#atproto_kem"),
            is_deleted: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_first_usable_entries_count() {
        let did: Did = "did:web:a.test".parse().unwrap();
        let key = secp256k1::SecretKey::from_secret_bytes([7; 32]).unwrap();
        let key = PublicKey::K256(secp256k1::PublicKey::from_secret_key(&key));
        let multibase = key.to_string().replace("did:key:", "");
        let mut json = json!({
            "id": did,
            "alsoKnownAs": [7, "https://a.test", "at://not a handle", "at://A.test", "at://b.test"],
            "verificationMethod": [
                {"id": "did:web:a.test#atproto", "type": "Multikey", "controller": did, "publicKeyMultibase": multibase},
            ],
            "service": [
                {"id": "#other", "type": ["x"], "serviceEndpoint": {}},
                {"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": "https://pds.test/"},
            ],
        });
        let expected = Document {
            handle: "a.test".parse().ok(),
            pds: "https://pds.test".parse().ok(),
            key: Some(key),
            kem: None,
            is_deleted: false,
        };
        assert_eq!(Document::read(&json, &did), Some(expected));
        assert_eq!(Document::read(&json, &"did:web:b.test".parse().unwrap()), None);

        json["verificationMethod"][0]["controller"] = json!("did:web:b.test");
        json["service"][1]["serviceEndpoint"] = json!("https://pds.test/admin");
        let document = Document::read(&json, &did).unwrap();
        assert_eq!((document.key, document.pds), (None, None));
    }
}
