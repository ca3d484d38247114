//! What a hold must know of an account before it changes its crew.

use std::sync::Arc;

use ipld_core::ipld;
use tokio::time::Instant;

use super::{
    Answer, Query, QueryError, Result,
    fetch::QuestionBatch,
    hold_snapshot::{HoldSnapshot, RuleOverrides},
};
use crate::{
    acl::{
        Action, CAPTAIN, CREW, HoldId, HoldName, Question, Reason, RepoSection, Truth,
        freshness::LOOKUP_WAIT,
        identity::AccountClaims,
        record::{GroupMention, Rule, RuleEffect},
    },
    proto::{Did, RepoPath, emit::to_cbor},
    store::StoredRecord,
    tasks::blocking,
};

/// How an account that asks to join a hold's crew stands with the hold.
pub struct NewcomerStanding {
    /// What the account would be told if the hold let in everyone whom it does not bar.
    pub reason: Reason,
    /// The grants that name the account, in force or not.
    pub grants: Vec<StoredRecord>,
}

/// The kind of memberships that have a say in who is an admin of a hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdminGroups {
    /// No admin grant and no bar names a membership.
    None,
    /// Only memberships outside the hold's own crew records.
    Others,
    /// A membership leads back to the hold's own repo, so any rule there may count.
    IncludingOwnCrew,
}

impl Query {
    pub async fn admin_groups(&self, hold: &HoldId) -> Result<AdminGroups> {
        let moment = self.moment(None).await?;
        let hold = hold.clone();
        blocking(move || {
            let snapshot = HoldSnapshot::new(&moment, &hold)?;
            let bars = live_rules(&snapshot).filter(|rule| rule.effect == RuleEffect::Bar);
            let graph = snapshot.group_graph();
            let own_section = RepoSection::holds(&hold.repo);

            let mut groups = AdminGroups::None;
            for GroupMention { reference, .. } in
                admin_grants(&snapshot).chain(bars).flat_map(Rule::named_groups)
            {
                let mut reached = graph
                    .index_of(reference)
                    .into_iter()
                    .flat_map(|index| graph.reachable_from(index));
                if reached.any(|group| group.reference.section == own_section) {
                    return Ok(AdminGroups::IncludingOwnCrew);
                }
                groups = AdminGroups::Others;
            }
            Ok(groups)
        })
        .await
    }

    /// Answers again a question that is in the trail already.
    pub async fn recheck(&self, question: &Question) -> Result<Answer> {
        if let Some(answer) = self.answer_from_memory(question, self.clock.now()) {
            return Ok(answer);
        }

        let mut answers = self.answer_all(std::slice::from_ref(question), None).await?.answers;
        answers.pop().ok_or(QueryError::Busy)
    }

    /// What an account would be told if the hold let in everyone whom it does not bar.
    pub(super) async fn answer_if_open(&self, hold: &HoldId, did: &Did) -> Result<Answer> {
        self.identify([did], Instant::now() + LOOKUP_WAIT).await?;

        let path: RepoPath = format!("{CREW}/~everyone").parse().map_err(|_| QueryError::Busy)?;
        let grant = ipld!({ "hold": hold.to_string(), "memberPattern": "*", "role": "write" });
        let everyone = Rule::read(&hold.repo, path.clone(), &to_cbor(&grant));

        let question =
            Question { hold: hold.clone(), subject: Some(did.clone()), action: Action::Write };
        self.answer_supposing(question, path, everyone).await
    }

    /// Whether an account could read a hold if that hold were not public.
    pub async fn answer_if_private(&self, hold: &HoldId, did: &Did) -> Result<Answer> {
        let path = match &hold.name {
            HoldName::Named(path) => path.clone(),
            HoldName::Itself => format!("{CAPTAIN}/self").parse().map_err(|_| QueryError::Busy)?,
        };
        let private = Rule::read(&hold.repo, path.clone(), &to_cbor(&ipld!({ "public": false })));

        let question =
            Question { hold: hold.clone(), subject: Some(did.clone()), action: Action::Read };
        self.answer_supposing(question, path, private).await
    }

