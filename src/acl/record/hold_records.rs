//! Reading the records of the hold collections: declarations, grants and bars.

use super::{HoldCoverage, Rule, RuleEffect, as_text, fault::RecordFault, is_blank};
use crate::{
    acl::{
        hold::{
            ActionSet, BARRED, BINDING, CAPTAIN, CREW, HoldId, HoldName, UnresolvedHold,
            parse_typed_hold,
        },
        pattern::Pattern,
    },
    proto::{
        Did, DidOrHandle, Timestamp,
        data::{Ipld, IpldMap},
    },
};

/// Fills in a void `rule` from its record. `fields` is `None` if the record is not a CBOR object.
pub(super) fn read_hold_record(repo: &Did, fields: Option<&IpldMap>, rule: &mut Rule) {
    let mut reader = HoldRecordReader { fields, faults: Vec::new() };
    match rule.path.collection() {
        BARRED => reader.read_bar(repo, rule),
        BINDING => {}
        _ if fields.is_none() => reader.faults.push(RecordFault::NotARecord),
        CREW => reader.read_grant(repo, rule),
        _ => reader.read_declaration(rule),
    }
    rule.faults = reader.faults.into();
}

/// The fields of one record, and the faults that have been found in them so far.
struct HoldRecordReader<'a> {
    fields: Option<&'a IpldMap>,
    faults: Vec<RecordFault>,
}

/// Whom a grant or a bar speaks of. A sound record has exactly one of the two fields.
struct RuleTargets<'a> {
    member: Option<&'a Ipld>,
    pattern: Option<Pattern>,
}

impl<'a> HoldRecordReader<'a> {
    fn read_declaration(&mut self, rule: &mut Rule) {
        let is_captain = rule.path.collection() == CAPTAIN;
        if is_captain && rule.path.key() != "self" {
            self.faults.push(RecordFault::CaptainKey);
            return;
        }

        let public = self.field("public");
        let owner = if is_captain { self.field("owner") } else { None };
        rule.member = owner.and_then(as_did);
        let is_owner_unreadable = owner.is_some() && rule.member.is_none();
        let is_public_unreadable = !matches!(public, None | Some(Ipld::Bool(_)));
        if is_owner_unreadable || is_public_unreadable {
            self.faults.push(RecordFault::WrongType);
        }

        let name = if is_captain { HoldName::Itself } else { HoldName::Named(rule.path.clone()) };
        rule.place = HoldCoverage::Hold(name);
        rule.effect = RuleEffect::Declare { public: public == Some(&Ipld::Bool(true)) };
    }

    fn read_grant(&mut self, repo: &Did, rule: &mut Rule) {
        rule.place = self.read_place(repo).unwrap_or(HoldCoverage::Nowhere);
        rule.expires = self.read_expiry();

        let RuleTargets { member, pattern } = self.read_targets();
        if let Some(member) = member {
            rule.member = self.or_fault(as_did(member), RecordFault::MemberNotDid);
        }
        rule.patterns = pattern.into_iter().collect();

        // A grant with any fault stays void.
        if let Some(actions) = self.read_actions()
            && self.faults.is_empty()
        {
            rule.effect = RuleEffect::Grant(actions);
        }
    }

    fn read_bar(&mut self, repo: &Did, rule: &mut Rule) {
        rule.effect = RuleEffect::Bar;
        rule.place = match self.read_place(repo) {
            // The bar might have meant any hold.
            None => HoldCoverage::EveryHold,
            // A bar does not wait for a handle to be verified.
            Some(HoldCoverage::ByHandle(_, name)) => HoldCoverage::Hold(name),
            Some(place) => place,
        };

        // An unreadable pattern makes the bar uncertain for everyone.
        if self.fields.is_none() {
            rule.patterns = Box::new([Pattern::parse([None])]);
            self.faults.push(RecordFault::NotARecord);
            return;
        }
        rule.expires = self.read_expiry();

        // A `member` that is not a DID is read as a pattern, so that a handle bars that handle.
        let RuleTargets { member, pattern } = self.read_targets();
        rule.member = member.and_then(as_loose_did);
        let mut member_as_pattern = None;
        if let Some(member) = member
            && rule.member.is_none()
        {
            self.faults.push(RecordFault::MemberNotDid);
            member_as_pattern = Some(Pattern::parse([as_loose_account(member)]));
        }

        // Likewise, a DID in `memberPattern` bars that DID.
        if rule.member.is_none() {
            rule.member = self.field("memberPattern").and_then(as_loose_did);
        }
        rule.patterns = member_as_pattern.into_iter().chain(pattern).collect();
    }

