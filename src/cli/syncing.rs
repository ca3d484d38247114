//! `muster serve`'s flags for spaces, and starting to read private rules from them.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use clap::Args;

use super::{
    CliError, Result,
    args::{Serve, span},
};
use crate::{
    identity::{Resolver, recording::Setup},
    node::{Node, Options},
    proto::{Did, ServiceUrl, key::SigningKey},
    spaces::{
        format::SpaceRef,
        syncer::{SignIn, Syncer, copied_spaces, drop_space},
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
            if self.drop_space.contains(space) {
                return Err(CliError::Usage(format!(
                    "{space} is given as both --space and --drop-space; keep one"
                )));
            }
            let mut others = self.space[..place].iter().filter(|other| *other != space);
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
        }
        for SpaceRef { authority, .. } in self.space.iter().chain(&self.drop_space) {
            if (setup.sources.is_empty() || !setup.track.is_empty())
                && !setup.track.contains(authority)
            {
                setup.track.push(authority.clone());
            }
        }
        options.hold_terms +=
            &format!("{:?}", BTreeSet::from_iter(self.space.iter().map(SpaceRef::to_string)));
        Ok(())
    }

    pub fn spaces(&self) -> &[SpaceRef] {
        &self.space
    }
}

/// Whose the app password is, since it must go to no other account's PDS.
fn password_holder(args: &Serve) -> Result<Option<&Did>> {
    let authorities = Vec::from_iter(BTreeSet::from_iter(
        args.syncing.space.iter().map(|space| &space.authority),
    ));
    match (args.hosting.registrant(), &authorities[..]) {
    (Some(owner), _) | (None, &[owner]) => Ok(Some(owner)),
    (None, []) => Ok(None),
    _ => Err(CliError::Usage("an app password is one account's, and these spaces have several authorities; use `muster login` as an account that may read them all".into())),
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
    for space in dropped {
        let is_replaced = spaces.iter().any(|other| other.authority == space.authority);
        node.tasks.spawn(drop_space(node.query.clone(), space.clone(), is_replaced));
    }
    for space in copied_spaces(&node.query)?
        .iter()
        .filter(|it| !spaces.contains(it) && !dropped.contains(it))
    {
        tracing::warn!(
            "{space} is not being read, so its authority's holds are degraded or stale; give it as --space, or as --drop-space to end its rules"
        );
    }
    let Some(running) = node.query.running.as_ref().filter(|_| !spaces.is_empty()) else {
        return Ok(Vec::new());
    };
    let (password, poll_interval) =
        (credentials.password()?, args.tuning.options().ingest.poll_interval);
    let holder = if password.is_some() { password_holder(args)? } else { None };
    let start = |space: &SpaceRef| {
        let password = password.clone().filter(|_| holder == Some(&space.authority));
        let sign_in = password
            .map_or_else(|| SignIn::Stored(credentials.stored.file().ok()), SignIn::Password);
        Syncer::start(space.clone(), (&node.query, running), sign_in, listener, poll_interval)
    };
    Ok(foldhash::HashSet::from_iter(spaces).into_iter().map(start).collect())
}

/// Why an account's PDS cannot be read from as a space's, if that shows.
pub async fn lack_of_spaces(resolver: &Resolver, authority: &Did) -> Option<String> {
    let lacks_key = resolver.document(authority).await.is_ok_and(|document| document.kem.is_none());
    lacks_key.then(|| {
        format!("{authority} has no #atproto_kem key, so its PDS does not seem to have spaces")
    })
}
