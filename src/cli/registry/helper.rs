//! Docker's credential helper protocol, which this binary speaks when it is run under [`NAME`].
//!
//! A client runs the helper with one word, writes a registry's name to its input, and reads JSON
//! from its output. After a failure, the output is the message.

use std::{
    io::{self, Read},
    path::Path,
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use serde_json::{Value, json};

use super::known::{KnownRegistries, KnownRegistry, registry_host};
use crate::{
    atcr::calls::USE_REGISTRY,
    cli::{CliError, Result, say, usage},
    client::{PdsAgent, RepoClientError, SessionFile},
    net::{HttpClient, TransportOptions},
    node::NodeError,
    proto::text::printable,
};

/// What Docker's `config.json` calls the helper.
pub const SUFFIX: &str = "muster";
/// The program that clients then run.
pub const NAME: &str = "docker-credential-muster";

/// After exactly this message, clients go on as anonymous callers.
const NOT_FOUND: &str = "credentials not found in native keychain";
/// muster ignores the user name, but clients need one.
const USER_NAME: &str = "muster";
/// A client asks once for a whole push. A PDS allows an hour, by a clock that may be behind ours.
const TOKEN_LIFE: Duration = Duration::from_secs(55 * 60);
const MAX_INPUT_BYTES: u64 = 64 << 10;

/// Whether this process was started under the helper's name.
pub fn is_invoked() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program).file_name().is_some_and(|name| name == NAME)
}

pub fn main() -> ExitCode {
    let (output, code) = match answer() {
        Ok(json) => (json.to_string(), ExitCode::SUCCESS),
        Err(error) => (printable(error), ExitCode::FAILURE),
    };
    say(output).map_or(ExitCode::FAILURE, |()| code)
}

fn answer() -> Result<Value> {
    let verb = std::env::args_os().nth(1).unwrap_or_default();
    match verb.to_str() {
        Some("get") => get(&read_input()?),
        Some("list") => {
            let hosts = KnownRegistries::load()?.registries.into_keys();
            Ok(hosts.map(|host| (host, USER_NAME)).collect())
        }
        Some("store" | "erase") => {
            read_input()?;
            Err(usage(
                "this registry uses your muster session, so run `muster login` or `muster logout`; to use a key, first remove the registry from `credHelpers` in Docker's config.json",
            ))
        }
        _ => Err(usage(format!("Docker runs {NAME} with `get`; see `muster registry setup`"))),
    }
}

fn read_input() -> io::Result<String> {
    io::read_to_string(io::stdin().take(MAX_INPUT_BYTES))
}

/// Gives a service token for the hold that guards `registry`.
fn get(registry: &str) -> Result<Value> {
    let known = KnownRegistries::load()?.registries.remove(&registry_host(registry));
    let known = known.ok_or_else(|| usage(NOT_FOUND))?;

    match tokio::runtime::Runtime::new()?.block_on(service_token(known)) {
        Ok(token) => {
            Ok(json!({ "ServerURL": registry.trim(), "Username": USER_NAME, "Secret": token }))
        }
        // Someone who is signed out can still pull from a public hold.
        Err(CliError::Manage(RepoClientError::SignedOut)) => Err(usage(NOT_FOUND)),
        Err(error) => Err(error),
    }
}

async fn service_token(known: KnownRegistry) -> Result<String> {
    // The only servers that are called are those of the user's own session.
    let options = TransportOptions {
        allow_private: true,
        dns_server: known.dns_server,
        ..TransportOptions::default()
    };
    let http = Arc::new(HttpClient::live(options, None).map_err(NodeError::from)?);

    let mut agent = PdsAgent::from_session_file(http, SessionFile(known.session))?;
    Ok(agent.lasting_token_for(&known.hold, USE_REGISTRY, TOKEN_LIFE).await?)
}
