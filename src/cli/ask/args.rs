//! The arguments of each query's subcommand. Doc comments on fields are help text.

use std::path::PathBuf;

use clap::Args;

use crate::{
    acl::Action,
    cli::typed::{AccountArg, HoldArg, end, moment},
    proto::Tid,
};

/// The flag that makes a query about the past.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct MomentFlag {
    /// Answer as of a seq, a date, an RFC 3339 time, or "2h ago"
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub at: Option<String>,
}

/// The arguments of `muster check` and `muster explain`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct CheckArgs {
    /// at://<account>/io.atcr.hold/<name>, or the hold's own DID or handle
    pub hold: HoldArg,
    /// A DID or a handle; leave it out for an anonymous caller
    pub subject: Option<AccountArg>,
    /// read, write or admin
    #[arg(long, default_value = "write")]
    pub action: Action,
    /// First wait for this revision of the hold's repo
    #[arg(long, value_name = "REV")]
    pub min_rev: Option<Tid>,
    /// First wait for this position of the log
    #[arg(long, value_name = "SEQ")]
    pub min_seq: Option<u64>,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster check-many`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct CheckManyArgs {
    /// Lines of HOLD SUBJECT [ACTION], or - for standard input
    pub file: PathBuf,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster rules`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ListRulesArgs {
    pub hold: HoldArg,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster members`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ListMembersArgs {
    pub hold: HoldArg,
    /// Only those who may do this: read, write or admin
    #[arg(long)]
    pub action: Option<Action>,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster holds`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ListHoldsArgs {
    /// Only the holds that this account may use
    pub subject: Option<AccountArg>,
    /// Only where it may do this: read, write or admin
    #[arg(long)]
    pub action: Option<Action>,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster problems`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct ListProblemsArgs {
    /// Only this hold's
    pub hold: Option<HoldArg>,
    /// Only this account's repo's
    #[arg(long, value_name = "ACCOUNT")]
    pub repo: Option<AccountArg>,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster simulate`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct SimulateArgs {
    pub hold: HoldArg,
    /// Suppose a grant to this account or pattern (repeatable)
    #[arg(long, value_name = "WHO")]
    pub grant: Vec<String>,
    /// The role of those grants
    #[arg(long, default_value = "write")]
    pub role: String,
    /// Suppose a bar on this account or pattern (repeatable)
    #[arg(long, value_name = "WHO")]
    pub bar: Vec<String>,
    /// Suppose the record in this JSON file, which names its $type (repeatable)
    #[arg(long, value_name = "FILE")]
    pub add: Vec<PathBuf>,
    /// Suppose this record deleted, by URI or path (repeatable)
    #[arg(long, value_name = "RECORD")]
    pub remove: Vec<String>,
    /// Also consider this account (repeatable)
    #[arg(long, value_name = "ACCOUNT")]
    pub subject: Vec<AccountArg>,
    #[command(flatten)]
    pub when: MomentFlag,
}

/// The arguments of `muster watch`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct WatchArgs {
    /// Only what bears on this hold
    pub hold: Option<HoldArg>,
    /// Only what bears on this account
    pub subject: Option<AccountArg>,
    /// Resume after this cursor or seq
    #[arg(long)]
    pub cursor: Option<String>,
}

/// The arguments of `muster history`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct HistoryArgs {
    pub hold: HoldArg,
    /// Only what bears on this account, with its answer after each change
    pub subject: Option<AccountArg>,
    /// The action of those answers
    #[arg(long, default_value = "write")]
    pub action: Action,
    #[command(flatten)]
    pub span: TimeSpanFlags,
}

/// The flags that bound a stretch of history.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct TimeSpanFlags {
    /// From this seq, date or time
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub since: Option<String>,
    /// Up to and including this seq, date or time
    #[arg(long, value_name = "WHEN", value_parser = end)]
    pub until: Option<String>,
}

/// The arguments of `muster diff`.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct DiffArgs {
    pub hold: HoldArg,
    /// The earlier moment
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    pub from: String,
    /// The later moment, if not now
    #[arg(long, value_name = "WHEN", value_parser = end)]
    pub to: Option<String>,
}
