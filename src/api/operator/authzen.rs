//! OpenID AuthZEN 1.0: the same decisions, in that standard's shapes.

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header, uri::Authority},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Api, Shared, auth::Authorized};
use crate::{
    acl::Question,
    api::{error::ApiError, params::json_body},
    proto::Did,
    query::{Answer, MAX_CHECKS},
};

pub const EVALUATION: &str = "/access/v1/evaluation";
pub const EVALUATIONS: &str = "/access/v1/evaluations";

type Object = Map<String, Value>;

#[derive(Default, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Semantic {
    #[default]
    ExecuteAll,
    DenyOnFirstDeny,
    PermitOnFirstPermit,
}

/// The standard makes a missing field a bad request, outside a batch. A value that we do not know is only a denial.
fn question(item: &Object, defaults: &Object) -> Result<Result<Question, String>, ApiError> {
    let field = |entity: &str, name: &str| {
        let value = item.get(entity).filter(|value| !value.is_null()).or(defaults.get(entity));
        value
            .and_then(|value| value[name].as_str())
            .ok_or_else(|| ApiError::invalid(format!("`{entity}.{name}` is required, as a string")))
    };
    let types = (field("subject", "type")?, field("resource", "type")?);
    let (subject, hold, action) =
        (field("subject", "id")?, field("resource", "id")?, field("action", "name")?);
    if !(types.0.trim().eq_ignore_ascii_case("account")
        && types.1.trim().eq_ignore_ascii_case("hold"))
    {
        return Ok(Err("the subject's type must be `account`, and the resource's `hold`".into()));
    }
    let subject = Some(subject.trim()).filter(|id| !["", "anonymous"].contains(id));
    let parse = || {
        Ok(Question {
            hold: hold.parse()?,
            subject: subject.map(Did::from_typed).transpose()?,
            action: action.parse()?,
        })
    };
    Ok(parse().map_err(|error: crate::proto::SyntaxError| error.to_string()))
}

fn decision(answer: Result<Answer, &str>) -> Value {
    match answer {
        Ok(answer) => {
            let mut context = json!(answer);
            context.as_object_mut().into_iter().for_each(|fields| drop(fields.remove("allowed")));
            json!({ "decision": answer.allowed, "context": context })
        }
        Err(message) => {
            json!({ "decision": false, "context": { "error": { "status": 400, "message": message } } })
        }
    }
}

async fn one(api: &Api, request: &Object) -> Result<Value, ApiError> {
    Ok(match question(request, request)? {
        Ok(question) => decision(Ok(api.query.check(&question).await?)),
        Err(message) => decision(Err(&message)),
    })
}

async fn many(api: &Api, request: &Object) -> Result<Value, ApiError> {
    let items = request
        .get("evaluations")
        .cloned()
        .map(serde_json::from_value::<Option<Vec<Object>>>)
        .transpose();
    let items = items
        .map_err(|_| ApiError::invalid("`evaluations` must be a list of objects"))?
        .flatten()
        .unwrap_or_default();
    let semantic = request
        .get("options")
        .map_or(Value::Null, |options| options["evaluations_semantic"].clone());
    let semantic: Option<Semantic> = serde_json::from_value(semantic)
        .map_err(|error| ApiError::invalid(format!("`evaluations_semantic`: {error}")))?;
    if items.is_empty() {
        return one(api, request).await;
    }
    if items.len() > MAX_CHECKS {
        return Err(ApiError::invalid(format!(
            "`evaluations` has over {MAX_CHECKS} items; split it"
        )));
    }
    // In a batch, an incomplete item is denied, and the others are still decided.
    let read = |item| question(item, request).unwrap_or_else(|incomplete| Err(incomplete.message));
    let asked = Vec::from_iter(items.iter().map(read));
    let questions: Vec<_> = asked.iter().flatten().cloned().collect();
    let mut answers = api.query.check_many(&questions, None).await?.1.into_iter();
    let mut decisions = Vec::new();
    for item in &asked {
        let answer =
            item.as_ref().map_err(String::as_str).and_then(|_| answers.next().ok_or("no answer"));
        let ends = if answer.as_ref().is_ok_and(|answer| answer.allowed) {
            Semantic::PermitOnFirstPermit
        } else {
            Semantic::DenyOnFirstDeny
        };
        decisions.push(decision(answer));
        if semantic == Some(ends) {
            break;
        }
    }
    Ok(json!({ "evaluations": decisions }))
}

/// Errors are a bare JSON string, and the request's id comes back with any answer.
fn respond(headers: &HeaderMap, result: Result<Value, ApiError>) -> Response {
    let id = headers.get("x-request-id").map(|id| [("x-request-id", id.clone())]);
    let (status, body) = result
        .map_or_else(|error| (error.status, error.message.into()), |body| (StatusCode::OK, body));
    let challenge =
        (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    (status, id, challenge, [(header::CACHE_CONTROL, "no-store")], Json(body)).into_response()
}

async fn request(
    authorized: Result<Authorized, ApiError>,
    headers: &HeaderMap,
    body: Body,
) -> Result<Object, ApiError> {
    authorized?;
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
        return Err(ApiError::invalid("send `Content-Type: application/json`"));
    }
    json_body(body).await
}

pub async fn evaluation(
    authorized: Result<Authorized, ApiError>,
    State(api): Shared,
    headers: HeaderMap,
    body: Body,
) -> Response {
    respond(&headers, async { one(&api, &request(authorized, &headers, body).await?).await }.await)
}

pub async fn evaluations(
    authorized: Result<Authorized, ApiError>,
    State(api): Shared,
    headers: HeaderMap,
    body: Body,
) -> Response {
    respond(&headers, async { many(&api, &request(authorized, &headers, body).await?).await }.await)
}

/// The identifier must be the URL that the caller used, which only the request can tell.
pub async fn metadata(headers: HeaderMap) -> Response {
    let scheme = if headers.get("x-forwarded-proto").is_some_and(|proto| proto == "https") {
        "https"
    } else {
        "http"
    };
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let document = host.map(|host| {
        json!({
            "policy_decision_point": format!("{scheme}://{host}"),
            "access_evaluation_endpoint": format!("{scheme}://{host}{EVALUATION}"),
            "access_evaluations_endpoint": format!("{scheme}://{host}{EVALUATIONS}"),
        })
    });
    respond(&headers, document.ok_or_else(|| ApiError::invalid("send a `Host` header")))
}
