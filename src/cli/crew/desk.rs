//! One hold's grants or bars, as read from its repo, and writing changes back.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{Edit, Place, preview};
use crate::{
    acl::{
        Actions, BARRED, HOLD, HoldId, HoldName, Reference,
        record::{Effect, Rule},
        record_uri,
    },
    cli::{CliError, Result, client::Client, note, render, say, typed},
    client::{
        Account, Agent, ManageError, Repo, Writer,
        plan::{Book, Change, Terms, Who},
        roster,
    },
    identity::Resolver,
    proto::{
        AtUri, Authority, Clock, Did, Handle, RepoPath, ServiceUrl, Tid,
        text::{printable, printable_json},
        tidy,
    },
    ucan::Wallet,
};

const WRITES_IN_A_COMMIT: usize = 200;
/// Each needs an invocation or two, and proxies take about 8 KiB in a header.
const DELEGATED_WRITES: usize = 20;
/// With room for JSON, this is under the reference PDS's limit on a request.
const BYTES_IN_A_COMMIT: usize = 120_000;
pub const LOOKUPS_AT_ONCE: usize = 8;
/// A longer list shows DIDs alone.
const MAX_HANDLES_SHOWN: usize = 500;
const MAX_ANSWERS_SHOWN: usize = 20;
/// How long a membership that has just been named is waited for.
const FIRST_READ: Duration = Duration::from_secs(3);

pub struct Desk {
    pub resolver: Resolver,
    pub book: Book,
    repo: Repo,
    writer: Option<Writer>,
    pub handles: HashMap<Did, Handle>,
}

pub fn hold_named(text: &str, agent: Option<&Agent>) -> Result<typed::Hold> {
    let own_name = || format!("{HOLD}/{}", tidy(text)).parse().ok().filter(|_| !text.contains(':'));
    let url = || {
        text.contains("://").then(|| {
            text.replace("//127.0.0.1", "//localhost").parse::<ServiceUrl>().ok()?.did_web()
        })?
    };
    let of = |did: Did, name| typed::Hold(typed::Account(Authority::Did(did)), name);
    match (text.parse(), url(), own_name()) {
        (Ok(hold), ..) => Ok(hold),
        (_, Some(did), _) => Ok(of(did, HoldName::Itself)),
        (_, _, Some(path)) => {
            Ok(of(agent.ok_or(ManageError::SignedOut)?.did().clone(), HoldName::Named(path)))
        }
        (Err(error), ..) => Err(CliError::Usage(format!("--hold: {error}"))),
    }
}

impl Desk {
    pub async fn for_edit(collection: &'static str, edit: &Edit) -> Result<Self> {
        let desk =
            Self::open(collection, &edit.place, edit.delegated.wallet()?, !edit.dry_run).await?;
        let hold = &desk.book.hold;
        if desk.book.records.iter().any(|record| record.rule.place.name() == Some(&hold.name)) {
            return Ok(desk);
        }
        let names = desk.repo.holds(&hold.name).await?;
        if !names.contains(&hold.name) {
            let others = Vec::from_iter(
                names.into_iter().take(20).map(|name| HoldId { name, ..hold.clone() }.to_string()),
            )
            .join(", ");
            // A bar on a mistyped hold would look done, and stop nobody.
            if collection == BARRED && !others.is_empty() {
                return Err(CliError::Usage(format!(
                    "no record declares or names {hold}; this repo has {others}"
                )));
            }
            note(format!(
                "warning: {hold} is a new hold{}{others}",
                if others.is_empty() { "" } else { "; this repo has " }
            ));
        }
        Ok(desk)
    }

