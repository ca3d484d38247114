//! `--dry-run`: a simulation by a running server, or by a muster started for the purpose.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    acl::{HoldId, Reason},
    api::operator::OperatorApi,
    cli::{
        CliError, Result,
        client::{ApiClient, CallParams, TargetFlags},
        flags::ResolverFlags,
        render, say,
    },
    client::RecordChange,
    node::{Node, NodeOptions, StoppedNode},
    query::MAX_CHECKS,
};

/// How long a temporary muster gets to read the hold's repo.
const REPO_READ_TIMEOUT: Duration = Duration::from_secs(120);

/// The part of an `explain` answer that gives the decision's reason.
#[derive(Deserialize)]
struct ExplainedReason {
    reason: Reason,
}

/// The answer of `simulate`, as far as is needed to add several answers together.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct SimulationTotals {
    gains: Vec<Value>,
    losses: Vec<Value>,
    problems: Vec<Value>,
    complete: bool,
    considered: u64,
}

fn is_unknown_hold(answer: &Value) -> bool {
    ExplainedReason::deserialize(answer).is_ok_and(|answer| answer.reason == Reason::UnknownHold)
}

/// The server that was named, or else the server at the usual address if it knows the hold.
pub async fn find_server(target: TargetFlags, hold: &HoldId) -> Result<Option<ApiClient>> {
    let is_given = target.is_given();
    let client = target.open()?;
    if matches!(client, ApiClient::Local(_)) {
        return Ok(None);
    }

    let params = vec![("hold", Some(hold.to_string())), ("action", Some("read".into()))];
    match client.json("explain", &params, None).await {
        Err(error) if is_given => Err(error),
        Ok(answer) if is_given || !is_unknown_hold(&answer) => Ok(Some(client)),
        _ => Ok(None),
    }
}

/// Prints who would gain or lose access by the changes.
pub async fn show(
    server: Option<ApiClient>,
    hold: &HoldId,
    changes: &[RecordChange],
    resolvers: &ResolverFlags,
) -> Result {
    if changes.is_empty() {
        return Ok(());
    }

    let totals = match server {
        Some(server) if knows_hold(&server, hold).await => simulate(&server, hold, changes).await?,
        _ => simulate_on_temporary_node(hold, changes, resolvers).await?,
    };
    say(format!("\n{}", render::simulation(&json!(totals))))
}

async fn knows_hold(server: &ApiClient, hold: &HoldId) -> bool {
    let answer = server.json("explain", &vec![("hold", Some(hold.to_string()))], None).await;
    answer.is_ok_and(|answer| !is_unknown_hold(&answer))
}

async fn simulate_on_temporary_node(
    hold: &HoldId,
    changes: &[RecordChange],
    resolvers: &ResolverFlags,
) -> Result<SimulationTotals> {
    let data = tempfile::tempdir()?;
    let setup = resolvers.setup(vec![hold.repo.clone()]);
    let node =
        Node::live(data.path(), setup, NodeOptions::default(), resolvers.dns_server, None).await?;

    let simulation = async {
        wait_until_repo_is_read(&node, hold).await?;
        let api = OperatorApi::stopped(StoppedNode {
            query: node.query.clone(),
            store: node.store.clone(),
        });
        simulate(&ApiClient::Local(api.router()), hold, changes).await
    };
    let totals = simulation.await;

    node.close().await?;
    totals
}

async fn wait_until_repo_is_read(node: &Node, hold: &HoldId) -> Result {
    let mut changes = node.store.changes();
    let is_read = || node.store.view().repos.get(&hold.repo).is_some_and(|repo| repo.sync.read);
    let read = async { while !is_read() && changes.changed().await.is_ok() {} };

    tokio::time::timeout(REPO_READ_TIMEOUT, read).await.map_err(|_| {
        CliError::Usage(format!("cannot read the repo of {hold}; try again, or give --server"))
    })
}

async fn simulate(
    client: &ApiClient,
    hold: &HoldId,
    changes: &[RecordChange],
) -> Result<SimulationTotals> {
    let mut totals = SimulationTotals { complete: true, ..SimulationTotals::default() };

    // Only an import has more changes than one simulation takes, and each of its rows stands alone.
    for batch in changes.chunks(MAX_CHECKS) {
        let mut add = Vec::new();
        let mut remove = Vec::new();
        for change in batch {
            match &change.new {
                Some(record) => add.push(json!({ "rkey": change.path.key(), "record": record })),
                None => remove.push(&change.path),
            }
        }

        let input = json!({ "hold": hold, "add": add, "remove": remove });
        let answer = client.json("simulate", &CallParams::new(), Some(&input)).await?;
        let part: SimulationTotals = serde_json::from_value(answer).unwrap_or_default();

        totals.gains.extend(part.gains);
        totals.losses.extend(part.losses);
        totals.problems.extend(part.problems);
        totals.complete &= part.complete;
        totals.considered += part.considered;
    }
    Ok(totals)
}
