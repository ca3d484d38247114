//! A subcommand for each query.

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::{
    CliError, Result,
    client::{Client, Params, Target, text},
    read_text, render, say,
    typed::{Account, Hold, end, moment},
};
use crate::{
    acl::{Action, BARRED, CREW},
    proto::{Tid, text::printable_json},
};

#[derive(Subcommand)]
pub enum Ask {
    /// Ask whether an account may use a hold; exits 0 if allowed, 1 if denied, 2 on an error
    Check(Asking<Check>),
    /// Ask up to 1,000 checks at one position; exits 0 only if all are allowed
    CheckMany(Asking<CheckMany>),
    /// Show all that goes into an answer, and what would change it
    Explain(Asking<Check>),
    /// List a hold's records
    #[command(alias = "list-rules")]
    Rules(Asking<Rules>),
    /// List who has access to a hold
    #[command(alias = "list-members")]
    Members(Asking<Members>),
    /// List all holds, or those that an account may use
    #[command(alias = "list-holds")]
    Holds(Asking<Holds>),
    /// List faulty, ignored, expired and shadowed records
    #[command(alias = "list-problems")]
    Problems(Asking<Problems>),
    /// Show who would gain or lose access if records were added or removed
    Simulate(Asking<Simulate>),
    /// Print changes as they happen
    Watch(Asking<Watch>),
    /// List a hold's changes, or those that bear on one account
    History(Asking<History>),
    /// Show how a hold's records and access differ between two moments
    Diff(Asking<Diff>),
}

