//! `muster registry`: setting Docker up for a guarded registry, and running one.
//!
//! Start at [`RegistryCommand`]. `setup` tells Docker to run `helper`, which finds in `known` the
//! hold that guards a registry. `challenge` asks a registry how it wants callers to sign in.

pub mod challenge;
pub mod helper;
mod known;
mod setup;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::json;

use self::challenge::trusts_key;
use super::{
    Result, flags::DataFolderFlag, note, registry_flags::RegistryAddressFlags,
    remote_hold::RemoteHoldFlags, say, usage,
};
use crate::{
    net::{HttpClient, TransportOptions},
    node::NodeError,
    proto::{Did, Handle, SyntaxError, trim_pasted},
    registry::RegistryKeys,
    store::REGISTRY_KEY,
};

/// The subcommands of `muster registry`.
#[derive(Subcommand)]
pub enum RegistryCommand {
    /// Have Docker, skopeo and others sign in to a registry with your `muster login`
    Setup(setup::RegistrySetupArgs),
    /// Let a handle's present holder push under it, as the hold's owner
    Release {
        /// The handle, which is bound to the account that first pushed under it
        #[arg(value_parser = typed_handle)]
        handle: Handle,
        #[command(flatten)]
        hold: RemoteHoldFlags,
    },
    /// Add a key that will sign tokens next, and print the certificates for the registry to trust
    AddKey(RegistryKeyFlags),
    /// Sign tokens with the added key, drop the old one, and print the certificate that is left
    SwitchKey {
        #[command(flatten)]
        keys: RegistryKeyFlags,
        #[command(flatten)]
        registry: RegistryAddressFlags,
    },
}

/// The flags that find the file of a registry's signing keys.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct RegistryKeyFlags {
    #[command(flatten)]
    folder: DataFolderFlag,
    /// The keys that sign registry tokens, in hex (without this: registry.key in the data folder)
    #[arg(long, value_name = "FILE")]
    registry_key_file: Option<PathBuf>,
}

impl RegistryKeyFlags {
    fn path(self) -> PathBuf {
        self.registry_key_file.unwrap_or_else(|| self.folder.data.join(REGISTRY_KEY))
    }
}

fn typed_handle(text: &str) -> std::result::Result<Handle, SyntaxError> {
    trim_pasted(text).parse()
}

/// The answer of `releaseHandle`.
#[derive(Deserialize)]
struct ReleasedHandle {
    did: Did,
}

impl RegistryCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Setup(args) => args.run().await,
            Self::Release { handle, hold } => {
                let answer = hold.call("releaseHandle", None, json!({ "handle": handle })).await?;
                let ReleasedHandle { did } = serde_json::from_value(answer)?;
                say(format!(
                    "Released {handle} from {did}. Its next holder to push gets the images under it."
                ))
            }
            Self::AddKey(flags) => {
                let keys = RegistryKeys::add_key(&flags.path())?;
                note(
                    "Added a key. Restart the registry with these certificates, and then run `muster registry switch-key`.",
                );
                say(keys.bundle().trim_end())
            }
            Self::SwitchKey { keys, registry } => {
                let path = keys.path();
                require_new_keys_trusted(&RegistryKeys::read(&path)?, &registry).await?;

                let keys = RegistryKeys::switch_key(&path)?;
                note(format!(
                    "The key {} now signs. To end the trust in the old key, restart the registry with this certificate alone.",
                    keys.signer().id
                ));
                say(keys.bundle().trim_end())
            }
        }
    }
}

/// Refuses to go on if the registry is known to lack a key that is about to sign.
async fn require_new_keys_trusted(keys: &RegistryKeys, flags: &RegistryAddressFlags) -> Result {
    let Some(registry) = &flags.registry_url else { return Ok(()) };
    let options = TransportOptions { trusted: vec![registry.clone()], ..Default::default() };
    let http = HttpClient::live(options, None).map_err(NodeError::from)?;

    for key in keys.all().skip(1) {
        let trust = trusts_key(&http, registry, key, flags.registry_service.trim()).await;
        if !trust
            .map_err(|error| usage(format!("cannot ask the registry at {registry}: {error}")))?
        {
            return Err(usage(format!(
                "the registry at {registry} does not trust the new key {} yet, so nothing was changed; restart it with both certificates",
                key.id
            )));
        }
    }
    Ok(())
}
