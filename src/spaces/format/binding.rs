//! The record that binds a space to a hold. A faulty one admits nobody.

use super::{ClientId, SpaceRef};
use crate::{
    acl::HoldId,
    proto::{
        Did,
        data::{self, Ipld},
        tidy,
    },
};

pub const MAX_APPS: usize = 100;

/// What is wrong with a record, and the fix.
pub type Fault = &'static str;

#[derive(Debug, PartialEq, Eq)]
pub struct Terms {
    pub hold: HoldId,
    /// Even when empty, it alone says which apps may read.
    pub allowed_apps: Option<Vec<ClientId>>,
    pub denied_apps: Vec<ClientId>,
}

impl Terms {
    /// An app that gives no attestation is on neither list.
    pub fn lets_read(&self, app: Option<&ClientId>) -> bool {
        let has_it = |list: &Vec<ClientId>| app.is_some_and(|app| list.contains(app));
        self.allowed_apps.as_ref().is_none_or(has_it) && !has_it(&self.denied_apps)
    }
}

pub struct Binding {
    pub space: SpaceRef,
    pub terms: Result<Terms, Fault>,
}

fn parsed<T: std::str::FromStr>(value: &Ipld) -> Option<T> {
    if let Ipld::String(text) = value { text.parse().ok() } else { None }
}

fn is_given(value: &&Ipld) -> bool {
    !matches!(value, Ipld::Null) && !matches!(value, Ipld::String(text) if tidy(text).is_empty())
}

fn apps(value: &Ipld) -> Result<Vec<ClientId>, Fault> {
    let items = if let Ipld::List(items) = value { items } else { std::slice::from_ref(value) };
    let apps = Some(items).filter(|items| items.len() <= MAX_APPS);
    apps.and_then(|items| items.iter().filter(is_given).map(parsed).collect())
        .ok_or("a list of apps is unreadable; list up to 100 client IDs, each a URL")
}

impl Binding {
    /// An error is for a record that binds no space of `repo`.
    pub fn read(repo: &Did, bytes: &[u8]) -> Result<Self, Fault> {
        let fields = data::from_cbor(bytes).unwrap_or_default();
        let field = |name: &str| fields.get(name).filter(is_given);
        let space: SpaceRef = field("space")
            .and_then(parsed)
            .ok_or("`space` is unreadable; write at:space/<DID>/<type>/<key>")?;
        if space.authority != *repo {
            return Err("`space` is another account's; only its authority's repo can bind it");
        }
        let terms = || {
            Ok(Terms {
                hold: field("hold")
                    .and_then(parsed)
                    .ok_or("`hold` is unreadable; write its id, with a DID and not a handle")?,
                allowed_apps: field("allowedApps").map(apps).transpose()?,
                denied_apps: field("deniedApps").map(apps).transpose()?.unwrap_or_default(),
            })
        };
        Ok(Self { space, terms: terms() })
    }

    pub fn fault(repo: &Did, bytes: &[u8]) -> Option<Fault> {
        Self::read(repo, bytes).and_then(|binding| binding.terms).err()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::acl::tests::cbor;

    #[test]
    fn a_list_of_apps_that_cannot_be_read_lets_none_in() {
        let (a, b) = ("https://a.test/c.json", "https://b.test/c.json");
        let readers = |mut record: Value| {
            (record["space"], record["hold"]) =
                ("at:space/did:web:o.test/a.b.c/k".into(), " @did:web:o.test".into());
            let terms =
                Binding::read(&"did:web:o.test".parse().unwrap(), &cbor(&record)).unwrap().terms;
            [Some(a), Some(b), None].map(|app| {
                terms
                    .as_ref()
                    .is_ok_and(|it| it.lets_read(app.map(|it| it.parse().unwrap()).as_ref()))
            })
        };
        assert_eq!(readers(json!({"allowedApps": null, "deniedApps": ""})), [true; 3]);
        assert_eq!(
            readers(json!({"allowedApps": [" HTTPS://A.test/c.json", ""]})),
            [true, false, false]
        );
        assert_eq!(readers(json!({"deniedApps": a})), [false, true, true]);
        assert_eq!(
            readers(json!({"allowedApps": [a, b], "deniedApps": [a]})),
            [false, true, false]
        );
        for faulty in [
            json!({"allowedApps": []}),
            json!({"deniedApps": [a, "b.test"]}),
            json!({"deniedApps": vec![a; 101]}),
        ] {
            assert_eq!(readers(faulty), [false; 3]);
        }
    }
}
