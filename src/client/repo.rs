//! Accounts as people name them, and a repo at its own server.

use std::{collections::BTreeSet, sync::Arc};

use serde_json::{Value, json};

use super::{Agent, ManageError, Result, agent::bearing, plan::Change};
use crate::{
    acl::{BARRED, CAPTAIN, CREW, HOLD, HoldId, HoldName, record::Rule},
    atcr::calls::{Call, hash_of_request},
    identity::Resolver,
    net::{Http, HttpError},
    proto::{
        AtUri, Authority, Clock, Did, Handle, RepoPath, ServiceUrl, Tid, data, document::Document,
        emit::cbor,
    },
    ucan::Wallet,
};

const APPLY_WRITES: &str = "com.atproto.repo.applyWrites";
/// Two million records, as `--max-rules` allows by default.
const MAX_PAGES: usize = 20_000;

#[derive(Clone, Debug)]
pub struct Account {
    pub did: Did,
    /// Verified.
    pub handle: Option<Handle>,
    /// Verified or not. Records are found by this, so that an outage hides none.
    pub claimed: Option<Handle>,
    pub pds: ServiceUrl,
}

impl Account {
    /// A handle counts only if it and the DID document name each other.
    pub async fn resolve(resolver: &Resolver, name: &Authority) -> Result<Self> {
        let failed = |error| ManageError::Unresolved(name.to_string(), error);
        let did = match name {
            Authority::Did(did) => did.clone(),
            Authority::Handle(handle) => resolver
                .handle(handle)
                .await
                .map_err(failed)?
                .ok_or_else(|| ManageError::UnknownHandle(handle.clone()))?,
        };
        let Document { handle, pds, .. } = resolver.document(&did).await.map_err(failed)?;
        let verified = match (name, &handle) {
            (Authority::Handle(given), claimed) if claimed.as_ref() != Some(given) => {
                return Err(ManageError::UnknownHandle(given.clone()));
            }
            (Authority::Did(_), Some(claimed)) => {
                resolver.handle(claimed).await.is_ok_and(|found| found.as_ref() == Some(&did))
            }
            (_, claimed) => claimed.is_some(),
        };
        let pds = pds.ok_or_else(|| ManageError::NoAccount(did.clone()))?;
        Ok(Self { did, handle: handle.clone().filter(|_| verified), claimed: handle, pds })
    }
}

/// Who makes the changes.
pub enum Writer {
    Account(Box<Agent>),
    Delegate(Box<Wallet>),
}

pub struct Record {
    pub cid: String,
    pub value: Value,
    pub rule: Rule,
}

pub struct Repo {
    pub http: Arc<Http>,
    pub account: Account,
}

/// What a record in JSON means.
pub(super) fn rule_of(repo: &Did, path: RepoPath, value: &Value) -> Rule {
    // A bar with a stray float still bars, and must still be found.
    let bytes = data::from_json(value.clone()).map_or_else(|_| cbor(value), |record| cbor(&record));
    Rule::read(repo, path, &bytes)
}

impl Repo {
    fn failed(&self, error: HttpError) -> ManageError {
        ManageError::Server(self.account.pds.clone(), error)
    }

    async fn get(
        &self,
        method: &str,
        params: &[(&str, &str)],
    ) -> std::result::Result<Value, HttpError> {
        let url = self
            .account
            .pds
            .xrpc(method, &[params, &[("repo", self.account.did.as_str())]].concat());
        bearing(&self.http, None, &url, None).await
    }

    fn record(&self, listed: &Value) -> Result<Record> {
        let read = || {
            let path = listed["uri"].as_str()?.parse::<AtUri>().ok()?.record?;
            let value = listed.get("value")?.clone();
            Some(Record {
                cid: listed["cid"].as_str()?.into(),
                rule: rule_of(&self.account.did, path, &value),
                value,
            })
        };
        read().ok_or_else(|| self.failed(HttpError::Malformed("record".into())))
    }

    pub async fn find(&self, path: &RepoPath) -> Result<Option<Record>> {
        match self
            .get(
                "com.atproto.repo.getRecord",
                &[("collection", path.collection()), ("rkey", path.key())],
            )
            .await
        {
            Ok(listed) => self.record(&listed).map(Some),
            Err(error) if error.xrpc_name() == "RecordNotFound" => Ok(None),
            Err(error) => Err(self.failed(error)),
        }
    }

    /// The whole collection, in the order of its keys.
    pub async fn list(&self, collection: &str) -> Result<Vec<Record>> {
        let (mut records, mut cursor) = (Vec::new(), None::<String>);
        for _ in 0..=MAX_PAGES {
            let mut params =
                vec![("collection", collection), ("limit", "100"), ("reverse", "true")];
            params.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page = self
                .get("com.atproto.repo.listRecords", &params)
                .await
                .map_err(|error| self.failed(error))?;
            let Some(listed) = page["records"].as_array() else { break };
            for listed in listed {
                records.push(self.record(listed)?);
            }
            cursor = page["cursor"].as_str().filter(|_| !listed.is_empty()).map(String::from);
            if cursor.is_none() {
                return Ok(records);
            }
        }
        Err(self.failed(HttpError::Malformed("or endless list of records".into())))
    }

