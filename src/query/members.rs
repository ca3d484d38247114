//! `listMembers`: the accounts that have access to a hold, directly or through its groups.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::{
    MAX_CHECKS, PageRequest, Query, Result,
    describe::RuleInfo,
    hold_snapshot::{HoldSnapshot, HoldStanding, own_crew},
    moment::MomentInfo,
    paging::PageBuilder,
    rules::{RecordPosition, scan_group},
};
use crate::{
    acl::{
        Action, ActionSet, GroupReference, HoldId, Reason, Step, Truth,
        identity::AccountClaims,
        record::{Rule, RuleEffect},
    },
    proto::{Did, Handle, Timestamp},
    store::{StoredRecord, ViewAt},
    tasks::blocking,
};

/// The response of `listMembers`.
#[derive(Serialize, Deserialize)]
pub struct MemberList {
    #[serde(flatten)]
    pub moment: MomentInfo,
    #[serde(flatten)]
    pub standing: HoldStanding,
    pub members: Vec<MemberInfo>,
    /// The grants that admit accounts without naming them.
    pub patterns: Vec<RuleInfo>,
    /// Bars sort before grants, so all come on or before the page of the first pattern.
    pub bars: Vec<RuleInfo>,
    /// This is the last page, and nobody but the accounts listed has access.
    pub complete: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// Every account that the page's records name, admitted or not.
    #[serde(skip)]
    candidates: Vec<MemberCandidate>,
}

/// An account that has access to a hold.
#[derive(Serialize, Deserialize)]
pub struct MemberInfo {
    pub did: Did,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    pub actions: Vec<Action>,
    /// The reason for the wanted action, or else for the strongest.
    pub reason: Reason,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
}

/// An account that a record names, and the position at which the account would be listed.
struct MemberCandidate {
    position: RecordPosition,
    did: Did,
}

impl Query {
    /// Lists a hold's members. With `action`, lists only the members who may do that.
    pub async fn list_members(
        &self,
        hold: HoldId,
        action: Option<Action>,
        paging: &PageRequest,
    ) -> Result<MemberList> {
        let read_page = async |stop_at: Option<RecordPosition>| {
            let page = self.start_page("members", paging).await?;
            let hold = hold.clone();
            blocking(move || member_page(page, &hold, action, stop_at.as_ref())).await
        };
        if !paging.is_live() {
            return read_page(None).await;
        }

        // A trial page finds the accounts to look up.
        self.prefetch(&hold, []).await?;
        let MemberList { mut candidates, cursor, .. } = read_page(None).await?;
        let has_more = cursor.is_some() || candidates.len() > MAX_CHECKS;
        candidates.truncate(MAX_CHECKS);

        // The real page ends at the last account that was looked up.
        let stop_at =
            if has_more { candidates.last().map(|last| last.position.clone()) } else { None };
        self.prefetch(&hold, candidates.into_iter().map(|candidate| candidate.did)).await?;
        read_page(stop_at).await
    }
}

/// Decides about each account that a page's records name, once for each account.
struct MemberCollector<'a> {
    snapshot: &'a mut HoldSnapshot,
    /// The hold's own crew, and then each group that may admit someone.
    groups: &'a [GroupReference],
    wanted_action: Option<Action>,
    seen: HashSet<Did>,
    candidates: Vec<MemberCandidate>,
    members: Vec<MemberInfo>,
}

impl MemberCollector<'_> {
    /// Lists the account if it has access and belongs at `position`. Says whether it was listed.
    fn consider(&mut self, position: RecordPosition, did: &Did) -> Result<bool> {
        if self.seen.contains(did) {
            return Ok(false);
        }
        let proper_position = listing_position(&self.snapshot.moment.past, self.groups, did)?;
        if proper_position.as_ref() != Some(&position) {
            return Ok(false);
        }

        self.seen.insert(did.clone());
        self.candidates.push(MemberCandidate { position, did: did.clone() });
        let Some(member) = member_info(self.snapshot, did, self.wanted_action)? else {
            return Ok(false);
        };
        self.members.push(member);
        Ok(true)
    }
}

