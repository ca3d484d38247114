//! Reading and writing a repo at its PDS.

use std::{collections::BTreeSet, sync::Arc};

use atrium_api::com::atproto::{
    repo::{apply_writes, get_record, list_records},
    sync::get_latest_commit,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    RepoClientError, Result,
    account::ResolvedAccount,
    agent::PdsAgent,
    record::{FetchedRecord, RecordChange, rule_from_json},
    xrpc::{call_with_bearer, string_or_none},
};
use crate::{
    acl::{BARRED, CAPTAIN, CREW, HOLD, HoldId, HoldName},
    atcr::calls::{HoldCall, hash_of_request},
    net::{HttpClient, HttpError},
    proto::{AtUri, Clock, RepoPath, Tid},
    ucan::UcanWallet,
};

/// Enough pages for two million records, which `--max-rules` allows by default.
const MAX_PAGES: usize = 20_000;

/// The authority with which changes are written.
pub enum WriteCredential {
    /// A signed-in account: the repo's owner, or an admin of a hold that keeps its own repo.
    Account(Box<PdsAgent>),
    /// A key, with its delegations from a hold that keeps its own repo.
    Delegate(Box<UcanWallet>),
}

/// An account's repo, reached over XRPC at the account's PDS.
pub struct RemoteRepo {
    pub http: Arc<HttpClient>,
    pub account: ResolvedAccount,
}

/// The latest commit of a repo, as the repo's PDS names it.
pub struct RemoteHead {
    /// The commit's CID, as the PDS wrote it.
    pub commit: String,
    pub rev: Tid,
}

// The answers below are not atrium's types, which refuse a whole page for one record with a float.

/// The answer of `getRecord`, and an item in the answer of `listRecords`.
#[derive(Deserialize)]
struct ServedRecord {
    uri: String,
    cid: String,
    value: Value,
}

/// The answer of `listRecords`.
#[derive(Deserialize)]
struct ServedRecordPage {
    records: Vec<Value>,
    #[serde(default, deserialize_with = "string_or_none")]
    cursor: Option<String>,
}

/// The answer of `getLatestCommit`.
#[derive(Deserialize)]
struct ServedCommit {
    cid: String,
    rev: String,
}

impl RemoteRepo {
    fn server_error(&self, error: HttpError) -> RepoClientError {
        RepoClientError::Server(self.account.pds.clone(), error)
    }

    fn malformed(&self, what: &str) -> RepoClientError {
        self.server_error(HttpError::Malformed(what.into()))
    }

    /// Calls a public query that takes the repo's DID as `repo`.
    async fn query(
        &self,
        method: &str,
        params: &[(&str, &str)],
    ) -> std::result::Result<Value, HttpError> {
        let params = [params, &[("repo", self.account.did.as_str())]].concat();
        let url = self.account.pds.xrpc(method, &params);
        call_with_bearer(&self.http, None, &url, None).await
    }

    fn parse_record(&self, served: Value) -> Result<FetchedRecord> {
        let ServedRecord { uri, cid, value } =
            serde_json::from_value(served).map_err(|_| self.malformed("record"))?;
        let path = uri.parse::<AtUri>().ok().and_then(|uri| uri.record);
        let path = path.ok_or_else(|| self.malformed("record"))?;

        let rule = rule_from_json(&self.account.did, path, &value);
        Ok(FetchedRecord { cid, value, rule })
    }

    /// Fetches the record at `path`, if there is one.
    pub async fn find(&self, path: &RepoPath) -> Result<Option<FetchedRecord>> {
        let params = [("collection", path.collection()), ("rkey", path.key())];
        match self.query(get_record::NSID, &params).await {
            Ok(served) => self.parse_record(served).map(Some),
            Err(error) if error.xrpc_name() == "RecordNotFound" => Ok(None),
            Err(error) => Err(self.server_error(error)),
        }
    }

    /// Fetches a whole collection, in the order of its keys.
    pub async fn list(&self, collection: &str) -> Result<Vec<FetchedRecord>> {
        let mut records = Vec::new();
        let mut cursor: Option<String> = None;

        for _ in 0..=MAX_PAGES {
            let mut params =
                vec![("collection", collection), ("limit", "100"), ("reverse", "true")];
            if let Some(cursor) = &cursor {
                params.push(("cursor", cursor));
            }
            let answer = self.query(list_records::NSID, &params).await;
            let answer = answer.map_err(|error| self.server_error(error))?;
            let Ok(page) = serde_json::from_value::<ServedRecordPage>(answer) else { break };

            let is_last_page = page.records.is_empty() || page.cursor.is_none();
            for served in page.records {
                records.push(self.parse_record(served)?);
            }
            if is_last_page {
                return Ok(records);
            }
            cursor = page.cursor;
        }
        Err(self.malformed("or endless list of records"))
    }

    /// Refuses an account that could not write this hold's rules, whatever its role.
    pub fn require_writer(&self, hold: &HoldId, agent: &PdsAgent) -> Result<()> {
        let ResolvedAccount { did, pds, .. } = &self.account;
        let is_owner = agent.did() == did;

        if is_owner && agent.pds() != pds {
            return Err(RepoClientError::Refused(format!(
                "{did} has moved to {pds}; run `muster login` again"
            )));
        }
        if !is_owner && hold.name != HoldName::Itself {
            return Err(RepoClientError::Refused(format!(
                "{hold} is in the repo of {did}, and you are signed in as {}; run `muster login {did}`",
                agent.did()
            )));
        }
        Ok(())
    }

