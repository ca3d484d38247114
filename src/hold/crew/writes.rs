//! Admins' writes of crew and barred records. A request is judged by its net effect on each path.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::Value;

use super::{CrewService, RecordEffect};
use crate::{
    acl::{
        Action, BARRED, BINDING, CREW, HoldName,
        record::{FaultAdvice, Rule},
    },
    atcr::{Digest, calls::HoldCall},
    hold::{
        AuthenticatedCaller, HoldError, Result,
        repo::{AuthorRank, OwnRepoHead, retry_on_conflict},
        run_uncancelled,
    },
    proto::{Cid, RepoPath, SyntaxError, Tid, block::cid_of, data, emit::to_cbor},
    query::RecordEdit,
};

/// The most writes that one request may make.
pub const MAX_WRITES: usize = 200;
const MAX_RECORD_BYTES: usize = 1_000_000;

/// What must be at a path for a write to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordPrecondition {
    Anything,
    Absent,
    Present,
    Exactly(Cid),
}

impl RecordPrecondition {
    fn require(self, path: &RepoPath, found: Option<Cid>) -> Result<()> {
        let problem = match (self, found) {
            (Self::Absent, Some(_)) => "exists already".into(),
            (Self::Present | Self::Exactly(_), None) => "does not exist".into(),
            (Self::Exactly(cid), Some(found)) if cid != found => format!("is now {found}"),
            _ => return Ok(()),
        };
        Err(HoldError::Swap(format!("{path} {problem}; read it again")))
    }
}

/// One creation, replacement or deletion of a record, as a client asked for it.
#[derive(Clone)]
pub struct RecordWrite {
    pub collection: String,
    /// `None` asks for a new key.
    pub key: Option<String>,
    /// `None` deletes.
    pub record: Option<Value>,
    pub precondition: RecordPrecondition,
}

impl RecordWrite {
    /// The path to write, under `fresh_key` if the client gave no key.
    fn path(&self, fresh_key: Tid) -> Result<RepoPath> {
        if ![CREW, BARRED, BINDING].contains(&self.collection.as_str()) {
            return Err(HoldError::Invalid(format!(
                "only {CREW}, {BARRED} and {BINDING} can be written; the captain comes from the hold's settings"
            )));
        }

        let key = self.key.clone().unwrap_or(fresh_key.to_string());
        let path = format!("{}/{key}", self.collection);
        path.parse().map_err(|error: SyntaxError| HoldError::Invalid(error.to_string()))
    }
}

/// The writes that one call asks to make as a single commit.
#[derive(Clone)]
pub struct WriteRequest {
    /// A caller who has just been allowed `admin`.
    pub caller: AuthenticatedCaller,
    /// The hash of the body that the caller sent, which a delegate's invocations must name.
    pub body_hash: Digest,
    pub writes: Vec<RecordWrite>,
    /// If present, the commit that must be the repo's latest.
    pub swap_commit: Option<Cid>,
}

/// The path of one write, and the record that the write put there.
pub struct WrittenRecord {
    pub path: RepoPath,
    /// `None` for a deletion.
    pub cid: Option<Cid>,
}

/// What a request's writes did.
pub struct WriteOutcome {
    /// One for each write, in the request's order.
    pub records: Vec<WrittenRecord>,
    /// `None` if nothing changed.
    pub commit: Option<OwnRepoHead>,
}

/// What a request's writes would do, before the caller's right to make them is checked.
struct WritePlan {
    /// Only the paths that would change.
    effects: BTreeMap<RepoPath, RecordEffect>,
    records: Vec<WrittenRecord>,
}

impl CrewService {
    /// Makes all of a request's writes as one commit, or makes none.
    pub async fn write(self: Arc<Self>, request: WriteRequest) -> Result<WriteOutcome> {
        run_uncancelled(async move { retry_on_conflict(|| self.try_write(request.clone())).await })
            .await
    }

