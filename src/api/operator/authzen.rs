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

use super::{ApiState, EVALUATION, EVALUATIONS, OperatorApi, auth::AuthorizedRequest};
use crate::{
    acl::Question,
    api::{
        error::ApiError,
        params::{json_body, require_batch_size},
    },
    proto::{Did, SyntaxError},
    query::Answer,
};

/// The JSON object of a request, or of one item of a batch.
type EvaluationFields = Map<String, Value>;

/// One evaluation, once it has been read.
enum ParsedEvaluation {
    Question(Question),
    /// The evaluation cannot be put to `decide`, and is denied with this message.
    Invalid(String),
}

/// The standard's `evaluations_semantic`, which says when a batch stops.
#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum BatchSemantic {
    #[default]
    ExecuteAll,
    DenyOnFirstDeny,
    PermitOnFirstPermit,
}

/// Answers one evaluation.
pub async fn evaluation(
    authorized: Result<AuthorizedRequest, ApiError>,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let evaluate =
        async { evaluate_one(&api, &authorized?, &read_request(&headers, body).await?).await };
    respond(&headers, evaluate.await)
}

/// Answers a batch of evaluations.
pub async fn evaluations(
    authorized: Result<AuthorizedRequest, ApiError>,
    State(api): ApiState,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let evaluate =
        async { evaluate_batch(&api, &authorized?, &read_request(&headers, body).await?).await };
    respond(&headers, evaluate.await)
}

/// Serves the document that tells a client where the endpoints are.
pub async fn metadata(headers: HeaderMap) -> Response {
    // The identifier must be the URL that the caller used, which only the request can tell.
    let is_https = headers.get("x-forwarded-proto").is_some_and(|proto| proto == "https");
    let scheme = if is_https { "https" } else { "http" };
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let Some(host) = host else {
        return respond(&headers, Err(ApiError::invalid("send a `Host` header")));
    };

    let document = json!({
        "policy_decision_point": format!("{scheme}://{host}"),
        "access_evaluation_endpoint": format!("{scheme}://{host}{EVALUATION}"),
        "access_evaluations_endpoint": format!("{scheme}://{host}{EVALUATIONS}"),
    });
    respond(&headers, Ok(document))
}

/// Reads the JSON body of a request.
async fn read_request(headers: &HeaderMap, body: Body) -> Result<EvaluationFields, ApiError> {
    let media_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !media_type.is_some_and(|name| name.trim().eq_ignore_ascii_case("application/json")) {
        return Err(ApiError::invalid("send `Content-Type: application/json`"));
    }
    json_body(body).await
}

async fn evaluate_one(
    api: &OperatorApi,
    authorized: &AuthorizedRequest,
    request: &EvaluationFields,
) -> Result<Value, ApiError> {
    Ok(match parse_evaluation(request, request)? {
        ParsedEvaluation::Question(question) => {
            let answer = api.query.check(&question, authorized.call("authzen.evaluation")).await?;
            decision_json(&authorized.visible(answer))
        }
        ParsedEvaluation::Invalid(message) => invalid_json(&message),
    })
}

async fn evaluate_batch(
    api: &OperatorApi,
    authorized: &AuthorizedRequest,
    request: &EvaluationFields,
) -> Result<Value, ApiError> {
    let items = batch_items(request)?;
    let semantic = batch_semantic(request)?;
    if items.is_empty() {
        return evaluate_one(api, authorized, request).await;
    }
    require_batch_size("evaluations", &items)?;

    // In a batch, an incomplete item is denied, and the other items are still decided.
    let mut evaluations = Vec::with_capacity(items.len());
    let mut questions = Vec::new();
    for item in &items {
        let evaluation = parse_evaluation(item, request)
            .unwrap_or_else(|incomplete| ParsedEvaluation::Invalid(incomplete.message));
        if let ParsedEvaluation::Question(question) = &evaluation {
            questions.push(question.clone());
        }
        evaluations.push(evaluation);
    }

    let call = authorized.call("authzen.evaluations");
    let answers = api.query.check_many(&questions, None, call).await?.answers;
    let mut answers = answers.into_iter().map(|answer| authorized.visible(answer));

    let mut decisions = Vec::new();
    for evaluation in &evaluations {
        let answer = match evaluation {
            ParsedEvaluation::Question(_) => answers.next().ok_or("no answer"),
            ParsedEvaluation::Invalid(message) => Err(message.as_str()),
        };
        decisions.push(match &answer {
            Ok(answer) => decision_json(answer),
            Err(message) => invalid_json(message),
        });

        let is_allowed = answer.is_ok_and(|answer| answer.allowed);
        let is_last = match semantic {
            BatchSemantic::ExecuteAll => false,
            BatchSemantic::DenyOnFirstDeny => !is_allowed,
            BatchSemantic::PermitOnFirstPermit => is_allowed,
        };
        if is_last {
            break;
        }
    }
    Ok(json!({ "evaluations": decisions }))
}

