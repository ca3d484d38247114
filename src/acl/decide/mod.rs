//! The decision: one pure function, which every API calls.
//!
//! Start reading at [`decide`], whose numbered steps are the lines of the table in
//! `docs/decisions.md`. Lines 9 to 14 are in [`match_rules`], because the same lines also tell who
//! is in a `group:`. `matcher` searches a hold's rules, and `graph` follows the groups that they name.

mod applicable;
mod evaluation;
mod graph;
mod matcher;
mod missing;
mod reason;

use std::cell::OnceCell;

use smallvec::SmallVec;

use self::{
    applicable::ApplicableRules,
    evaluation::Evaluation,
    graph::{GroupPath, GroupUse},
    matcher::{DirectMatches, RuleMatcher},
};
pub use self::{
    graph::{GroupGraph, GroupNode, GroupState, Step},
    missing::{MissingInput, MissingInputs},
    reason::Reason,
};
use super::{
    Action, GroupReference, HoldId, RepoSection, View,
    pattern::Pattern,
    record::{Rule, RuleEffect},
    section::SectionScope,
};
use crate::proto::{Did, Timestamp};

/// A request for a decision: may this account do this action on this hold?
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub hold: HoldId,
    /// `None` is an anonymous caller.
    pub subject: Option<Did>,
    pub action: Action,
}

/// The answer to a [`Question`], with what the answer rests on and what it lacked.
#[derive(Debug)]
pub struct Decision<'a> {
    pub reason: Reason,
    /// The rule that decided, if a rule did.
    pub rule: Option<&'a Rule>,
    /// The groups through which that rule matched, or whose members are unknown.
    pub via: GroupPath<'a>,
    /// The sections of the groups in which a missed commit could change the answer.
    pub groups_used: SmallVec<[&'a RepoSection; 4]>,
    /// Whether the answer rests on facts that may be out of date, or that are unknown.
    pub degraded: bool,
    /// When time alone could next change the answer.
    pub until: Option<Timestamp>,
    /// What the caller must have fetched for the answer to stand.
    pub needs: MissingInputs,
}

impl<'a> Decision<'a> {
    /// A decision that went through no group.
    fn new(reason: Reason, rule: Option<&'a Rule>, evaluation: Evaluation) -> Self {
        Self::through_groups(RuleVerdict { reason, rule }, GroupUse::default(), evaluation)
    }

    fn through_groups(
        verdict: RuleVerdict<'a>,
        used: GroupUse<'a>,
        evaluation: Evaluation,
    ) -> Self {
        Self {
            reason: verdict.reason,
            rule: verdict.rule,
            via: used.path,
            groups_used: used.sections,
            degraded: evaluation.degraded,
            until: evaluation.until(),
            needs: evaluation.needs,
        }
    }

    /// What the decision lacked, and a comparison for each of the groups used.
    pub fn into_missing_inputs(self) -> MissingInputs {
        let mut needs = self.needs;
        for section in self.groups_used {
            needs.add(section.clone(), MissingInput::Comparison);
        }
        needs
    }
}

/// The line of the table that applies, and the rule that makes it apply.
#[derive(Clone, Copy)]
struct RuleVerdict<'a> {
    reason: Reason,
    rule: Option<&'a Rule>,
}

impl RuleVerdict<'_> {
    const OVER_LIMIT: Self = Self { reason: Reason::OverLimit, rule: None };
}

/// Answers a question from the view. The first line that applies gives the answer.
pub fn decide<'a>(view: &'a View, question: &Question, now: Timestamp) -> Decision<'a> {
    let Question { hold, subject, action } = question;
    let mut evaluation = Evaluation::default();

    // 1. The subject is the DID in the hold's id.
    if subject.as_ref() == Some(&hold.repo) {
        return Decision::new(Reason::Owner, None, evaluation);
    }

    // 2. The hold's repo is past a limit.
    evaluation.degraded = view.is_cut_off(now);
    let repo = view.repos.get(&hold.repo);
    if repo.is_some_and(|repo| repo.sync.over.is_some()) {
        return Decision::new(Reason::OverLimit, None, evaluation);
    }

    // 3. The repo has not been read whole, or the hold is unknown.
    let Some(repo) = repo.filter(|repo| repo.sync.read) else {
        evaluation.needs.add(RepoSection::holds(&hold.repo), MissingInput::Confirmation);
        return Decision::new(Reason::UnknownHold, None, evaluation);
    };
    let confirmed = view.confirmation(&hold.repo, &SectionScope::Holds, &repo.sync, now);
    evaluation.degraded = confirmed.doubtful;
    let Some(rules) = ApplicableRules::of_known_hold(view, hold, repo, now, &mut evaluation) else {
        return Decision::new(Reason::UnknownHold, None, evaluation);
    };

    // 4. The hold's account is inactive.
    if view.inactive.contains_key(&hold.repo) {
        evaluation.needs.add(RepoSection::holds(&hold.repo), MissingInput::Status);
        return Decision::new(Reason::HoldInactive, None, evaluation);
    }

    // 5. The repo has not been confirmed within `--max-staleness`.
    evaluation.may_change_at(Some(now.max(confirmed.at + view.settings.max_staleness())));
    if now.since(confirmed.at) > view.settings.max_staleness() {
        evaluation.needs.add(RepoSection::holds(&hold.repo), MissingInput::Confirmation);
        return Decision::new(Reason::Stale, None, evaluation);
    }

    // 6. The action is `read` and the hold is public. No later line allows an anonymous caller.
    let declaration = rules.declaration();
    let is_public =
        declaration.is_some_and(|rule| rule.effect == RuleEffect::Declare { public: true });
    if is_public && *action == Action::Read {
        return Decision::new(Reason::Public, declaration, evaluation);
    }
    let Some(subject) = subject else { return Decision::new(Reason::NoGrant, None, evaluation) };

    // 7. The subject's account is inactive. Only a look-up can find that it is active again.
    if view.inactive.contains_key(subject) {
        evaluation.needs.subject = true;
        return Decision::new(Reason::AccountInactive, None, evaluation);
    }

    // 8. The subject is the captain's `owner`.
    if declaration.is_some_and(|rule| rule.member.as_ref() == Some(subject)) {
        evaluation.needs.subject = true;
        return Decision::new(Reason::Owner, declaration, evaluation);
    }

    // 9 to 14. The hold's bars and grants decide, in `match_rules`.
    decide_by_rules(view, &rules, subject, *action, now, evaluation)
}

