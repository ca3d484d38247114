//! What the simulated servers answer over HTTP when nothing goes wrong, quirks included.

use std::collections::HashMap;

use serde_json::{Value, json};
use url::Url;

use super::{
    hosts::{DIRECTORY, RELAY},
    repo::{Repo, car},
    world::{SimulatedAccount, SimulatedWorld},
};

/// The status and body of a simulated HTTP response.
pub struct SimulatedResponse {
    pub status: u16,
    pub body: Vec<u8>,
}

impl SimulatedResponse {
    pub fn empty(status: u16) -> Self {
        Self { status, body: Vec::new() }
    }

    fn ok(body: &Value) -> Self {
        Self { status: 200, body: body.to_string().into() }
    }

    /// An XRPC error with this name.
    pub fn refusal(error: &str) -> Self {
        Self { status: 400, body: json!({ "error": error }).to_string().into() }
    }
}

/// How the servers of one run differ from the reference PDS and the specification.
pub struct ServerQuirks {
    /// This PDS has no `getLatestCommit`, as an ATCR hold has none.
    pub atcr_hold: Option<&'static str>,
    /// Its `getRepoStatus` gives no revision either.
    pub hides_revision: bool,
    /// The relay leaves this account out of its listings.
    pub unlisted: Option<usize>,
}

/// An account as one server has it.
struct HostedAccount<'a> {
    repo: &'a Repo,
    status: Option<&'static str>,
}

/// The account as `host` has it, or `None` if that server has never had it.
fn hosted<'a>(account: &'a SimulatedAccount, host: &str) -> Option<HostedAccount<'a>> {
    let repo = &account.repo;
    if host == RELAY {
        return Some(HostedAccount { repo, status: account.relay_status() });
    }
    if repo.pds == host {
        return Some(HostedAccount { repo, status: repo.inactive });
    }
    match &account.left_behind {
        Some(copy) => Some(HostedAccount { repo: copy, status: None }),
        None => account.was_at(host).then_some(HostedAccount { repo, status: Some("deactivated") }),
    }
}

/// What `host` answers to a GET of `url`.
pub fn answer(
    world: &SimulatedWorld,
    quirks: &ServerQuirks,
    host: &str,
    url: &Url,
) -> SimulatedResponse {
    if host == DIRECTORY {
        return answer_as_directory(world, &url.path()[1..]);
    }

    let params: HashMap<_, _> = url.query_pairs().collect();
    let method = url.path().rsplit('.').next().unwrap();
    match method {
        "resolveHandle" => resolve_handle(world, &params["handle"]),
        "listRepos" | "listReposByCollection" => {
            list(world, quirks, host, params.get("collection").map(AsRef::as_ref))
        }
        "describeServer" => SimulatedResponse::empty(404),
        _ => {
            let did = params.get("did").or(params.get("repo")).unwrap();
            let account = world.find(did).map(|account| &world.accounts[account]);
            match account.and_then(|account| Some((account, hosted(account, host)?))) {
                Some((account, hosted)) => answer_for_repo(account, &hosted, quirks, host, method),
                None => SimulatedResponse::refusal("RepoNotFound"),
            }
        }
    }
}

fn answer_as_directory(world: &SimulatedWorld, path: &str) -> SimulatedResponse {
    let did = path.trim_end_matches("/log/audit");
    match world.find(did).map(|account| &world.accounts[account]) {
        None => SimulatedResponse::empty(404),
        Some(account) if did != path => SimulatedResponse::ok(&account.repo.audit_log()),
        Some(account) if account.is_tombstoned => SimulatedResponse::empty(410),
        Some(account) => SimulatedResponse::ok(&account.repo.document()),
    }
}

fn resolve_handle(world: &SimulatedWorld, handle: &str) -> SimulatedResponse {
    for account in &world.accounts {
        if account.identity().verified && account.repo.handle.as_deref() == Some(handle) {
            return SimulatedResponse::ok(&json!({ "did": account.repo.did }));
        }
    }
    SimulatedResponse::refusal("HandleNotFound")
}

/// Answers `listRepos`, or `listReposByCollection` if a collection is given.
fn list(
    world: &SimulatedWorld,
    quirks: &ServerQuirks,
    host: &str,
    collection: Option<&str>,
) -> SimulatedResponse {
    let mut repos = Vec::new();
    for (number, account) in world.accounts.iter().enumerate() {
        if let Some(HostedAccount { repo, status }) = hosted(account, host)
            && collection.is_none_or(|name| repo.has(name))
            && (host != RELAY || quirks.unlisted != Some(number))
        {
            repos.push(json!({ "did": repo.did, "active": status.is_none() }));
        }
    }
    SimulatedResponse::ok(&json!({ "repos": repos }))
}

/// Answers a method that is about one repo.
fn answer_for_repo(
    account: &SimulatedAccount,
    HostedAccount { repo, status }: &HostedAccount,
    quirks: &ServerQuirks,
    host: &str,
    method: &str,
) -> SimulatedResponse {
    let is_atcr_hold = quirks.atcr_hold == Some(host);
    let rev = if repo.pds == account.repo.pds { account.reported_rev() } else { repo.rev() };
    match method {
        "getRepoStatus" => {
            let rev = if is_atcr_hold && quirks.hides_revision { None } else { Some(rev) };
            let active = status.is_none();
            SimulatedResponse::ok(
                &json!({ "did": repo.did, "active": active, "status": status, "rev": rev }),
            )
        }
        "getLatestCommit" if is_atcr_hold => SimulatedResponse::empty(404),
        _ if status.is_some() => SimulatedResponse::refusal("RepoDeactivated"),
        "getLatestCommit" => {
            SimulatedResponse::ok(&json!({ "cid": repo.latest_commit().to_string(), "rev": rev }))
        }
        "describeRepo" => {
            let collections = Vec::from_iter(repo.has("io.atcr.hold").then_some("io.atcr.hold"));
            SimulatedResponse::ok(&json!({ "collections": collections }))
        }
        _ => {
            let (root, blocks) = repo.export();
            SimulatedResponse { status: 200, body: car(root, &blocks) }
        }
    }
}
