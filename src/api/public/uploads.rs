//! ATCR's upload methods. Each handler authorizes its caller before it reads the body.

use axum::{
    Json,
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::{
    HoldState, PublicReply,
    auth::{SignedUrlQuery, authorized_writer, signed_url_caller},
    errors::to_api_error,
    parse_value,
};
use crate::{
    api::{error::ApiError, params::json_body},
    atcr::{Digest, PartNumber, UploadId, UploadedPart},
    hold::{AuthorizedWriter, Hold, HoldRequest},
};

const MAX_PLACEHOLDER_BYTES: usize = 128;

fn parse_upload_id(value: &Value) -> PublicReply<UploadId> {
    parse_value(value, "InvalidUploadId")
}

fn parse_part_number(value: &Value) -> PublicReply<PartNumber> {
    parse_value(value, "InvalidPartNumber")
}

/// The part number in a JSON object, under either spelling of its field.
fn part_number_in(object: &Value) -> PublicReply<PartNumber> {
    parse_part_number(object.get("partNumber").unwrap_or(&object["part_number"]))
}

fn missing_parts(message: &str) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "MissingParts", message)
}

/// The `parts` of a call to `completeUpload`.
fn parse_parts(list: &Value) -> PublicReply<Vec<UploadedPart>> {
    let mut parts = Vec::new();
    for part in list.as_array().into_iter().flatten() {
        let etag =
            part["etag"].as_str().ok_or_else(|| missing_parts("each part needs its `etag`"))?;
        parts.push(UploadedPart {
            number: part_number_in(part)?,
            etag: etag.trim().trim_matches('"').into(),
        });
    }
    Ok(parts)
}

/// Whether `text` stands in for a digest that the client does not know yet.
fn is_placeholder(text: &str) -> bool {
    if text.is_empty() || text.len() > MAX_PLACEHOLDER_BYTES {
        return false;
    }
    let looks_like_digest = text.contains(':') && text.to_ascii_lowercase().starts_with("sha");
    !looks_like_digest
}

pub async fn initiate(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let writer = authorized_writer(&hold, &uri, &headers).await?;
    let input: Value = json_body(body).await?;

    // Until completion the digest may be a placeholder, so the digest is checked but not kept.
    if !is_placeholder(input["digest"].as_str().unwrap_or_default().trim()) {
        parse_value::<Digest>(&input["digest"], "InvalidDigest")?;
    }

    let id = hold.begin_upload(&writer).await.map_err(to_api_error("UploadFailed"))?;
    Ok(Json(json!({ "uploadId": id })))
}

pub async fn part_url(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let writer = authorized_writer(&hold, &uri, &headers).await?;
    let input: Value = json_body(body).await?;
    let id = parse_upload_id(&input["uploadId"])?;
    let number = part_number_in(&input)?;

    let url = hold.part_url(&writer, &id, number).await.map_err(to_api_error("UploadFailed"))?;
    Ok(Json(json!({ "url": url, "method": "PUT" })))
}

pub async fn upload_part(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply<Response> {
    let writer = authorized_writer(&hold, &uri, &headers).await?;
    let header_value = |name| json!(headers.get(name).and_then(|value| value.to_str().ok()));
    let id = parse_upload_id(&header_value("x-upload-id"))?;
    let number = parse_part_number(&header_value("x-part-number"))?;

    receive_part(&hold, &writer, &id, number, &headers, body).await
}

pub async fn upload_part_by_signed_url(
    State(hold): HoldState,
    Path((id, number)): Path<(String, String)>,
    query: SignedUrlQuery,
    headers: HeaderMap,
    body: Body,
) -> PublicReply<Response> {
    let caller = signed_url_caller(&hold, &format!("/uploads/{id}/{number}"), query)?;
    let writer = hold.authorize_writer(caller, HoldRequest::of("io.atcr.hold.uploadPart")).await?;
    let id = parse_upload_id(&id.into())?;
    let number = parse_part_number(&number.into())?;

    receive_part(&hold, &writer, &id, number, &headers, body).await
}

/// Stores the request's body as a part, and answers with the part's ETag.
async fn receive_part(
    hold: &Hold,
    writer: &AuthorizedWriter,
    id: &UploadId,
    number: PartNumber,
    headers: &HeaderMap,
    body: Body,
) -> PublicReply<Response> {
    let length =
        headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let bytes = body.into_data_stream().map_err(std::io::Error::other);

    let etag = hold
        .put_part(writer, id, number, length, bytes)
        .await
        .map_err(to_api_error("UploadFailed"))?;
    Ok(([(header::ETAG, format!("\"{etag}\""))], Json(json!({ "etag": etag }))).into_response())
}

pub async fn complete(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let writer = authorized_writer(&hold, &uri, &headers).await?;
    let input: Value = json_body(body).await?;
    let id = parse_upload_id(&input["uploadId"])?;
    let digest: Digest = parse_value(&input["digest"], "InvalidDigest")?;
    let parts = parse_parts(&input["parts"])?;
    if parts.is_empty() && digest.hasher().finish() != digest {
        return Err(missing_parts("list the `parts`; only the empty blob has none"));
    }

    hold.complete_upload(writer, id, digest.clone(), parts)
        .await
        .map_err(to_api_error("CompletionFailed"))?;
    Ok(Json(json!({ "status": "completed", "digest": digest })))
}

pub async fn abort(
    State(hold): HoldState,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> PublicReply {
    let writer = authorized_writer(&hold, &uri, &headers).await?;
    let input: Value = json_body(body).await?;
    let id = parse_upload_id(&input["uploadId"])?;

    hold.abort_upload(&writer, &id).await.map_err(to_api_error("AbortFailed"))?;
    Ok(Json(json!({ "status": "aborted" })))
}
