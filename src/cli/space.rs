//! `muster space`: the records that bind spaces to holds.

use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use super::{
    CliError, Result, crew::hold_named, flags::Resolvers, login::Stored, note, say, typed,
};
use crate::{
    acl::{BINDING, HoldId, HoldName, record_uri},
    client::{Account, Agent, Record, Repo, Writer, plan::Change},
    identity::Resolver,
    proto::{
        Authority, Clock, SyntaxError,
        block::sha256,
        emit::cbor,
        text::{printable, printable_json},
    },
    spaces::format::{
        ClientId, SpaceRef,
        binding::{Binding, MAX_APPS},
    },
};

#[derive(Subcommand)]
pub enum Space {
    /// Let a hold's rules decide who reads and writes a space, in place of any earlier binding
    Bind {
        /// The hold: its id, DID or handle, or its name in your own repo
        #[arg(long, value_name = "HOLD")]
        hold: String,
        /// Let only these apps read, by client ID (repeatable)
        #[arg(long, value_name = "URL")]
        allow_app: Vec<ClientId>,
        /// Keep this app from reading, if it says which it is (repeatable)
        #[arg(long, value_name = "URL")]
        deny_app: Vec<ClientId>,
        #[command(flatten)]
        edit: Edit,
    },
    /// Let a space admit nobody; one under a hold's own DID is deleted
    Unbind(Edit),
    /// List the bindings in an account's repo
    List {
        /// The spaces' authority: a handle, a DID or a hold's URL (without this: you)
        account: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        stored: Stored,
        #[command(flatten)]
        resolvers: Resolvers,
    },
}

#[derive(Args)]
pub struct Edit {
    /// at:space/<DID>/<type>/<key>
    #[arg(value_name = "SPACE")]
    subject: SpaceRef,
    #[command(flatten)]
    stored: Stored,
    #[command(flatten)]
    resolvers: Resolvers,
}

async fn repo_of(resolver: &Resolver, account: &Authority) -> Result<Repo> {
    Ok(Repo { http: resolver.http.clone(), account: Account::resolve(resolver, account).await? })
}

/// Leaves the space with `record` as its one binding, or with none. Says whether that changed anything.
async fn replace(
    resolver: &Resolver,
    agent: Agent,
    space: &SpaceRef,
    record: Option<Value>,
) -> Result<bool> {
    let repo = repo_of(resolver, &Authority::Did(space.authority.clone())).await?;
    if *agent.did() != space.authority && !space.authority.as_str().starts_with("did:web:") {
        return Err(CliError::Usage(format!(
            "only its authority can bind {space}; run `muster login {}`",
            space.authority
        )));
    }
    repo.require_writer(&HoldId { repo: space.authority.clone(), name: HoldName::Itself }, &agent)?;
    let mut old = repo.list(BINDING).await?;
    old.retain(|it| {
        Binding::read(&space.authority, &cbor(&it.value)).is_ok_and(|it| it.space == *space)
    });
    let mut changes = Vec::from_iter(old.into_iter().map(|it| Change {
        path: it.rule.path,
        old: Some(it.value),
        new: None,
    }));
    match (record, changes.first_mut()) {
        (Some(mut record), Some(first)) => {
            let created = first.old.as_ref().and_then(|old| old.get("createdAt"));
            created.into_iter().for_each(|time| record["createdAt"] = time.clone());
            first.new = Some(record);
        }
        (new @ Some(_), None) => {
            // The same for everyone, so that two who bind it at once cannot both succeed.
            let path = format!(
                "{BINDING}/{}",
                HEXLOWER.encode(&sha256(space.to_string().as_bytes())[..12])
            );
            changes.push(Change {
                path: path.parse().map_err(|it: SyntaxError| CliError::Usage(it.to_string()))?,
                old: None,
                new,
            });
        }
        (None, _) => {}
    }
    changes.retain(|change| change.old != change.new);
    if !changes.is_empty() {
        repo.apply(&mut Writer::Account(agent.into()), &changes).await?;
    }
    Ok(!changes.is_empty())
}

