//! How the `io.atcr.acl` methods reply with JSON, and the methods that list and look things up.

use std::time::Duration;

use axum::{
    Json,
    body::Body,
    extract::{RawQuery, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{ApiState, OperatorApi, auth::AuthorizedRequest};
use crate::{
    acl::Question,
    api::{
        error::ApiError,
        params::{CALL_FILTER_PARAMS, QueryParams, json_body},
    },
    audit::HeadInfo,
    proto::{Did, trim_pasted},
    query::{DecisionFilter, ProblemsOf, QueryError, RuleSearch},
};

/// How long a query waits for a permit to read the disk before it is refused as busy.
const READ_PERMIT_WAIT: Duration = Duration::from_secs(10);

/// What a handler on the operator's listener returns.
pub type OperatorReply = Result<Response, ApiError>;

/// A JSON response that may not be cached.
pub fn reply(body: impl Serialize) -> OperatorReply {
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(body)).into_response())
}

/// Reads the JSON body of an act of administration, and then confirms the caller's token.
pub async fn admin_input<T: DeserializeOwned>(
    api: &OperatorApi,
    authorized: &AuthorizedRequest,
    headers: &HeaderMap,
    body: Body,
) -> Result<T, ApiError> {
    // A page in the operator's browser can reach a loopback listener, but cannot hide its `Origin`.
    if headers.contains_key(header::ORIGIN) {
        return Err(ApiError::invalid(
            "keys and tokens cannot be managed from a web page; use `muster key` or `muster token`",
        ));
    }

    let input = json_body(body).await?;
    authorized.confirm_for_admin_act(api).await?;
    Ok(input)
}

impl OperatorApi {
    /// Waits for a permit to read the disk, runs `query`, and replies with its result.
    pub(super) async fn reply_from_disk<T: Serialize>(
        &self,
        query: impl Future<Output = Result<T, QueryError>>,
    ) -> OperatorReply {
        self.require_caught_up()?;
        let _permit = tokio::time::timeout(READ_PERMIT_WAIT, self.read_permits.acquire())
            .await
            .map_err(|_| QueryError::Busy)?;

        reply(query.await?)
    }
}

pub async fn list_rules(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params =
        QueryParams::parse(query.as_deref(), &["hold", "only", "q", "at", "cursor", "limit"])?;
    let search = RuleSearch { only: params.optional("only", str::parse)?, text: params.search()? };
    let hold = params.required("hold", str::parse)?;
    let paging = params.paging()?;

    api.reply_from_disk(api.query.list_rules(hold, search, &paging)).await
}

pub async fn list_members(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params =
        QueryParams::parse(query.as_deref(), &["hold", "action", "at", "cursor", "limit"])?;
    let hold = params.required("hold", str::parse)?;
    let action = params.optional("action", str::parse)?;
    let paging = params.paging()?;

    api.reply_from_disk(api.query.list_members(hold, action, &paging)).await
}

pub async fn list_holds(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params =
        QueryParams::parse(query.as_deref(), &["subject", "action", "q", "at", "cursor", "limit"])?;
    let action = params.optional("action", str::parse)?;
    // Here no subject means every hold, so an empty subject must not be taken for none.
    let subject = if action.is_some() || params.has("subject") {
        Some(params.required("subject", Did::from_typed)?)
    } else {
        None
    };
    let search = params.search()?;
    let paging = params.paging()?;

    api.reply_from_disk(api.query.list_holds(subject, action, search, &paging)).await
}

pub async fn list_decisions(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let known = [["hold", "subject", "allowed", "at", "cursor", "limit"], CALL_FILTER_PARAMS];
    let params = QueryParams::parse(query.as_deref(), known.as_flattened())?;
    let filter = DecisionFilter {
        filter: params.filter()?,
        allowed: params.optional("allowed", str::parse)?,
        call: params.call_filter()?,
    };
    let paging = params.paging()?;

    api.reply_from_disk(api.query.list_decisions(filter, &paging)).await
}

pub async fn list_problems(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params = QueryParams::parse(query.as_deref(), &["hold", "repo", "at", "cursor", "limit"])?;
    let hold = params.optional("hold", str::parse)?;
    let repo = params.optional("repo", Did::from_typed)?;
    let scope = match (hold, repo) {
        (Some(_), Some(_)) => return Err(ApiError::invalid("give `hold` or `repo`, not both")),
        (Some(hold), None) => ProblemsOf::Hold(hold),
        (None, Some(repo)) => ProblemsOf::Repo(repo),
        (None, None) => ProblemsOf::Everyone,
    };
    let paging = params.paging()?;

    api.reply_from_disk(api.query.list_problems(scope, &paging)).await
}

pub async fn history(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params = QueryParams::parse(
        query.as_deref(),
        &["hold", "subject", "action", "since", "at", "cursor", "limit"],
    )?;
    let Question { hold, subject, action } = params.question()?;
    let since = params.optional("since", str::parse)?;
    let paging = params.paging()?;

    api.reply_from_disk(api.query.history(hold, subject, action, since, &paging)).await
}

pub async fn diff(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params = QueryParams::parse(query.as_deref(), &["hold", "from", "to"])?;
    let from = params.required("from", str::parse)?;
    let to = params.optional("to", str::parse)?;
    let hold = params.required("hold", str::parse)?;

    api.reply_from_disk(api.query.diff(hold, from, to)).await
}

pub async fn resolve_handle(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let params = QueryParams::parse(query.as_deref(), &["handle", "at"])?;
    let handle = params.required("handle", |text| trim_pasted(text).parse())?;
    let at = params.optional("at", str::parse)?;

    reply(json!({ "did": api.query.resolve_handle(&handle, at).await? }))
}

/// Answers `getHead` with the end of the log, now or as it was at a given moment.
pub async fn get_head(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let at = QueryParams::parse(query.as_deref(), &["at"])?.optional("at", str::parse)?;

    let moment = api.query.moment(at).await?;
    let head = moment.past.log().head_at(moment.past.seq).map_err(QueryError::from)?;

    let mut body = json!(HeadInfo::from(head));
    body["time"] = json!(moment.time);
    reply(body)
}
