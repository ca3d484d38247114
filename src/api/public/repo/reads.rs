//! The DID document, and atproto's read methods.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::require_ours;
use crate::{
    acl::{BARRED, BINDING, CAPTAIN, CREW, record_uri},
    api::{params::Params, public::hold::Reply},
    hold::{
        HoldError,
        repo::{Actor, Listed},
    },
    proto::{Cid, RepoPath, data, data::Ipld},
};

type Shared = State<Arc<Actor>>;

const CAR: [(header::HeaderName, &str); 1] = [(header::CONTENT_TYPE, "application/vnd.ipld.car")];

fn text(value: &str) -> Result<String, Infallible> {
    Ok(value.into())
}

/// The parameters of a request in which `field` names the repo.
fn about<'a>(actor: &Actor, uri: &'a Uri, field: &str) -> Reply<Params<'a>> {
    let params = Params::foreign(uri.query())?;
    require_ours(actor, &params.required(field, text)?).map(|()| params)
}

fn path(params: &Params) -> Reply<RepoPath> {
    let collection = params.required("collection", text)?;
    params.required("rkey", |key| format!("{collection}/{key}").parse())
}

fn listed(actor: &Actor, Listed { path, cid, bytes }: &Listed) -> Value {
    let value = data::to_json(&Ipld::Map(data::from_cbor(bytes).unwrap_or_default()));
    json!({ "uri": record_uri(&actor.did, path), "cid": cid.to_string(), "value": value })
}

pub async fn document(State(actor): Shared) -> Reply {
    Ok(Json(actor.document()?))
}

pub async fn did(State(actor): Shared) -> String {
    actor.did.to_string()
}

pub async fn describe_server(State(actor): Shared) -> Json<Value> {
    Json(json!({ "did": actor.did, "availableUserDomains": [], "inviteCodeRequired": true }))
}

pub async fn describe_repo(State(actor): Shared, uri: Uri) -> Reply {
    about(&actor, &uri, "repo")?;
    let (handle, mut collections) = (actor.handle(), Vec::new());
    for collection in [CAPTAIN, CREW, BARRED, BINDING] {
        let (_, any) = actor.list(collection.into(), None, false, 0).await?;
        collections.extend(any.then_some(collection));
    }
    Ok(Json(json!({
        "did": actor.did,
        "didDoc": actor.document()?,
        "handle": handle.as_ref().map_or("handle.invalid", |handle| handle.as_str()),
        "handleIsCorrect": handle.is_some(),
        "collections": collections,
    })))
}

pub async fn record(State(actor): Shared, uri: Uri) -> Reply {
    let params = about(&actor, &uri, "repo")?;
    let (version, record) =
        (params.optional("cid", str::parse::<Cid>)?, actor.record(path(&params)?).await?);
    match version.is_none_or(|cid| cid == record.cid) {
        true => Ok(Json(listed(&actor, &record))),
        false => Err(HoldError::NoRecord.into()),
    }
}

pub async fn list_records(State(actor): Shared, uri: Uri) -> Reply {
    let params = about(&actor, &uri, "repo")?;
    let collection = params.required("collection", |name| {
        format!("{name}/-").parse::<RepoPath>().map_err(|_| "give an NSID")
    })?;
    let (cursor, reverse) =
        (params.optional("cursor", text)?, params.optional("reverse", str::parse)?);
    let limit = params.limit(100)?.unwrap_or(50);
    let (records, more) =
        actor.list(collection.collection().into(), cursor, reverse != Some(true), limit).await?;
    let mut page =
        json!({ "records": Vec::from_iter(records.iter().map(|record| listed(&actor, record))) });
    if let Some(last) = records.last().filter(|_| more) {
        page["cursor"] = last.path.key().into();
    }
    Ok(Json(page))
}

pub async fn repo(State(actor): Shared, uri: Uri) -> Reply<Response> {
    let since = about(&actor, &uri, "did")?.optional("since", str::parse)?;
    // An error breaks the response off, so that a part cannot pass for the whole.
    let chunks = actor
        .export(since)
        .await?
        .inspect_err(|error| tracing::error!("cannot export the hold's repo: {error}"));
    Ok((StatusCode::OK, CAR, Body::from_stream(chunks)).into_response())
}

pub async fn proof(State(actor): Shared, uri: Uri) -> Reply<Response> {
    let path = path(&about(&actor, &uri, "did")?)?;
    Ok((CAR, actor.proof(path).await?).into_response())
}

pub async fn latest_commit(State(actor): Shared, uri: Uri) -> Reply {
    about(&actor, &uri, "did")?;
    let head = actor.head()?;
    Ok(Json(json!({ "cid": head.commit.to_string(), "rev": head.rev })))
}

pub async fn status(State(actor): Shared, uri: Uri) -> Reply {
    about(&actor, &uri, "did")?;
    Ok(Json(json!({ "did": actor.did, "active": true, "rev": actor.head()?.rev })))
}

pub async fn list_repos(State(actor): Shared) -> Reply {
    let head = actor.head()?;
    Ok(Json(
        json!({ "repos": [{ "did": actor.did, "head": head.commit.to_string(), "rev": head.rev, "active": true }] }),
    ))
}