fn describe(repo: &Repo, Record { value, rule, .. }: &Record) -> Value {
    let mut row = json!({ "uri": record_uri(&repo.account.did, &rule.path) });
    for name in ["space", "hold", "allowedApps", "deniedApps"]
        .into_iter()
        .filter(|name| !value[name].is_null())
    {
        row[name] = value[name].clone();
    }
    Binding::fault(&repo.account.did, &cbor(value))
        .into_iter()
        .for_each(|fault| row["problem"] = fault.into());
    row
}

fn line(row: &Value) -> String {
    let text =
        |value: &Value| printable(value.as_str().map_or_else(|| value.to_string(), String::from));
    let details = [
        ("hold", "hold"),
        ("allowedApps", "only apps"),
        ("deniedApps", "not apps"),
        ("problem", "faulty"),
    ];
    let details = details
        .iter()
        .filter_map(|(name, label)| Some(format!("\n  {label:<9}  {}", text(row.get(name)?))));
    text(row.get("space").unwrap_or(&row["uri"])) + &String::from_iter(details)
}

impl Space {
    pub async fn run(self) -> Result {
        match self {
            Self::Bind {
                hold,
                allow_app,
                deny_app,
                edit: Edit { subject: space, stored, resolvers },
            } => {
                if allow_app.len().max(deny_app.len()) > MAX_APPS {
                    return Err(CliError::Usage(format!(
                        "a list may have {MAX_APPS} apps; give fewer"
                    )));
                }
                let resolver = resolvers.open()?;
                let agent = stored.agent(&resolver.http)?;
                let typed::Hold(owner, name) = hold_named(&hold, Some(&agent))?;
                let home = repo_of(&resolver, &owner.0).await?;
                let (is_known, hold) = (
                    home.holds(&name).await?.contains(&name),
                    HoldId { repo: home.account.did, name },
                );
                if !is_known {
                    note(format!(
                        "warning: no public record declares or names {hold}; until one does, the space may admit nobody"
                    ));
                }
                if !deny_app.is_empty() && allow_app.is_empty() {
                    note(
                        "warning: an app can pass --deny-app by not saying which it is; only --allow-app keeps apps out",
                    );
                }
                let mut record = json!({ "$type": BINDING, "space": space, "hold": hold, "createdAt": Clock::System.now() });
                for (name, apps) in [("allowedApps", allow_app), ("deniedApps", deny_app)]
                    .into_iter()
                    .filter(|(_, apps)| !apps.is_empty())
                {
                    record[name] = json!(apps);
                }
                let verb = if replace(&resolver, agent, &space, Some(record)).await? {
                    "bound"
                } else {
                    "unchanged"
                };
                say(format!("{verb}: {space} is decided by {hold}"))
            }
            Self::Unbind(Edit { subject: space, stored, resolvers }) => {
                let resolver = resolvers.open()?;
                let verb =
                    if replace(&resolver, stored.agent(&resolver.http)?, &space, None).await? {
                        "unbound"
                    } else {
                        "unchanged"
                    };
                say(format!("{verb}: {space} has no binding"))
            }
            Self::List { account, json, stored, resolvers } => {
                let resolver = resolvers.open()?;
                let account = match account {
                    Some(account) => hold_named(&account, None)?.0.0,
                    None => Authority::Did(stored.agent(&resolver.http)?.did().clone()),
                };
                let repo = repo_of(&resolver, &account).await?;
                let rows = Vec::from_iter(
                    repo.list(BINDING).await?.iter().map(|record| describe(&repo, record)),
                );
                say(match json {
                    true => printable_json(json!({ "bindings": rows }).to_string()),
                    false if rows.is_empty() => format!("{} binds no space.", repo.account.did),
                    false => Vec::from_iter(rows.iter().map(line)).join("\n"),
                })
            }
        }
    }
}
