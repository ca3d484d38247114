//! `requestCrew`, and atproto's write methods.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, Uri},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::require_own_repo;
use crate::{
    acl::{Action, record_uri},
    api::{
        error::ApiError,
        params::{body_bytes, parse_json},
        public::{
            PublicReply,
            auth::{optional_caller, request_of, single_use_caller},
        },
    },
    atcr::calls::hash_of_request,
    hold::{
        AuthenticatedCaller, CredentialPolicy, HoldError,
        crew::{
            CrewService, MAX_WRITES, RecordPrecondition, RecordWrite, WriteRequest, WrittenRecord,
        },
    },
    proto::Cid,
};

/// The extractor that gives a handler the service that changes the crew.
type CrewState = State<Arc<CrewService>>;

/// The body of `requestCrew`, which may be empty.
#[derive(Default, Deserialize)]
struct RequestCrewInput {
    role: Option<String>,
    permissions: Option<Vec<String>>,
}

pub async fn request_crew(
    State(crew): CrewState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    // This method's lexicon has its own name for a 401.
    let account = requesting_account(&crew, &uri, &headers)
        .await
        .map_err(|error| error.renamed("AuthenticationRequired", "AuthRequired"))?;
    let bytes = body_bytes(body).await?;
    let RequestCrewInput { role, permissions } = if bytes.trim_ascii().is_empty() {
        RequestCrewInput::default()
    } else {
        parse_json(&bytes)?
    };

    let outcome = crew.clone().sign_on(account, role.as_deref(), permissions.as_deref()).await?;

    let status = if outcome.created { "created" } else { "already_member" };
    let mut answer = json!({ "status": status, "message": outcome.message });
    if let Some((path, cid)) = outcome.record {
        answer["uri"] = record_uri(&crew.repo.did, &path).into();
        answer["cid"] = cid.to_string().into();
    }
    Ok(Json(answer))
}

/// The account that asks to join the crew. A delegate cannot ask on an account's behalf.
async fn requesting_account(
    crew: &CrewService,
    uri: &Uri,
    headers: &HeaderMap,
) -> PublicReply<AuthenticatedCaller> {
    let caller = optional_caller(&crew.hold, uri, headers, CredentialPolicy::Standard).await?;
    let caller = caller.ok_or_else(HoldError::anonymous)?;
    if caller.is_read_only {
        return Err(HoldError::ReadOnlyKey.into());
    }
    caller.require_undelegated()?;
    Ok(caller)
}

/// What one write does to its record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteVerb {
    Create,
    Put,
    Delete,
}

/// The pieces of JSON from which each write method builds its answer.
struct WriteAnswer {
    /// One object for each write, with the record's `uri` and `cid` unless it was deleted.
    results: Vec<Value>,
    /// An object that names the commit, if there was a commit.
    answer: Value,
}

fn optional_string(input: &Value, field: &str) -> PublicReply<Option<String>> {
    match &input[field] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.trim().into())),
        _ => Err(ApiError::invalid(format!("`{field}` must be a string"))),
    }
}

fn optional_cid(input: &Value, field: &str) -> PublicReply<Option<Cid>> {
    let parsed = optional_string(input, field)?.map(|text| text.parse()).transpose();
    parsed.map_err(|_| ApiError::invalid(format!("`{field}` is not a CID")))
}

fn required<T>(value: Option<T>, field: &str) -> PublicReply<T> {
    value.ok_or_else(|| ApiError::invalid(format!("`{field}` is required")))
}

/// Reads one write. `default_precondition` applies where `swapRecord` sets no precondition.
fn parse_write(
    input: &Value,
    verb: WriteVerb,
    record_field: &str,
    default_precondition: RecordPrecondition,
) -> PublicReply<RecordWrite> {
    let precondition = match (verb, optional_cid(input, "swapRecord")?) {
        (WriteVerb::Create, _) => RecordPrecondition::Absent,
        (_, Some(cid)) => RecordPrecondition::Exactly(cid),
        // A `swapRecord` of null asks that no record is there yet.
        (WriteVerb::Put, None) if input.get("swapRecord").is_some() => RecordPrecondition::Absent,
        (_, None) => default_precondition,
    };

    let key = optional_string(input, "rkey")?;
    let collection = required(optional_string(input, "collection")?, "collection")?;
    let key = if verb == WriteVerb::Create { key } else { Some(required(key, "rkey")?) };
    let record = match verb {
        WriteVerb::Create | WriteVerb::Put => {
            Some(required(input.get(record_field).cloned(), record_field)?)
        }
        WriteVerb::Delete => None,
    };
    Ok(RecordWrite { collection, key, record, precondition })
}

