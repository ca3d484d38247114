//! `muster crew` and `muster bar`. The same commands serve an owner's repo and a hold's own.

mod desk;
mod import;
mod preview;

use std::path::PathBuf;

use clap::{Args, Subcommand};

use self::desk::Desk;
pub use self::desk::hold_named;
use super::{Result, client::Target, flags::Resolvers, login::Stored, ucan::Delegated};
use crate::{
    acl::{BARRED, CREW},
    client::plan::{Expiry, Role, Terms},
};

#[derive(Subcommand)]
pub enum Crew {
    /// Grant accounts or patterns a role, or change the grants that they have
    Add {
        /// Handles, DIDs or patterns
        #[arg(required = true)]
        who: Vec<String>,
        #[command(flatten)]
        grant: Grant,
        #[command(flatten)]
        edit: Edit,
    },
    /// Delete the grants that name these accounts or patterns
    Remove(Remove),
    /// List the grants, as the hold's repo has them
    List(List),
    /// Add the accounts in a list or CSV; with one bad row, add none
    Import {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        grant: Grant,
        #[command(flatten)]
        edit: Edit,
    },
}

#[derive(Subcommand)]
pub enum Bar {
    /// Bar accounts or patterns, whatever grants they have
    Add {
        /// Handles, DIDs or patterns
        #[arg(required = true)]
        who: Vec<String>,
        #[command(flatten)]
        remarks: Remarks,
        #[command(flatten)]
        edit: Edit,
    },
    /// Lift the bars that name these accounts or patterns
    Remove(Remove),
    /// List the bars, as the hold's repo has them
    List(List),
}

#[derive(Args)]
pub struct Remarks {
    /// When it ends: 7d, a date, an RFC 3339 time, or never
    #[arg(long, value_name = "WHEN")]
    expires: Option<Expiry>,
    /// Why; anyone can read this
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

#[derive(Args)]
pub struct Grant {
    /// read, write or admin (without this: write, or the role that they have)
    #[arg(long)]
    role: Option<Role>,
    #[command(flatten)]
    remarks: Remarks,
}

#[derive(Args)]
pub struct Remove {
    /// Handles, DIDs, patterns, or records as `list` shows them
    #[arg(required = true)]
    who: Vec<String>,
    #[command(flatten)]
    edit: Edit,
}

#[derive(Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Taken so that all these commands can share their flags. A list asks no server.
    #[arg(long, hide = true)]
    server: Option<String>,
    #[arg(long, hide = true)]
    no_server: bool,
    #[command(flatten)]
    place: Place,
}

#[derive(Args)]
pub struct Place {
    /// The hold: its id, DID or handle, or its name in your own repo
    #[arg(long, value_name = "HOLD")]
    hold: Option<String>,
    /// So that the hold's own config file serves here too
    #[arg(long, hide = true)]
    hold_acl: Option<String>,
    #[command(flatten)]
    stored: Stored,
    #[command(flatten)]
    resolvers: Resolvers,
}

#[derive(Args)]
pub struct Edit {
    /// Write nothing, and show who would gain or lose access
    #[arg(long)]
    dry_run: bool,
    /// Ask no running muster, and so do not wait for one
    #[arg(long)]
    no_server: bool,
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    delegated: Delegated,
    #[command(flatten)]
    target: Target,
}

impl Remarks {
    fn terms(self, role: Option<Role>) -> Terms {
        Terms {
            role,
            expires: self.expires,
            reason: self.reason.filter(|reason| !reason.trim().is_empty()),
        }
    }
}

impl Crew {
    pub async fn run(self) -> Result {
        match self {
            Self::Add { who, grant, edit } => {
                Desk::for_edit(CREW, &edit)
                    .await?
                    .add(&who, &grant.remarks.terms(grant.role), edit)
                    .await
            }
            Self::Remove(Remove { who, edit }) => {
                Desk::for_edit(CREW, &edit).await?.remove(&who, edit).await
            }
            Self::List(List { json, place, .. }) => {
                Desk::open(CREW, &place, None, false).await?.list(json).await
            }
            Self::Import { file, grant, edit } => {
                import::import(&file, grant.remarks.terms(grant.role), edit).await
            }
        }
    }
}

impl Bar {
    pub async fn run(self) -> Result {
        match self {
            Self::Add { who, remarks, edit } => {
                Desk::for_edit(BARRED, &edit).await?.add(&who, &remarks.terms(None), edit).await
            }
            Self::Remove(Remove { who, edit }) => {
                Desk::for_edit(BARRED, &edit).await?.remove(&who, edit).await
            }
            Self::List(List { json, place, .. }) => {
                Desk::open(BARRED, &place, None, false).await?.list(json).await
            }
        }
    }
}
