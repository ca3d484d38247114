//! The file that says, for each registry that has been set up, which hold to get tokens for.

use std::{
    collections::BTreeMap,
    fs,
    io::ErrorKind,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::{
    cli::{CliError, Result, usage},
    client::config_folder,
    proto::Did,
    secrets::{folder_of, write_private},
};

const VERSION: u64 = 1;

/// How to sign in to one registry.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KnownRegistry {
    /// The audience of the service tokens that the registry is given.
    pub hold: Did,
    pub session: PathBuf,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dns_server: Option<SocketAddr>,
}

/// The contents of `muster/registries.json`, in the user's configuration folder.
#[derive(Serialize, Deserialize)]
pub struct KnownRegistries {
    version: u64,
    /// By host, with the port if the registry's name has one.
    pub registries: BTreeMap<String, KnownRegistry>,
}

/// The host and port of a registry, from any of the forms in which people and clients name one.
pub fn registry_host(text: &str) -> String {
    let text = text.trim();
    let address = text.split_once("://").map_or(text, |(_scheme, address)| address);
    address.split('/').next().unwrap_or_default().to_ascii_lowercase()
}

fn path() -> Result<PathBuf> {
    let folder = config_folder().ok_or_else(|| usage("there is no home folder; set HOME"))?;
    Ok(folder.join("muster/registries.json"))
}

impl KnownRegistries {
    pub fn load() -> Result<Self> {
        let path = path()?;
        match fs::read(&path) {
            Ok(bytes) => Self::parse(&bytes, &path),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Ok(Self { version: VERSION, registries: BTreeMap::new() })
            }
            Err(error) => Err(CliError::Read(path, error)),
        }
    }

    fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_slice(bytes).unwrap_or_default();
        if json["version"].as_u64().is_some_and(|version| version > VERSION) {
            return Err(usage(format!("a newer muster wrote {path:?}; upgrade this one")));
        }
        serde_json::from_value(json).map_err(|_| {
            usage(format!("{path:?} is damaged; remove it, and run `muster registry setup` again"))
        })
    }

    pub fn save(&self) -> Result {
        let path = path()?;
        let text = serde_json::to_string_pretty(self)?;
        fs::create_dir_all(folder_of(&path))
            .and_then(|()| write_private(&path, &text))
            .map_err(|error| usage(format!("cannot write {path:?}: {error}")))
    }
}