    pub async fn open(
        collection: &'static str,
        place: &Place,
        wallet: Option<Wallet>,
        writes: bool,
    ) -> Result<Self> {
        let subject = wallet.as_ref().map(Wallet::subject).transpose()?.map(String::from);
        let text = place.hold.as_ref().or(place.hold_acl.as_ref()).or(subject.as_ref());
        let text = text
            .ok_or_else(|| CliError::Usage("say which hold, with --hold or MUSTER_HOLD".into()))?;
        let resolver = place.resolvers.open()?;
        let agent = match place.stored.agent(&resolver.http) {
            _ if wallet.is_some() => None,
            Err(_) if !writes => None,
            agent => Some(agent?),
        };
        let typed::Hold(owner, name) = hold_named(text, agent.as_ref())?;
        let repo = Repo {
            http: resolver.http.clone(),
            account: Account::resolve(&resolver, &owner.0).await?,
        };
        let hold = HoldId { repo: repo.account.did.clone(), name };
        agent.iter().filter(|_| writes).try_for_each(|agent| repo.require_writer(&hold, agent))?;
        if wallet.is_some() && hold.name != HoldName::Itself {
            return Err(CliError::Usage(format!(
                "{hold} is in its owner's repo, which no delegation can write; sign in as its owner"
            )));
        }
        let whose = (
            repo.account.claimed.as_ref(),
            agent.as_ref().is_some_and(|agent| *agent.did() == hold.repo),
        );
        let book =
            Book::new(hold, collection, repo.list(collection).await?, whose, Clock::System.now());
        let writer = wallet
            .map(|it| Writer::Delegate(it.into()))
            .or(agent.map(|it| Writer::Account(it.into())));
        Ok(Self { resolver, book, repo, writer, handles: HashMap::new() })
    }

    /// A handle stands for its DID. With `exists`, a DID must be an account's too.
    pub async fn account(
        &self,
        name: &Authority,
        exists: bool,
    ) -> std::result::Result<(Did, Option<Handle>), ManageError> {
        match (name, Account::resolve(&self.resolver, name).await) {
            (_, Ok(account)) => Ok((account.did, account.handle)),
            (Authority::Did(did), Err(_)) if !exists => Ok((did.clone(), None)),
            (_, Err(error)) => Err(error),
        }
    }

    async fn who(&mut self, text: &str, exists: bool) -> Result<Who> {
        let name = match roster::account(text) {
    Err(_) if text.contains(['*', ':', '!']) => return Ok(Who::pattern(text)),
    name => name.map_err(|error| CliError::Usage(format!("{error}, nor a pattern; write a whole handle such as alice.example.com, and a role after --role")))?,
};
        let (did, handle) = self.account(&name, exists).await?;
        self.handles.extend(handle.map(|handle| (did.clone(), handle)));
        Ok(Who::Account(did))
    }

    pub fn name(&self, who: &Who) -> String {
        match who {
            Who::Account(did) => render::named(did, self.handles.get(did)),
            Who::Pattern(pattern) => printable(pattern),
        }
    }

    pub async fn add(mut self, given: &[String], terms: &Terms, edit: Edit) -> Result {
        let (mut named, mut changes) = (Vec::new(), Vec::new());
        for text in given {
            // A bar must not wait on its subject's servers.
            let who = self.who(text, self.book.collection != BARRED).await?;
            if named.contains(&who) {
                continue;
            }
            let planned = self.book.add(&who, terms, true)?;
            if planned.is_empty() {
                say(format!("unchanged: {}", self.name(&who)))?;
            }
            for record in self.book.naming(&who).1 {
                note(format!(
                    "warning: {} also names {}, in every hold of this repo",
                    record.rule.path,
                    self.name(&who)
                ));
            }
            changes.extend(planned);
            named.push(who);
        }
        self.finish(changes, &named, edit).await
    }

    pub async fn remove(mut self, given: &[String], edit: Edit) -> Result {
        let (mut named, mut changes) = (Vec::new(), Vec::<Change>::new());
        for text in given {
            let uri = tidy(text)
                .parse::<AtUri>()
                .ok()
                .filter(|uri| uri.authority == Authority::Did(self.book.hold.repo.clone()));
            let mut planned = match uri
                .and_then(|uri| uri.record)
                .or_else(|| tidy(text).parse::<RepoPath>().ok())
            {
                Some(path) => self.book.remove_record(&path),
                None => {
                    // A record written by hand may hold the handle itself, which need not resolve.
                    let mut planned = self.book.remove(&Who::pattern(text))?;
                    match self.who(text, false).await {
                        Err(_) if !planned.is_empty() => {}
                        who => {
                            let who = who?;
                            planned.extend(self.book.remove(&who)?);
                            named.push(who);
                        }
                    }
                    planned
                }
            };
            if planned.is_empty() {
                say(format!("unchanged: no record names {}", printable(text)))?;
            }
            changes.append(&mut planned);
        }
        changes.sort_by(|a, b| a.path.cmp(&b.path));
        changes.dedup();
        self.finish(changes, &named, edit).await
    }

