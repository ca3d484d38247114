//! `muster demo`: a built-in recording, with real checks at the end of each of its scenes.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
};

use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::{
    CliError, Result,
    args::DemoArgs,
    blob::{BlobClient, TransferFlags},
    flags::DEFAULT_LISTEN,
    hosting::HoldFlags,
    say,
};
use crate::{
    acl::{Action, HoldId, Question, call::CallInfo},
    api,
    hold::{
        Hold,
        blobs::BlobStore,
        keys::{ApiKeys, KeyTerms},
    },
    net::{HttpClient, HttpError, TransportOptions},
    node::{Node, NodeError, NodeOptions},
    proto::{Did, ServiceUrl, Timestamp},
    server::{OperatorListener, ServerError, bind},
    store::this_user,
};

const RECORDING: &[u8] = include_bytes!("../../replay-fixtures/demo.jsonl");
const STORY: &str = include_str!("../../replay-fixtures/demo-story.json");

/// The narration that goes with the recording.
#[derive(Deserialize)]
struct DemoStory {
    hold: HoldId,
    scenes: Vec<DemoScene>,
}

/// One stretch of the recording, and the checks to make at its end.
#[derive(Deserialize)]
struct DemoScene {
    text: String,
    /// The time in the recording at which the scene ends.
    until: Timestamp,
    /// The people whose access is checked then.
    ask: Vec<DemoPerson>,
}

/// An account in the recording, with the name that the narration gives it.
#[derive(Deserialize)]
struct DemoPerson {
    name: String,
    did: Did,
}

pub async fn demo(args: DemoArgs) -> Result {
    let listener = bind_listener(&args).await?;
    let DemoStory { hold, scenes } = serde_json::from_str(STORY)?;
    let data = tempfile::tempdir()?;
    let (node, mut replay) = Node::replay(data.path(), RECORDING, NodeOptions::default()).await?;

    say("Replaying a recording of a real PDS, and verifying each commit.")?;
    say(format!("Who may push to {hold}?"))?;
    let mut people = Vec::new();
    for scene in scenes {
        while replay.step(Some(scene.until)).await? {}
        say(format!("\n{}", scene.text))?;
        for person in scene.ask {
            print_decision(&node, &hold, &person).await?;
            people.push(person);
        }
    }
    while replay.step(None).await? {}

    say("\nCarol and Bob each push a layer, through the hold's real endpoints.")?;
    let pushers = ["carol", "bob"]
        .into_iter()
        .filter_map(|name| people.iter().find(|person| person.name == name));
    push_layers(&node, &hold, pushers).await?;

    let (Some(address), Some(last_person)) = (listener.address(), people.last()) else {
        return Ok(node.close().await?);
    };
    print_things_to_try(&args, address, &hold, &last_person.did)?;
    Ok(listener.run(node, std::future::pending()).await?)
}

/// Listens at `--listen`, or else at the usual address, or else on any free port.
async fn bind_listener(args: &DemoArgs) -> Result<OperatorListener> {
    let address = if args.exit { None } else { args.listen.or(DEFAULT_LISTEN.parse().ok()) };
    let token = args.token.for_listener(address)?;

    match OperatorListener::bind(address, token.clone()).await {
        Err(ServerError::Listen { address, .. }) if args.listen.is_none() => {
            Ok(OperatorListener::bind(Some((address.ip(), 0).into()), token).await?)
        }
        bound => Ok(bound?),
    }
}

/// Checks whether a person may push, and prints the answer with its reason and its rule.
async fn print_decision(
    node: &Node,
    hold: &HoldId,
    DemoPerson { name, did }: &DemoPerson,
) -> Result {
    let question =
        Question { hold: hold.clone(), subject: Some(did.clone()), action: Action::Write };
    let answer = node.query.check(&question, CallInfo::of_library()).await?;

    let verdict = if answer.allowed { "allowed" } else { "denied" };
    let handle = answer.handle.as_ref().map_or("", |handle| handle.as_str());
    let rule_path =
        answer.rule.as_deref().and_then(|uri| uri.splitn(4, '/').nth(3)).unwrap_or_default();
    say(format!("  {name:8} {verdict:8} {:9} {handle:24} {rule_path}", answer.reason).trim_end())
}

fn print_things_to_try(
    args: &DemoArgs,
    address: SocketAddr,
    hold: &HoldId,
    subject: &Did,
) -> Result {
    let token =
        if args.token.read()?.is_some() { " -H \"Authorization: Bearer $TOKEN\"" } else { "" };
    say(format!("\nNow listening on http://{address} until Ctrl-C. Try:\n"))?;
    say(format!(
        "  curl{token} 'http://{address}/xrpc/io.atcr.acl.check?hold={hold}&subject={subject}'"
    ))?;

    let page = url::form_urlencoded::Serializer::new(String::new())
        .append_pair("hold", &hold.to_string())
        .finish();
    say(format!("\nThe console is at http://{address}/#/hold?{page}"))
}

/// Serves a hold on loopback while each person pushes a layer to it.
async fn push_layers(
    node: &Node,
    acl: &HoldId,
    people: impl Iterator<Item = &DemoPerson>,
) -> Result {
    let listener = bind((Ipv4Addr::LOCALHOST, 0).into(), "port").await?;
    let settings = HoldFlags::for_hold(acl.clone())?.config().settings(listener.local_addr()?)?;
    let url = settings.url.clone();
    let folder = node.store.folder();
    let hold = Hold::open(settings, node, BlobStore::open(folder, 0, None)?, None).await?;

    let layer = folder.join("layer");
    std::fs::write(&layer, "a very small layer\n")?;

    let done = CancellationToken::new();
    let router = api::public::hold::router(hold, None, axum::Router::new());
    let serve = api::serve(listener, router, api::ListenerAudience::Anyone, &done);
    let push = async {
        let _stop_serving = done.drop_guard_ref();
        for person in people {
            push_as(person, node, &url, &layer).await?;
        }
        Ok(())
    };
    let ((), pushed) = tokio::join!(serve, push);
    pushed
}

/// Pushes `layer` as one person, and prints whether the hold took it.
async fn push_as(person: &DemoPerson, node: &Node, hold_url: &ServiceUrl, layer: &Path) -> Result {
    // The recording holds nobody's signing key, so people call with API keys.
    let DemoPerson { name, did } = person;
    let keys = ApiKeys::of(&node.store);
    let key =
        keys.create(did.clone(), KeyTerms::default(), this_user(), node.clock.now()).await?.secret;

    let loopback_only = TransportOptions {
        trusted: vec![hold_url.clone()],
        plain_only: true,
        dns_server: Some((Ipv4Addr::LOCALHOST, 53).into()),
        ..TransportOptions::default()
    };
    let http = HttpClient::live(loopback_only, None).map_err(NodeError::from)?;
    let flags = TransferFlags {
        hold_url: hold_url.clone(),
        hold_token: Some(key),
        hold_token_file: None,
        hold_did: None,
        session: Default::default(),
        delegated: Default::default(),
        part_size: 8,
        parallel: 2,
    };

    match BlobClient::with_http(http, flags)?.push(layer).await {
        Ok(digest) => say(format!("  {name:8} stored   {digest}")),
        Err(CliError::Hold(_, HttpError::Status { code, message, .. })) => {
            say(format!("  {name:8} refused  {code}: {message}"))
        }
        Err(error) => Err(error),
    }
}
