//! What a hold in its owner's repo sees to at each start: its declaration, and `allow-all`.

use serde_json::{Value, json};

use super::{Agent, ManageError, Record, Repo, Result, repo::revision};
use crate::{
    acl::{
        Actions, CREW, HoldId, HoldName,
        record::{Effect, Place},
    },
    proto::{Clock, RepoPath, Tid},
};

pub const ALLOW_ALL: &str = "io.atcr.hold.crew/allow-all";

pub struct Registration<'a> {
    pub hold: &'a HoldId,
    /// Declare the hold if no record does, and whether as a public one.
    pub declare: Option<bool>,
    /// `None` leaves the record alone.
    pub allow_all: Option<bool>,
}

/// A method, its input, and what it does.
type Step = (&'static str, Value, String);

impl Registration<'_> {
    /// Signs in only if something must change. Gives the revision of the last change.
    pub async fn run(
        &self,
        repo: &Repo,
        sign_in: impl AsyncFnOnce() -> Result<Agent>,
    ) -> Result<Option<Tid>> {
        let steps = Vec::from_iter(
            self.declaration(repo).await?.into_iter().chain(self.allowance(repo).await?),
        );
        let Some((.., first)) = steps.first() else { return Ok(None) };
        let signed_in = sign_in()
            .await
            .and_then(|agent| repo.require_writer(self.hold, &agent).map(|()| agent));
        let mut agent =
            signed_in.map_err(|error| ManageError::Refused(format!("cannot {first}: {error}")))?;
        let write = async {
            let mut rev = None;
            for (method, input, what) in &steps {
                let answer = agent.call(method, &[], Some(input)).await;
                rev =
                    revision(&answer.map_err(|error| {
                        ManageError::Refused(format!("cannot {what}: {error}"))
                    })?)
                    .or(rev);
                tracing::info!("done: {what}");
            }
            Ok(rev)
        };
        let written = write.await;
        agent.release().await;
        written
    }

    /// `createRecord` fails if one has appeared meanwhile, so nothing is ever overwritten.
    fn create(&self, path: &RepoPath, mut record: Value) -> Step {
        (record["$type"], record["createdAt"]) =
            (path.collection().into(), json!(Clock::System.now()));
        let input = json!({ "repo": self.hold.repo, "collection": path.collection(), "rkey": path.key(), "record": record });
        ("com.atproto.repo.createRecord", input, format!("create at://{}/{path}", self.hold.repo))
    }

    async fn declaration(&self, repo: &Repo) -> Result<Option<Step>> {
        let (Some(public), HoldName::Named(path)) = (self.declare, &self.hold.name) else {
            return Ok(None);
        };
        let Some(record) = repo.find(path).await? else {
            return Ok(Some(self.create(path, json!({ "public": public }))));
        };
        if record.rule.effect != (Effect::Declare { public }) {
            tracing::warn!(
                "{} has `public` {}, which decides; --hold-public only sets it in a new record",
                self.hold,
                !public
            );
        }
        Ok(None)
    }

    /// Whether its pattern is exactly `*`, and it names this hold.
    fn is_ours(&self, repo: &Repo, record: &Record) -> bool {
        let names_it = match &record.rule.place {
            Place::Hold(name) => *name == self.hold.name,
            Place::ByHandle(handle, name) => {
                *name == self.hold.name && repo.account.claimed.as_ref() == Some(handle)
            }
            _ => false,
        };
        names_it
            && record.value["memberPattern"].as_str().is_some_and(|pattern| pattern.trim() == "*")
    }

    async fn allowance(&self, repo: &Repo) -> Result<Option<Step>> {
        let (Some(wanted), Ok(path)) = (self.allow_all, ALLOW_ALL.parse()) else {
            return Ok(None);
        };
        let uri = format!("at://{}/{path}", self.hold.repo);
        let Some(record) = repo.find(&path).await? else {
            return Ok(wanted.then(|| {
                self.create(
                    &path,
                    json!({ "hold": self.hold, "memberPattern": "*", "role": "write" }),
                )
            }));
        };
        let ours = self.is_ours(repo, &record);
        if ours && !wanted {
            let input = json!({ "repo": self.hold.repo, "collection": CREW, "rkey": path.key(), "swapRecord": record.cid });
            return Ok(Some(("com.atproto.repo.deleteRecord", input, format!("delete {uri}"))));
        }
        if !ours
            || record.rule.effect != Effect::Grant(Actions::READ_WRITE)
            || record.rule.expires.is_some()
        {
            tracing::warn!(
                "{uri} is not the record that HOLD_ALLOW_ALL_CREW writes for this hold, so it stays as it is"
            );
        }
        Ok(None)
    }
}
