//! Opening one hold's grants or bars, and planning what `add` and `remove` will change.

use std::collections::HashMap;

use super::{EditFlags, HoldLocationFlags};
use crate::{
    acl::{BARRED, HoldId, HoldName},
    cli::{CliError, Result, hold_name::parse_hold_name, note, render, say, typed},
    client::{
        RecordChange, RemoteRepo, RepoClientError, ResolvedAccount, WriteCredential,
        plan::{HoldRecords, RepoOwnership, RuleSubject, RuleTerms},
        roster,
    },
    identity::IdentityResolver,
    proto::{AtUri, Clock, Did, DidOrHandle, Handle, RepoPath, text::printable, trim_pasted},
    ucan::UcanWallet,
};

/// How many of a repo's other holds a message about an unknown hold lists.
const MAX_HOLDS_SHOWN: usize = 20;

/// The state of one `crew` or `bar` command: a hold's records, and the means to change them.
pub struct CrewEditor {
    pub resolver: IdentityResolver,
    pub rules: HoldRecords,
    pub repo: RemoteRepo,
    /// `None` if nobody is signed in, which only a command that writes nothing accepts.
    pub credential: Option<WriteCredential>,
    /// The verified handles found so far, to show beside DIDs.
    pub handles: HashMap<Did, Handle>,
}

/// The account that a typed name stands for.
pub struct NamedAccount {
    pub did: Did,
    /// The account's verified handle, if it has one.
    pub handle: Option<Handle>,
}

impl CrewEditor {
    /// Opens a collection for a command that changes it, and checks that the hold is a known one.
    pub async fn for_edit(collection: &'static str, flags: &EditFlags) -> Result<Self> {
        let wallet = flags.delegated.wallet()?;
        let editor = Self::open(collection, &flags.location, wallet, !flags.dry_run).await?;
        editor.check_hold_is_known().await?;
        Ok(editor)
    }

    /// Opens a collection for a command that only reads it.
    pub async fn for_list(collection: &'static str, location: &HoldLocationFlags) -> Result<Self> {
        Self::open(collection, location, None, false).await
    }

    async fn open(
        collection: &'static str,
        location: &HoldLocationFlags,
        wallet: Option<UcanWallet>,
        will_write: bool,
    ) -> Result<Self> {
        let delegating_hold =
            wallet.as_ref().map(UcanWallet::subject).transpose()?.map(String::from);
        let given_hold = location.hold.as_ref().or(location.hold_acl.as_ref());
        let Some(hold_text) = given_hold.or(delegating_hold.as_ref()) else {
            return Err(CliError::Usage("say which hold, with --hold or MUSTER_HOLD".into()));
        };

        let resolver = location.resolvers.open()?;
        let agent = match location.session.agent(&resolver.http) {
            _ if wallet.is_some() => None,
            Ok(agent) => Some(agent),
            Err(error) if will_write => return Err(error.into()),
            Err(_) => None,
        };

        let typed::HoldArg(owner, name) = parse_hold_name(hold_text, agent.as_ref())?;
        let account = ResolvedAccount::resolve(&resolver, &owner.0).await?;
        let repo = RemoteRepo { http: resolver.http.clone(), account };
        let hold = HoldId { repo: repo.account.did.clone(), name };

        if will_write && let Some(agent) = &agent {
            repo.require_writer(&hold, agent)?;
        }
        if wallet.is_some() && hold.name != HoldName::Itself {
            return Err(CliError::Usage(format!(
                "{hold} is in its owner's repo, which no delegation can write; sign in as its owner"
            )));
        }

        let ownership = RepoOwnership {
            handle: repo.account.claimed.as_ref(),
            is_signed_in: agent.as_ref().is_some_and(|agent| *agent.did() == hold.repo),
        };
        let records = repo.list(collection).await?;
        let rules = HoldRecords::new(hold, collection, records, ownership, Clock::System.now());

        let credential = match wallet {
            Some(wallet) => Some(WriteCredential::Delegate(wallet.into())),
            None => agent.map(|agent| WriteCredential::Account(agent.into())),
        };
        Ok(Self { resolver, rules, repo, credential, handles: HashMap::new() })
    }

    /// Warns of a hold that no record declares or names, since its name may be mistyped.
    async fn check_hold_is_known(&self) -> Result {
        let hold = &self.rules.hold;
        if self.rules.records.iter().any(|record| record.rule.place.hold_name() == Some(&hold.name))
        {
            return Ok(());
        }
        let names = self.repo.hold_names(&hold.name).await?;
        if names.contains(&hold.name) {
            return Ok(());
        }
        if names.is_empty() {
            note(format!("warning: {hold} is a new hold"));
            return Ok(());
        }

        let id_of = |name| HoldId { repo: hold.repo.clone(), name }.to_string();
        let others: Vec<String> = names.into_iter().take(MAX_HOLDS_SHOWN).map(id_of).collect();
        let others = others.join(", ");

        // A bar on a mistyped hold would look done, and stop nobody.
        if self.rules.collection == BARRED {
            return Err(CliError::Usage(format!(
                "no record declares or names {hold}; this repo has {others}"
            )));
        }
        note(format!("warning: {hold} is a new hold; this repo has {others}"));
        Ok(())
    }