    fn describe(&self, rule: &Rule, value: &Value) -> Value {
        let actions = if let Effect::Grant(actions) = rule.effect {
            Some(Vec::from_iter(actions.iter()))
        } else {
            None
        };
        let state = match rule.faults.first() {
            Some(fault) => format!("faulty: {}", fault.cause_and_fix().0),
            None if rule.expired(Clock::System.now()) => "expired".into(),
            None => "active".into(),
        };
        let mut row = json!({
            "uri": record_uri(&self.book.hold.repo, &rule.path),
            "member": value["member"],
            "handle": rule.member.as_ref().and_then(|did| self.handles.get(did)),
            "memberPattern": value["memberPattern"],
            "actions": actions,
            "state": state,
            "expiresAt": rule.expires,
            "reason": value["reason"],
        });
        row.as_object_mut()
            .into_iter()
            .for_each(|fields| fields.retain(|_, value| !value.is_null()));
        row
    }

    pub async fn list(mut self, json: bool) -> Result {
        let members = self.book.records.iter().filter_map(|record| record.rule.member.clone());
        let members = members.filter(|_| self.book.records.len() <= MAX_HANDLES_SHOWN);
        let handle = async |did| {
            let account = Account::resolve(&self.resolver, &Authority::Did(did)).await.ok()?;
            Some((account.did, account.handle?))
        };
        // Handles only help the reader, so those that are slow to come are left out.
        let found = stream::iter(members)
            .map(handle)
            .buffer_unordered(LOOKUPS_AT_ONCE)
            .take_until(tokio::time::sleep(Duration::from_secs(10)));
        self.handles = found.collect::<Vec<_>>().await.into_iter().flatten().collect();
        let rows =
            self.book.records.iter().map(|record| self.describe(&record.rule, &record.value));
        let list = json!({ "hold": self.book.hold, "records": Vec::from_iter(rows) });
        say(if json { printable_json(list.to_string()) } else { render::records(&list) })
    }

    fn report(&self, changes: &[Change], done: bool) -> Result {
        changes.iter().try_for_each(|change| {
            let verbs = match (&change.old, &change.new) {
                (None, _) => ["would add", "added"],
                (_, Some(_)) => ["would change", "changed"],
                (_, None) => ["would remove", "removed"],
            };
            let value = change.new.as_ref().or(change.old.as_ref()).unwrap_or(&Value::Null);
            say(render::edit(
                verbs[usize::from(done)],
                &self.describe(&change.rule(&self.book.hold.repo), value),
            ))
        })
    }

    fn warn(&self, changes: &[Change]) {
        let written = || changes.iter().filter(|change| change.new.is_some());
        if written()
            .filter_map(|change| change.new.as_ref())
            .any(|record| record["reason"].is_string())
        {
            note("warning: a reason is public; anyone can read it, and copies outlast its record");
        }
        let by_handle = |rule: Rule| {
            rule.effect == Effect::Bar
                && rule.patterns.iter().any(|pattern| pattern.mentions_handles())
        };
        if written().any(|change| by_handle(change.rule(&self.book.hold.repo))) {
            note(
                "warning: a bar on handles can be dodged by changing handle; to bar one account for good, name it",
            );
        }
    }

