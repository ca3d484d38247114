//! `--dry-run`: a simulation by the server at hand, or by a muster started for the purpose.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{
    acl::HoldId,
    api::operator::Api,
    cli::{
        CliError, Result,
        client::{Client, Params, Target},
        flags::Resolvers,
        render, say,
    },
    client::plan::Change,
    node::{Node, Options},
    query::MAX_CHECKS,
};

const READ_WITHIN: Duration = Duration::from_secs(120);

/// The server that was named, or else the one at the usual address if it knows the hold.
pub async fn at_hand(target: Target, hold: &HoldId) -> Result<Option<Client>> {
    let (given, client) = (target.is_given(), target.open()?);
    if matches!(client, Client::Local(_)) {
        return Ok(None);
    }
    match client
        .json(
            "explain",
            &vec![("hold", Some(hold.to_string())), ("action", Some("read".into()))],
            None,
        )
        .await
    {
        Err(error) if given => Err(error),
        Ok(answer) if given || answer["reason"] != "unknown-hold" => Ok(Some(client)),
        _ => Ok(None),
    }
}

pub async fn show(
    server: Option<Client>,
    hold: &HoldId,
    changes: &[Change],
    resolvers: &Resolvers,
) -> Result {
    if changes.is_empty() {
        return Ok(());
    }
    let is_known = async |server: &Client| {
        let answer = server.json("explain", &vec![("hold", Some(hold.to_string()))], None).await;
        answer.is_ok_and(|answer| answer["reason"] != "unknown-hold")
    };
    let simulation = match server {
        Some(server) if is_known(&server).await => simulate(&server, hold, changes).await,
        _ => {
            let data = tempfile::tempdir()?;
            let setup = resolvers.setup(vec![hold.repo.clone()]);
            let node =
                Node::live(data.path(), setup, Options::default(), resolvers.dns_server, None)
                    .await?;
            let simulation = async {
                read_whole(&node, hold).await?;
                simulate(
                    &Client::Local(
                        Api::stopped(crate::node::StoppedNode {
                            query: node.query.clone(),
                            store: node.store.clone(),
                        })
                        .router(),
                    ),
                    hold,
                    changes,
                )
                .await
            };
            let simulation = simulation.await;
            node.close().await?;
            simulation
        }
    };
    say(format!("\n{}", render::simulation(&simulation?)))
}

async fn read_whole(node: &Node, hold: &HoldId) -> Result {
    let mut changes = node.store.changes();
    let is_read = || node.store.view().repos.get(&hold.repo).is_some_and(|repo| repo.sync.read);
    let read = async { while !is_read() && changes.changed().await.is_ok() {} };
    tokio::time::timeout(READ_WITHIN, read).await.map_err(|_| {
        CliError::Usage(format!("cannot read the repo of {hold}; try again, or give --server"))
    })
}

async fn simulate(client: &Client, hold: &HoldId, changes: &[Change]) -> Result<Value> {
    let mut all =
        json!({ "gains": [], "losses": [], "problems": [], "complete": true, "considered": 0 });
    // Only an import has more changes than one simulation takes, and each of its rows stands alone.
    for changes in changes.chunks(MAX_CHECKS) {
        let add = changes.iter().filter_map(|change| {
            Some(json!({ "rkey": change.path.key(), "record": change.new.as_ref()? }))
        });
        let remove =
            changes.iter().filter(|change| change.new.is_none()).map(|change| &change.path);
        let input =
            json!({ "hold": hold, "add": Vec::from_iter(add), "remove": Vec::from_iter(remove) });
        let part = client.json("simulate", &Params::new(), Some(&input)).await?;
        for list in ["gains", "losses", "problems"] {
            all[list]
                .as_array_mut()
                .into_iter()
                .for_each(|all| all.extend(part[list].as_array().cloned().unwrap_or_default()));
        }
        all["complete"] = (all["complete"] == true && part["complete"] == true).into();
        all["considered"] =
            [&all, &part].iter().filter_map(|it| it["considered"].as_u64()).sum::<u64>().into();
    }
    Ok(all)
}
