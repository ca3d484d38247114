//! `check`, `checkMany` and `explain`: the methods that answer a question about access.

use std::{collections::BTreeMap, fmt::Display};

use axum::{
    body::Body,
    extract::{RawQuery, State},
};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    ApiState, OperatorApi,
    auth::AuthorizedRequest,
    xrpc::{OperatorReply, reply},
};
use crate::{
    acl::{Action, HoldId, Question},
    api::{
        error::ApiError,
        params::{QueryParams, json_body, parse_body_at, require_batch_size},
    },
    proto::{Did, Tid, trim_pasted},
    query::HistoryPoint,
};

/// What the query string of `check` or `explain` asks.
struct CheckRequest {
    question: Question,
    /// The moment asked about, or `None` for the present.
    at: Option<HistoryPoint>,
}

/// The body of `checkMany`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct CheckManyBody {
    /// Each item is parsed by itself as a [`CheckManyItem`], so that an error can give its index.
    checks: Vec<Value>,
    min_seq: Option<u64>,
    at: Option<Value>,
}

/// One question in the body of `checkMany`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct CheckManyItem {
    hold: HoldId,
    subject: Option<String>,
    action: Option<Action>,
    min_rev: Option<Tid>,
}

pub async fn check(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let CheckRequest { question, at } = api.prepare_check(query.as_deref()).await?;
    let call = authorized.call("io.atcr.acl.check");
    if at.is_none() {
        return reply(authorized.visible(api.query.check(&question, call).await?));
    }

    // The past is read from disk. The future is boxed, so that checks of the present stay small.
    Box::pin(api.reply_from_disk(async {
        let mut answers = api.query.check_many(&[question], at, call).await?.answers;
        Ok(answers.pop().map(|answer| authorized.visible(answer)))
    }))
    .await
}

pub async fn check_many(
    authorized: AuthorizedRequest,
    State(api): ApiState,
    body: Body,
) -> OperatorReply {
    let request: CheckManyBody = json_body(body).await?;
    let at = parse_body_at(request.at)?;
    require_batch_size("checks", &request.checks)?;

    let mut questions = Vec::new();
    let mut min_revs: BTreeMap<Did, Option<Tid>> = BTreeMap::new();
    for (index, item) in request.checks.into_iter().enumerate() {
        let invalid =
            |error: &dyn Display| ApiError::invalid(format!("`checks[{index}]`: {error}"));
        let CheckManyItem { hold, subject, action, min_rev } =
            serde_json::from_value(item).map_err(|error| invalid(&error))?;
        let subject = subject.as_deref().filter(|text| !trim_pasted(text).is_empty());
        let subject = subject.map(Did::from_typed).transpose().map_err(|error| invalid(&error))?;

        let newest_rev = min_revs.entry(hold.repo.clone()).or_default();
        *newest_rev = min_rev.max(*newest_rev);
        questions.push(Question { hold, subject, action: action.unwrap_or_default() });
    }

    api.wait_for_seq(request.min_seq).await?;
    try_join_all(min_revs.iter().map(|(repo, rev)| api.wait_for_rev(repo, *rev, at))).await?;

    let answer = async {
        let call = authorized.call("io.atcr.acl.checkMany");
        let answered = api.query.check_many(&questions, at, call).await?;
        let results =
            Vec::from_iter(answered.answers.into_iter().map(|answer| authorized.visible(answer)));
        Ok(json!({ "seq": answered.moment.past.seq, "results": results }))
    };
    if at.is_some() { api.reply_from_disk(answer).await } else { reply(answer.await?) }
}

pub async fn explain(
    _: AuthorizedRequest,
    State(api): ApiState,
    RawQuery(query): RawQuery,
) -> OperatorReply {
    let CheckRequest { question, at } = api.prepare_check(query.as_deref()).await?;
    api.reply_from_disk(api.query.explain(question, at)).await
}

impl OperatorApi {
    /// Reads a question from a query string, and waits for any `minSeq` and `minRev` that it gives.
    async fn prepare_check(&self, query: Option<&str>) -> Result<CheckRequest, ApiError> {
        let params =
            QueryParams::parse(query, &["hold", "subject", "action", "minRev", "minSeq", "at"])?;
        let question = params.question()?;
        let at = params.optional("at", str::parse)?;

        self.wait_for_seq(params.optional("minSeq", str::parse)?).await?;
        self.wait_for_rev(&question.hold.repo, params.optional("minRev", str::parse)?, at).await?;
        Ok(CheckRequest { question, at })
    }

    /// Waits until the view has the log as far as `min_seq`.
    async fn wait_for_seq(&self, min_seq: Option<u64>) -> Result<(), ApiError> {
        match min_seq.filter(|seq| *seq > self.store.view().seq) {
            Some(seq) => Ok(Box::pin(self.query.wait_for_seq(seq)).await?),
            None => Ok(()),
        }
    }

    /// Waits until `repo` is indexed as far as `min_rev`, which a question about the past may not give.
    async fn wait_for_rev(
        &self,
        repo: &Did,
        min_rev: Option<Tid>,
        at: Option<HistoryPoint>,
    ) -> Result<(), ApiError> {
        let Some(rev) = min_rev else { return Ok(()) };
        if at.is_some() {
            let message = "`minRev` is about the present and `at` the past; give one";
            return Err(ApiError::invalid(message));
        }
        Ok(Box::pin(self.query.wait_for_rev(repo, rev)).await?)
    }
}
