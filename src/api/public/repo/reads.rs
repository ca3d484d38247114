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

use super::require_own_repo;
use crate::{
    acl::{BARRED, BINDING, CAPTAIN, CREW, record_uri},
    api::{params::QueryParams, public::PublicReply},
    hold::{
        HoldError,
        repo::{HoldRepo, RecordPage, RepoRecord},
    },
    proto::{Cid, RepoPath, data, data::Ipld},
};

/// The extractor that gives a handler the hold's own repo.
type HoldRepoState = State<Arc<HoldRepo>>;

const CAR_HEADERS: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/vnd.ipld.car")];

/// The parser of a parameter that may be any text.
fn any_text(value: &str) -> Result<String, Infallible> {
    Ok(value.into())
}

/// A request's parameters, if the parameter `field` names the hold's own repo.
fn params_naming_repo<'a>(
    repo: &HoldRepo,
    uri: &'a Uri,
    field: &str,
) -> PublicReply<QueryParams<'a>> {
    let params = QueryParams::parse_any(uri.query())?;
    require_own_repo(repo, &params.required(field, any_text)?)?;
    Ok(params)
}

fn record_path(params: &QueryParams) -> PublicReply<RepoPath> {
    let collection = params.required("collection", any_text)?;
    params.required("rkey", |key| format!("{collection}/{key}").parse())
}

fn record_json(repo: &HoldRepo, RepoRecord { path, cid, bytes }: &RepoRecord) -> Value {
    let value = data::to_json(&Ipld::Map(data::from_cbor(bytes).unwrap_or_default()));
    json!({ "uri": record_uri(&repo.did, path), "cid": cid.to_string(), "value": value })
}

pub async fn did_document(State(repo): HoldRepoState) -> PublicReply {
    Ok(Json(repo.did_document()?))
}

pub async fn did(State(repo): HoldRepoState) -> String {
    repo.did.to_string()
}

pub async fn describe_server(State(repo): HoldRepoState) -> Json<Value> {
    Json(json!({ "did": repo.did, "availableUserDomains": [], "inviteCodeRequired": true }))
}

pub async fn describe_repo(State(repo): HoldRepoState, uri: Uri) -> PublicReply {
    params_naming_repo(&repo, &uri, "repo")?;

    let mut collections = Vec::new();
    for collection in [CAPTAIN, CREW, BARRED, BINDING] {
        // A page of no records still says whether the collection has any.
        if repo.list(collection.into(), None, false, 0).await?.has_more {
            collections.push(collection);
        }
    }

    let handle = repo.handle();
    Ok(Json(json!({
        "did": repo.did,
        "didDoc": repo.did_document()?,
        "handle": handle.as_ref().map_or("handle.invalid", |handle| handle.as_str()),
        "handleIsCorrect": handle.is_some(),
        "collections": collections,
    })))
}

pub async fn get_record(State(repo): HoldRepoState, uri: Uri) -> PublicReply {
    let params = params_naming_repo(&repo, &uri, "repo")?;
    let wanted_cid = params.optional("cid", str::parse::<Cid>)?;

    let record = repo.record(record_path(&params)?).await?;
    if wanted_cid.is_some_and(|cid| cid != record.cid) {
        return Err(HoldError::NoRecord.into());
    }
    Ok(Json(record_json(&repo, &record)))
}

pub async fn list_records(State(repo): HoldRepoState, uri: Uri) -> PublicReply {
    let params = params_naming_repo(&repo, &uri, "repo")?;
    let collection = params.required("collection", |name| {
        format!("{name}/-").parse::<RepoPath>().map_err(|_| "give an NSID")
    })?;
    let cursor = params.optional("cursor", any_text)?;
    let descending = params.optional("reverse", str::parse)? != Some(true);
    let limit = params.limit(100)?.unwrap_or(50);

    let RecordPage { records, has_more } =
        repo.list(collection.collection().into(), cursor, descending, limit).await?;
    let mut page = json!({ "records": Vec::from_iter(records.iter().map(|record| record_json(&repo, record))) });
    if has_more && let Some(last) = records.last() {
        page["cursor"] = last.path.key().into();
    }
    Ok(Json(page))
}

pub async fn export_repo(State(repo): HoldRepoState, uri: Uri) -> PublicReply<Response> {
    let since = params_naming_repo(&repo, &uri, "did")?.optional("since", str::parse)?;
    // An error breaks the response off, so that a part of the repo cannot pass for the whole.
    let chunks = repo
        .export(since)
        .await?
        .inspect_err(|error| tracing::error!("cannot export the hold's repo: {error}"));
    Ok((StatusCode::OK, CAR_HEADERS, Body::from_stream(chunks)).into_response())
}

pub async fn record_proof(State(repo): HoldRepoState, uri: Uri) -> PublicReply<Response> {
    let path = record_path(&params_naming_repo(&repo, &uri, "did")?)?;
    Ok((CAR_HEADERS, repo.proof(path).await?).into_response())
}

pub async fn latest_commit(State(repo): HoldRepoState, uri: Uri) -> PublicReply {
    params_naming_repo(&repo, &uri, "did")?;
    let head = repo.head()?;
    Ok(Json(json!({ "cid": head.commit.to_string(), "rev": head.rev })))
}

pub async fn repo_status(State(repo): HoldRepoState, uri: Uri) -> PublicReply {
    params_naming_repo(&repo, &uri, "did")?;
    Ok(Json(json!({ "did": repo.did, "active": true, "rev": repo.head()?.rev })))
}

pub async fn list_repos(State(repo): HoldRepoState) -> PublicReply {
    let head = repo.head()?;
    Ok(Json(
        json!({ "repos": [{ "did": repo.did, "head": head.commit.to_string(), "rev": head.rev, "active": true }] }),
    ))
}
