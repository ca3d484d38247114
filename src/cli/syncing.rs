//! `muster serve`'s flags for spaces, and starting to read private rules from them.

use std::{sync::Arc, time::Duration};

use clap::Args;

use super::{
    CliError, Result,
    args::{Serve, span},
};
use crate::{
    identity::recording::Setup,
    node::{Node, Options},
    proto::{ServiceUrl, key::SigningKey},
    spaces::{
        format::SpaceRef,
        syncer::{SignIn, Syncer, drop_space},
    },
};

#[derive(Args)]
#[command(next_help_heading = "Spaces (experimental)")]
pub struct Syncing {
    /// Also read its authority's crew and bars from this space (repeatable)
    #[arg(long, value_name = "SPACE")]
    space: Vec<SpaceRef>,
    /// End the rules that were read from this space, bars too (repeatable)
    #[arg(long, value_name = "SPACE")]
    drop_space: Vec<SpaceRef>,
    /// How long a credential for one of the hold's own spaces lasts (at most 1h)
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = credential_life)]
    pub credential_ttl: Duration,
}

fn credential_life(text: &str) -> std::result::Result<Duration, &'static str> {
    Some(span(text)?)
        .filter(|life| (1.0..=3600.0).contains(&life.as_secs_f64()))
        .ok_or("write a time from 1s to 1h")
}

impl Syncing {
    /// Has the node follow each authority, and doubt its holds until the space has been read.
    pub fn prepare(&self, setup: &mut Setup, options: &mut Options) -> Result {
        for (place, space @ SpaceRef { authority, .. }) in self.space.iter().enumerate() {
            let mut others =
                self.space[..place].iter().filter(|other| *other != space).chain(&self.drop_space);
            if let Some(other) = others.find(|other| other.authority == *authority) {
                return Err(CliError::Usage(format!(
                    "{space} and {other} have one authority, whose private rules come from one space; give just one of them"
                )));
            }
            if options.ingest.own.as_ref() == Some(authority) {
                return Err(CliError::Usage(format!(
                    "--space {space} is this hold's own, and a hold keeps no records in a space; use one of its owner's, through a `group:` rule"
                )));
            }
            if !options.ingest.private.contains(authority) {
                options.ingest.private.push(authority.clone());
            }
            if (setup.sources.is_empty() || !setup.track.is_empty())
                && !setup.track.contains(authority)
            {
                setup.track.push(authority.clone());
            }
        }
        Ok(())
    }
}

/// `listener` is the hold's URL and key, at which spaces' hosts can notify it.
pub fn start(
    args: &Serve,
    node: &Node,
    listener: Option<(&ServiceUrl, &SigningKey)>,
) -> Result<Vec<Arc<Syncer>>> {
    let (Syncing { space: spaces, drop_space: dropped, .. }, credentials) =
        (&args.syncing, &args.hosting.credentials);
    dropped
        .iter()
        .for_each(|space| node.tasks.spawn(drop_space(node.query.clone(), space.clone())));
    let Some(running) = node.query.running.as_ref().filter(|_| !spaces.is_empty()) else {
        return Ok(Vec::new());
    };
    let sign_in = credentials
        .password()?
        .map_or_else(|| SignIn::Stored(credentials.stored.file().ok()), SignIn::Password);
    let poll_interval = args.tuning.options().ingest.poll_interval;
    let each = foldhash::HashSet::from_iter(spaces).into_iter();
    Ok(each
        .map(|space| {
            Syncer::start(
                space.clone(),
                (&node.query, running),
                sign_in.clone(),
                listener,
                poll_interval,
            )
        })
        .collect())
}
