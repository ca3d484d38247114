//! `muster demo`: a built-in recording, with real checks at the end of each of its scenes.

use serde::Deserialize;

use super::{
    CliError, Result,
    args::{DEFAULT_LISTEN, Demo},
    say,
    serve::Front,
};
use crate::{
    acl::{Action, HoldId, Question},
    node::{Node, Options},
    proto::{Did, Timestamp},
};

const RECORDING: &[u8] = include_bytes!("../../replay-fixtures/demo.jsonl");
const STORY: &str = include_str!("../../replay-fixtures/demo-story.json");

#[derive(Deserialize)]
struct Story {
    hold: HoldId,
    scenes: Vec<Scene>,
}

#[derive(Deserialize)]
struct Scene {
    text: String,
    until: Timestamp,
    ask: Vec<Person>,
}

#[derive(Deserialize)]
struct Person {
    name: String,
    did: Did,
}

pub async fn demo(args: Demo) -> Result {
    let front = match (args.exit, args.listen) {
        (true, _) => Front::bind(None, &args.token).await?,
        (false, Some(address)) => Front::bind(Some(address), &args.token).await?,
        (false, None) => match Front::bind(DEFAULT_LISTEN.parse().ok(), &args.token).await {
            Err(CliError::Listen(address, _)) => {
                Front::bind(Some((address.ip(), 0).into()), &args.token).await?
            }
            bound => bound?,
        },
    };
    let Story { hold, scenes } = serde_json::from_str(STORY)?;
    let data = tempfile::tempdir()?;
    let (node, mut replay) = Node::replay(data.path(), RECORDING, Options::default()).await?;

    say("Replaying a recording of a real PDS, and verifying each commit.")?;
    say(format!("Who may push to {hold}?"))?;
    let mut last = None;
    for scene in scenes {
        while replay.step(Some(scene.until)).await? {}
        say(format!("\n{}", scene.text))?;
        for Person { name, did } in scene.ask {
            let question =
                Question { hold: hold.clone(), subject: Some(did.clone()), action: Action::Write };
            let answer = node.query.check(&question).await?;
            let verdict = if answer.allowed { "allowed" } else { "denied" };
            let handle = answer.handle.as_ref().map_or("", |handle| handle.as_str());
            let rule = answer
                .rule
                .as_deref()
                .and_then(|uri| uri.splitn(4, '/').nth(3))
                .unwrap_or_default();
            say(
                format!("  {name:8} {verdict:8} {:9} {handle:24} {rule}", answer.reason).trim_end()
            )?;
            last = Some(did);
        }
    }
    while replay.step(None).await? {}

    let (Some(address), Some(subject)) = (front.address(), last) else {
        return Ok(node.close().await?);
    };
    let token =
        if args.token.api_token.is_some() { " -H \"Authorization: Bearer $TOKEN\"" } else { "" };
    say(format!("\nNow listening on http://{address} until Ctrl-C. Try:\n"))?;
    say(format!(
        "  curl{token} 'http://{address}/xrpc/io.atcr.acl.check?hold={hold}&subject={subject}'"
    ))?;
    front.run(node, std::future::pending()).await
}