    /// Fetches the latest commit's CID and revision.
    pub async fn head(&self) -> Result<RemoteHead> {
        let params = [("did", self.account.did.as_str())];
        let url = self.account.pds.xrpc(get_latest_commit::NSID, &params);
        let answer = call_with_bearer(&self.http, None, &url, None).await;
        let answer = answer.map_err(|error| self.server_error(error))?;

        let ServedCommit { cid, rev } =
            serde_json::from_value(answer).map_err(|_| self.malformed("commit"))?;
        let rev = rev.parse().map_err(|_| self.malformed("commit"))?;
        Ok(RemoteHead { commit: cid, rev })
    }

    /// The holds that the repo's records declare or name. The search stops on finding `wanted`.
    pub async fn hold_names(&self, wanted: &HoldName) -> Result<BTreeSet<HoldName>> {
        let mut names = BTreeSet::new();
        for collection in [HOLD, CAPTAIN, BARRED, CREW] {
            let records = self.list(collection).await?;
            names
                .extend(records.iter().filter_map(|record| record.rule.place.hold_name().cloned()));
            if names.contains(wanted) {
                break;
            }
        }
        Ok(names)
    }

    /// The CID of a commit at which each record to be overwritten is still as it was read.
    /// `None` if the changes overwrite nothing.
    async fn commit_to_swap(&self, changes: &[RecordChange]) -> Result<Option<String>> {
        if !changes.iter().any(RecordChange::is_update) {
            return Ok(None);
        }

        let commit = self.head().await?.commit;
        for RecordChange { path, old, .. } in changes.iter().filter(|change| change.is_update()) {
            let current = self.find(path).await?.map(|record| record.value);
            if current != *old {
                return Err(RepoClientError::Refused(format!(
                    "someone has just changed {path}; run the command again"
                )));
            }
        }
        Ok(Some(commit))
    }

    /// Makes up to 200 changes as one commit, and returns the commit's revision.
    pub async fn apply(
        &self,
        credential: &mut WriteCredential,
        changes: &[RecordChange],
    ) -> Result<Option<Tid>> {
        let did = &self.account.did;
        let writes: Vec<Value> = changes.iter().map(RecordChange::as_write).collect();
        let mut input = json!({ "repo": did, "writes": writes });
        if let Some(commit) = self.commit_to_swap(changes).await? {
            input["swapCommit"] = commit.into();
        }

        match credential {
            WriteCredential::Account(agent) if agent.did() == did => {
                let answer = agent.call(apply_writes::NSID, &[], Some(&input)).await?;
                Ok(committed_revision(&answer))
            }
            WriteCredential::Account(agent) => {
                let token = agent.token_for(did, apply_writes::NSID).await?;
                let why_forbidden =
                    format!("you are signed in as {}, who is no admin of {did}", agent.did());
                self.apply_with_token(&token, &input, &why_forbidden).await
            }
            WriteCredential::Delegate(wallet) => {
                let token = self.invoke_changes(wallet, changes, &input)?;
                let why_forbidden = format!(
                    "the delegation is from no admin of {did}, or someone in its chain is barred"
                );
                self.apply_with_token(&token, &input, &why_forbidden).await
            }
        }
    }

    /// Makes a token with an invocation for each record that `input` removes or adds.
    fn invoke_changes(
        &self,
        wallet: &UcanWallet,
        changes: &[RecordChange],
        input: &Value,
    ) -> Result<String> {
        let did = &self.account.did;
        let request_hash = hash_of_request(input.to_string().as_bytes());

        let mut invocations = Vec::new();
        for RecordChange { path, old, new } in changes {
            let invocation = |record, is_added| {
                let rule = rule_from_json(did, path.clone(), record);
                HoldCall::change(&rule, is_added, &request_hash).invocation(apply_writes::NSID)
            };
            if let Some(old) = old {
                invocations.push(invocation(old, false));
            }
            if let Some(new) = new {
                invocations.push(invocation(new, true));
            }
        }
        Ok(wallet.invoke(did, invocations, Clock::System.now())?)
    }

    /// Calls `applyWrites` at a hold that keeps its own repo.
    async fn apply_with_token(
        &self,
        token: &str,
        input: &Value,
        why_forbidden: &str,
    ) -> Result<Option<Tid>> {
        let url = self.account.pds.xrpc(apply_writes::NSID, &[]);
        match call_with_bearer(&self.http, Some(token), &url, Some(input)).await {
            Ok(answer) => Ok(committed_revision(&answer)),
            Err(error) if error.xrpc_name() == "Forbidden" => {
                Err(RepoClientError::Refused(format!("{why_forbidden}; ask its owner ({error})")))
            }
            Err(error) => Err(self.server_error(error)),
        }
    }
}

/// The part of a write's answer that names the commit.
#[derive(Deserialize)]
struct WriteReceipt {
    commit: ReceiptCommit,
}

/// The commit that a write made.
#[derive(Deserialize)]
struct ReceiptCommit {
    rev: String,
}

/// The revision in the answer to a write. A PDS need not give one.
pub(super) fn committed_revision(answer: &Value) -> Option<Tid> {
    WriteReceipt::deserialize(answer).ok()?.commit.rev.parse().ok()
}
