//! `muster registry setup`: makes container clients sign in to one registry through the helper.

use std::{
    env, fs,
    io::ErrorKind,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::{Map, Value};
use url::{Host, Url};

use super::{
    challenge::RegistryChallenge,
    helper,
    known::{KnownRegistries, KnownRegistry, registry_host},
};
use crate::{
    cli::{
        CliError, Result,
        flags::{ResolverFlags, server},
        hold_name::audience_of,
        login::SessionFlag,
        note, read_text, say, usage,
    },
    net::{HttpClient, TransportOptions},
    node::NodeError,
    proto::{Did, ServiceUrl},
    secrets::{folder_of, replace_keeping_access},
};

/// The arguments of `muster registry setup`.
#[derive(Args)]
pub struct RegistrySetupArgs {
    /// The registry as it is written in an image's name, such as registry.example.com
    #[arg(value_name = "REGISTRY")]
    address: String,
    /// The URL of the muster that guards it, if that is on another host
    #[arg(long = "hold-url", value_name = "URL", value_parser = server)]
    confirmed_hold_url: Option<ServiceUrl>,
    /// The hold's DID (without this: the did:web of --hold-url)
    #[arg(long = "hold-did", value_name = "DID", value_parser = Did::from_typed)]
    confirmed_hold_did: Option<Did>,
    /// A folder on PATH for the link docker-credential-muster (without this: muster's own folder, or ~/.local/bin)
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
    #[command(flatten)]
    session: SessionFlag,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

impl RegistrySetupArgs {
    pub async fn run(self) -> Result {
        let host = registry_host(&self.address);
        let registry = registry_url(&self.address, &host)?;
        let dns_server = self.resolvers.dns_server;
        let claimed = claimed_hold(&registry, dns_server).await?;
        require_trusted(&registry, &claimed, self.confirmed_hold_url.as_ref())?;

        // Everything is read before anything is written, so that a bad file changes nothing.
        let hold = audience_of(&claimed, self.confirmed_hold_did.as_ref())?;
        let session = std::path::absolute(self.session.file()?.0)?;
        let mut known = KnownRegistries::load()?;
        let docker_config = docker_config_path()?;
        let new_config = with_helper(&docker_config, &host)?;

        let link = link_helper(self.bin_dir)?;
        let is_signed_in = session.exists();
        let summary =
            format!("Docker now signs in to {host} with your muster session, for the hold {hold}.");
        known.registries.insert(host.clone(), KnownRegistry { hold, session, dns_server });
        known.save()?;
        fs::create_dir_all(folder_of(&docker_config))
            .and_then(|()| replace_keeping_access(&docker_config, &new_config))
            .map_err(|error| usage(format!("cannot write {docker_config:?}: {error}")))?;

        if !is_on_path(folder_of(&link)) {
            note(format!(
                "warning: add {:?} to PATH, so that Docker finds the helper",
                folder_of(&link)
            ));
        }
        say(summary)?;
        if !is_signed_in {
            say("Run `muster login HANDLE` before you push.")?;
        }
        Ok(())
    }
}

/// The registry's URL. As in Docker, only a registry on this machine is reached by plain HTTP.
fn registry_url(address: &str, host: &str) -> Result<ServiceUrl> {
    let is_local = match Url::parse(&format!("http://{host}")).ok().as_ref().and_then(Url::host) {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    let default_scheme = if is_local { "http" } else { "https" };
    let scheme = address.trim().split_once("://").map_or(default_scheme, |(scheme, _)| scheme);

    format!("{scheme}://{host}").parse().map_err(|error| usage(format!("the registry: {error}")))
}

/// The URL of the hold that the registry says guards it.
async fn claimed_hold(registry: &ServiceUrl, dns_server: Option<SocketAddr>) -> Result<ServiceUrl> {
    let options =
        TransportOptions { trusted: vec![registry.clone()], dns_server, ..Default::default() };
    let http = HttpClient::live(options, None).map_err(NodeError::from)?;

    let challenge = RegistryChallenge::fetch(&http, registry).await.map_err(|error| {
        usage(format!("cannot ask the registry at {registry}: {error}; check its address"))
    })?;
    challenge.hold_url().ok_or_else(|| {
        usage(format!("no muster guards the registry at {registry}; use `docker login` there"))
    })
}

/// The registry will be handed tokens that work at the hold. So a registry must not be able to
/// choose the hold by itself, unless both are on one host.
fn require_trusted(
    registry: &ServiceUrl,
    claimed: &ServiceUrl,
    given: Option<&ServiceUrl>,
) -> Result {
    let host_of = |url: &ServiceUrl| Some(Url::parse(url.as_str()).ok()?.host()?.to_owned());

    match given {
        Some(given) if given.has_same_origin(claimed.as_str()) => Ok(()),
        Some(given) => Err(usage(format!(
            "{registry} is guarded by {claimed}, and not by {given}; check --hold-url"
        ))),
        None if host_of(registry) == host_of(claimed) => Ok(()),
        None => Err(usage(format!(
            "{registry} says that it is guarded by {claimed}, on another host. The registry could then act as you there; if you trust it to, add --hold-url {claimed}"
        ))),
    }
}

fn folder_in(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn docker_config_path() -> Result<PathBuf> {
    let folder = folder_in("DOCKER_CONFIG").or_else(|| Some(folder_in("HOME")?.join(".docker")));
    let folder = folder.ok_or_else(|| usage("there is no home folder; set DOCKER_CONFIG"))?;
    Ok(folder.join("config.json"))
}

/// The text of Docker's settings, with the helper named for `host` and all else kept.
fn with_helper(path: &Path, host: &str) -> Result<String> {
    let text = match read_text(path) {
        Err(CliError::Read(_, error)) if error.kind() == ErrorKind::NotFound => String::new(),
        read => read?,
    };
    let malformed = |problem: &dyn std::fmt::Display| {
        usage(format!("{path:?} is not Docker's settings: {problem}; mend it or move it away"))
    };

    let mut config = Map::new();
    if !text.trim().is_empty() {
        config = serde_json::from_str(&text).map_err(|error| malformed(&error))?;
    }
    let helpers = config.entry("credHelpers").or_insert(Value::Null);
    if !helpers.is_null() && !helpers.is_object() {
        return Err(malformed(&"`credHelpers` is not an object"));
    }

    helpers[host] = helper::SUFFIX.into();
    Ok(serde_json::to_string_pretty(&config)? + "\n")
}

fn is_on_path(folder: &Path) -> bool {
    let Ok(folder) = folder.canonicalize() else { return false };
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .any(|entry| entry.canonicalize().is_ok_and(|entry| entry == folder))
}

/// Links the helper's name to this binary, and gives the link's path.
fn link_helper(bin_dir: Option<PathBuf>) -> Result<PathBuf> {
    let program = env::current_exe()?;
    if let Some(folder) = bin_dir {
        return link_in(&folder, &program);
    }

    let own_folder = folder_of(&program);
    if is_on_path(own_folder)
        && let Ok(link) = link_in(own_folder, &program)
    {
        return Ok(link);
    }
    let home = folder_in("HOME").ok_or_else(|| usage("there is no home folder; give --bin-dir"))?;
    link_in(&home.join(".local/bin"), &program)
}

fn link_in(folder: &Path, program: &Path) -> Result<PathBuf> {
    let link = folder.join(helper::NAME);
    if link.canonicalize().ok() == Some(program.canonicalize()?) {
        return Ok(link);
    }

    // A link may lead to a muster that has moved. Any other file is not ours to replace.
    let replace = || {
        fs::create_dir_all(folder)?;
        if link.is_symlink() {
            fs::remove_file(&link)?;
        }
        std::os::unix::fs::symlink(program, &link)
    };
    match replace() {
        Ok(()) => Ok(link),
        Err(error) => Err(usage(format!("cannot make {link:?}: {error}; give another --bin-dir"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_registry_cannot_choose_a_hold_on_another_host_by_itself() {
        let is_trusted = |registry: &str, given: Option<&str>| {
            let given = given.map(|given| given.parse().unwrap());
            let claimed = "https://hold.test:8443".parse().unwrap();
            require_trusted(&registry.parse().unwrap(), &claimed, given.as_ref()).is_ok()
        };

        assert!(is_trusted("https://hold.test", None));
        assert!(is_trusted("https://images.test", Some("https://hold.test:8443")));
        assert!(!is_trusted("https://images.test", None));
        assert!(!is_trusted("https://evil.hold.test", None));
        assert!(!is_trusted("https://hold.test", Some("https://other.test")));
    }

    #[test]
    fn a_registry_is_named_in_any_usual_way() {
        for (address, url) in [
            ("Registry.Test", "https://registry.test"),
            (" registry.test:8443/team/app:v1\n", "https://registry.test:8443"),
            ("https://registry.test/v2/", "https://registry.test"),
            ("http://registry.test", "http://registry.test"),
            ("localhost:5000", "http://localhost:5000"),
            ("127.0.0.1:5000", "http://127.0.0.1:5000"),
        ] {
            assert_eq!(registry_url(address, &registry_host(address)).unwrap().as_str(), url);
        }
    }
}
