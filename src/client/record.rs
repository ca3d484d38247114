//! Records in the JSON form that a PDS serves, and changes to them.

use serde_json::{Value, json};

use crate::{
    acl::record::Rule,
    proto::{Did, RepoPath, data, emit::to_cbor},
};

/// A record as a PDS served it, with the rule that the record states.
pub struct FetchedRecord {
    pub cid: String,
    pub value: Value,
    pub rule: Rule,
}

/// A planned creation, update or deletion of one record.
#[derive(Clone, Debug, PartialEq)]
pub struct RecordChange {
    pub path: RepoPath,
    /// The record as it was read, or `None` for a creation.
    pub old: Option<Value>,
    /// The record to write, or `None` for a deletion.
    pub new: Option<Value>,
}

impl RecordChange {
    pub fn deletion(record: &FetchedRecord) -> Self {
        Self { path: record.rule.path.clone(), old: Some(record.value.clone()), new: None }
    }

    /// The record that is written, or else the record that is deleted.
    pub fn record(&self) -> &Value {
        self.new.as_ref().or(self.old.as_ref()).unwrap_or(&Value::Null)
    }

    /// The rule that [`Self::record`] states.
    pub fn rule(&self, repo: &Did) -> Rule {
        rule_from_json(repo, self.path.clone(), self.record())
    }

    pub(super) fn is_update(&self) -> bool {
        self.old.is_some() && self.new.is_some()
    }

    /// The change as an item of the `writes` that `applyWrites` takes.
    pub(super) fn as_write(&self) -> Value {
        let verb = match (&self.old, &self.new) {
            (None, _) => "create",
            (_, Some(_)) => "update",
            (_, None) => "delete",
        };

        let mut write = json!({
            "$type": format!("com.atproto.repo.applyWrites#{verb}"),
            "collection": self.path.collection(),
            "rkey": self.path.key(),
        });
        if let Some(record) = &self.new {
            write["value"] = record.clone();
        }
        write
    }
}

/// Reads the rule that a record in JSON states.
pub(super) fn rule_from_json(repo: &Did, path: RepoPath, value: &Value) -> Rule {
    let bytes = match data::from_json(value.clone()) {
        Ok(record) => to_cbor(&record),
        // A bar with a stray float still bars, and must still be found.
        Err(_) => to_cbor(value),
    };
    Rule::read(repo, path, &bytes)
}