    /// Reads `hold`. Gives `None` if that field is unreadable.
    fn read_place(&mut self, repo: &Did) -> Option<HoldCoverage> {
        let Some(hold) = self.field("hold") else { return Some(HoldCoverage::EveryHold) };

        let parsed = as_text(hold).and_then(parse_typed_hold);
        let UnresolvedHold { account, name } =
            self.or_fault(parsed, RecordFault::UnreadableHold)?;
        Some(match account {
            DidOrHandle::Handle(handle) => HoldCoverage::ByHandle(handle, name),
            DidOrHandle::Did(did) if did == *repo => HoldCoverage::Hold(name),
            DidOrHandle::Did(other_repo) => {
                self.faults.push(RecordFault::ForeignHold);
                HoldCoverage::Foreign(Box::new(HoldId { repo: other_repo, name }))
            }
        })
    }

    /// Reads `expiresAt`. Gives `None` if that field is absent or unreadable.
    fn read_expiry(&mut self) -> Option<Timestamp> {
        let value = self.field("expiresAt")?;
        let time = as_text(value).and_then(|time| time.to_ascii_uppercase().parse().ok());
        self.or_fault(time, RecordFault::UnreadableExpiry)
    }

    /// Reads `member` and `memberPattern`.
    fn read_targets(&mut self) -> RuleTargets<'a> {
        let member = self.field("member");
        let pattern = self.field("memberPattern").and_then(as_pattern);

        match (member, &pattern) {
            (None, None) => self.faults.push(RecordFault::NamesNobody),
            (Some(_), Some(_)) => self.faults.push(RecordFault::NamesBoth),
            _ => {}
        }
        if pattern.as_ref().is_some_and(|pattern| pattern.unreadable) {
            self.faults.push(RecordFault::UnreadablePattern);
        }
        RuleTargets { member, pattern }
    }

    /// Reads `permissions`, or without that field `role`. Gives `None` if no action is granted.
    fn read_actions(&mut self) -> Option<ActionSet> {
        let (actions, fault_if_empty) = match self.field("permissions") {
            Some(Ipld::List(permissions)) => {
                let each = permissions.iter().map(actions_of_permission);
                (each.fold(ActionSet::NONE, ActionSet::union), RecordFault::NoPermissions)
            }
            Some(_) => (ActionSet::NONE, RecordFault::UnreadablePermissions),
            None => (
                self.field("role").map_or(ActionSet::NONE, actions_of_role),
                RecordFault::UnknownRole,
            ),
        };

        if actions == ActionSet::NONE {
            self.faults.push(fault_if_empty);
            return None;
        }
        Some(actions)
    }

    /// The value of a field, unless the field is absent or blank.
    fn field(&self, name: &str) -> Option<&'a Ipld> {
        self.fields?.get(name).filter(|value| !is_blank(value))
    }

    /// Passes `value` on, and notes `fault` if there is no value.
    fn or_fault<T>(&mut self, value: Option<T>, fault: RecordFault) -> Option<T> {
        if value.is_none() {
            self.faults.push(fault);
        }
        value
    }
}

fn as_did(value: &Ipld) -> Option<Did> {
    as_text(value)?.parse().ok()
}

/// An account's name without a stray `at://` or final dot. Only bars are read so loosely.
fn as_loose_account(value: &Ipld) -> Option<&str> {
    Some(as_text(value)?.trim_start_matches("at://").trim_end_matches('.'))
}

fn as_loose_did(value: &Ipld) -> Option<Did> {
    Did::from_typed(as_loose_account(value)?).ok()
}

fn as_pattern(value: &Ipld) -> Option<Pattern> {
    match value {
        // An empty list is an empty field. Taken as "no exceptions" it would match everyone.
        Ipld::List(entries) if entries.iter().all(is_blank) => None,
        Ipld::List(entries) => {
            Some(Pattern::parse(entries.iter().filter(|entry| !is_blank(entry)).map(as_text)))
        }
        single => Some(Pattern::parse([as_text(single)])),
    }
}

fn actions_of_permission(permission: &Ipld) -> ActionSet {
    match as_text(permission).unwrap_or_default().to_ascii_lowercase().as_str() {
        "blob:read" => ActionSet::READ,
        "blob:write" => ActionSet::READ_WRITE,
        "crew:admin" => ActionSet::ADMIN,
        _ => ActionSet::NONE,
    }
}

fn actions_of_role(role: &Ipld) -> ActionSet {
    match as_text(role).unwrap_or_default().to_ascii_lowercase().as_str() {
        "read" => ActionSet::READ,
        "write" => ActionSet::READ_WRITE,
        "admin" | "owner" => ActionSet::ALL,
        _ => ActionSet::NONE,
    }
}