/// Authorizes an admin, and commits the writes that `parse_writes` finds in the request's body.
async fn commit_writes(
    crew: Arc<CrewService>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
    parse_writes: impl FnOnce(&Value) -> PublicReply<Vec<RecordWrite>>,
) -> PublicReply<WriteAnswer> {
    let caller = single_use_caller(&crew.hold, &uri, &headers).await?;
    crew.hold.authorize(Some(&caller), Action::Admin, request_of(&uri)).await?;

    let bytes = body_bytes(body).await?;
    let input: Value = parse_json(&bytes)?;
    require_own_repo(&crew.repo, &required(optional_string(&input, "repo")?, "repo")?)?;
    let request = WriteRequest {
        caller,
        body_hash: hash_of_request(&bytes),
        writes: parse_writes(&input)?,
        swap_commit: optional_cid(&input, "swapCommit")?,
    };
    let outcome = crew.clone().write(request).await?;

    let results = outcome.records.iter().map(|WrittenRecord { path, cid }| match cid {
        Some(cid) => json!({ "uri": record_uri(&crew.repo.did, path), "cid": cid.to_string() }),
        None => json!({}),
    });
    let answer = match outcome.commit {
        Some(head) => json!({ "commit": { "cid": head.commit.to_string(), "rev": head.rev } }),
        None => json!({}),
    };
    Ok(WriteAnswer { results: results.collect(), answer })
}

/// Serves a method that makes one write, and whose answer has the fields of that write's result.
async fn write_one(
    verb: WriteVerb,
    crew: Arc<CrewService>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let parse_writes =
        |input: &Value| Ok(vec![parse_write(input, verb, "record", RecordPrecondition::Anything)?]);
    let WriteAnswer { results, mut answer } =
        commit_writes(crew, uri, headers, body, parse_writes).await?;

    for (field, value) in results.iter().filter_map(Value::as_object).flatten() {
        answer[field] = value.clone();
    }
    Ok(Json(answer))
}

pub async fn create(
    State(crew): CrewState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    write_one(WriteVerb::Create, crew, uri, headers, body).await
}

pub async fn put(State(crew): CrewState, uri: Uri, headers: HeaderMap, body: Body) -> PublicReply {
    write_one(WriteVerb::Put, crew, uri, headers, body).await
}

pub async fn delete(
    State(crew): CrewState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    write_one(WriteVerb::Delete, crew, uri, headers, body).await
}

/// `applyWrites`: several writes as one commit.
pub async fn apply(
    State(crew): CrewState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let mut result_types = Vec::new();
    let parse_writes = |input: &Value| {
        let listed = input["writes"].as_array().filter(|writes| writes.len() <= MAX_WRITES);
        let listed = listed.ok_or_else(|| {
            ApiError::invalid(format!("`writes` must list {MAX_WRITES} writes at most"))
        })?;

        let mut writes = Vec::new();
        for write in listed {
            let write_type = write["$type"].as_str().unwrap_or_default();
            let verb = verb_of_type(write_type)?;
            result_types.push(format!("{write_type}Result"));
            writes.push(parse_write(write, verb, "value", RecordPrecondition::Present)?);
        }
        Ok(writes)
    };
    let WriteAnswer { mut results, mut answer } =
        commit_writes(crew, uri, headers, body, parse_writes).await?;

    for (result, result_type) in results.iter_mut().zip(result_types) {
        result["$type"] = result_type.into();
    }
    answer["results"] = results.into();
    Ok(Json(answer))
}

/// The verb that the `$type` of a write in `applyWrites` names.
fn verb_of_type(write_type: &str) -> PublicReply<WriteVerb> {
    match write_type.strip_prefix("com.atproto.repo.applyWrites#") {
        Some("create") => Ok(WriteVerb::Create),
        Some("update") => Ok(WriteVerb::Put),
        Some("delete") => Ok(WriteVerb::Delete),
        _ => Err(ApiError::invalid(
            "a write's `$type` is com.atproto.repo.applyWrites#create, #update or #delete",
        )),
    }
}
