//! The record that binds a space to a hold. A faulty binding admits nobody.

use super::{ClientId, SpaceRef};
use crate::{
    acl::HoldId,
    proto::{
        Did,
        data::{self, Ipld},
        trim_pasted,
    },
};

pub const MAX_APPS: usize = 100;

/// What is wrong with a record, and the fix.
pub type BindingProblem = &'static str;

/// The hold that decides for a space, and the apps that may read the space.
#[derive(Debug, PartialEq, Eq)]
pub struct BindingTerms {
    pub hold: HoldId,
    /// If this list is given, even empty, no other app may read.
    pub allowed_apps: Option<Vec<ClientId>>,
    pub denied_apps: Vec<ClientId>,
}

impl BindingTerms {
    /// Whether `app` may read. An app that gives no attestation is on neither list.
    pub fn lets_read(&self, app: Option<&ClientId>) -> bool {
        let has_app = |list: &Vec<ClientId>| app.is_some_and(|app| list.contains(app));
        self.allowed_apps.as_ref().is_none_or(has_app) && !has_app(&self.denied_apps)
    }
}

/// A binding record: the space that it is for, and its terms unless they are faulty.
pub struct SpaceBinding {
    pub space: SpaceRef,
    pub terms: Result<BindingTerms, BindingProblem>,
}

fn parse_string<T: std::str::FromStr>(value: &Ipld) -> Option<T> {
    if let Ipld::String(text) = value { text.parse().ok() } else { None }
}

/// Whether a field has a value. Null and blank text count as absent.
fn is_given(value: &&Ipld) -> bool {
    !matches!(value, Ipld::Null)
        && !matches!(value, Ipld::String(text) if trim_pasted(text).is_empty())
}

/// Reads a list of client IDs. A single ID counts as a list of one.
fn read_apps(value: &Ipld) -> Result<Vec<ClientId>, BindingProblem> {
    const UNREADABLE: BindingProblem =
        "a list of apps is unreadable; list up to 100 client IDs, each a URL";

    let items = if let Ipld::List(items) = value { items } else { std::slice::from_ref(value) };
    if items.len() > MAX_APPS {
        return Err(UNREADABLE);
    }
    items.iter().filter(is_given).map(|item| parse_string(item).ok_or(UNREADABLE)).collect()
}

impl SpaceBinding {
    /// Reads a record of `repo`. Fails only if the record binds no space of that repo.
    pub fn read(repo: &Did, bytes: &[u8]) -> Result<Self, BindingProblem> {
        let fields = data::from_cbor(bytes).unwrap_or_default();
        let field = |name: &str| fields.get(name).filter(is_given);

        let space: SpaceRef = field("space")
            .and_then(parse_string)
            .ok_or("`space` is unreadable; write at:space/<DID>/<type>/<key>")?;
        if space.authority != *repo {
            return Err("`space` is another account's; only its authority's repo can bind it");
        }

        let terms = || {
            Ok(BindingTerms {
                hold: field("hold")
                    .and_then(parse_string)
                    .ok_or("`hold` is unreadable; write its id, with a DID and not a handle")?,
                allowed_apps: field("allowedApps").map(read_apps).transpose()?,
                denied_apps: field("deniedApps").map(read_apps).transpose()?.unwrap_or_default(),
            })
        };
        Ok(Self { space, terms: terms() })
    }

    /// What is wrong with a record of `repo`, if anything.
    pub fn fault(repo: &Did, bytes: &[u8]) -> Option<BindingProblem> {
        Self::read(repo, bytes).and_then(|binding| binding.terms).err()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::acl::tests::cbor;

    const APP_A: &str = "https://a.test/c.json";
    const APP_B: &str = "https://b.test/c.json";

    /// Whether app A, app B and an app with no attestation may read, given these lists.
    fn readers(mut record: Value) -> [bool; 3] {
        record["space"] = "at:space/did:web:o.test/a.b.c/k".into();
        record["hold"] = " @did:web:o.test".into();
        let binding =
            SpaceBinding::read(&"did:web:o.test".parse().unwrap(), &cbor(&record)).unwrap();
        [Some(APP_A), Some(APP_B), None].map(|app| {
            let app = app.map(|id| id.parse().unwrap());
            binding.terms.as_ref().is_ok_and(|terms| terms.lets_read(app.as_ref()))
        })
    }

    #[test]
    fn the_lists_of_apps_say_which_may_read() {
        assert_eq!(readers(json!({"allowedApps": null, "deniedApps": ""})), [true; 3]);
        assert_eq!(
            readers(json!({"allowedApps": [" HTTPS://A.test/c.json", ""]})),
            [true, false, false]
        );
        assert_eq!(readers(json!({"deniedApps": APP_A})), [false, true, true]);
        assert_eq!(
            readers(json!({"allowedApps": [APP_A, APP_B], "deniedApps": [APP_A]})),
            [false, true, false]
        );
        assert_eq!(readers(json!({"allowedApps": []})), [false; 3]);
    }

    #[test]
    fn a_list_of_apps_that_cannot_be_read_lets_none_in() {
        assert_eq!(readers(json!({"deniedApps": [APP_A, "b.test"]})), [false; 3]);
        assert_eq!(readers(json!({"deniedApps": vec![APP_A; 101]})), [false; 3]);
    }
}
