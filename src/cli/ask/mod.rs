//! A subcommand for each query. Start with [`QueryCommand::run`]: it pairs each subcommand's request, from
//! `requests.rs`, with the function that renders the response.

mod args;
mod check_many;
mod requests;
mod watch;

use std::process::ExitCode;

use clap::{Args, Subcommand};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

pub use self::args::TimeSpanFlags;
use self::args::{
    CheckArgs, CheckManyArgs, DiffArgs, HistoryArgs, ListHoldsArgs, ListMembersArgs,
    ListProblemsArgs, ListRulesArgs, SimulateArgs, WatchArgs,
};
use super::{
    Result,
    client::{ApiClient, TargetFlags},
    render, say,
};
use crate::proto::text::printable_json;

/// The subcommands that put a query to a server, or to a stopped server's data.
#[derive(Subcommand)]
#[command(about = None, long_about = None)]
pub enum QueryCommand {
    /// Ask whether an account may use a hold; exits 0 if allowed, 1 if denied, 2 on an error
    Check(QueryArgs<CheckArgs>),
    /// Ask up to 1,000 checks at one position; exits 0 only if all are allowed
    CheckMany(QueryArgs<CheckManyArgs>),
    /// Show all that goes into an answer, and what would change it
    Explain(QueryArgs<CheckArgs>),
    /// List a hold's records
    #[command(alias = "list-rules")]
    Rules(QueryArgs<ListRulesArgs>),
    /// List who has access to a hold
    #[command(alias = "list-members")]
    Members(QueryArgs<ListMembersArgs>),
    /// List all holds, or those that an account may use
    #[command(alias = "list-holds")]
    Holds(QueryArgs<ListHoldsArgs>),
    /// List faulty, ignored, expired and shadowed records
    #[command(alias = "list-problems")]
    Problems(QueryArgs<ListProblemsArgs>),
    /// Show who would gain or lose access if records were added or removed
    Simulate(QueryArgs<SimulateArgs>),
    /// Print changes as they happen
    Watch(QueryArgs<WatchArgs>),
    /// List a hold's changes, or those that bear on one account
    History(QueryArgs<HistoryArgs>),
    /// Show how a hold's records and access differ between two moments
    Diff(QueryArgs<DiffArgs>),
}

/// The arguments of one query, with the flags that all queries share.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct QueryArgs<T: Args> {
    #[command(flatten)]
    args: T,
    /// Print JSON, as the API does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetFlags,
}

/// The parts of a response that the exit code rests on. They are read apart from the rest, so that
/// a denial exits with 1 whatever else a newer server sends.
#[derive(Deserialize)]
struct ResponseVerdicts {
    allowed: Option<bool>,
    #[serde(default)]
    results: Vec<ResponseVerdicts>,
}

impl ResponseVerdicts {
    fn has_denial(&self) -> bool {
        self.allowed == Some(false) || self.results.iter().any(Self::has_denial)
    }
}

impl<T: Args> QueryArgs<T> {
    /// Makes the request and prints the response. An answer that denies exits with 1.
    async fn show<R: DeserializeOwned>(
        self,
        request: impl AsyncFnOnce(&ApiClient, T) -> Result<Value>,
        to_text: fn(&R) -> String,
    ) -> Result<ExitCode> {
        let body = request(&self.target.open()?, self.args).await?;
        if self.json {
            say(printable_json(body.to_string()))?;
        } else {
            say(render::response(&body, to_text))?;
        }

        let verdicts: ResponseVerdicts = serde_json::from_value(body)?;
        Ok(ExitCode::from(u8::from(verdicts.has_denial())))
    }
}

impl QueryCommand {
    pub async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Check(query) => query.show(requests::check, render::answer).await,
            Self::Explain(query) => query.show(requests::explain, render::explanation).await,
            Self::CheckMany(query) => {
                query.show(check_many::request, render::answered_checks).await
            }
            Self::Rules(query) => query.show(requests::list_rules, render::rules).await,
            Self::Members(query) => query.show(requests::list_members, render::members).await,
            Self::Holds(query) => query.show(requests::list_holds, render::holds).await,
            Self::Problems(query) => query.show(requests::list_problems, render::problems).await,
            Self::Simulate(query) => query.show(requests::simulate, render::simulated_access).await,
            Self::History(query) => query.show(requests::history, render::history).await,
            Self::Diff(query) => query.show(requests::diff, render::diff).await,
            Self::Watch(query) => watch::run(query.target.open()?, query.args, query.json).await,
        }
    }
}