#[derive(Args)]
pub struct Asking<T: Args> {
    #[command(flatten)]
    args: T,
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
pub struct When {
    /// Answer as of a seq, a date, an RFC 3339 time, or "2h ago"
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    at: Option<String>,
}

#[derive(Args)]
pub struct Check {
    /// at://<account>/io.atcr.hold/<name>, or the hold's own DID or handle
    hold: Hold,
    /// A DID or a handle; leave it out for an anonymous caller
    subject: Option<Account>,
    /// read, write or admin
    #[arg(long, default_value = "write")]
    action: Action,
    /// First wait for this revision of the hold's repo
    #[arg(long, value_name = "REV")]
    min_rev: Option<Tid>,
    /// First wait for this position of the log
    #[arg(long, value_name = "SEQ")]
    min_seq: Option<u64>,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct CheckMany {
    /// Lines of HOLD SUBJECT [ACTION], or - for standard input
    file: PathBuf,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Rules {
    hold: Hold,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Members {
    hold: Hold,
    /// Only those who may do this: read, write or admin
    #[arg(long)]
    action: Option<Action>,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Holds {
    /// Only the holds that this account may use
    subject: Option<Account>,
    /// Only where it may do this: read, write or admin
    #[arg(long)]
    action: Option<Action>,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Problems {
    /// Only this hold's
    hold: Option<Hold>,
    /// Only this account's repo's
    #[arg(long, value_name = "ACCOUNT")]
    repo: Option<Account>,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Simulate {
    hold: Hold,
    /// Suppose a grant to this account or pattern (repeatable)
    #[arg(long, value_name = "WHO")]
    grant: Vec<String>,
    /// The role of those grants
    #[arg(long, default_value = "write")]
    role: String,
    /// Suppose a bar on this account or pattern (repeatable)
    #[arg(long, value_name = "WHO")]
    bar: Vec<String>,
    /// Suppose the record in this JSON file, which names its $type (repeatable)
    #[arg(long, value_name = "FILE")]
    add: Vec<PathBuf>,
    /// Suppose this record deleted, by URI or path (repeatable)
    #[arg(long, value_name = "RECORD")]
    remove: Vec<String>,
    /// Also consider this account (repeatable)
    #[arg(long, value_name = "ACCOUNT")]
    subject: Vec<Account>,
    #[command(flatten)]
    when: When,
}

#[derive(Args)]
pub struct Watch {
    /// Only what bears on this hold
    hold: Option<Hold>,
    /// Only what bears on this account
    subject: Option<Account>,
    /// Resume after this cursor or seq
    #[arg(long)]
    cursor: Option<String>,
}

#[derive(Args)]
pub struct History {
    hold: Hold,
    /// Only what bears on this account, with its answer after each change
    subject: Option<Account>,
    /// The action of those answers
    #[arg(long, default_value = "write")]
    action: Action,
    #[command(flatten)]
    span: Span,
}

#[derive(Args)]
pub struct Span {
    /// From this seq, date or time
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub since: Option<String>,
    /// Up to and including this seq, date or time
    #[arg(long, value_name = "WHEN", value_parser = end)]
    pub until: Option<String>,
}

#[derive(Args)]
pub struct Diff {
    hold: Hold,
    /// The earlier moment
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    from: String,
    /// The later moment, if not now
    #[arg(long, value_name = "WHEN", value_parser = end)]
    to: Option<String>,
}

impl<T: Args> Asking<T> {
    /// Fetches and prints. An answer that denies exits with 1.
    async fn show(
        self,
        fetch: impl AsyncFnOnce(&Client, T) -> Result<Value>,
        render: fn(&Value) -> String,
    ) -> Result<ExitCode> {
        let body = fetch(&self.target.open()?, self.args).await?;
        say(if self.json { printable_json(body.to_string()) } else { render(&body) })?;
        let mut answers = body["results"].as_array().into_iter().flatten().chain([&body]);
        Ok(ExitCode::from(u8::from(answers.any(|answer| answer["allowed"] == false))))
    }
}

impl Ask {
    pub async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Check(it) => {
                it.show(async |client, args| args.ask(client, "check").await, render::answer).await
            }
            Self::Explain(it) => {
                it.show(async |client, args| args.ask(client, "explain").await, render::explanation)
                    .await
            }
            Self::CheckMany(it) => it.show(check_many, render::answers).await,
            Self::Rules(it) => it.show(rules, render::rules).await,
            Self::Members(it) => it.show(members, render::members).await,
            Self::Holds(it) => it.show(holds, render::holds).await,
            Self::Problems(it) => it.show(problems, render::problems).await,
            Self::Simulate(it) => it.show(simulate, render::simulation).await,
            Self::History(it) => it.show(history, render::history).await,
            Self::Diff(it) => it.show(diff, render::diff).await,
            Self::Watch(it) => watch(it).await,
        }
    }
}

async fn about(
    client: &Client,
    hold: Option<&Hold>,
    subject: Option<&Account>,
    at: &Option<String>,
) -> Result<Params> {
    Ok(vec![
        ("hold", client.hold(hold, at).await?),
        ("subject", client.maybe_did(subject, at).await?),
        ("at", at.clone()),
    ])
}

impl Check {
    async fn ask(self, client: &Client, method: &str) -> Result<Value> {
        let mut params =
            about(client, Some(&self.hold), self.subject.as_ref(), &self.when.at).await?;
        params.extend([
            ("action", text(Some(self.action))),
            ("minRev", text(self.min_rev)),
            ("minSeq", text(self.min_seq)),
        ]);
        let answer = client.json(method, &params, None).await?;
        // The exit code rests on this field.
        serde_json::from_value::<bool>(answer["allowed"].clone())?;
        Ok(answer)
    }
}

async fn check_many(client: &Client, CheckMany { file, when }: CheckMany) -> Result<Value> {
    let mut checks = Vec::new();
    for (number, line) in (1..).zip(read_text(&file)?.lines()) {
        let fault = |problem: &dyn std::fmt::Display| {
            CliError::Usage(format!("{}, line {number}: {problem}", file.display()))
        };
        let words = line
            .split(|c: char| c.is_whitespace() || ",;\"".contains(c))
            .filter(|word| !word.is_empty());
        let (hold, subject, action) = match words.collect::<Vec<_>>()[..] {
            [] => continue,
            [first, ..]
                if first.starts_with('#')
                    || checks.is_empty() && first.eq_ignore_ascii_case("hold") =>
            {
                continue;
            }
            [hold, subject] => (hold, subject, "write"),
            [hold, subject, action] => (hold, subject, action),
            ref words => {
                return Err(fault(&format!(
                    "it has {} fields; give HOLD SUBJECT [ACTION], with - for an anonymous subject",
                    words.len()
                )));
            }
        };
        let parse = || {
            Ok((
                hold.parse()?,
                (subject != "-").then(|| subject.parse()).transpose()?,
                action.parse::<Action>()?,
            ))
        };
        let (hold, subject, action) =
            parse().map_err(|error: crate::proto::SyntaxError| fault(&error))?;
        let resolve = async {
            Ok((
                client.hold(Some(&hold), &when.at).await?,
                client.maybe_did(subject.as_ref(), &when.at).await?,
            ))
        };
        let (hold, subject) = resolve.await.map_err(|error: CliError| fault(&error))?;
        checks.push(json!({ "hold": hold, "subject": subject, "action": action }));
    }
    if checks.is_empty() {
        return Err(CliError::Usage(format!(
            "{file:?} has no checks; write lines of HOLD SUBJECT [ACTION]"
        )));
    }
    let mut body = client
        .json("checkMany", &Params::new(), Some(&json!({ "checks": checks, "at": when.at })))
        .await?;
    body["checks"] = checks.into();
    Ok(body)
}

async fn rules(client: &Client, args: Rules) -> Result<Value> {
    client.pages("listRules", &about(client, Some(&args.hold), None, &args.when.at).await?).await
}

async fn members(client: &Client, args: Members) -> Result<Value> {
    let mut params = about(client, Some(&args.hold), None, &args.when.at).await?;
    params.push(("action", text(args.action)));
    client.pages("listMembers", &params).await
}

async fn holds(client: &Client, args: Holds) -> Result<Value> {
    let mut params = about(client, None, args.subject.as_ref(), &args.when.at).await?;
    params.push(("action", text(args.action)));
    client.pages("listHolds", &params).await
}

async fn problems(client: &Client, args: Problems) -> Result<Value> {
    let mut params = about(client, args.hold.as_ref(), None, &args.when.at).await?;
    params.push(("repo", client.maybe_did(args.repo.as_ref(), &args.when.at).await?));
    client.pages("listProblems", &params).await
}

async fn simulate(client: &Client, args: Simulate) -> Result<Value> {
    let (at, mut add, mut subjects) = (&args.when.at, Vec::new(), Vec::new());
    let hold = client.hold(Some(&args.hold), at).await?;
    for (collection, who) in
        args.grant.iter().map(|who| (CREW, who)).chain(args.bar.iter().map(|who| (BARRED, who)))
    {
        let mut record = json!({ "$type": collection, "hold": hold, "role": args.role });
        match who.parse() {
            Ok(account) => record["member"] = json!(client.did(&account, at).await?),
            Err(_) => record["memberPattern"] = json!(who),
        }
        add.push(json!({ "record": record }));
    }
    for file in &args.add {
        let record = serde_json::from_str::<Value>(&read_text(file)?);
        add.push(json!({ "record": record.map_err(|error| CliError::Usage(format!("{file:?} is not JSON: {error}")))? }));
    }
    if add.is_empty() && args.remove.is_empty() {
        return Err(CliError::Usage(
            "nothing to suppose; give --grant, --bar, --add or --remove".into(),
        ));
    }
    for account in &args.subject {
        subjects.push(client.did(account, at).await?);
    }
    let body =
        json!({ "hold": hold, "add": add, "remove": args.remove, "subjects": subjects, "at": at });
    client.json("simulate", &Params::new(), Some(&body)).await
}

async fn history(client: &Client, args: History) -> Result<Value> {
    let mut params =
        about(client, Some(&args.hold), args.subject.as_ref(), &args.span.until).await?;
    params.extend([("action", text(Some(args.action))), ("since", args.span.since)]);
    client.pages("history", &params).await
}

async fn diff(client: &Client, args: Diff) -> Result<Value> {
    let hold = client.hold(Some(&args.hold), &args.to).await?;
    client
        .json("diff", &vec![("hold", hold), ("from", Some(args.from)), ("to", args.to)], None)
        .await
}

async fn watch(Asking { args, json, target }: Asking<Watch>) -> Result<ExitCode> {
    let client = target.open()?;
    if matches!(client, Client::Local(_)) {
        return Err(CliError::Usage(
            "nothing changes in a stopped server's data; give --server, or use `muster history`"
                .into(),
        ));
    }
    let mut params = about(&client, args.hold.as_ref(), args.subject.as_ref(), &None).await?;
    params.push(("cursor", args.cursor));
    let mut chunks = client.stream("watch", &params, None).await?;
    let (mut pending, mut last) = (Vec::new(), Value::Null);
    while let Ok(Some(chunk)) = chunks.try_next().await {
        pending.extend_from_slice(&chunk);
        while let Some(end) = pending.iter().position(|byte| *byte == b'\n') {
            let line: Vec<_> = pending.drain(..=end).collect();
            let Some(data) = line.strip_prefix(b"data: ") else { continue };
            last = serde_json::from_slice(data)?;
            let lines = if json { printable_json(last.to_string()) } else { render::change(&last) };
            if !lines.is_empty() && !super::said(lines)? {
                return Ok(ExitCode::SUCCESS);
            }
        }
    }
    let (why, cursor) = (
        last["message"].as_str().unwrap_or("the connection ended"),
        last["cursor"].as_str().unwrap_or_default(),
    );
    Err(CliError::Usage(format!("{why}; go on with --cursor {cursor}")))
}
