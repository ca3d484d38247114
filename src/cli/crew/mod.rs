//! `muster crew` and `muster bar`. The same commands serve an owner's repo and a hold's own.
//!
//! Start at `editor.rs`, which reads a hold's records and plans changes. `apply.rs` then writes the
//! changes and has `confirm.rs` check them, or hands a dry run to `preview.rs`.

mod apply;
mod confirm;
mod editor;
mod import;
mod list;
mod preview;

use std::path::PathBuf;

use clap::{Args, Subcommand};

use self::{apply::apply, editor::CrewEditor};
use super::{
    Result, client::TargetFlags, flags::ResolverFlags, login::SessionFlag, ucan::DelegationFlags,
};
use crate::{
    acl::{BARRED, CREW},
    client::plan::{CrewRole, RequestedExpiry, RuleTerms},
};

/// How many accounts are resolved at once.
const CONCURRENT_LOOKUPS: usize = 8;

/// The subcommands of `muster crew`.
#[derive(Subcommand)]
pub enum CrewCommand {
    /// Grant accounts or patterns a role, or change the grants that they have
    Add {
        /// Handles, DIDs or patterns
        #[arg(required = true)]
        who: Vec<String>,
        #[command(flatten)]
        grant: GrantFlags,
        #[command(flatten)]
        edit: EditFlags,
    },
    /// Delete the grants that name these accounts or patterns
    Remove(RemoveRulesArgs),
    /// List the grants, as the hold's repo has them
    List(ListCrewArgs),
    /// Add the accounts in a list or CSV; with one bad row, add none
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        grant: GrantFlags,
        #[command(flatten)]
        edit: EditFlags,
    },
}

/// The subcommands of `muster bar`.
#[derive(Subcommand)]
pub enum BarCommand {
    /// Bar accounts or patterns, whatever grants they have
    Add {
        /// Handles, DIDs or patterns
        #[arg(required = true)]
        who: Vec<String>,
        #[command(flatten)]
        details: RuleDetailFlags,
        #[command(flatten)]
        edit: EditFlags,
    },
    /// Lift the bars that name these accounts or patterns
    Remove(RemoveRulesArgs),
    /// List the bars, as the hold's repo has them
    List(ListCrewArgs),
}

/// The flags for the terms that both grants and bars have.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct RuleDetailFlags {
    /// When it ends: 7d, a date, an RFC 3339 time, or never
    #[arg(long, value_name = "WHEN")]
    expires: Option<RequestedExpiry>,
    /// Why; anyone can read this
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

/// The flags for a grant's terms.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct GrantFlags {
    /// read, write or admin (without this: write, or the role that they have)
    #[arg(long)]
    role: Option<CrewRole>,
    #[command(flatten)]
    details: RuleDetailFlags,
}

/// The arguments of `crew remove` and `bar remove`.
#[derive(Args)]
pub struct RemoveRulesArgs {
    /// Handles, DIDs, patterns, or records as `list` shows them
    #[arg(required = true)]
    who: Vec<String>,
    #[command(flatten)]
    edit: EditFlags,
}

/// The arguments of `crew list` and `bar list`.
#[derive(Args)]
pub struct ListCrewArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Taken so that all these commands can share their flags. A list asks no server.
    #[arg(long, hide = true)]
    server: Option<String>,
    #[arg(long, hide = true)]
    no_server: bool,
    #[command(flatten)]
    location: HoldLocationFlags,
}

/// The flags that say which hold is meant, and how to reach the hold's repo.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct HoldLocationFlags {
    /// The hold: its id, DID or handle, or its name in your own repo
    #[arg(long, value_name = "HOLD")]
    hold: Option<String>,
    /// So that the hold's own config file serves here too
    #[arg(long, hide = true)]
    hold_acl: Option<String>,
    #[command(flatten)]
    session: SessionFlag,
    #[command(flatten)]
    resolvers: ResolverFlags,
}

/// The flags of every command that changes a hold's grants or bars.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct EditFlags {
    /// Write nothing, and show who would gain or lose access
    #[arg(long)]
    dry_run: bool,
    /// Ask no running muster, and so do not wait for one
    #[arg(long)]
    no_server: bool,
    #[command(flatten)]
    location: HoldLocationFlags,
    #[command(flatten)]
    delegated: DelegationFlags,
    #[command(flatten)]
    target: TargetFlags,
}

impl RuleDetailFlags {
    fn into_terms(self, role: Option<CrewRole>) -> RuleTerms {
        RuleTerms {
            role,
            expires: self.expires,
            reason: self.reason.filter(|reason| !reason.trim().is_empty()),
        }
    }
}

impl GrantFlags {
    fn into_terms(self) -> RuleTerms {
        self.details.into_terms(self.role)
    }
}

impl CrewCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Add { who, grant, edit } => add(CREW, &who, grant.into_terms(), edit).await,
            Self::Remove(args) => remove(CREW, args).await,
            Self::List(args) => list(CREW, args).await,
            Self::Import { file, grant, edit } => {
                import::import(&file, grant.into_terms(), edit).await
            }
        }
    }
}

impl BarCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Add { who, details, edit } => {
                add(BARRED, &who, details.into_terms(None), edit).await
            }
            Self::Remove(args) => remove(BARRED, args).await,
            Self::List(args) => list(BARRED, args).await,
        }
    }
}

async fn add(
    collection: &'static str,
    who: &[String],
    terms: RuleTerms,
    flags: EditFlags,
) -> Result {
    let mut editor = CrewEditor::for_edit(collection, &flags).await?;
    let planned = editor.plan_add(who, &terms).await?;
    apply(editor, planned, flags).await
}

async fn remove(collection: &'static str, args: RemoveRulesArgs) -> Result {
    let mut editor = CrewEditor::for_edit(collection, &args.edit).await?;
    let planned = editor.plan_remove(&args.who).await?;
    apply(editor, planned, args.edit).await
}

async fn list(collection: &'static str, args: ListCrewArgs) -> Result {
    let editor = CrewEditor::for_list(collection, &args.location).await?;
    editor.list(args.json).await
}