    /// Resolves a handle or a DID. Without `must_exist`, a DID that does not resolve is accepted.
    pub async fn resolve_account(
        &self,
        name: &DidOrHandle,
        must_exist: bool,
    ) -> std::result::Result<NamedAccount, RepoClientError> {
        match (name, ResolvedAccount::resolve(&self.resolver, name).await) {
            (_, Ok(account)) => Ok(NamedAccount { did: account.did, handle: account.handle }),
            (DidOrHandle::Did(did), Err(_)) if !must_exist => {
                Ok(NamedAccount { did: did.clone(), handle: None })
            }
            (_, Err(error)) => Err(error),
        }
    }

    /// Remembers the account's handle for later messages, and returns its DID.
    pub fn remember_handle(&mut self, account: NamedAccount) -> Did {
        if let Some(handle) = account.handle {
            self.handles.insert(account.did.clone(), handle);
        }
        account.did
    }

    /// Reads an argument as an account or a pattern.
    async fn resolve_subject(&mut self, text: &str, must_exist: bool) -> Result<RuleSubject> {
        let name = match roster::parse_account(text) {
            Ok(name) => name,
            Err(_) if text.contains(['*', ':', '!']) => return Ok(RuleSubject::pattern(text)),
            Err(error) => {
                return Err(CliError::Usage(format!(
                    "{error}, nor a pattern; write a whole handle such as alice.example.com, and a role after --role"
                )));
            }
        };

        let account = self.resolve_account(&name, must_exist).await?;
        Ok(RuleSubject::Account(self.remember_handle(account)))
    }

    /// The subject as messages show it.
    pub fn display_name(&self, subject: &RuleSubject) -> String {
        match subject {
            RuleSubject::Account(did) => render::named(did, self.handles.get(did)),
            RuleSubject::Pattern(pattern) => printable(pattern),
        }
    }

    /// Plans to give these terms to each account or pattern in `arguments`.
    pub async fn plan_add(&mut self, arguments: &[String], terms: &RuleTerms) -> Result<CrewEdit> {
        // A bar must not wait on its subject's servers.
        let must_exist = self.rules.collection != BARRED;

        let mut edit = CrewEdit::default();
        for text in arguments {
            let subject = self.resolve_subject(text, must_exist).await?;
            if edit.subjects.contains(&subject) {
                continue;
            }

            let planned = self.rules.add(&subject, terms, true)?;
            let name = self.display_name(&subject);
            if planned.is_empty() {
                say(format!("unchanged: {name}"))?;
            }
            for record in self.rules.naming(&subject).of_every_hold {
                let path = &record.rule.path;
                note(format!("warning: {path} also names {name}, in every hold of this repo"));
            }

            edit.changes.extend(planned);
            edit.subjects.push(subject);
        }
        Ok(edit)
    }

    /// Plans to delete each record that `arguments` name, by its path or by its subject.
    pub async fn plan_remove(&mut self, arguments: &[String]) -> Result<CrewEdit> {
        let mut edit = CrewEdit::default();
        for text in arguments {
            let planned = match self.parse_record_path(text) {
                Some(path) => self.rules.remove_record(&path),
                None => self.plan_remove_subject(text, &mut edit.subjects).await?,
            };
            if planned.is_empty() {
                say(format!("unchanged: no record names {}", printable(text)))?;
            }
            edit.changes.extend(planned);
        }

        edit.changes.sort_by(|a, b| a.path.cmp(&b.path));
        edit.changes.dedup();
        Ok(edit)
    }

    /// Reads an argument as a record's path, or as the URI of a record in the hold's repo.
    fn parse_record_path(&self, text: &str) -> Option<RepoPath> {
        let text = trim_pasted(text);
        if let Ok(uri) = text.parse::<AtUri>()
            && uri.authority == DidOrHandle::Did(self.rules.hold.repo.clone())
            && let Some(path) = uri.record
        {
            return Some(path);
        }
        text.parse().ok()
    }

    /// Plans to delete the records that name one account or pattern, and adds it to `subjects`.
    async fn plan_remove_subject(
        &mut self,
        text: &str,
        subjects: &mut Vec<RuleSubject>,
    ) -> Result<Vec<RecordChange>> {
        // A record written by hand may hold the handle itself, which need not resolve.
        let mut planned = self.rules.remove(&RuleSubject::pattern(text))?;

        match self.resolve_subject(text, false).await {
            Ok(subject) => {
                planned.extend(self.rules.remove(&subject)?);
                subjects.push(subject);
            }
            Err(error) if planned.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(planned)
    }
}

/// The changes that a command has planned.
#[derive(Default)]
pub struct CrewEdit {
    pub changes: Vec<RecordChange>,
    /// The subjects whose access is shown once the changes are in force.
    pub subjects: Vec<RuleSubject>,
}
