//! The writer set: whose repos are in a space, and how far each has got.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    SpaceAuthority,
    rows::{HostedSpace, SpaceWriter, row_id},
    too_many,
};
use crate::{
    acl::call::{CallInfo, EntryPoint},
    hold::{AuthenticatedCaller, HoldError},
    proto::{
        Did, Tid,
        commit::CLOCK_DRIFT,
        data::{self, Ipld},
    },
    spaces::{
        Result, SpaceError,
        format::SpaceRef,
        gate::{SpaceAccess, SpaceVerdict, TrailRecording},
    },
    store::{self, StoreWrite},
};

/// The most writers that a space may have. Writers removed in the last three days count too.
const MAX_WRITERS: usize = 10_000;

/// The input of `notifyRepoUpdate`: a writer's repo has reached a new revision.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoUpdate {
    space: SpaceRef,
    repo: Did,
    repo_rev: Tid,
    /// The digest of the repo's records, as bytes in atproto's JSON.
    data: Value,
}

impl SpaceWriter {
    /// The writer as `listWriters` and `notifySpaceUpdate` show it.
    fn to_json(&self) -> Value {
        let Self { repo, repo_rev, data, space_rev, removed } = self;
        if *removed {
            return json!({
                "$type": "com.atproto.space.defs#repoRemoved",
                "repo": repo,
                "spaceRev": space_rev,
            });
        }
        json!({
            "$type": "com.atproto.space.defs#repoWrite",
            "repo": repo,
            "repoRev": repo_rev,
            "data": data::to_json(&data.to_vec().into()),
            "spaceRev": space_rev,
        })
    }
}

fn parse_digest(json: Value) -> Option<[u8; 32]> {
    let Ipld::Map(mut fields) = data::from_json(json!({ "data": json })).ok()? else { return None };
    Vec::<u8>::try_from(fields.remove("data")?).ok()?.try_into().ok()
}

impl SpaceAuthority {
    pub(super) fn writers_of(&self, space: &SpaceRef) -> store::Result<Vec<SpaceWriter>> {
        self.writers.with_prefix(&row_id(space, "")).map(|row| Ok(row?.1)).collect()
    }

    /// Stores a writer as the space's next revision, and gives the update that tells syncers so.
    fn put_as_next_revision(
        &self,
        space: &SpaceRef,
        mut writer: SpaceWriter,
        state: &mut HostedSpace,
        write: &mut StoreWrite,
    ) -> store::Result<Value> {
        writer.space_rev = Tid::after(state.rev, self.now());
        self.writers.put_in(write, &row_id(space, &writer.repo), &writer)?;

        let mut update = writer.to_json();
        if let Some(previous) = state.rev.replace(writer.space_rev) {
            update["prevSpaceRev"] = json!(previous);
        }
        Ok(update)
    }

    /// `notifyRepoUpdate`, from the host of `caller`.
    pub async fn take_update(
        self: &Arc<Self>,
        caller: &AuthenticatedCaller,
        update: RepoUpdate,
    ) -> Result<()> {
        let RepoUpdate { space, repo, repo_rev, data } = update;
        let data = parse_digest(data)
            .ok_or_else(|| HoldError::Invalid("`data` must be 32 bytes".into()))?;
        let bindings = self.require_open(&space).await.map_err(|error| match error {
            SpaceError::Deleted => SpaceError::NotFound,
            other => other,
        })?;
        if repo != caller.did {
            return Err(
                HoldError::Unauthenticated("the token must be that of `repo`".into()).into()
            );
        }
        if repo_rev.time() > self.now() + CLOCK_DRIFT {
            return Err(SpaceError::FutureRev);
        }

        let access = SpaceAccess::Write { account: Some(&repo) };
        let method = "com.atproto.space.notifyRepoUpdate";
        let call = CallInfo::new(EntryPoint::Space, method, Some(caller.credential.clone()));
        match self.gate.judge(&space, &bindings, access, TrailRecording::Record(&call)).await? {
            verdict if verdict.allows() => {}
            // A host gives up on a refusal, but tries again after this error.
            SpaceVerdict::Undecided | SpaceVerdict::Closed => return Err(SpaceError::Undecided),
            _ => return Err(SpaceError::Account),
        }
        if !self.update_rate.take(repo.clone()) {
            return Err(too_many("this repo is sending too many updates").into());
        }

        // The space's revision is filled in when the writer is stored.
        let writer = SpaceWriter { repo, repo_rev, data, space_rev: repo_rev, removed: false };
        self.store_and_relay(&space, writer).await
    }

    /// Stores a writer's new state and tells the syncers, unless a revision as new is stored already.
    async fn store_and_relay(
        self: &Arc<Self>,
        space: &SpaceRef,
        writer: SpaceWriter,
    ) -> Result<()> {
        let stored = self.edit_space(space, move |this, space, state, write| {
            match this.writers.get(&row_id(space, &writer.repo))? {
                Some(old) if old.repo_rev >= writer.repo_rev => return Ok(None),
                Some(_) => {}
                None if state.writers >= MAX_WRITERS => {
                    return Err(too_many("the space has too many writers"));
                }
                None => {
                    state.writers += 1;
                    this.repeat_revocations(space, state, &writer.repo, write)?;
                }
            }

            state.deleted = false;
            let update = this.put_as_next_revision(space, writer.clone(), state, write)?;
            Ok(Some((this.audience(space, state, write)?, update)))
        });

        if let Some((audience, update)) = stored.await? {
            self.relay(space, audience, vec![update]);
        }
        Ok(())
    }

    /// Marks writers as removed, and deletes the rows of writers that were marked already. A writer
    /// that has written again since it was read is left alone.
    pub(super) async fn remove_writers(
        self: &Arc<Self>,
        space: &SpaceRef,
        writers: Vec<SpaceWriter>,
    ) -> Result<()> {
        let stored = self.edit_space(space, move |this, space, state, write| {
            let mut updates = Vec::new();
            for writer in &writers {
                let id = row_id(space, &writer.repo);
                let Some(old) = this.writers.get(&id)? else { continue };
                if old.space_rev != writer.space_rev {
                    continue;
                }

                if old.removed {
                    state.writers = state.writers.saturating_sub(1);
                    this.writers.discard_in(write, &id);
                } else {
                    let removed = SpaceWriter { removed: true, ..old };
                    updates.push(this.put_as_next_revision(space, removed, state, write)?);
                }
            }

            let audience =
                if updates.is_empty() { Vec::new() } else { this.audience(space, state, write)? };
            Ok((audience, updates))
        });

        let (audience, updates) = stored.await?;
        self.relay(space, audience, updates);
        Ok(())
    }

    /// `listWriters`, for the credential `jti`.
    pub async fn list_writers(
        self: &Arc<Self>,
        space: SpaceRef,
        jti: &str,
        cursor: Option<Tid>,
        limit: usize,
    ) -> Result<Value> {
        self.require_in_force(&space, jti).await?;
        let mut writers = self.read_rows(move |this| this.writers_of(&space)).await?;
        writers.retain(|writer| Some(writer.space_rev) > cursor);
        writers.sort_unstable_by_key(|writer| writer.space_rev);

        let mut page = json!({ "repos": Vec::from_iter(writers.iter().take(limit).map(SpaceWriter::to_json)) });
        if writers.len() > limit {
            page["cursor"] = json!(writers[limit - 1].space_rev);
        }
        Ok(page)
    }
}
