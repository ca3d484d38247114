//! The path through groups from the rule that decided to the subject.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::acl::{GroupReference, record::Rule, record_uri};

/// One membership on the way from a rule to the subject.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Step {
    /// The membership as a pattern, such as `list:at://…`.
    pub group: String,
    /// The `at://` URI of the group's record that has the subject, or that names the next step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
}

/// A [`Step`] that still borrows from the view, and so has cost no allocation.
#[derive(Debug)]
struct BorrowedStep<'a> {
    group: &'a GroupReference,
    rule: Option<&'a Rule>,
}

/// The groups that lead from a rule to the subject, outermost first.
#[derive(Debug, Default)]
pub struct GroupPath<'a>(SmallVec<[BorrowedStep<'a>; 4]>);

impl<'a> GroupPath<'a> {
    pub(super) fn push(&mut self, group: &'a GroupReference, rule: Option<&'a Rule>) {
        self.0.push(BorrowedStep { group, rule });
    }

    /// The path as answers give it.
    pub fn steps(&self) -> Vec<Step> {
        let to_step = |BorrowedStep { group, rule }: &BorrowedStep| Step {
            group: group.text(),
            rule: rule.map(|rule| record_uri(&group.section.repo, &rule.path)),
        };
        self.0.iter().map(to_step).collect()
    }
}
