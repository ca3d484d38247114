//! Showing grants and bars: the output of `list`, and a line for each change.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{CONCURRENT_LOOKUPS, editor::CrewEditor};
use crate::{
    acl::{
        record::{Rule, RuleEffect},
        record_uri,
    },
    cli::{Result, render, say},
    client::{RecordChange, ResolvedAccount},
    proto::{Clock, DidOrHandle, text::printable_json},
};

/// A longer list shows DIDs alone.
const MAX_HANDLES_SHOWN: usize = 500;
/// Handles only help the reader, so handles that take longer than this are left out.
const HANDLE_LOOKUP_TIME: Duration = Duration::from_secs(10);

impl CrewEditor {
    /// Prints the hold's records.
    pub async fn list(mut self, as_json: bool) -> Result {
        if self.rules.records.len() <= MAX_HANDLES_SHOWN {
            self.look_up_handles().await;
        }

        let records = self.rules.records.iter();
        let rows: Vec<Value> =
            records.map(|record| self.row(&record.rule, &record.value)).collect();
        let list = json!({ "hold": self.rules.hold, "records": rows });
        say(if as_json { printable_json(list.to_string()) } else { render::records(&list) })
    }

    async fn look_up_handles(&mut self) {
        let members = self.rules.records.iter().filter_map(|record| record.rule.member.clone());
        let look_up = async |did| {
            let account =
                ResolvedAccount::resolve(&self.resolver, &DidOrHandle::Did(did)).await.ok()?;
            Some((account.did, account.handle?))
        };

        let found: Vec<_> = stream::iter(members)
            .map(look_up)
            .buffer_unordered(CONCURRENT_LOOKUPS)
            .take_until(tokio::time::sleep(HANDLE_LOOKUP_TIME))
            .collect()
            .await;
        self.handles = found.into_iter().flatten().collect();
    }

    /// Prints a line for each change, as made or as merely planned.
    pub fn print_changes(&self, changes: &[RecordChange], are_made: bool) -> Result {
        for change in changes {
            let (planned, made) = match (&change.old, &change.new) {
                (None, _) => ("would add", "added"),
                (_, Some(_)) => ("would change", "changed"),
                (_, None) => ("would remove", "removed"),
            };
            let verb = if are_made { made } else { planned };

            let row = self.row(&change.rule(&self.rules.hold.repo), change.record());
            say(render::edit(verb, &row))?;
        }
        Ok(())
    }

    /// A record as `list --json` shows it, without the fields that have no value.
    fn row(&self, rule: &Rule, record: &Value) -> Value {
        let actions: Option<Vec<_>> = match rule.effect {
            RuleEffect::Grant(actions) => Some(actions.iter().collect()),
            _ => None,
        };
        let state = match rule.faults.first() {
            Some(fault) => {
                let cause = fault.cause_and_fix().cause;
                format!("faulty: {cause}")
            }
            None if rule.is_expired(Clock::System.now()) => "expired".into(),
            None => "active".into(),
        };

        let mut row = json!({
            "uri": record_uri(&self.rules.hold.repo, &rule.path),
            "member": record["member"],
            "handle": rule.member.as_ref().and_then(|did| self.handles.get(did)),
            "memberPattern": record["memberPattern"],
            "actions": actions,
            "state": state,
            "expiresAt": rule.expires,
            "reason": record["reason"],
        });
        if let Some(fields) = row.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        row
    }
}
