//! Holding the callers' caches to what the node would answer now.

use std::time::Duration;

use super::{SimulationRun, caller::CachingCaller, did, hold_of, world::OWNERS};
use crate::{
    acl::{MissingInput, Question, decide, recency::ComparisonRecency},
    node::Node,
    query::{Answer, HoldSubjectFilter},
};

impl SimulationRun {
    /// One caller watches everything, one a hold, and one a hold and a subject.
    pub(super) async fn start_watching(&mut self, node: &Node) {
        let (hold, subject) = {
            let world = &self.network.state().world;
            (hold_of(world, 0), did(world, OWNERS))
        };
        let filters = [
            HoldSubjectFilter::default(),
            HoldSubjectFilter { hold: Some(hold.clone()), subject: None },
            HoldSubjectFilter { hold: Some(hold), subject: Some(subject) },
        ];

        for filter in filters {
            self.callers.push(CachingCaller::watch(&node.query, filter).await);
        }
    }

    /// No cache may allow what the view denies, or what a check would first have to confirm.
    pub(super) async fn audit_caches(&mut self, node: &Node) {
        for caller in &mut self.callers {
            if caller.allows(node.clock.now()).is_empty() {
                continue;
            }
            caller.drain(node).await;

            let view = node.store.view();
            let now = node.clock.now();
            for (question, answer) in caller.allows(now) {
                let decision = decide(&view, question, now);
                let is_in_memory = !decision.needs.rules
                    && decision.needs.sections_needing(MissingInput::Rules).next().is_none();
                let reason = decision.reason;
                assert!(
                    reason.allows() || !is_in_memory,
                    "{answer:?} is cached, but is now {reason}"
                );

                let repo =
                    if answer.rule.is_some() { view.repos.get(&question.hold.repo) } else { None };
                let recency = repo.map(|repo| view.recency(repo, view.seq, Duration::ZERO, now));
                let is_doubted = recency == Some(ComparisonRecency::Doubted) && !answer.degraded;
                assert!(!is_doubted, "{answer:?} is cached, but its repo is now in doubt");
                let has_had_gap = repo.is_some_and(|repo| {
                    view.sources.has_gap_after(&repo.sync.carriers, answer.seq)
                });
                assert!(
                    !has_had_gap,
                    "{answer:?} is cached, though its source has had a gap since"
                );
                self.oracle.judged.cached += 1;
            }
        }
    }

    /// Gives the callers a fresh answer, which none of their caches may contradict.
    pub(super) async fn share_with_callers(
        &mut self,
        node: &Node,
        question: &Question,
        answer: &Answer,
    ) {
        for caller in &mut self.callers {
            let is_cached = |caller: &mut CachingCaller| {
                caller.allows(node.clock.now()).iter().any(|(cached, _)| cached == question)
            };
            if !answer.allowed && is_cached(caller) {
                caller.drain(node).await;
                assert!(!is_cached(caller), "an allow is cached, but a check gives {answer:?}");
            }
            caller.remember(question, answer);
        }
    }
}
