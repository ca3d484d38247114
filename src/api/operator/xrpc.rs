//! The `io.atcr.acl` methods that answer with one JSON document.

use std::{collections::BTreeMap, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::{RawQuery, State},
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Api, Shared, auth::Authorized};
use crate::{
    acl::{Action, BARRED, CAPTAIN, CREW, HoldId, HoldName, Question, is_hold_path, private_path},
    api::{
        error::ApiError,
        params::{Params, json_body},
    },
    audit::HeadInfo,
    proto::{AtUri, Authority, Did, RepoPath, Tid, data, tidy},
    query::{At, Edit, MAX_CHECKS, ProblemsOf, QueryError, Search, Sieve},
};

const PLACE_WITHIN: Duration = Duration::from_secs(10);

pub type Reply = Result<Response, ApiError>;

pub fn reply(body: impl Serialize) -> Reply {
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(body)).into_response())
}

impl Api {
    /// Runs a query that reads the disk, once there is a place for it.
    async fn read<T: Serialize>(
        &self,
        query: impl Future<Output = Result<T, QueryError>>,
    ) -> Reply {
        self.require_caught_up()?;
        let _place = tokio::time::timeout(PLACE_WITHIN, self.readers.acquire())
            .await
            .map_err(|_| QueryError::Busy)?;
        reply(query.await?)
    }

    async fn reach(
        &self,
        repo: &Did,
        min_rev: Option<Tid>,
        at: Option<At>,
    ) -> Result<(), ApiError> {
        match (min_rev, at) {
            (Some(_), Some(_)) => {
                Err(ApiError::invalid("`minRev` is about the present and `at` the past; give one"))
            }
            (Some(rev), None) => Ok(Box::pin(self.query.reach(repo, rev)).await?),
            (None, _) => Ok(()),
        }
    }

    async fn reach_seq(&self, min_seq: Option<u64>) -> Result<(), ApiError> {
        match min_seq.filter(|seq| *seq > self.store.view().seq) {
            Some(seq) => Ok(Box::pin(self.query.reach_seq(seq)).await?),
            None => Ok(()),
        }
    }

    async fn question(&self, query: Option<&str>) -> Result<(Question, Option<At>), ApiError> {
        let params =
            Params::parse(query, &["hold", "subject", "action", "minRev", "minSeq", "at"])?;
        let (question, at) = (params.question()?, params.optional("at", str::parse)?);
        self.reach_seq(params.optional("minSeq", str::parse)?).await?;
        self.reach(&question.hold.repo, params.optional("minRev", str::parse)?, at).await?;
        Ok((question, at))
    }
}

pub async fn check(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    match api.question(query.as_deref()).await? {
        (question, None) => reply(api.query.check(&question).await?),
        (question, at) => {
            Box::pin(api.read(async { Ok(api.query.check_many(&[question], at).await?.1.pop()) }))
                .await
        }
    }
}

/// In a body, a `seq` may be a number or text.
fn at(value: Option<Value>) -> Result<Option<At>, ApiError> {
    let parse = |value: Value| value.as_str().map_or_else(|| value.to_string().parse(), str::parse);
    value.map(parse).transpose().map_err(|error| ApiError::invalid(format!("`at`: {error}")))
}

