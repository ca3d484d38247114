//! What a DID document claims. None of it is verified here.

use serde_json::Value;

use super::{Did, Handle, ServiceUrl, key::PublicKey};

/// The claims of a DID document that atproto uses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DidDocument {
    pub handle: Option<Handle>,
    pub pds: Option<ServiceUrl>,
    /// The key that signs the account's commits and service tokens.
    pub key: Option<PublicKey>,
    /// The key with which the account's repos in spaces are authenticated.
    pub kem: Option<PublicKey>,
    /// The directory says that the DID existed and has been deleted. The document then claims
    /// nothing.
    pub is_deleted: bool,
}

impl DidDocument {
    /// Reads `did`'s document, or gives `None` if the document is another DID's. Entries of other
    /// shapes are passed over, since documents also serve other protocols.
    pub fn read(json: &Value, did: &Did) -> Option<Self> {
        if json["id"] != did.as_str() {
            return None;
        }

        Some(Self {
            handle: first_handle(json),
            pds: pds_url(json, did),
            key: first_key(json, did, "#atproto"),
            kem: first_key(json, did, "#atproto_kem"),
            is_deleted: false,
        })
    }
}

/// The items of an array. Any other value has none.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Whether an entry's `id` is `fragment`, with or without the DID before it.
fn has_fragment(entry: &Value, did: &Did, fragment: &str) -> bool {
    let id = entry["id"].as_str().unwrap_or_default();
    id.strip_prefix(did.as_str()).unwrap_or(id) == fragment
}

fn first_handle(document: &Value) -> Option<Handle> {
    items(&document["alsoKnownAs"])
        .find_map(|uri| uri.as_str()?.strip_prefix("at://")?.parse().ok())
}

/// The first readable key that is named `fragment` and that `did` itself controls.
fn first_key(document: &Value, did: &Did, fragment: &str) -> Option<PublicKey> {
    items(&document["verificationMethod"])
        .filter(|method| {
            has_fragment(method, did, fragment) && method["controller"] == did.as_str()
        })
        .find_map(|method| {
            PublicKey::from_method(method["type"].as_str()?, method["publicKeyMultibase"].as_str()?)
        })
}

/// The address in the first PDS entry, if the address is an HTTP URL with no path.
fn pds_url(document: &Value, did: &Did) -> Option<ServiceUrl> {
    let entry = items(&document["service"]).find(|entry| {
        has_fragment(entry, did, "#atproto_pds") && entry["type"] == "AtprotoPersonalDataServer"
    })?;

    let endpoint = entry["serviceEndpoint"].as_str()?;
    if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
        return None;
    }
    endpoint.parse::<ServiceUrl>().ok().filter(|url| !url.has_path())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn did() -> Did {
        "did:web:a.test".parse().unwrap()
    }

    fn key() -> PublicKey {
        let secret = secp256k1::SecretKey::from_secret_bytes([7; 32]).unwrap();
        PublicKey::K256(secp256k1::PublicKey::from_secret_key(&secret))
    }

    fn document_json() -> Value {
        let did = did();
        let multibase = key().to_string().replace("did:key:", "");
        json!({
            "id": did,
            "alsoKnownAs": [7, "https://a.test", "at://not a handle", "at://A.test", "at://b.test"],
            "verificationMethod": [
                {"id": "did:web:a.test#atproto", "type": "Multikey", "controller": did, "publicKeyMultibase": multibase},
            ],
            "service": [
                {"id": "#other", "type": ["x"], "serviceEndpoint": {}},
                {"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": "https://pds.test/"},
            ],
        })
    }

    #[test]
    fn only_the_first_usable_entries_count() {
        let expected = DidDocument {
            handle: "a.test".parse().ok(),
            pds: "https://pds.test".parse().ok(),
            key: Some(key()),
            kem: None,
            is_deleted: false,
        };
        assert_eq!(DidDocument::read(&document_json(), &did()), Some(expected));
    }

    #[test]
    fn another_dids_document_is_refused() {
        assert_eq!(DidDocument::read(&document_json(), &"did:web:b.test".parse().unwrap()), None);
    }

    #[test]
    fn a_key_of_another_controller_and_a_pds_with_a_path_are_ignored() {
        let mut json = document_json();
        json["verificationMethod"][0]["controller"] = json!("did:web:b.test");
        json["service"][1]["serviceEndpoint"] = json!("https://pds.test/admin");

        let document = DidDocument::read(&json, &did()).unwrap();
        assert_eq!((document.key, document.pds), (None, None));
    }
}
