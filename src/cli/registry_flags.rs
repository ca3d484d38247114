//! The flags that make `muster serve` guard a registry.

use std::path::PathBuf;

use clap::Args;

use super::flags::server;
use crate::{proto::ServiceUrl, registry::RegistryRule, server::RegistryConfig};

/// The flags for a registry's names, tokens and signing key.
#[derive(Args)]
#[command(next_help_heading = "Registry")]
#[command(about = None, long_about = None)]
pub struct RegistryFlags {
    /// Guard these names of a registry, such as '*', 'team/*' or '{handle}/*', by HOLD or else by --hold-acl (repeatable)
    #[arg(long, value_name = "NAMES[=HOLD]")]
    registry: Vec<RegistryRule>,
    /// The keys that sign registry tokens, in hex (without this: registry.key in the data folder)
    #[arg(long, value_name = "FILE")]
    registry_key_file: Option<PathBuf>,
    #[command(flatten)]
    pub address: RegistryAddressFlags,
}

/// The flags that say where a registry is, and what it calls itself.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct RegistryAddressFlags {
    /// The audience of registry tokens, which the registry calls its service
    #[arg(long, value_name = "NAME", default_value = "registry")]
    pub registry_service: String,
    /// Where clients reach the registry, to check that it trusts muster
    #[arg(long, value_name = "URL", value_parser = server)]
    pub registry_url: Option<ServiceUrl>,
}

impl RegistryFlags {
    pub fn config(&self) -> RegistryConfig {
        RegistryConfig {
            rules: self.registry.clone(),
            service: self.address.registry_service.trim().into(),
            key_file: self.registry_key_file.clone(),
        }
    }
}
