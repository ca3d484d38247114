//! Facts, the rules read from records, and the decision. No I/O.

mod decide;
mod expression;
pub mod fact;
mod hold;
pub mod identity;
mod index;
pub mod pattern;
pub mod record;
mod rules;
pub mod sync;
#[cfg(test)]
pub mod tests;
mod truth;
mod view;

pub use decide::{Decision, Needs, Question, Reason, decide};
pub use hold::{
    Action, Actions, BARRED, CAPTAIN, COLLECTION_PREFIXES, CREW, HOLD, HoldId, HoldName,
    is_hold_path, parse_reference, record_uri,
};
pub use rules::Rules;
pub use truth::Truth;
pub use view::{Repo, View};