fn at_most<T>(name: &str, items: &[T]) -> Result<(), ApiError> {
    if items.len() > MAX_CHECKS {
        Err(ApiError::invalid(format!("`{name}` has over {MAX_CHECKS} items; split it")))
    } else {
        Ok(())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Many {
    checks: Vec<Value>,
    min_seq: Option<u64>,
    at: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct One {
    hold: HoldId,
    subject: Option<String>,
    action: Option<Action>,
    min_rev: Option<Tid>,
}

pub async fn check_many(_: Authorized, State(api): Shared, body: Body) -> Reply {
    let many: Many = json_body(body).await?;
    let at = at(many.at)?;
    at_most("checks", &many.checks)?;
    let (mut questions, mut revs) = (Vec::new(), BTreeMap::new());
    for (index, check) in many.checks.into_iter().enumerate() {
        let invalid = |error: &dyn std::fmt::Display| {
            ApiError::invalid(format!("`checks[{index}]`: {error}"))
        };
        let One { hold, subject, action, min_rev } =
            serde_json::from_value(check).map_err(|error| invalid(&error))?;
        let subject = subject.as_deref().filter(|text| !tidy(text).is_empty()).map(Did::from_typed);
        let newest: &mut Option<Tid> = revs.entry(hold.repo.clone()).or_default();
        *newest = min_rev.max(*newest);
        questions.push(Question {
            hold,
            subject: subject.transpose().map_err(|error| invalid(&error))?,
            action: action.unwrap_or_default(),
        });
    }
    api.reach_seq(many.min_seq).await?;
    try_join_all(revs.iter().map(|(repo, rev)| api.reach(repo, *rev, at))).await?;
    let answer = async {
        let (moment, results) = api.query.check_many(&questions, at).await?;
        Ok(json!({ "seq": moment.past.seq, "results": results }))
    };
    if at.is_some() { api.read(answer).await } else { reply(answer.await?) }
}

pub async fn explain(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let (question, at) = api.question(query.as_deref()).await?;
    api.read(api.query.explain(question, at)).await
}

pub async fn list_rules(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(query.as_deref(), &["hold", "only", "q", "at", "cursor", "limit"])?;
    let search = Search { only: params.optional("only", str::parse)?, text: params.search()? };
    api.read(api.query.list_rules(params.required("hold", str::parse)?, search, &params.paging()?))
        .await
}

pub async fn list_members(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(query.as_deref(), &["hold", "action", "at", "cursor", "limit"])?;
    let (hold, action) =
        (params.required("hold", str::parse)?, params.optional("action", str::parse)?);
    api.read(api.query.list_members(hold, action, &params.paging()?)).await
}

pub async fn list_holds(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params =
        Params::parse(query.as_deref(), &["subject", "action", "q", "at", "cursor", "limit"])?;
    let action = params.optional("action", str::parse)?;
    // Here no subject means every hold, which an empty one must not be taken for.
    let subject = if action.is_some() || params.has("subject") {
        Some(params.required("subject", Did::from_typed)?)
    } else {
        None
    };
    api.read(api.query.list_holds(subject, action, params.search()?, &params.paging()?)).await
}

pub async fn list_decisions(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params =
        Params::parse(query.as_deref(), &["hold", "subject", "allowed", "at", "cursor", "limit"])?;
    let sieve =
        Sieve { filter: params.filter()?, allowed: params.optional("allowed", str::parse)? };
    api.read(api.query.list_decisions(sieve, &params.paging()?)).await
}

pub async fn list_problems(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(query.as_deref(), &["hold", "repo", "at", "cursor", "limit"])?;
    let of = match (params.optional("hold", str::parse)?, params.optional("repo", Did::from_typed)?)
    {
        (Some(_), Some(_)) => return Err(ApiError::invalid("give `hold` or `repo`, not both")),
        (Some(hold), None) => ProblemsOf::Hold(hold),
        (None, Some(repo)) => ProblemsOf::Repo(repo),
        (None, None) => ProblemsOf::Everyone,
    };
    api.read(api.query.list_problems(of, &params.paging()?)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WhatIf {
    hold: HoldId,
    #[serde(default)]
    add: Vec<Added>,
    #[serde(default)]
    remove: Vec<String>,
    #[serde(default)]
    subjects: Vec<String>,
    at: Option<Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Added {
    collection: Option<String>,
    rkey: Option<String>,
    record: Value,
}

impl Added {
    fn edit(self, index: usize, hold: &HoldId) -> Result<Edit, String> {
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
        Ok(Edit {
            path: path.parse::<RepoPath>().map_err(|error| error.to_string())?,
            bytes: Some(bytes),
        })
    }
}

fn removal(text: &str, repo: &Did) -> Result<Edit, String> {
    let path = match text.trim().parse::<AtUri>() {
        Ok(uri) => uri.record.filter(|_| uri.authority == Authority::Did(repo.clone())),
        Err(_) => private_path(repo, text.trim()).or_else(|| text.trim().parse().ok()),
    };
    path.map(|path| Edit { path, bytes: None })
        .ok_or(format!("give the at:// URI or the path of a record in {repo}"))
}

pub async fn simulate(_: Authorized, State(api): Shared, body: Body) -> Reply {
    let WhatIf { hold, add, remove, subjects, at: moment } = json_body(body).await?;
    at_most("add", &add).and(at_most("remove", &remove)).and(at_most("subjects", &subjects))?;
    let named = |field: &str, index: usize, problem: String| {
        ApiError::invalid(format!("`{field}[{index}]`: {problem}"))
    };
    let removed = remove
        .iter()
        .enumerate()
        .map(|(i, text)| removal(text, &hold.repo).map_err(|problem| named("remove", i, problem)));
    let added = add
        .into_iter()
        .enumerate()
        .map(|(i, added)| added.edit(i, &hold).map_err(|problem| named("add", i, problem)));
    let edits = removed.chain(added).collect::<Result<_, _>>()?;
    let subjects = subjects.iter().enumerate().map(|(i, did)| {
        Did::from_typed(did).map_err(|error| named("subjects", i, error.to_string()))
    });
    api.read(api.query.simulate(hold, edits, subjects.collect::<Result<_, _>>()?, at(moment)?))
        .await
}

pub async fn history(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(
        query.as_deref(),
        &["hold", "subject", "action", "since", "at", "cursor", "limit"],
    )?;
    let Question { hold, subject, action } = params.question()?;
    api.read(api.query.history(
        hold,
        subject,
        action,
        params.optional("since", str::parse)?,
        &params.paging()?,
    ))
    .await
}

pub async fn diff(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(query.as_deref(), &["hold", "from", "to"])?;
    let (from, to) = (params.required("from", str::parse)?, params.optional("to", str::parse)?);
    api.read(api.query.diff(params.required("hold", str::parse)?, from, to)).await
}

pub async fn resolve_handle(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let params = Params::parse(query.as_deref(), &["handle", "at"])?;
    let (handle, at) =
        (params.required("handle", |text| tidy(text).parse())?, params.optional("at", str::parse)?);
    reply(json!({ "did": api.query.resolve_handle(&handle, at).await? }))
}

pub async fn get_head(_: Authorized, State(api): Shared, RawQuery(query): RawQuery) -> Reply {
    let at = Params::parse(query.as_deref(), &["at"])?.optional("at", str::parse)?;
    let moment = api.query.moment(at).await?;
    let head = moment.past.log().head_at(moment.past.seq).map_err(QueryError::from)?;
    let mut body = json!(HeadInfo::from(head));
    body["time"] = json!(moment.time);
    reply(body)
}
