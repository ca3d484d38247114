//! Making the records in an owner's repo agree with the hold's flags, before the hold opens.

use std::time::Duration;

use tokio::time::Instant;

use super::{Result, ServerConfig, ServerError};
use crate::{
    client::{ALLOW_ALL, HoldRegistration, PdsAgent, RemoteRepo, RepoClientError, ResolvedAccount},
    node::Node,
    proto::{Did, DidOrHandle, Tid},
    query::QueryError,
};

/// The view gets this long to show the records that were written.
const IN_FORCE_WITHIN: Duration = Duration::from_secs(120);

/// Writes the hold's declaration and its allow-all grant, and waits until the view has them.
pub(super) async fn register(
    registration: &HoldRegistration<'_>,
    config: &ServerConfig,
    node: &Node,
) -> Result {
    if registration.declare.is_none() && registration.allow_all.is_none() {
        return Ok(());
    }

    let owner = &registration.hold.repo;
    let present = node.store.at(node.store.view().seq);
    let view_allows_all = match ALLOW_ALL.parse() {
        Ok(path) => present.record(owner, &path)?.is_some(),
        Err(_) => false,
    };

    let written = write_records(registration, config, node, view_allows_all).await;
    let rev = written.map_err(|error| {
        let others = if registration.declare.is_some() { " and no --hold-owner" } else { "" };
        ServerError::Config(format!(
            "{error}. With --no-manage-allow-all{others}, muster starts without looking at the owner's records"
        ))
    })?;

    // The view may still have the grant that was just deleted.
    if let Some(rev) = rev {
        wait_for_revision(node, owner, rev).await?;
    }
    Ok(())
}

/// Gives the revision of the owner's repo that the view must reach, if there is one.
async fn write_records(
    registration: &HoldRegistration<'_>,
    config: &ServerConfig,
    node: &Node,
    view_allows_all: bool,
) -> std::result::Result<Option<Tid>, RepoClientError> {
    let resolver = &node.resolver;
    let owner = DidOrHandle::Did(registration.hold.repo.clone());
    let repo = RemoteRepo {
        http: resolver.http.clone(),
        account: ResolvedAccount::resolve(resolver, &owner).await?,
    };
    let sign_in = async || match config.sign_in.by_password(&repo.http, &repo.account).await? {
        Some(agent) => Ok(agent),
        None => PdsAgent::from_session_file(repo.http.clone(), config.sign_in.session_file()?),
    };

    match registration.run(&repo, sign_in).await? {
        // An earlier start may have deleted the grant, and stopped before the view had caught up.
        None if registration.allow_all == Some(false) && view_allows_all => {
            Ok(Some(repo.head().await?.rev))
        }
        rev => Ok(rev),
    }
}

async fn wait_for_revision(node: &Node, owner: &Did, rev: Tid) -> Result {
    let deadline = Instant::now() + IN_FORCE_WITHIN;
    loop {
        match node.query.wait_for_rev(owner, rev).await {
            Err(QueryError::NotCaughtUp { .. }) if Instant::now() < deadline => {}
            reached => return Ok(reached?),
        }
    }
}