    /// Refuses an account that could not write this hold's rules, whatever its role.
    pub fn require_writer(&self, hold: &HoldId, agent: &Agent) -> Result<()> {
        let Account { did, pds, .. } = &self.account;
        match agent.did() == did {
            true if agent.pds() != pds => Err(ManageError::Refused(format!(
                "{did} has moved to {pds}; run `muster login` again"
            ))),
            false if hold.name != HoldName::Itself => Err(ManageError::Refused(format!(
                "{hold} is in the repo of {did}, and you are signed in as {}; run `muster login {did}`",
                agent.did()
            ))),
            _ => Ok(()),
        }
    }

    /// The latest commit's CID and revision.
    pub async fn head(&self) -> Result<(String, Tid)> {
        let url = self
            .account
            .pds
            .xrpc("com.atproto.sync.getLatestCommit", &[("did", self.account.did.as_str())]);
        let head =
            bearing(&self.http, None, &url, None).await.map_err(|error| self.failed(error))?;
        let read = || Some((head["cid"].as_str()?.into(), head["rev"].as_str()?.parse().ok()?));
        read().ok_or_else(|| self.failed(HttpError::Malformed("commit".into())))
    }

    /// The holds that its records declare or name. It stops early on finding `wanted`.
    pub async fn holds(&self, wanted: &HoldName) -> Result<BTreeSet<HoldName>> {
        let mut names = BTreeSet::new();
        for collection in [HOLD, CAPTAIN, BARRED, CREW] {
            if !names.contains(wanted) {
                names.extend(
                    self.list(collection)
                        .await?
                        .iter()
                        .filter_map(|record| record.rule.place.name().cloned()),
                );
            }
        }
        Ok(names)
    }

    /// A commit at which each record to be overwritten is still as it was read, if there are any.
    async fn unchanged_at(&self, changes: &[Change]) -> Result<Option<String>> {
        let updates = Vec::from_iter(
            changes.iter().filter(|change| change.old.is_some() && change.new.is_some()),
        );
        if updates.is_empty() {
            return Ok(None);
        }
        let (commit, _) = self.head().await?;
        for Change { path, old, .. } in updates {
            if self.find(path).await?.map(|record| record.value) != *old {
                return Err(ManageError::Refused(format!(
                    "someone has just changed {path}; run the command again"
                )));
            }
        }
        Ok(Some(commit))
    }

    /// Makes up to 200 changes as one commit, and gives its revision.
    pub async fn apply(&self, writer: &mut Writer, changes: &[Change]) -> Result<Option<Tid>> {
        let Account { did, pds, .. } = &self.account;
        let mut input =
            json!({ "repo": did, "writes": Vec::from_iter(changes.iter().map(Change::as_write)) });
        self.unchanged_at(changes)
            .await?
            .into_iter()
            .for_each(|commit| input["swapCommit"] = commit.into());
        let (token, who) = match writer {
            Writer::Account(agent) if agent.did() == did => {
                return Ok(revision(&agent.call(APPLY_WRITES, &[], Some(&input)).await?));
            }
            Writer::Account(agent) => (
                agent.token_for(did, APPLY_WRITES).await?,
                format!("you are signed in as {}, who is no admin of {did}", agent.did()),
            ),
            Writer::Delegate(wallet) => {
                let request = hash_of_request(input.to_string().as_bytes());
                let calls = changes.iter().flat_map(|Change { path, old, new }| {
                    let call = |value, is_added| {
                        Call::change(&rule_of(did, path.clone(), value), is_added, &request)
                            .invocation(APPLY_WRITES)
                    };
                    [
                        old.as_ref().map(|old| call(old, false)),
                        new.as_ref().map(|new| call(new, true)),
                    ]
                });
                let token = wallet.invoke(did, calls.flatten().collect(), Clock::System.now())?;
                (
                    token,
                    format!(
                        "the delegation is from no admin of {did}, or someone in its chain is barred"
                    ),
                )
            }
        };
        let answer =
            bearing(&self.http, Some(&token), &pds.xrpc(APPLY_WRITES, &[]), Some(&input)).await;
        answer.map(|answer| revision(&answer)).map_err(|error| match error.xrpc_name() {
            "Forbidden" => ManageError::Refused(format!("{who}; ask its owner ({error})")),
            _ => self.failed(error),
        })
    }
}

pub(super) fn revision(answer: &Value) -> Option<Tid> {
    answer["commit"]["rev"].as_str()?.parse().ok()
}
