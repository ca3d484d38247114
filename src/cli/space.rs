//! `muster space`: the records that bind spaces to holds.

use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use serde_json::{Value, json};

use super::{
    CliError, Result, flags::ResolverFlags, hold_name::parse_hold_name, login::SessionFlag, note,
    say, typed,
};
use crate::{
    acl::{BINDING, HoldId, HoldName, record_uri},
    client::{FetchedRecord, PdsAgent, RecordChange, RemoteRepo, ResolvedAccount, WriteCredential},
    identity::IdentityResolver,
    proto::{
        Clock, DidOrHandle, RepoPath, SyntaxError,
        block::sha256,
        emit::to_cbor,
        text::{printable, printable_json},
    },
    spaces::format::{
        ClientId, SpaceRef,
        binding::{MAX_APPS, SpaceBinding},
    },
};

/// The subcommands of `muster space`.
#[derive(Subcommand)]
pub enum SpaceCommand {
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
        edit: BindingArgs,
    },
    /// Let a space admit nobody; one under a hold's own DID is deleted
    Unbind(BindingArgs),
    /// List the bindings in an account's repo
    List {
        /// The spaces' authority: a handle, a DID or a hold's URL (without this: you)
        account: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        session: SessionFlag,
        #[command(flatten)]
        resolvers: ResolverFlags,
    },
}

/// The arguments that `space bind` and `space unbind` share.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct BindingArgs {
    /// at:space/<DID>/<type>/<key>
    #[arg(value_name = "SPACE")]
    subject: SpaceRef,
    #[command(flatten)]
    session: SessionFlag,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

impl SpaceCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Bind { hold, allow_app, deny_app, edit } => {
                bind(edit, &hold, &allow_app, &deny_app).await
            }
            Self::Unbind(edit) => unbind(edit).await,
            Self::List { account, json, session, resolvers } => {
                let resolver = resolvers.open()?;
                let authority = match account {
                    Some(text) => {
                        let typed::HoldArg(account, _name) = parse_hold_name(&text, None)?;
                        account.0
                    }
                    None => DidOrHandle::Did(session.agent(&resolver.http)?.did().clone()),
                };
                list(&repo_of(&resolver, &authority).await?, json).await
            }
        }
    }
}

async fn bind(
    edit: BindingArgs,
    hold: &str,
    allowed_apps: &[ClientId],
    denied_apps: &[ClientId],
) -> Result {
    if allowed_apps.len().max(denied_apps.len()) > MAX_APPS {
        return Err(CliError::Usage(format!("a list may have {MAX_APPS} apps; give fewer")));
    }

    let resolver = edit.resolvers.open()?;
    let agent = edit.session.agent(&resolver.http)?;
    let typed::HoldArg(owner, name) = parse_hold_name(hold, Some(&agent))?;
    let hold_repo = repo_of(&resolver, &owner.0).await?;
    let is_known = hold_repo.hold_names(&name).await?.contains(&name);
    let hold = HoldId { repo: hold_repo.account.did, name };

    if !is_known {
        note(format!(
            "warning: no public record declares or names {hold}; until one does, the space may admit nobody"
        ));
    }
    if !denied_apps.is_empty() && allowed_apps.is_empty() {
        note(
            "warning: an app can pass --deny-app by not saying which it is; only --allow-app keeps apps out",
        );
    }

    let space = edit.subject;
    let mut record =
        json!({ "$type": BINDING, "space": space, "hold": hold, "createdAt": Clock::System.now() });
    if !allowed_apps.is_empty() {
        record["allowedApps"] = json!(allowed_apps);
    }
    if !denied_apps.is_empty() {
        record["deniedApps"] = json!(denied_apps);
    }

    let is_changed = replace_binding(&resolver, agent, &space, Some(record)).await?;
    let verb = if is_changed { "bound" } else { "unchanged" };
    say(format!("{verb}: {space} is decided by {hold}"))
}

async fn unbind(edit: BindingArgs) -> Result {
    let resolver = edit.resolvers.open()?;
    let agent = edit.session.agent(&resolver.http)?;
    let space = edit.subject;

    let is_changed = replace_binding(&resolver, agent, &space, None).await?;
    let verb = if is_changed { "unbound" } else { "unchanged" };
    say(format!("{verb}: {space} has no binding"))
}