    async fn try_write(&self, request: WriteRequest) -> Result<WriteOutcome> {
        let WriteRequest { caller, body_hash, writes, swap_commit } = request;
        let turn = self.repo.commit_turn().await?;

        // The previous commit may have removed the caller.
        self.hold.reauthorize(&caller, Action::Admin).await?;
        let latest = self.repo.head()?.commit;
        if swap_commit.is_some_and(|expected| expected != latest) {
            return Err(HoldError::Swap(format!(
                "the repo's commit is now {latest}; read it again"
            )));
        }

        let mut paths = Vec::new();
        for (write, fresh_key) in writes.iter().zip(turn.fresh_record_keys()) {
            paths.push(write.path(fresh_key)?);
        }
        let WritePlan { effects, records } = self.plan_writes(writes, paths).await?;

        let owners = self.repo.captain_terms().await?.owners;
        let rank = if owners.contains(&caller.did) { AuthorRank::Owner } else { AuthorRank::Admin };
        let changes_binding = effects.keys().any(|path| path.collection() == BINDING);
        if changes_binding && (rank != AuthorRank::Owner || !caller.delegations().is_empty()) {
            return Err(HoldError::OwnerOnly(
                "bind or unbind a space, and not by delegation".into(),
            ));
        }
        self.require_effects_invoked(&effects, &caller, &body_hash)?;
        if rank == AuthorRank::Admin {
            self.require_admins_unchanged(&effects, &owners).await?;
        }

        let edits = effects
            .into_iter()
            .map(|(path, effect)| RecordEdit { path, bytes: effect.after })
            .collect();
        let commit = turn.commit(edits, Some(caller), rank).await?;
        Ok(WriteOutcome { records, commit })
    }

    /// Plays the writes in order over the stored records, so that each precondition sees the
    /// earlier writes. `paths` has the path of each write.
    async fn plan_writes(
        &self,
        writes: Vec<RecordWrite>,
        paths: Vec<RepoPath>,
    ) -> Result<WritePlan> {
        let stored = self.repo.records(paths.clone()).await?;

        let mut effects = BTreeMap::new();
        let mut records = Vec::new();
        for ((write, path), stored) in writes.into_iter().zip(paths).zip(stored) {
            let before = stored.map(|stored| stored.bytes);
            let effect = effects
                .entry(path.clone())
                .or_insert(RecordEffect { after: before.clone(), before });
            write.precondition.require(&path, effect.after.as_deref().map(cid_of))?;

            effect.after =
                write.record.map(|record| self.encode_record(&path, record)).transpose()?;
            records.push(WrittenRecord { path, cid: effect.after.as_deref().map(cid_of) });
        }

        effects.retain(|_, effect| effect.before != effect.after);
        Ok(WritePlan { effects, records })
    }

    /// A record's bytes, if the record is a sound rule of this hold, or a sound binding.
    fn encode_record(&self, path: &RepoPath, mut record: Value) -> Result<Vec<u8>> {
        let refuse = |why: &str| HoldError::Invalid(format!("{path} is refused: {why}"));
        let fields = record.as_object_mut().ok_or_else(|| refuse("it is not an object"))?;
        if fields.entry("$type").or_insert(path.collection().into()) != path.collection() {
            return Err(refuse("its `$type` is not its collection"));
        }

        let bytes = to_cbor(&data::from_json(record).map_err(|error| refuse(&error.to_string()))?);
        if bytes.len() > MAX_RECORD_BYTES {
            return Err(HoldError::TooLarge(format!("a record may have {MAX_RECORD_BYTES} bytes")));
        }

        if path.collection() == BINDING {
            return match (self.binding_fault)(&self.repo.did, &bytes) {
                Some(fault) => Err(refuse(fault)),
                None => Ok(bytes),
            };
        }

        let rule = Rule::read(&self.repo.did, path.clone(), &bytes);
        if let Some(FaultAdvice { cause, fix }) =
            rule.faults.first().map(|fault| fault.cause_and_fix())
        {
            return Err(refuse(&format!("{cause}; {fix}")));
        }
        if !rule.place.covers(&HoldName::Itself) {
            return Err(refuse("`hold` names another hold; leave it out"));
        }
        Ok(bytes)
    }

    /// Requires that a delegate has invoked the removal of each old record, and the addition of
    /// each new record.
    fn require_effects_invoked(
        &self,
        effects: &BTreeMap<RepoPath, RecordEffect>,
        caller: &AuthenticatedCaller,
        body_hash: &Digest,
    ) -> Result<()> {
        for (path, RecordEffect { before, after }) in effects {
            for (bytes, is_added) in [(before, false), (after, true)] {
                let Some(bytes) = bytes else { continue };
                caller.require_invoked(|| {
                    let rule = Rule::read(&self.repo.did, path.clone(), bytes);
                    HoldCall::change(&rule, is_added, body_hash)
                })?;
            }
        }
        Ok(())
    }
}
