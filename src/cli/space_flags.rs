//! `muster serve`'s flags for spaces.

use std::time::Duration;

use clap::Args;

use super::flags::span;
use crate::{server::SpacesConfig, spaces::format::SpaceRef};

/// The flags that say which spaces to read rules from, and how long credentials last.
#[derive(Args)]
#[command(next_help_heading = "Spaces (experimental)")]
#[command(about = None, long_about = None)]
pub struct SpaceFlags {
    /// Also read its authority's crew and bars from this space (repeatable)
    #[arg(long, value_name = "SPACE")]
    space: Vec<SpaceRef>,
    /// End the rules that were read from this space, bars too (repeatable)
    #[arg(long, value_name = "SPACE")]
    drop_space: Vec<SpaceRef>,
    /// How long a credential for one of the hold's own spaces lasts (at most 1h)
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = credential_lifetime)]
    pub credential_ttl: Duration,
}

fn credential_lifetime(text: &str) -> std::result::Result<Duration, &'static str> {
    let lifetime = span(text)?;
    if !(1.0..=3600.0).contains(&lifetime.as_secs_f64()) {
        return Err("write a time from 1s to 1h");
    }
    Ok(lifetime)
}

impl SpaceFlags {
    pub fn config(&self) -> SpacesConfig {
        SpacesConfig {
            space: self.space.clone(),
            drop_space: self.drop_space.clone(),
            credential_ttl: self.credential_ttl,
        }
    }
}