    /// Writes the changes or previews them, and shows how `named` then stand.
    pub async fn finish(mut self, changes: Vec<Change>, named: &[Who], edit: Edit) -> Result {
        self.warn(&changes);
        // Before anything is written, so that a wrong --server changes nothing.
        let (insist, hold) = (edit.target.is_given(), self.book.hold.clone());
        let server =
            if edit.no_server { None } else { preview::at_hand(edit.target, &hold).await? };
        let Some(mut writer) = self.writer.take().filter(|_| !edit.dry_run) else {
            self.report(&changes, false)?;
            return preview::show(server, &hold, &changes, &edit.place.resolvers).await;
        };
        let (mut rest, mut rev) = (&changes[..], None);
        let most = if matches!(writer, Writer::Delegate(_)) {
            DELEGATED_WRITES
        } else {
            WRITES_IN_A_COMMIT
        };
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = rest.iter().take(most).take_while(|change| {
                bytes += 200 + change.new.as_ref().map_or(0, |record| record.to_string().len());
                bytes <= BYTES_IN_A_COMMIT
            });
            let (commit, later) = rest.split_at(fits.count().max(1));
            rev = match self.repo.apply(&mut writer, commit).await {
                Err(error) if rest.len() < changes.len() => {
                    return Err(CliError::Usage(format!(
                        "{error}; {} of {} changes are still to make, so run it again",
                        rest.len(),
                        changes.len()
                    )));
                }
                applied => applied?,
            };
            self.report(commit, true)?;
            rest = later;
        }
        let Some(server) = server else { return Ok(()) };
        match self.confirm(&server, rev, named).await {
            Ok(()) => {}
            Err(error) if insist => {
                return Err(CliError::Usage(format!(
                    "the repo has the change, but the server does not confirm it ({error}); check that it follows {}",
                    hold.repo
                )));
            }
            Err(error) => {
                note(format!("warning: the muster on this machine does not confirm it: {error}"))
            }
        }
        Ok(())
    }

    /// A bar on a mistyped list would look done, and stop nobody.
    async fn warn_of_groups(&self, server: &Client, named: &[Who]) -> Result {
        let named = Vec::from_iter(
            named.iter().map(|who| who.to_string().trim_start_matches('!').to_owned()),
        );
        let (params, deadline) =
            (vec![("hold", Some(self.book.hold.to_string()))], Instant::now() + FIRST_READ);
        while named.iter().any(|text| Reference::parse(text).is_some()) {
            let explained = server.json("explain", &params, None).await?;
            let groups = explained["groups"].as_array().into_iter().flatten();
            let groups = groups.filter_map(|it| {
                Some((it["path"].as_array()?.last()?.as_str()?, it["state"].as_str()?))
            });
            let amiss = Vec::from_iter(groups.filter(|(group, state)| {
                *state != "current" && named.iter().any(|it| it == group)
            }));
            if Instant::now() >= deadline || amiss.iter().all(|(_, state)| *state != "unread") {
                amiss.iter().for_each(|(group, state)| {
                    note(printable(format!("warning: {group} is {state}; see `muster problems`")))
                });
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    async fn confirm(&self, server: &Client, rev: Option<Tid>, named: &[Who]) -> Result {
        let hold = ("hold", Some(self.book.hold.to_string()));
        // An earlier run may have made the change, and not seen it take effect.
        let rev = match rev {
            Some(rev) => rev,
            None => self.repo.head().await?.1,
        };
        // Unlike a check, it leaves no refusal in the trail.
        server
            .json("explain", &vec![hold.clone(), ("minRev", Some(rev.to_string()))], None)
            .await?;
        say(format!("In force for {}.", self.book.hold))?;
        self.warn_of_groups(server, named).await?;
        // Another rule may still bar or admit them.
        for who in named.iter().filter(|who| matches!(who, Who::Account(_))).take(MAX_ANSWERS_SHOWN)
        {
            let mut answers = Vec::new();
            for action in Actions::ALL.iter() {
                let asked = [("subject", who.to_string()), ("action", action.to_string())];
                let params = asked.into_iter().map(|(name, value)| (name, Some(value)));
                answers.push(
                    server.json("explain", &params.chain([hold.clone()]).collect(), None).await?,
                );
            }
            say(render::standing_of(&self.name(who), &answers.into()))?;
        }
        Ok(())
    }
}
