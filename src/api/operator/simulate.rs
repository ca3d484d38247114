//! `simulate`: what adding and removing some records would do to a hold.

use std::fmt::Display;

use axum::{body::Body, extract::State};
use serde::Deserialize;
use serde_json::Value;

use super::{ApiState, auth::AuthorizedRequest, xrpc::OperatorReply};
use crate::{
    acl::{BARRED, CAPTAIN, CREW, HoldId, HoldName, is_hold_path, private_path},
    api::{
        error::ApiError,
        params::{json_body, parse_body_at, require_batch_size},
    },
    proto::{AtUri, Did, DidOrHandle, RepoPath, data},
    query::RecordEdit,
};

/// The body of `simulate`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SimulateBody {
    hold: HoldId,
    #[serde(default)]
    add: Vec<AddedRecord>,
    #[serde(default)]
    remove: Vec<String>,
    #[serde(default)]
    subjects: Vec<String>,
    at: Option<Value>,
}

/// One record that a simulation adds.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AddedRecord {
    /// Without this field, the record's `$type` gives the collection.
    collection: Option<String>,
    rkey: Option<String>,
    record: Value,
}

pub async fn simulate(_: AuthorizedRequest, State(api): ApiState, body: Body) -> OperatorReply {
    let SimulateBody { hold, add, remove, subjects, at } = json_body(body).await?;
    require_batch_size("add", &add)?;
    require_batch_size("remove", &remove)?;
    require_batch_size("subjects", &subjects)?;

    let mut edits = Vec::new();
    for (index, record) in remove.iter().enumerate() {
        let edit = parse_removal(record, &hold.repo);
        edits.push(edit.map_err(|problem| invalid_item("remove", index, problem))?);
    }
    for (index, record) in add.into_iter().enumerate() {
        let edit = record.into_edit(index, &hold);
        edits.push(edit.map_err(|problem| invalid_item("add", index, problem))?);
    }

    let dids = subjects.iter().enumerate().map(|(index, subject)| {
        Did::from_typed(subject).map_err(|error| invalid_item("subjects", index, error))
    });
    let dids = dids.collect::<Result<_, _>>()?;
    let at = parse_body_at(at)?;

    api.reply_from_disk(api.query.simulate(hold, edits, dids, at)).await
}

fn invalid_item(field: &str, index: usize, problem: impl Display) -> ApiError {
    ApiError::invalid(format!("`{field}[{index}]`: {problem}"))
}

impl AddedRecord {
    /// The edit that writes this record. With no `rkey`, a key is made up from `index`.
    fn into_edit(self, index: usize, hold: &HoldId) -> Result<RecordEdit, String> {
        let collection =
            self.collection.as_deref().or(self.record["$type"].as_str()).unwrap_or_default();
        // Under any other key, a declaration would not be this hold's.
        let key = self.rkey.unwrap_or_else(|| match &hold.name {
            HoldName::Named(path) if path.collection() == collection => path.key().into(),
            _ if collection == CAPTAIN => "self".into(),
            _ => format!("~simulated-{index}"),
        });

        let path = format!("{collection}/{key}");
        if !is_hold_path(&path) {
            return Err(format!(
                "give a hold collection, such as {CREW} or {BARRED}, as `collection` or `$type`"
            ));
        }

        let record = data::from_json(self.record).map_err(|error| format!("`record`: {error}"))?;
        let bytes = serde_ipld_dagcbor::to_vec(&record).map_err(|error| error.to_string())?;
        let path = path.parse::<RepoPath>().map_err(|error| error.to_string())?;
        Ok(RecordEdit { path, bytes: Some(bytes) })
    }
}

/// The edit that deletes a record of `repo`, which is named by its URI or by its path.
fn parse_removal(text: &str, repo: &Did) -> Result<RecordEdit, String> {
    let text = text.trim();
    let path = match text.parse::<AtUri>() {
        Ok(uri) if uri.authority == DidOrHandle::Did(repo.clone()) => uri.record,
        Ok(_) => None,
        Err(_) => private_path(repo, text).or_else(|| text.parse().ok()),
    };

    match path {
        Some(path) => Ok(RecordEdit { path, bytes: None }),
        None => Err(format!("give the at:// URI or the path of a record in {repo}")),
    }
}
