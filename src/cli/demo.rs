//! `muster demo`: a built-in recording, with real checks at the end of each of its scenes.

use std::net::Ipv4Addr;

use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::{
    CliError, Result,
    args::Demo,
    blob::{Mover, Transfer},
    flags::DEFAULT_LISTEN,
    hosting::Hosting,
    say,
};
use crate::{
    acl::{Action, HoldId, Question},
    api,
    hold::{Hold, blobs::Blobs, keys::Keys},
    net::{Http, HttpError, WireOptions},
    node::{Node, NodeError, Options},
    proto::{Did, Timestamp},
    server::{Front, ServerError, bind},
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
    let address = if args.exit { None } else { args.listen.or(DEFAULT_LISTEN.parse().ok()) };
    let token = args.token.for_listener(address)?;
    let front = match Front::bind(address, token.clone()).await {
        Err(ServerError::Listen { address, .. }) if args.listen.is_none() => {
            Front::bind(Some((address.ip(), 0).into()), token).await?
        }
        bound => bound?,
    };
    let Story { hold, scenes } = serde_json::from_str(STORY)?;
    let data = tempfile::tempdir()?;
    let (node, mut replay) = Node::replay(data.path(), RECORDING, Options::default()).await?;

    say("Replaying a recording of a real PDS, and verifying each commit.")?;
    say(format!("Who may push to {hold}?"))?;
    let (mut last, mut people) = (None, Vec::new());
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
            last = Some(did.clone());
            people.push(Person { name, did });
        }
    }
    while replay.step(None).await? {}
    say("\nCarol and Bob each push a layer, through the hold's real endpoints.")?;
    let pushers = ["carol", "bob"]
        .into_iter()
        .filter_map(|name| people.iter().find(|person| person.name == name));
    uploads(&node, &hold, pushers).await?;

    let (Some(address), Some(subject)) = (front.address(), last) else {
        return Ok(node.close().await?);
    };
    let token =
        if args.token.read()?.is_some() { " -H \"Authorization: Bearer $TOKEN\"" } else { "" };
    say(format!("\nNow listening on http://{address} until Ctrl-C. Try:\n"))?;
    say(format!(
        "  curl{token} 'http://{address}/xrpc/io.atcr.acl.check?hold={hold}&subject={subject}'"
    ))?;
    let page = url::form_urlencoded::Serializer::new(String::new())
        .append_pair("hold", &hold.to_string())
        .finish();
    say(format!("\nThe console is at http://{address}/#/hold?{page}"))?;
    Ok(front.run(node, std::future::pending()).await?)
}

/// The recording holds nobody's signing key, so they call with API keys.
async fn uploads(node: &Node, acl: &HoldId, people: impl Iterator<Item = &Person>) -> Result {
    let listener = bind((Ipv4Addr::LOCALHOST, 0).into(), "port").await?;
    let settings = Hosting::for_hold(acl.clone())?.config().settings(listener.local_addr()?)?;
    let (url, folder, done) = (settings.url.clone(), node.store.folder(), CancellationToken::new());
    let hold = Hold::open(settings, node, Blobs::open(folder, 0, None)?, None).await?;
    let layer = folder.join("layer");
    std::fs::write(&layer, "a very small layer\n")?;
    let push = async {
        let _stop_serving = done.drop_guard_ref();
        for Person { name, did } in people {
            let (_, key) =
                Keys::of(&node.store).create(did.clone(), None, None, node.clock.now()).await?;
            let local = WireOptions {
                trusted: vec![url.clone()],
                plain_only: true,
                dns_server: Some((Ipv4Addr::LOCALHOST, 53).into()),
                ..WireOptions::default()
            };
            let transfer = Transfer {
                hold_url: url.clone(),
                hold_token: Some(key),
                hold_token_file: None,
                delegated: Default::default(),
                part_size: 8,
                parallel: 2,
            };
            match Mover::using(Http::live(local, None).map_err(NodeError::from)?, transfer)?
                .push(&layer)
                .await
            {
                Ok(digest) => say(format!("  {name:8} stored   {digest}"))?,
                Err(CliError::Hold(_, HttpError::Status { code, message, .. })) => {
                    say(format!("  {name:8} refused  {code}: {message}"))?
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    };
    tokio::join!(
        api::serve(
            listener,
            api::public::hold::router(hold, None, axum::Router::new()),
            api::Audience::Anyone,
            &done
        ),
        push
    )
    .1
}
