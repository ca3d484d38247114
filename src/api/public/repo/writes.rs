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

use super::require_ours;
use crate::{
    acl::{Action, record_uri},
    api::{
        error::ApiError,
        params::{body_bytes, parse_json},
        public::hold::{Reply, exactly, who},
    },
    atcr::calls::hash_of_request,
    hold::{
        Demand, HoldError,
        crew::{Crew, Expect, MAX_WRITES, Wanted},
    },
    proto::Cid,
};

type Shared = State<Arc<Crew>>;

#[derive(Default, Deserialize)]
struct Asked {
    role: Option<String>,
    permissions: Option<Vec<String>>,
}

pub async fn request_crew(State(crew): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let caller = who(&crew.hold, &uri, &headers, Demand::Usual)
        .await
        .and_then(|did| Ok(did.ok_or_else(HoldError::anonymous)?.in_person()?));
    // This method's lexicon has its own name for a 401.
    let caller = caller.map_err(|error| error.renamed("AuthenticationRequired", "AuthRequired"))?;
    let bytes = body_bytes(body).await?;
    let Asked { role, permissions } =
        if bytes.trim_ascii().is_empty() { Asked::default() } else { parse_json(&bytes)? };
    let signed_on = crew.clone().sign_on(caller, role.as_deref(), permissions.as_deref()).await?;
    let mut answer = json!({ "status": if signed_on.created { "created" } else { "already_member" }, "message": signed_on.message });
    if let Some((path, cid)) = signed_on.record {
        (answer["uri"], answer["cid"]) =
            (record_uri(&crew.actor.did, &path).into(), cid.to_string().into());
    }
    Ok(Json(answer))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Create,
    Put,
    Delete,
}

fn string(input: &Value, field: &str) -> Reply<Option<String>> {
    match &input[field] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text.trim().into())),
        _ => Err(ApiError::invalid(format!("`{field}` must be a string"))),
    }
}

fn required<T>(value: Option<T>, field: &str) -> Reply<T> {
    value.ok_or_else(|| ApiError::invalid(format!("`{field}` is required")))
}

fn cid(input: &Value, field: &str) -> Reply<Option<Cid>> {
    let parsed = string(input, field)?.map(|text| text.parse()).transpose();
    parsed.map_err(|_| ApiError::invalid(format!("`{field}` is not a CID")))
}

/// `field` holds the record, and `otherwise` is what to expect where `swapRecord` does not say.
fn wanted(input: &Value, verb: Verb, field: &str, otherwise: Expect) -> Reply<Wanted> {
    let expect = match cid(input, "swapRecord")? {
        _ if verb == Verb::Create => Expect::Nothing,
        Some(cid) => Expect::Exactly(cid),
        None if verb == Verb::Put && input.get("swapRecord").is_some() => Expect::Nothing,
        None => otherwise,
    };
    let key = string(input, "rkey")?;
    Ok(Wanted {
        collection: required(string(input, "collection")?, "collection")?,
        key: if verb == Verb::Create { key } else { Some(required(key, "rkey")?) },
        record: (verb != Verb::Delete)
            .then(|| required(input.get(field).cloned(), field))
            .transpose()?,
        expect,
    })
}

/// Gives each write's result, and an answer that names the commit if there was one.
async fn write(
    crew: Arc<Crew>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
    read: impl FnOnce(&Value) -> Reply<Vec<Wanted>>,
) -> Reply<(Vec<Value>, Value)> {
    let caller = exactly(&crew.hold, &uri, &headers).await?;
    crew.hold.allow(Some(&caller), Action::Admin).await?;
    let bytes = body_bytes(body).await?;
    let (input, caller): (Value, _) = (parse_json(&bytes)?, (caller, hash_of_request(&bytes)));
    require_ours(&crew.actor, &required(string(&input, "repo")?, "repo")?)?;
    let written = crew.clone().write(caller, read(&input)?, cid(&input, "swapCommit")?).await?;
    let results = written.records.iter().map(|(path, cid)| match cid {
        Some(cid) => json!({ "uri": record_uri(&crew.actor.did, path), "cid": cid.to_string() }),
        None => json!({}),
    });
    let answer = written.commit.map_or(
        json!({}),
        |head| json!({ "commit": { "cid": head.commit.to_string(), "rev": head.rev } }),
    );
    Ok((results.collect(), answer))
}

async fn write_one(verb: Verb, crew: Arc<Crew>, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let read = |input: &Value| Ok(vec![wanted(input, verb, "record", Expect::Anything)?]);
    let (results, mut answer) = write(crew, uri, headers, body, read).await?;
    for (field, value) in results.iter().filter_map(Value::as_object).flatten() {
        answer[field] = value.clone();
    }
    Ok(Json(answer))
}

pub async fn create(State(crew): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    write_one(Verb::Create, crew, uri, headers, body).await
}

pub async fn put(State(crew): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    write_one(Verb::Put, crew, uri, headers, body).await
}

pub async fn delete(State(crew): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    write_one(Verb::Delete, crew, uri, headers, body).await
}

pub async fn apply(State(crew): Shared, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let mut kinds = Vec::new();
    let read = |input: &Value| {
        let writes = input["writes"].as_array().filter(|writes| writes.len() <= MAX_WRITES);
        let writes = writes.ok_or_else(|| {
            ApiError::invalid(format!("`writes` must list {MAX_WRITES} writes at most"))
        })?;
        let one = |write: &Value| {
            let kind = write["$type"].as_str().unwrap_or_default();
            let verb = match kind.strip_prefix("com.atproto.repo.applyWrites#") {
                Some("create") => Verb::Create,
                Some("update") => Verb::Put,
                Some("delete") => Verb::Delete,
                _ => {
                    return Err(ApiError::invalid(
                        "a write's `$type` is com.atproto.repo.applyWrites#create, #update or #delete",
                    ));
                }
            };
            kinds.push(format!("{kind}Result"));
            wanted(write, verb, "value", Expect::Something)
        };
        writes.iter().map(one).collect()
    };
    let (mut results, mut answer) = write(crew, uri, headers, body, read).await?;
    results.iter_mut().zip(kinds).for_each(|(result, kind)| result["$type"] = kind.into());
    answer["results"] = results.into();
    Ok(Json(answer))
}
