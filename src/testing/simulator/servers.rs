//! What the simulated servers answer over HTTP when nothing goes wrong, quirks included.

use std::collections::HashMap;

use serde_json::{Value, json};
use url::Url;

use super::{
    network::{DIRECTORY, RELAY},
    repo::{Repo, car},
    world::{Account, World},
};

pub struct Response {
    pub status: u16,
    pub body: Vec<u8>,
}

impl Response {
    pub fn empty(status: u16) -> Self {
        Self { status, body: Vec::new() }
    }

    fn ok(body: &Value) -> Self {
        Self { status: 200, body: body.to_string().into() }
    }

    pub fn refusal(error: &str) -> Self {
        Self { status: 400, body: json!({ "error": error }).to_string().into() }
    }
}

/// How the servers of one run differ from the reference PDS and the specification.
pub struct Quirks {
    /// This PDS has no `getLatestCommit`, as an ATCR hold has none.
    pub atcr_hold: Option<&'static str>,
    /// Its `getRepoStatus` gives no revision either.
    pub hides_revision: bool,
    /// The relay leaves this account out of its listings.
    pub unlisted: Option<usize>,
}

/// An account as one server has it.
struct Hosted<'a> {
    repo: &'a Repo,
    status: Option<&'static str>,
}

fn hosted<'a>(account: &'a Account, host: &str) -> Option<Hosted<'a>> {
    let repo = &account.repo;
    if host == RELAY {
        return Some(Hosted { repo, status: account.relay_status() });
    }
    if repo.pds == host {
        return Some(Hosted { repo, status: repo.inactive });
    }
    match &account.left_behind {
        Some(copy) => Some(Hosted { repo: copy, status: None }),
        None => account.was_at(host).then_some(Hosted { repo, status: Some("deactivated") }),
    }
}

pub fn answer(world: &World, quirks: &Quirks, host: &str, url: &Url) -> Response {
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
        "describeServer" => Response::empty(404),
        _ => {
            let did = params.get("did").or(params.get("repo")).unwrap();
            let account = world.find(did).map(|account| &world.accounts[account]);
            match account.and_then(|account| Some((account, hosted(account, host)?))) {
                Some((account, hosted)) => answer_for_repo(account, &hosted, quirks, host, method),
                None => Response::refusal("RepoNotFound"),
            }
        }
    }
}

fn answer_as_directory(world: &World, path: &str) -> Response {
    let did = path.trim_end_matches("/log/audit");
    match world.find(did).map(|account| &world.accounts[account]) {
        None => Response::empty(404),
        Some(account) if did != path => Response::ok(&account.repo.audit_log()),
        Some(account) if account.is_tombstoned => Response::empty(410),
        Some(account) => Response::ok(&account.repo.document()),
    }
}

fn resolve_handle(world: &World, handle: &str) -> Response {
    for account in &world.accounts {
        if account.identity().verified && account.repo.handle.as_deref() == Some(handle) {
            return Response::ok(&json!({ "did": account.repo.did }));
        }
    }
    Response::refusal("HandleNotFound")
}

fn list(world: &World, quirks: &Quirks, host: &str, collection: Option<&str>) -> Response {
    let mut repos = Vec::new();
    for (number, account) in world.accounts.iter().enumerate() {
        if let Some(Hosted { repo, status }) = hosted(account, host)
            && collection.is_none_or(|name| repo.has(name))
            && (host != RELAY || quirks.unlisted != Some(number))
        {
            repos.push(json!({ "did": repo.did, "active": status.is_none() }));
        }
    }
    Response::ok(&json!({ "repos": repos }))
}

fn answer_for_repo(
    account: &Account,
    Hosted { repo, status }: &Hosted,
    quirks: &Quirks,
    host: &str,
    method: &str,
) -> Response {
    let is_atcr_hold = quirks.atcr_hold == Some(host);
    let rev = if repo.pds == account.repo.pds { account.reported_rev() } else { repo.rev() };
    match method {
        "getRepoStatus" => {
            let rev = if is_atcr_hold && quirks.hides_revision { None } else { Some(rev) };
            let active = status.is_none();
            Response::ok(
                &json!({ "did": repo.did, "active": active, "status": status, "rev": rev }),
            )
        }
        "getLatestCommit" if is_atcr_hold => Response::empty(404),
        _ if status.is_some() => Response::refusal("RepoDeactivated"),
        "getLatestCommit" => {
            Response::ok(&json!({ "cid": repo.latest_commit().to_string(), "rev": rev }))
        }
        "describeRepo" => {
            let collections = Vec::from_iter(repo.has("io.atcr.hold").then_some("io.atcr.hold"));
            Response::ok(&json!({ "collections": collections }))
        }
        _ => {
            let (root, blocks) = repo.export();
            Response { status: 200, body: car(root, &blocks) }
        }
    }
}
