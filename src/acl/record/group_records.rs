//! Reading the records that make up a list, an account's follows or a trust list.
//!
//! Such a group is filed as if it were a hold: a list or a trust list is its declaration, and each
//! list item or follow is a grant of no action.

use super::{HoldCoverage, Rule, RuleEffect, as_text, is_blank};
use crate::{
    acl::{
        hold::{ActionSet, HoldName},
        pattern::{MAX_ENTRIES, Pattern, PatternTerm},
        reference::parse_record_uri,
        section::{LIST, SectionScope},
    },
    proto::{
        Did,
        data::{Ipld, IpldMap},
    },
};

/// Fills in a void `rule` from its record. A record that says nothing clear leaves the rule void.
pub(super) fn read_group_record(repo: &Did, fields: Option<&IpldMap>, rule: &mut Rule) {
    let field = |name: &str| fields?.get(name);

    let group = match SectionScope::of(&rule.path) {
        SectionScope::TrustLists(_) => {
            declare_group(rule);
            rule.patterns = Box::new([trusted_hosts(field("pds"))]);
            return;
        }
        _ if rule.path.collection() == LIST => return declare_group(rule),
        SectionScope::Lists => {
            // Only a list's own repo can add items to that list.
            let list = field("list").and_then(as_text).and_then(parse_record_uri);
            list.filter(|(curator, _)| curator == repo).map(|(_, path)| HoldName::Named(path))
        }
        _ => Some(HoldName::Itself),
    };

    let subject = field("subject").and_then(as_text).and_then(|did| Did::from_typed(did).ok());
    if let Some(group) = group
        && let Some(subject) = subject
    {
        rule.place = HoldCoverage::Hold(group);
        rule.effect = RuleEffect::Grant(ActionSet::NONE);
        rule.member = Some(subject);
    }
}

/// Makes `rule` declare a group that is named by the record's own path.
fn declare_group(rule: &mut Rule) {
    rule.place = HoldCoverage::Hold(HoldName::Named(rule.path.clone()));
    rule.effect = RuleEffect::Declare { public: false };
}

/// A trust list's entries, sorted so that a look-up can be a binary search.
fn trusted_hosts(field: Option<&Ipld>) -> Pattern {
    let Some(Ipld::List(entries)) = field else {
        return Pattern { unreadable: true, ..Pattern::default() };
    };
    let entries = Vec::from_iter(entries.iter().filter(|entry| !is_blank(entry)));

    let within_limit = entries.iter().take(MAX_ENTRIES);
    let mut urls =
        Vec::from_iter(within_limit.filter_map(|entry| PatternTerm::parse_host(as_text(entry)?)));
    urls.sort_unstable();

    let unreadable = urls.len() < entries.len();
    Pattern {
        plain: urls.into_iter().map(PatternTerm::Pds).collect(),
        unreadable,
        ..Pattern::default()
    }
}