fn member_page(
    mut page: PageBuilder,
    hold: &HoldId,
    action: Option<Action>,
    stop_at: Option<&RecordPosition>,
) -> Result<MemberList> {
    let mut snapshot = HoldSnapshot::new(&page.moment, hold)?;
    let standing = snapshot.known_standing()?;
    let time = page.moment.time;
    let is_pattern = |rule: &Rule| is_live_pattern_grant(rule, hold, action, time);
    let admits_unnamed = snapshot.rules().is_some_and(|rules| rules.iter().any(is_pattern))
        || standing.public && action.is_none_or(|action| action == Action::Read);

    let groups = admitting_groups(&snapshot);
    let mut collector = MemberCollector {
        snapshot: &mut snapshot,
        groups: &groups,
        wanted_action: action,
        seen: HashSet::default(),
        candidates: Vec::new(),
        members: Vec::new(),
    };
    let mut patterns = Vec::new();
    let mut bars = Vec::new();
    let mut cursor = None;

    let resumed_group = page.after.major.parse::<usize>().ok();
    for (group_number, group) in groups.iter().enumerate().skip(resumed_group.unwrap_or(0)) {
        // A group's owner comes before its records.
        if Some(group_number) != resumed_group {
            let start = RecordPosition { group_number, path: String::new() };
            let is_listed = collector.consider(start, &group.section.repo)?;
            page.count_record(0, is_listed.into());
        }

        cursor = scan_group(&mut page, group_number, group, stop_at, |record, rule| {
            let is_bar = rule.effect == RuleEffect::Bar && !rule.is_expired(time);
            if group_number == 0 && (is_bar || is_pattern(rule)) {
                let list = if is_bar { &mut bars } else { &mut patterns };
                list.push(RuleInfo::new(record, rule, time));
                return Ok(true);
            }
            let Some(did) = &rule.member else { return Ok(false) };
            collector.consider(RecordPosition { group_number, path: rule.path.to_string() }, did)
        })?;
        if cursor.is_some() {
            break;
        }
    }
    let MemberCollector { members, candidates, .. } = collector;

    let complete = !rests_on_unchecked_handle(&mut snapshot)?
        && !admits_unnamed
        && cursor.is_none()
        && standing.closed.is_none()
        && !standing.degraded;
    let moment = page.moment.info();
    Ok(MemberList { moment, standing, members, patterns, bars, complete, cursor, candidates })
}

/// The hold's own crew, and then each of its groups that may admit someone.
fn admitting_groups(snapshot: &HoldSnapshot) -> Vec<GroupReference> {
    let mut groups = vec![own_crew(&snapshot.hold)];
    for group in snapshot.group_graph().groups {
        if group.may_admit {
            groups.push(group.reference.clone());
        }
    }
    groups
}

/// Whether a rule now gives `action`, or else any action, to accounts that it does not name.
fn is_live_pattern_grant(
    rule: &Rule,
    hold: &HoldId,
    action: Option<Action>,
    now: Timestamp,
) -> bool {
    let RuleEffect::Grant(given) = rule.effect else { return false };
    action.is_none_or(|action| given.contains(action))
        && rule.is_general()
        && !rule.is_expired(now)
        && rule.place.covers(&hold.name)
}

/// Whether grants name the hold by a handle that cannot be checked. Meanwhile they admit nobody.
fn rests_on_unchecked_handle(snapshot: &mut HoldSnapshot) -> Result<bool> {
    let needs_owner_identity = snapshot.decide(None, Action::Read)?.needs.repo;
    let owner = snapshot.view.identities.get(&snapshot.hold.repo);
    Ok(needs_owner_identity
        && AccountClaims::of(owner, snapshot.moment.time).handle.verified == Truth::Unknown)
}

/// The one position at which an account is listed, so that no two pages have it. That is at the
/// start of the first hold that the account owns, or at the first record that could admit it.
fn listing_position(
    past: &ViewAt,
    groups: &[GroupReference],
    did: &Did,
) -> Result<Option<RecordPosition>> {
    for (group_number, GroupReference { section, name }) in groups.iter().enumerate() {
        if section.scope.is_holds() && section.repo == *did {
            return Ok(Some(RecordPosition { group_number, path: String::new() }));
        }

        let could_admit = |rule: &Rule| {
            matches!(rule.effect, RuleEffect::Grant(_) | RuleEffect::Declare { .. })
                && rule.place.covers(name)
                && rule.member.as_ref() == Some(did)
        };
        let records = past.records_naming_in(did, section)?;
        if let Some(first) = records.iter().map(StoredRecord::rule).find(could_admit) {
            return Ok(Some(RecordPosition { group_number, path: first.path.to_string() }));
        }
    }
    Ok(None)
}

/// Describes an account, if it may do the wanted action, or else any action.
fn member_info(
    snapshot: &mut HoldSnapshot,
    did: &Did,
    wanted: Option<Action>,
) -> Result<Option<MemberInfo>> {
    let mut actions = Vec::new();
    let mut shown = None;
    // Actions come weakest first, so with none wanted the strongest is shown.
    for action in ActionSet::ALL.iter() {
        let answer = snapshot.answer(Some(did), action)?;
        if !answer.allowed {
            continue;
        }
        actions.push(action);
        if wanted.is_none_or(|wanted| wanted == action) {
            shown = Some(answer);
        }
    }

    Ok(shown.map(|answer| MemberInfo {
        did: did.clone(),
        handle: answer.handle,
        actions,
        reason: answer.reason,
        rule: answer.rule,
        via: answer.via,
        degraded: answer.degraded,
    }))
}
