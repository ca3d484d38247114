//! Starting to read private rules from spaces.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{Result, ServerConfig, ServerError};
use crate::{
    node::{Node, Options},
    proto::{Did, ServiceUrl, key::SigningKey},
    setup::Setup,
    spaces::{
        format::SpaceRef,
        syncer::{SignIn, Syncer, copied_spaces, drop_space},
    },
};

/// The flags for spaces, as plain values.
pub struct SpacesConfig {
    pub space: Vec<SpaceRef>,
    pub drop_space: Vec<SpaceRef>,
    pub credential_ttl: Duration,
}

impl SpacesConfig {
    /// Has the node follow each authority, and doubt its holds until the space has been read.
    pub fn prepare(&self, setup: &mut Setup, options: &mut Options) -> Result {
        for (place, space @ SpaceRef { authority, .. }) in self.space.iter().enumerate() {
            if self.drop_space.contains(space) {
                return Err(ServerError::Config(format!(
                    "{space} is given as both --space and --drop-space; keep one"
                )));
            }
            let mut others = self.space[..place].iter().filter(|other| *other != space);
            if let Some(other) = others.find(|other| other.authority == *authority) {
                return Err(ServerError::Config(format!(
                    "{space} and {other} have one authority, whose private rules come from one space; give just one of them"
                )));
            }
            if options.ingest.own.as_ref() == Some(authority) {
                return Err(ServerError::Config(format!(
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
        Ok(())
    }

    /// Nodes of a cluster compare a hash of this text, so its form must not change.
    pub fn shared_terms(&self) -> String {
        format!("{:?}", BTreeSet::from_iter(self.space.iter().map(SpaceRef::to_string)))
    }
}

/// Whose the app password is, since it must go to no other account's PDS.
fn password_holder(config: &ServerConfig) -> Result<Option<&Did>> {
    let authorities = Vec::from_iter(BTreeSet::from_iter(
        config.spaces.space.iter().map(|space| &space.authority),
    ));
    match (config.hold.registrant(), &authorities[..]) {
    (Some(owner), _) | (None, &[owner]) => Ok(Some(owner)),
    (None, []) => Ok(None),
    _ => Err(ServerError::Config("an app password is one account's, and these spaces have several authorities; use `muster login` as an account that may read them all".into())),
  }
}

/// `listener` is the hold's URL and key, at which spaces' hosts can notify it.
pub fn start(
    config: &ServerConfig,
    node: &Node,
    listener: Option<(&ServiceUrl, &SigningKey)>,
) -> Result<Vec<Arc<Syncer>>> {
    let (SpacesConfig { space: spaces, drop_space: dropped, .. }, credentials) =
        (&config.spaces, &config.sign_in);
    for space in dropped {
        let is_replaced = spaces.iter().any(|other| other.authority == space.authority);
        drop_space(node, space.clone(), is_replaced);
    }
    for space in
        copied_spaces(node)?.iter().filter(|it| !spaces.contains(it) && !dropped.contains(it))
    {
        tracing::warn!(
            "{space} is not being read, so its authority's holds are degraded or stale; give it as --space, or as --drop-space to end its rules"
        );
    }
    if spaces.is_empty() {
        return Ok(Vec::new());
    }
    let password = config.sign_in.password()?;
    let poll_interval = config.options.ingest.poll_interval;
    let holder = if password.is_some() { password_holder(config)? } else { None };
    let start = |space: &SpaceRef| {
        let password = password.clone().filter(|_| holder == Some(&space.authority));
        let sign_in = password
            .map_or_else(|| SignIn::Stored(credentials.session_file().ok()), SignIn::Password);
        Syncer::start(space.clone(), node, sign_in, listener, poll_interval)
    };
    Ok(foldhash::HashSet::from_iter(spaces).into_iter().map(start).collect())
}
