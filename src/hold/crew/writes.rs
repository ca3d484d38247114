//! Admins' writes of crew and barred records. Each is judged by its effect.

use std::{collections::BTreeMap, sync::Arc};

use serde_json::Value;

use super::Crew;
use crate::{
    acl::{Action, BARRED, BINDING, CREW, HoldName, record::Rule},
    atcr::{Digest, calls::Call},
    hold::{
        Bearer, HoldError, Result,
        repo::{Author, Head, until_saved},
        to_the_end,
    },
    proto::{Cid, RepoPath, SyntaxError, Tid, block::cid_of, data, emit::cbor},
    query::Edit,
};

pub const MAX_WRITES: usize = 200;
const MAX_RECORD_BYTES: usize = 1_000_000;

/// What must be at a key for a write to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Anything,
    Nothing,
    Something,
    Exactly(Cid),
}

#[derive(Clone)]
pub struct Wanted {
    pub collection: String,
    /// Without one, a new key is made.
    pub key: Option<String>,
    /// `None` deletes.
    pub record: Option<Value>,
    pub expect: Expect,
}

pub struct Written {
    /// The path of each write, and the record that it put there.
    pub records: Vec<(RepoPath, Option<Cid>)>,
    /// `None` if nothing changed.
    pub commit: Option<Head>,
}

/// What the writes of one request do to one path, all told.
pub(super) struct Net {
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
}

impl Expect {
    fn require(self, path: &RepoPath, found: Option<Cid>) -> Result<()> {
        let problem = match (self, found) {
            (Self::Nothing, Some(_)) => "exists already".into(),
            (Self::Something | Self::Exactly(_), None) => "does not exist".into(),
            (Self::Exactly(cid), Some(found)) if cid != found => format!("is now {found}"),
            _ => return Ok(()),
        };
        Err(HoldError::Swap(format!("{path} {problem}; read it again")))
    }
}

/// A record's bytes, if it is a sound rule of this hold, or a sound binding.
fn encode(crew: &Crew, path: &RepoPath, mut record: Value) -> Result<Vec<u8>> {
    let refuse = |why: &str| HoldError::Invalid(format!("{path} is refused: {why}"));
    let fields = record.as_object_mut().ok_or_else(|| refuse("it is not an object"))?;
    if fields.entry("$type").or_insert(path.collection().into()) != path.collection() {
        return Err(refuse("its `$type` is not its collection"));
    }
    let bytes = cbor(&data::from_json(record).map_err(|error| refuse(&error.to_string()))?);
    if bytes.len() > MAX_RECORD_BYTES {
        return Err(HoldError::TooLarge(format!("a record may have {MAX_RECORD_BYTES} bytes")));
    }
    if path.collection() == BINDING {
        return (crew.binding_fault)(&crew.actor.did, &bytes)
            .map_or(Ok(bytes), |why| Err(refuse(why)));
    }
    let rule = Rule::read(&crew.actor.did, path.clone(), &bytes);
    if let Some((cause, fix)) = rule.faults.first().map(|fault| fault.cause_and_fix()) {
        return Err(refuse(&format!("{cause}; {fix}")));
    }
    if !rule.place.covers(&HoldName::Itself) {
        return Err(refuse("`hold` names another hold; leave it out"));
    }
    Ok(bytes)
}

impl Crew {
    /// Makes all of `writes` as one commit, or none. `caller` has just been allowed `admin`,
    /// and `request` is the hash of what it sent.
    pub async fn write(
        self: Arc<Self>,
        (caller, request): (Bearer, Digest),
        writes: Vec<Wanted>,
        swap_commit: Option<Cid>,
    ) -> Result<Written> {
        to_the_end(async move {
            until_saved(|| {
                self.write_in_turn((caller.clone(), request.clone()), writes.clone(), swap_commit)
            })
            .await
        })
        .await
    }

    async fn write_in_turn(
        &self,
        (caller, request): (Bearer, Digest),
        writes: Vec<Wanted>,
        swap_commit: Option<Cid>,
    ) -> Result<Written> {
        let (actor, writing) = (&self.actor, self.actor.writing().await?);
        // The write before this one may have been the caller's removal.
        self.hold.allow_still(&caller, Action::Admin).await?;
        let latest = actor.head()?.commit;
        if swap_commit.is_some_and(|expected| expected != latest) {
            return Err(HoldError::Swap(format!(
                "the repo's commit is now {latest}; read it again"
            )));
        }

        let path = |(write, fresh): (&Wanted, Tid)| {
            if ![CREW, BARRED, BINDING].contains(&write.collection.as_str()) {
                return Err(HoldError::Invalid(format!(
                    "only {CREW}, {BARRED} and {BINDING} can be written; the captain comes from the hold's settings"
                )));
            }
            let path =
                format!("{}/{}", write.collection, write.key.clone().unwrap_or(fresh.to_string()));
            path.parse().map_err(|error: SyntaxError| HoldError::Invalid(error.to_string()))
        };
        let paths: Vec<RepoPath> =
            writes.iter().zip(writing.fresh_keys()).map(path).collect::<Result<_>>()?;
        let stored = actor.records(paths.clone()).await?;
        let (mut effects, mut records) = (BTreeMap::new(), Vec::new());
        for ((write, path), stored) in writes.into_iter().zip(paths).zip(stored) {
            let before = stored.map(|stored| stored.bytes);
            let net = effects.entry(path.clone()).or_insert(Net { after: before.clone(), before });
            write.expect.require(&path, net.after.as_deref().map(cid_of))?;
            net.after = write.record.map(|record| encode(self, &path, record)).transpose()?;
            records.push((path, net.after.as_deref().map(cid_of)));
        }
        effects.retain(|_, net| net.before != net.after);
        let owners = actor.charter().await?.owners;
        let author = if owners.contains(&caller.did) { Author::Owner } else { Author::Admin };
        if effects.keys().any(|path| path.collection() == BINDING)
            && (author != Author::Owner || !caller.chain().is_empty())
        {
            return Err(HoldError::OwnerOnly(
                "bind or unbind a space, and not by delegation".into(),
            ));
        }
        for (path, Net { before, after }) in &effects {
            for (bytes, is_added) in [(before, false), (after, true)] {
                let call = |bytes: &[u8]| {
                    Call::change(&Rule::read(&actor.did, path.clone(), bytes), is_added, &request)
                };
                bytes.iter().try_for_each(|bytes| caller.require(|| call(bytes)))?;
            }
        }

        if author == Author::Admin {
            self.require_admins_unchanged(&effects, &owners).await?;
        }
        let edits =
            effects.into_iter().map(|(path, net)| Edit { path, bytes: net.after }).collect();
        Ok(Written { records, commit: writing.commit(edits, Some(caller), author).await? })
    }
}
