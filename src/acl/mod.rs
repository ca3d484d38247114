//! Facts, the rules read from records, and the decision. No I/O.
//!
//! Start reading at `decide`, which answers a [`Question`] from a [`View`]. The view is the log's
//! facts (`fact`) folded together. `record` reads each record into a rule, `rules` and `index` file
//! a repo's rules, and `pattern` matches them against what `identity` knows of an account.

pub mod admin;
pub mod call;
mod decide;
pub mod fact;
pub mod failure;
pub mod freshness;
mod handle_regex;
mod hold;
pub mod identity;
mod index;
mod key_bar;
pub mod pattern;
pub mod recency;
pub mod record;
mod reference;
mod rules;
pub mod section;
pub mod status;
pub mod sync;
#[cfg(test)]
pub mod tests;
mod truth;
mod view;

pub use decide::{
    Decision, GroupGraph, GroupNode, GroupState, MissingInput, MissingInputs, Question, Reason,
    Step, decide,
};
pub use hold::{
    Action, ActionSet, BARRED, BINDING, CAPTAIN, COLLECTION_PREFIXES, CREW, HOLD, HoldId, HoldName,
    SPACE_SCHEME, is_hold_path, parse_typed_hold, private_path, record_uri,
};
pub use key_bar::{bar_naming, is_bare_key};
pub use reference::GroupReference;
pub use rules::SectionRules;
pub use section::RepoSection;
pub use truth::Truth;
#[allow(unused_imports, reason = "tests and benchmarks build views of their own")]
pub use view::{SectionView, View};
