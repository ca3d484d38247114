//! The request that each query's subcommand makes. Each function gives the server's own JSON.

use serde::Deserialize;
use serde_json::{Value, json};

use super::args::{
    CheckArgs, DiffArgs, HistoryArgs, ListHoldsArgs, ListMembersArgs, ListProblemsArgs,
    ListRulesArgs, SimulateArgs,
};
use crate::{
    acl::{BARRED, CREW},
    cli::{
        CliError, Result,
        client::{ApiClient, CallParams, param_text},
        read_text,
        typed::{AccountArg, HoldArg},
    },
};

/// The parameters that most queries share, with handles resolved as of `at`.
pub async fn common_params(
    client: &ApiClient,
    hold: Option<&HoldArg>,
    subject: Option<&AccountArg>,
    at: &Option<String>,
) -> Result<CallParams> {
    Ok(vec![
        ("hold", client.hold(hold, at).await?),
        ("subject", client.maybe_did(subject, at).await?),
        ("at", at.clone()),
    ])
}

pub async fn check(client: &ApiClient, args: CheckArgs) -> Result<Value> {
    ask_question(client, "check", args).await
}

pub async fn explain(client: &ApiClient, args: CheckArgs) -> Result<Value> {
    ask_question(client, "explain", args).await
}

async fn ask_question(client: &ApiClient, method: &str, args: CheckArgs) -> Result<Value> {
    let mut params =
        common_params(client, Some(&args.hold), args.subject.as_ref(), &args.when.at).await?;
    params.extend([
        ("action", param_text(Some(args.action))),
        ("minRev", param_text(args.min_rev)),
        ("minSeq", param_text(args.min_seq)),
    ]);
    let answer = client.json(method, &params, None).await?;

    // The exit code rests on this field, so a response without it must not pass for an allow.
    bool::deserialize(&answer["allowed"])?;
    Ok(answer)
}

pub async fn list_rules(client: &ApiClient, args: ListRulesArgs) -> Result<Value> {
    let params = common_params(client, Some(&args.hold), None, &args.when.at).await?;
    client.all_pages("listRules", &params).await
}

pub async fn list_members(client: &ApiClient, args: ListMembersArgs) -> Result<Value> {
    let mut params = common_params(client, Some(&args.hold), None, &args.when.at).await?;
    params.push(("action", param_text(args.action)));
    client.all_pages("listMembers", &params).await
}

pub async fn list_holds(client: &ApiClient, args: ListHoldsArgs) -> Result<Value> {
    let mut params = common_params(client, None, args.subject.as_ref(), &args.when.at).await?;
    params.push(("action", param_text(args.action)));
    client.all_pages("listHolds", &params).await
}

pub async fn list_problems(client: &ApiClient, args: ListProblemsArgs) -> Result<Value> {
    let mut params = common_params(client, args.hold.as_ref(), None, &args.when.at).await?;
    params.push(("repo", client.maybe_did(args.repo.as_ref(), &args.when.at).await?));
    client.all_pages("listProblems", &params).await
}

pub async fn simulate(client: &ApiClient, args: SimulateArgs) -> Result<Value> {
    let at = &args.when.at;
    let hold = client.hold(Some(&args.hold), at).await?;

    let mut add = Vec::new();
    for (collection, members) in [(CREW, &args.grant), (BARRED, &args.bar)] {
        for member in members {
            let mut record = json!({ "$type": collection, "hold": hold, "role": args.role });
            match member.parse() {
                Ok(account) => record["member"] = json!(client.did(&account, at).await?),
                Err(_) => record["memberPattern"] = json!(member),
            }
            add.push(json!({ "record": record }));
        }
    }
    for file in &args.add {
        let record: Value = serde_json::from_str(&read_text(file)?)
            .map_err(|error| CliError::Usage(format!("{file:?} is not JSON: {error}")))?;
        add.push(json!({ "record": record }));
    }
    if add.is_empty() && args.remove.is_empty() {
        return Err(CliError::Usage(
            "nothing to suppose; give --grant, --bar, --add or --remove".into(),
        ));
    }

    let mut subjects = Vec::new();
    for account in &args.subject {
        subjects.push(client.did(account, at).await?);
    }

    let body =
        json!({ "hold": hold, "add": add, "remove": args.remove, "subjects": subjects, "at": at });
    client.json("simulate", &CallParams::new(), Some(&body)).await
}

pub async fn history(client: &ApiClient, args: HistoryArgs) -> Result<Value> {
    let mut params =
        common_params(client, Some(&args.hold), args.subject.as_ref(), &args.span.until).await?;
    params.extend([("action", param_text(Some(args.action))), ("since", args.span.since)]);
    client.all_pages("history", &params).await
}

pub async fn diff(client: &ApiClient, args: DiffArgs) -> Result<Value> {
    let hold = client.hold(Some(&args.hold), &args.to).await?;
    let params = vec![("hold", hold), ("from", Some(args.from)), ("to", args.to)];
    client.json("diff", &params, None).await
}
