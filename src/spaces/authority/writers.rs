//! The writer set: whose repos are in a space, and how far each has got.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Authority, Space, row, too_many};
use crate::{
    hold::HoldError,
    proto::{
        Did, Tid,
        commit::CLOCK_DRIFT,
        data::{self, Ipld},
    },
    spaces::{
        Result, SpaceError,
        format::SpaceRef,
        gate::{Asking, Trail, Verdict},
    },
    store::{self, Write},
};

/// Those removed in the last three days count too.
const MAX_WRITERS: usize = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoUpdate {
    space: SpaceRef,
    repo: Did,
    repo_rev: Tid,
    data: Value,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Writer {
    pub repo: Did,
    repo_rev: Tid,
    #[serde(with = "serde_bytes")]
    data: [u8; 32],
    pub space_rev: Tid,
    pub removed: bool,
}

impl Writer {
    fn entry(&self) -> Value {
        let Self { repo, repo_rev, data, space_rev, removed } = self;
        match removed {
            true => {
                json!({ "$type": "com.atproto.space.defs#repoRemoved", "repo": repo, "spaceRev": space_rev })
            }
            false => {
                json!({ "$type": "com.atproto.space.defs#repoWrite", "repo": repo, "repoRev": repo_rev, "data": data::to_json(&data.to_vec().into()), "spaceRev": space_rev })
            }
        }
    }
}

fn digest(json: Value) -> Option<[u8; 32]> {
    let Ipld::Map(mut fields) = data::from_json(json!({ "data": json })).ok()? else { return None };
    Vec::<u8>::try_from(fields.remove("data")?).ok()?.try_into().ok()
}

impl Authority {
    pub(super) fn writers_of(&self, space: &SpaceRef) -> store::Result<Vec<Writer>> {
        self.writers.starting(&row(space, "")).map(|it| Ok(it?.1)).collect()
    }

    /// Stores it as the space's next revision, and gives the update that says so.
    fn sequence(
        &self,
        space: &SpaceRef,
        mut writer: Writer,
        state: &mut Space,
        write: &mut Write,
    ) -> store::Result<Value> {
        writer.space_rev = Tid::after(state.rev, self.now());
        self.writers.put_in(write, &row(space, &writer.repo), &writer)?;
        let mut update = writer.entry();
        state
            .rev
            .replace(writer.space_rev)
            .into_iter()
            .for_each(|rev| update["prevSpaceRev"] = json!(rev));
        Ok(update)
    }

    /// `notifyRepoUpdate`, from the host of `caller`.
    pub async fn take_update(self: &Arc<Self>, caller: &Did, update: RepoUpdate) -> Result<()> {
        let RepoUpdate { space, repo, repo_rev, data } = update;
        let data =
            digest(data).ok_or_else(|| HoldError::Invalid("`data` must be 32 bytes".into()))?;
        let bound = self.open(&space).await.map_err(|error| match error {
            SpaceError::Deleted => SpaceError::NotFound,
            other => other,
        })?;
        if repo != *caller {
            return Err(
                HoldError::Unauthenticated("the token must be that of `repo`".into()).into()
            );
        }
        if repo_rev.time() > self.now() + CLOCK_DRIFT {
            return Err(SpaceError::FutureRev);
        }
        match self.gate.judge(&space, &bound, Asking::ToWrite(Some(&repo)), Trail::Record).await? {
            verdict if verdict.allows() => {}
            // A host gives up on a refusal, but tries this again.
            Verdict::Undecided | Verdict::Closed => return Err(SpaceError::Undecided),
            _ => return Err(SpaceError::Account),
        }
        if !self.updates.take(repo.clone()) {
            return Err(too_many("this repo is sending too many updates").into());
        }
        let writer = Writer { repo, repo_rev, data, space_rev: repo_rev, removed: false };
        let stored = self.edit(&space, move |this, space, state, write| {
            match this.writers.get(&row(space, &writer.repo))? {
                Some(old) if old.repo_rev >= writer.repo_rev => return Ok(None),
                Some(_) => {}
                None if state.writers >= MAX_WRITERS => {
                    return Err(too_many("the space has too many writers"));
                }
                None => {
                    state.writers += 1;
                    this.repeat_revocations((space, state), &writer.repo, write)?;
                }
            }
            state.deleted = false;
            let update = this.sequence(space, writer.clone(), state, write)?;
            Ok(Some((this.audience(space, state, write)?, update)))
        });
        stored
            .await?
            .into_iter()
            .for_each(|(audience, update)| self.relay(&space, audience, vec![update]));
        Ok(())
    }

    /// Unless one has written again since it was read.
    pub(super) async fn remove_writers(
        self: &Arc<Self>,
        space: &SpaceRef,
        writers: Vec<Writer>,
    ) -> Result<()> {
        let stored = self.edit(space, move |this, space, state, write| {
            let mut updates = Vec::new();
            for writer in &writers {
                let id = row(space, &writer.repo);
                match this.writers.get(&id)?.filter(|it| it.space_rev == writer.space_rev) {
                    Some(old) if old.removed => {
                        state.writers = state.writers.saturating_sub(1);
                        this.writers.discard_in(write, &id);
                    }
                    Some(old) => updates.push(this.sequence(
                        space,
                        Writer { removed: true, ..old },
                        state,
                        write,
                    )?),
                    None => {}
                }
            }
            Ok((
                if updates.is_empty() { Vec::new() } else { this.audience(space, state, write)? },
                updates,
            ))
        });
        stored.await.map(|(audience, updates)| self.relay(space, audience, updates))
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
        let mut writers = self.read(move |this| this.writers_of(&space)).await?;
        writers.retain(|it| Some(it.space_rev) > cursor);
        writers.sort_unstable_by_key(|it| it.space_rev);
        let mut page =
            json!({ "repos": Vec::from_iter(writers.iter().take(limit).map(Writer::entry)) });
        if writers.len() > limit {
            page["cursor"] = json!(writers[limit - 1].space_rev);
        }
        Ok(page)
    }
}