/// Lines 9 to 14 of the table.
fn match_rules<'a>(matcher: &RuleMatcher<'a, '_>, evaluation: &mut Evaluation) -> RuleVerdict<'a> {
    // 9. An unexpired bar matches: first by DID, and then by pattern.
    let DirectMatches { mut bar, mut grant, mut expired_grant } = matcher.direct_rules(evaluation);
    if bar.is_certain() {
        return RuleVerdict { reason: Reason::Barred, rule: bar.rule() };
    }
    if grant.is_certain() && !matcher.rules.has_patterns() {
        // With no pattern to bar the subject, line 10 can be answered at once.
        return RuleVerdict { reason: Reason::Member, rule: grant.rule() };
    }
    let mentions_handles = matcher.rules.mentions_handles();
    let claims = matcher.subject_claims(mentions_handles, evaluation);
    matcher.pattern_bars(&claims, &mut bar, evaluation);
    if bar.is_certain() {
        return RuleVerdict { reason: Reason::Barred, rule: bar.rule() };
    }
    let uncertain_bar = bar.rule();
    evaluation.degraded |= uncertain_bar.is_some();

    // 10. An unexpired grant of the action names the DID.
    if grant.is_certain() {
        return RuleVerdict { reason: Reason::Member, rule: grant.rule() };
    }

    // 11. The pattern of such a grant matches, and no bar is uncertain.
    matcher.pattern_grants(&claims, &mut grant, evaluation);
    if let Some(rule) = grant.certain_rule()
        && uncertain_bar.is_none()
    {
        evaluation.needs.subject_handle |=
            mentions_handles && rule.patterns.iter().any(Pattern::mentions_handles);
        return RuleVerdict { reason: Reason::Pattern, rule: Some(rule) };
    }

    // The other lines deny, and a fresh handle might change that.
    evaluation.needs.subject_handle |= mentions_handles;

    // 12. Such a pattern matches or might, but the pattern's or a bar's match is unknown.
    if grant.rule().is_some() {
        evaluation.degraded = true;
        return RuleVerdict { reason: Reason::Uncertain, rule: uncertain_bar.or(grant.rule()) };
    }

    // 13. An expired grant would have allowed the action.
    if !expired_grant.is_certain() && uncertain_bar.is_none() {
        matcher.expired_pattern_grants(&claims, &mut expired_grant, evaluation);
    }
    if expired_grant.is_certain() {
        return RuleVerdict { reason: Reason::Expired, rule: expired_grant.rule() };
    }

    // 14. Otherwise, nothing grants the action.
    RuleVerdict { reason: Reason::NoGrant, rule: None }
}

/// Runs [`match_rules`] on the hold that was asked about, and follows any groups that it names.
fn decide_by_rules<'a>(
    view: &'a View,
    rules: &ApplicableRules<'a>,
    subject: &Did,
    action: Action,
    now: Timestamp,
    mut evaluation: Evaluation,
) -> Decision<'a> {
    // Most decisions never come to a group, so the graph is built on first use.
    let mut graph = OnceCell::new();
    let memberships = |reference: &GroupReference| {
        graph
            .get_or_init(|| GroupGraph::around(view, rules, now).with_member(subject))
            .membership(reference)
    };
    let matcher =
        RuleMatcher { view, rules, subject, action: Some(action), memberships: &memberships, now };
    let mut verdict = match_rules(&matcher, &mut evaluation);

    let mut used = GroupUse::default();
    if let Some(graph) = graph.get_mut() {
        verdict = graph.conclude(verdict, &mut evaluation, &mut used);
    }

    // Patterns that were left untried may include a bar.
    if evaluation.is_over_budget() {
        verdict = RuleVerdict::OVER_LIMIT;
    }

    // An allow stands only if the subject's account is still active.
    evaluation.needs.subject |= verdict.reason.allows();
    Decision::through_groups(verdict, used, evaluation)
}