/// The items in `evaluations`. There are none if that field is absent or null.
fn batch_items(request: &EvaluationFields) -> Result<Vec<EvaluationFields>, ApiError> {
    let field = request.get("evaluations").cloned().unwrap_or(Value::Null);
    let items: Option<Vec<EvaluationFields>> = serde_json::from_value(field)
        .map_err(|_| ApiError::invalid("`evaluations` must be a list of objects"))?;
    Ok(items.unwrap_or_default())
}

fn batch_semantic(request: &EvaluationFields) -> Result<BatchSemantic, ApiError> {
    let options = request.get("options");
    let field = options.map_or(Value::Null, |options| options["evaluations_semantic"].clone());
    let semantic: Option<BatchSemantic> = serde_json::from_value(field)
        .map_err(|error| ApiError::invalid(format!("`evaluations_semantic`: {error}")))?;
    Ok(semantic.unwrap_or_default())
}

/// Reads one evaluation, taking each entity that `item` lacks from `defaults`.
///
/// Outside a batch, the standard makes a missing field a bad request, so that is an error here. A
/// value that muster does not know is only a denial.
fn parse_evaluation(
    item: &EvaluationFields,
    defaults: &EvaluationFields,
) -> Result<ParsedEvaluation, ApiError> {
    let field = |entity: &str, name: &str| {
        let value = item.get(entity).filter(|value| !value.is_null()).or(defaults.get(entity));
        value
            .and_then(|value| value[name].as_str())
            .ok_or_else(|| ApiError::invalid(format!("`{entity}.{name}` is required, as a string")))
    };
    let subject_type = field("subject", "type")?;
    let resource_type = field("resource", "type")?;
    let subject = field("subject", "id")?;
    let hold = field("resource", "id")?;
    let action = field("action", "name")?;

    if !subject_type.trim().eq_ignore_ascii_case("account")
        || !resource_type.trim().eq_ignore_ascii_case("hold")
    {
        let message = "the subject's type must be `account`, and the resource's `hold`";
        return Ok(ParsedEvaluation::Invalid(message.into()));
    }

    Ok(match parse_question(hold, subject, action) {
        Ok(question) => ParsedEvaluation::Question(question),
        Err(error) => ParsedEvaluation::Invalid(error.to_string()),
    })
}

fn parse_question(hold: &str, subject: &str, action: &str) -> Result<Question, SyntaxError> {
    let hold = hold.parse()?;
    let subject = match subject.trim() {
        "" | "anonymous" => None,
        did => Some(Did::from_typed(did)?),
    };
    Ok(Question { hold, subject, action: action.parse()? })
}

/// An answer as the standard gives it: `allowed` is the `decision`, and the rest is the `context`.
fn decision_json(answer: &Answer) -> Value {
    let mut context = json!(answer);
    if let Some(fields) = context.as_object_mut() {
        fields.remove("allowed");
    }
    json!({ "decision": answer.allowed, "context": context })
}

/// The denial of an evaluation that could not be decided.
fn invalid_json(message: &str) -> Value {
    json!({ "decision": false, "context": { "error": { "status": 400, "message": message } } })
}

/// Responds as the standard asks: an error is a bare JSON string, and the request's id is sent back.
fn respond(headers: &HeaderMap, result: Result<Value, ApiError>) -> Response {
    let (status, body) = match result {
        Ok(body) => (StatusCode::OK, body),
        Err(error) => (error.status, Value::from(error.message)),
    };

    let id = headers.get("x-request-id").map(|id| [("x-request-id", id.clone())]);
    let challenge =
        (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    (status, id, challenge, [(header::CACHE_CONTROL, "no-store")], Json(body)).into_response()
}
