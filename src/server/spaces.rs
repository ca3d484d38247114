//! Starting to read private rules from spaces.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{Result, ServerConfig, ServerError};
use crate::{
    node::{Node, NodeOptions},
    proto::{Did, ServiceUrl, key::SigningKey},
    setup::NodeSetup,
    spaces::{
        format::SpaceRef,
        syncer::{SpaceSyncer, SyncSignIn, copied_spaces, drop_space},
    },
};

/// The flags for spaces, as plain values.
pub struct SpacesConfig {
    /// The spaces whose private rules are read.
    pub space: Vec<SpaceRef>,
    /// The spaces whose copied rules are to end.
    pub drop_space: Vec<SpaceRef>,
    /// How long a credential for one of the hold's own spaces lasts.
    pub credential_ttl: Duration,
}

/// Where spaces' hosts can notify the hold of changes, and the key that the hold signs with.
#[derive(Clone, Copy)]
pub struct NoticeAddress<'a> {
    pub url: &'a ServiceUrl,
    pub key: &'a SigningKey,
}

impl SpacesConfig {
    /// Has the node follow each authority, and doubt its holds until the space has been read.
    pub fn prepare(&self, setup: &mut NodeSetup, options: &mut NodeOptions) -> Result {
        for (index, space) in self.space.iter().enumerate() {
            let authority = &space.authority;
            if self.drop_space.contains(space) {
                return Err(ServerError::Config(format!(
                    "{space} is given as both --space and --drop-space; keep one"
                )));
            }

            let mut others = self.space[..index].iter().filter(|other| *other != space);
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
            let follows_only_tracked = setup.sources.is_empty() || !setup.track.is_empty();
            if follows_only_tracked && !setup.track.contains(authority) {
                setup.track.push(authority.clone());
            }
        }
        Ok(())
    }

    /// The settings that all nodes of a cluster should share. They compare a hash of this text, so
    /// its form must not change.
    pub fn shared_terms(&self) -> String {
        format!("{:?}", BTreeSet::from_iter(self.space.iter().map(SpaceRef::to_string)))
    }
}

/// The account that the app password belongs to. The password must go to no other account's PDS.
fn password_holder(config: &ServerConfig) -> Result<Option<&Did>> {
    if let Some(owner) = config.hold.registrant() {
        return Ok(Some(owner));
    }

    let authorities = BTreeSet::from_iter(config.spaces.space.iter().map(|space| &space.authority));
    if authorities.len() > 1 {
        let problem = "an app password is one account's, and these spaces have several authorities; use `muster login` as an account that may read them all";
        return Err(ServerError::Config(problem.into()));
    }
    Ok(authorities.first().copied())
}

/// Drops the spaces of `--drop-space`, and starts a syncer for each space of `--space`.
pub fn start(
    config: &ServerConfig,
    node: &Node,
    notice_address: Option<NoticeAddress>,
) -> Result<Vec<Arc<SpaceSyncer>>> {
    let spaces = &config.spaces.space;
    let dropped = &config.spaces.drop_space;
    for space in dropped {
        let is_replaced = spaces.iter().any(|other| other.authority == space.authority);
        drop_space(node, space.clone(), is_replaced);
    }

    for space in &copied_spaces(node)? {
        if !spaces.contains(space) && !dropped.contains(space) {
            tracing::warn!(
                "{space} is not being read, so its authority's holds are degraded or stale; give it as --space, or as --drop-space to end its rules"
            );
        }
    }
    if spaces.is_empty() {
        return Ok(Vec::new());
    }

    let password = config.sign_in.password()?;
    let holder = if password.is_some() { password_holder(config)? } else { None };
    let listener = notice_address.map(|address| (address.url, address.key));
    let poll_interval = config.options.ingest.poll_interval;

    let mut syncers = Vec::new();
    for space in foldhash::HashSet::from_iter(spaces) {
        let sign_in = match &password {
            Some(password) if holder == Some(&space.authority) => {
                SyncSignIn::Password(password.clone())
            }
            _ => SyncSignIn::Stored(config.sign_in.session_file().ok()),
        };
        syncers.push(SpaceSyncer::start(space.clone(), node, sign_in, listener, poll_interval));
    }
    Ok(syncers)
}
