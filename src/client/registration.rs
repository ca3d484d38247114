//! The records that a hold keeps up to date in its owner's repo at each start: the hold's
//! declaration, and the `allow-all` grant.

use atrium_api::com::atproto::repo::{create_record, delete_record};
use serde_json::{Value, json};

use super::{
    RepoClientError, Result,
    agent::PdsAgent,
    record::FetchedRecord,
    repo::{RemoteRepo, committed_revision},
};
use crate::{
    acl::{
        ActionSet, CREW, HoldId, HoldName,
        record::{HoldCoverage, RuleEffect},
    },
    proto::{Clock, RepoPath, Tid},
};

/// The path of the grant that lets every account write.
pub const ALLOW_ALL: &str = "io.atcr.hold.crew/allow-all";

/// What a hold's settings say that its owner's repo should hold.
pub struct HoldRegistration<'a> {
    pub hold: &'a HoldId,
    /// `Some` declares the hold if no record does, and says whether the hold is public.
    pub declare: Option<bool>,
    /// Whether the `allow-all` grant should exist. `None` leaves the record alone.
    pub allow_all: Option<bool>,
}

/// One call that changes the owner's repo.
struct RegistrationWrite {
    method: &'static str,
    input: Value,
    /// What the call does, in words that can follow "cannot".
    description: String,
}

/// Makes the calls in order, and returns the last revision that the PDS named.
async fn write_all(agent: &mut PdsAgent, writes: &[RegistrationWrite]) -> Result<Option<Tid>> {
    let mut rev = None;
    for RegistrationWrite { method, input, description } in writes {
        let answer = agent.call(method, &[], Some(input)).await;
        let answer = answer
            .map_err(|error| RepoClientError::Refused(format!("cannot {description}: {error}")))?;
        rev = committed_revision(&answer).or(rev);
        tracing::info!("done: {description}");
    }
    Ok(rev)
}

impl HoldRegistration<'_> {
    /// Brings the repo up to date, and signs in only if something must change. Returns the
    /// revision of the last change.
    pub async fn run(
        &self,
        repo: &RemoteRepo,
        sign_in: impl AsyncFnOnce() -> Result<PdsAgent>,
    ) -> Result<Option<Tid>> {
        let mut writes = Vec::new();
        writes.extend(self.plan_declaration(repo).await?);
        writes.extend(self.plan_allow_all(repo).await?);
        let Some(first) = writes.first() else { return Ok(None) };

        let cannot_begin = |error: RepoClientError| {
            RepoClientError::Refused(format!("cannot {}: {error}", first.description))
        };
        let mut agent = sign_in().await.map_err(cannot_begin)?;
        repo.require_writer(self.hold, &agent).map_err(cannot_begin)?;

        let written = write_all(&mut agent, &writes).await;
        agent.end_unstored_session().await;
        written
    }

    /// Plans a `createRecord`, which fails if a record has appeared meanwhile, and so never
    /// overwrites anything.
    fn creation(&self, path: &RepoPath, mut record: Value) -> RegistrationWrite {
        record["$type"] = path.collection().into();
        record["createdAt"] = json!(Clock::System.now());

        RegistrationWrite {
            method: create_record::NSID,
            input: json!({
                "repo": self.hold.repo,
                "collection": path.collection(),
                "rkey": path.key(),
                "record": record,
            }),
            description: format!("create at://{}/{path}", self.hold.repo),
        }
    }

    /// Plans the hold's declaration, if that is wanted and missing.
    async fn plan_declaration(&self, repo: &RemoteRepo) -> Result<Option<RegistrationWrite>> {
        let (Some(public), HoldName::Named(path)) = (self.declare, &self.hold.name) else {
            return Ok(None);
        };
        let Some(record) = repo.find(path).await? else {
            return Ok(Some(self.creation(path, json!({ "public": public }))));
        };

        if record.rule.effect != (RuleEffect::Declare { public }) {
            tracing::warn!(
                "{} has `public` {}, which decides; --hold-public only sets it in a new record",
                self.hold,
                !public
            );
        }
        Ok(None)
    }

    /// Whether the record names this hold, and its pattern is exactly `*`.
    fn is_our_allow_all(&self, repo: &RemoteRepo, record: &FetchedRecord) -> bool {
        let names_this_hold = match &record.rule.place {
            HoldCoverage::Hold(name) => *name == self.hold.name,
            HoldCoverage::ByHandle(handle, name) => {
                *name == self.hold.name && repo.account.claimed.as_ref() == Some(handle)
            }
            _ => false,
        };
        names_this_hold
            && record.value["memberPattern"].as_str().is_some_and(|pattern| pattern.trim() == "*")
    }

    /// Plans the creation or deletion of the `allow-all` grant, if either is needed.
    async fn plan_allow_all(&self, repo: &RemoteRepo) -> Result<Option<RegistrationWrite>> {
        let (Some(is_wanted), Ok(path)) = (self.allow_all, ALLOW_ALL.parse()) else {
            return Ok(None);
        };
        let Some(record) = repo.find(&path).await? else {
            if !is_wanted {
                return Ok(None);
            }
            let grant = json!({ "hold": self.hold, "memberPattern": "*", "role": "write" });
            return Ok(Some(self.creation(&path, grant)));
        };

        let uri = format!("at://{}/{path}", self.hold.repo);
        let is_ours = self.is_our_allow_all(repo, &record);
        if is_ours && !is_wanted {
            return Ok(Some(RegistrationWrite {
                method: delete_record::NSID,
                input: json!({
                    "repo": self.hold.repo,
                    "collection": CREW,
                    "rkey": path.key(),
                    "swapRecord": record.cid,
                }),
                description: format!("delete {uri}"),
            }));
        }

        if !is_ours
            || record.rule.effect != RuleEffect::Grant(ActionSet::READ_WRITE)
            || record.rule.expires.is_some()
        {
            tracing::warn!(
                "{uri} is not the record that HOLD_ALLOW_ALL_CREW writes for this hold, so it stays as it is"
            );
        }
        Ok(None)
    }
}