    /// The answer if the hold's repo had `rule` at `path`.
    async fn answer_supposing(
        &self,
        question: Question,
        path: RepoPath,
        rule: Rule,
    ) -> Result<Answer> {
        let overrides = RuleOverrides::from_iter([(path, Some(Arc::new(rule)))]);
        let questions = [question];
        let batch = QuestionBatch { overrides: Some(&overrides), ..QuestionBatch::of(&questions) };
        self.answer_batch(batch, None).await?.answers.pop().ok_or(QueryError::Busy)
    }

    /// Finds whether anything keeps an account out of a hold, and which grants it has already.
    pub async fn newcomer(&self, hold: &HoldId, did: &Did) -> Result<NewcomerStanding> {
        let answer = self.answer_if_open(hold, did).await?;
        let reason = answer.public_reason();

        let past = self.store.at(answer.seq);
        let repo = hold.repo.clone();
        let did = did.clone();
        blocking(move || {
            let mut grants = past.records_naming(&did, &repo)?;
            grants.retain(|record| {
                record.path.collection() == CREW && record.rule().member.as_ref() == Some(&did)
            });
            Ok(NewcomerStanding { reason, grants })
        })
        .await
    }

    /// The first of these accounts that is an admin or might be, if its bars are set aside. Where a
    /// pattern makes admins, any account of `unbarred` might be, since it can change what it
    /// claims.
    pub async fn admin_among(
        &self,
        hold: &HoldId,
        mut dids: Vec<Did>,
        unbarred: Vec<Did>,
    ) -> Result<Option<Did>> {
        let take_snapshot = async || {
            let moment = self.moment(None).await?;
            let hold = hold.clone();
            blocking(move || HoldSnapshot::new(&moment, &hold)).await
        };

        let mut snapshot = take_snapshot().await?;
        if admin_grants(&snapshot).any(|rule| !rule.patterns.is_empty()) {
            if let Some(did) = unbarred.first() {
                return Ok(Some(did.clone()));
            }
            self.identify(&dids, Instant::now() + LOOKUP_WAIT).await?;
            snapshot = take_snapshot().await?;
        }

        dids.extend(unbarred);
        blocking(move || {
            for did in dids {
                snapshot.load_subject(&did)?;
                if might_be_granted_admin(&snapshot, &did) {
                    return Ok(Some(did));
                }
            }
            Ok(None)
        })
        .await
    }
}

/// Whether an admin grant names the account, or has a pattern that does not surely leave it out.
fn might_be_granted_admin(snapshot: &HoldSnapshot, did: &Did) -> bool {
    let graph = snapshot.group_graph().with_member(did);
    let membership_of = |reference: &_| graph.membership(reference);
    let claims = AccountClaims {
        memberships: Some(&membership_of),
        ..AccountClaims::of(snapshot.view.identities.get(did), snapshot.moment.time)
    };

    admin_grants(snapshot).any(|rule| {
        rule.member.as_ref() == Some(did)
            || rule.patterns.iter().any(|pattern| pattern.admits(&claims) != Truth::No)
    })
}

/// The loaded rules that apply to the hold and have not expired.
fn live_rules(snapshot: &HoldSnapshot) -> impl Iterator<Item = &Rule> {
    let rules = snapshot.rules().into_iter().flat_map(|rules| rules.iter());
    rules.filter(|rule| {
        rule.place.covers(&snapshot.hold.name) && !rule.is_expired(snapshot.moment.time)
    })
}

fn admin_grants(snapshot: &HoldSnapshot) -> impl Iterator<Item = &Rule> {
    live_rules(snapshot).filter(
        |rule| matches!(rule.effect, RuleEffect::Grant(actions) if actions.contains(Action::Admin)),
    )
}
