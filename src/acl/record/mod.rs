//! Records to rules. A faulty grant grants nothing; a faulty bar bars as much as can be read.
//!
//! Start reading at [`Rule`]. `hold_records` reads declarations, grants and bars, and `group_records`
//! reads lists, follows and trust lists.

mod fault;
mod group_records;
mod hold_records;

pub use self::fault::{FaultAdvice, RecordFault};
use self::{group_records::read_group_record, hold_records::read_hold_record};
use super::{
    hold::{ActionSet, HoldId, HoldName, is_hold_path},
    pattern::{Pattern, PatternTerm},
    reference::GroupReference,
};
use crate::proto::{
    Did, Handle, RepoPath, Timestamp,
    data::{self, Ipld},
    trim_pasted,
};

/// What one record means for decisions.
#[derive(Debug)]
pub struct Rule {
    /// The record's path in its repo.
    pub path: RepoPath,
    /// The holds that the record speaks of.
    pub place: HoldCoverage,
    pub effect: RuleEffect,
    /// The account named; in a captain record, the owner.
    pub member: Option<Did>,
    /// The rule matches if any of these does. Only a faulty bar has more than one pattern.
    pub patterns: Box<[Pattern]>,
    pub expires: Option<Timestamp>,
    pub faults: Box<[RecordFault]>,
}

/// One place where a rule names a group.
pub struct GroupMention<'a> {
    pub reference: &'a GroupReference,
    /// Whether being in the group admits an account.
    pub admits: bool,
}

/// The holds that a record speaks of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HoldCoverage {
    /// Every hold of the record's repo.
    EveryHold,
    /// One hold of the record's repo.
    Hold(HoldName),
    /// One hold of the record's repo, while the handle is that repo's verified handle.
    ByHandle(Handle, HoldName),
    /// Another account's hold, on which the record has no effect.
    Foreign(Box<HoldId>),
    /// No hold.
    Nowhere,
}

impl HoldCoverage {
    /// The name of the hold, if the record speaks of exactly one hold of its own repo.
    pub fn hold_name(&self) -> Option<&HoldName> {
        match self {
            Self::Hold(name) | Self::ByHandle(_, name) => Some(name),
            _ => None,
        }
    }

    /// Whether the record speaks of this hold of its own repo.
    pub fn covers(&self, hold: &HoldName) -> bool {
        *self == Self::EveryHold || self.hold_name() == Some(hold)
    }
}

/// What a rule does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleEffect {
    /// Says that a hold, a list or a trust list exists.
    Declare { public: bool },
    /// Allows these actions.
    Grant(ActionSet),
    /// Denies every action, whatever is granted.
    Bar,
    /// Does nothing, because the record is faulty or is not a rule.
    Void,
}

impl Rule {
    /// Reads the record at `path` in `repo`. Every record gives a rule, if only a void rule.
    pub fn read(repo: &Did, path: RepoPath, bytes: &[u8]) -> Self {
        let fields = data::from_cbor(bytes).ok();
        let mut rule = Self {
            path,
            place: HoldCoverage::Nowhere,
            effect: RuleEffect::Void,
            member: None,
            patterns: Box::default(),
            expires: None,
            faults: Box::default(),
        };

        if is_hold_path(rule.path.as_str()) {
            read_hold_record(repo, fields.as_ref(), &mut rule);
        } else {
            read_group_record(repo, fields.as_ref(), &mut rule);
        }
        rule
    }

    /// Whether the rule can bear on accounts that it does not name.
    pub fn is_general(&self) -> bool {
        match self.effect {
            RuleEffect::Declare { .. } => true,
            RuleEffect::Grant(_) | RuleEffect::Bar => !self.patterns.is_empty(),
            RuleEffect::Void => false,
        }
    }

    /// The groups that the rule names, in its plain entries and in its exceptions.
    pub fn named_groups(&self) -> impl Iterator<Item = GroupMention<'_>> {
        let patterns: &[Pattern] =
            if self.effect == RuleEffect::Void { &[] } else { &self.patterns };
        patterns.iter().flat_map(|pattern| {
            let plain = pattern.plain.iter().filter_map(PatternTerm::reference);
            let excepted = pattern.except.iter().filter_map(PatternTerm::reference);
            plain
                .map(|reference| GroupMention { reference, admits: self.effect != RuleEffect::Bar })
                .chain(excepted.map(|reference| GroupMention { reference, admits: false }))
        })
    }

    /// Whether the rule names a group outside its exceptions.
    pub(super) fn has_plain_entry_for(&self, group: &GroupReference) -> bool {
        let mut entries = self.patterns.iter().flat_map(|pattern| &pattern.plain);
        entries.any(|term| term.reference() == Some(group))
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|end| end <= now)
    }
}

impl GroupReference {
    /// Whether a record of `repo` is a part of this group.
    pub fn includes(&self, repo: &Did, rule: &Rule) -> bool {
        self.section.repo == *repo
            && self.section.scope.covers(rule.path.as_str())
            && rule.place.covers(&self.name)
    }
}

/// A value as tidied text, if the value is a string.
fn as_text(value: &Ipld) -> Option<&str> {
    match value {
        Ipld::String(text) => Some(trim_pasted(text)),
        _ => None,
    }
}

/// Whether a value is null or empty text. Such a value counts as absent.
fn is_blank(value: &Ipld) -> bool {
    matches!(value, Ipld::Null) || as_text(value) == Some("")
}