async fn repo_of(resolver: &IdentityResolver, account: &DidOrHandle) -> Result<RemoteRepo> {
    Ok(RemoteRepo {
        http: resolver.http.clone(),
        account: ResolvedAccount::resolve(resolver, account).await?,
    })
}

/// Leaves the space with `record` as its one binding, or with no binding. Returns whether anything
/// changed.
async fn replace_binding(
    resolver: &IdentityResolver,
    agent: PdsAgent,
    space: &SpaceRef,
    record: Option<Value>,
) -> Result<bool> {
    let authority = &space.authority;
    let repo = repo_of(resolver, &DidOrHandle::Did(authority.clone())).await?;
    if agent.did() != authority && !authority.as_str().starts_with("did:web:") {
        return Err(CliError::Usage(format!(
            "only its authority can bind {space}; run `muster login {authority}`"
        )));
    }
    repo.require_writer(&HoldId { repo: authority.clone(), name: HoldName::Itself }, &agent)?;

    let mut existing = repo.list(BINDING).await?;
    existing.retain(|old| {
        SpaceBinding::read(authority, &to_cbor(&old.value))
            .is_ok_and(|binding| binding.space == *space)
    });

    let changes = plan_binding(space, &existing, record)?;
    if changes.is_empty() {
        return Ok(false);
    }
    repo.apply(&mut WriteCredential::Account(agent.into()), &changes).await?;
    Ok(true)
}

/// Plans to delete the space's existing bindings, and to put any `record` in the first one's place.
fn plan_binding(
    space: &SpaceRef,
    existing: &[FetchedRecord],
    record: Option<Value>,
) -> Result<Vec<RecordChange>> {
    let mut changes: Vec<RecordChange> = existing.iter().map(RecordChange::deletion).collect();
    let Some(mut record) = record else { return Ok(changes) };
    let Some(first) = changes.first_mut() else {
        return Ok(vec![RecordChange { path: binding_path(space)?, old: None, new: Some(record) }]);
    };

    // With the old time, binding a space again on the same terms changes nothing.
    if let Some(created_at) = first.record().get("createdAt") {
        record["createdAt"] = created_at.clone();
    }
    first.new = Some(record);

    changes.retain(|change| change.old != change.new);
    Ok(changes)
}

/// The path of a new binding. It is the same for everyone, so that two people who bind a space at
/// once cannot both succeed.
fn binding_path(space: &SpaceRef) -> Result<RepoPath> {
    let key = HEXLOWER.encode(&sha256(space.to_string().as_bytes())[..12]);
    let path = format!("{BINDING}/{key}").parse();
    path.map_err(|error: SyntaxError| CliError::Usage(error.to_string()))
}

async fn list(repo: &RemoteRepo, as_json: bool) -> Result {
    let records = repo.list(BINDING).await?;
    let rows: Vec<Value> = records.iter().map(|record| binding_row(repo, record)).collect();

    if as_json {
        return say(printable_json(json!({ "bindings": rows }).to_string()));
    }
    if rows.is_empty() {
        return say(format!("{} binds no space.", repo.account.did));
    }
    say(rows.iter().map(render_row).collect::<Vec<_>>().join("\n"))
}

/// A binding as `list --json` shows it. The fields are copied as they are, since the record may be
/// faulty.
fn binding_row(repo: &RemoteRepo, FetchedRecord { value, rule, .. }: &FetchedRecord) -> Value {
    let mut row = json!({ "uri": record_uri(&repo.account.did, &rule.path) });
    for name in ["space", "hold", "allowedApps", "deniedApps"] {
        if !value[name].is_null() {
            row[name] = value[name].clone();
        }
    }

    if let Some(fault) = SpaceBinding::fault(&repo.account.did, &to_cbor(value)) {
        row["problem"] = fault.into();
    }
    row
}

/// The space's name, and a line for each other field of the row.
fn render_row(row: &Value) -> String {
    let text =
        |value: &Value| printable(value.as_str().map_or_else(|| value.to_string(), String::from));
    let labels = [
        ("hold", "hold"),
        ("allowedApps", "only apps"),
        ("deniedApps", "not apps"),
        ("problem", "faulty"),
    ];

    let mut lines = vec![text(row.get("space").unwrap_or(&row["uri"]))];
    for (name, label) in labels {
        if let Some(value) = row.get(name) {
            lines.push(format!("  {label:<9}  {}", text(value)));
        }
    }
    lines.join("\n")
}
