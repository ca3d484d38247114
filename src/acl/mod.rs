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

pub use decide::{Decision, Question, Reason, decide};
pub use hold::{Action, COLLECTION_PREFIXES, HoldId, is_hold_path};
pub use rules::Rules;
pub use truth::Truth;
pub use view::View;
