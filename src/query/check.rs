//! `check`: the answer, the quick way to it when nothing must be fetched, and waiting for a position.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{
    At, Query, QueryError, Result,
    fetch::{Inquiry, RequiredRecency, answer_from_disk, subject_depth},
    moment::Moment,
};
use crate::{
    acl::{
        Decision, Question, Reason, SPACE_SCHEME, Section, Step, View, Want, decide,
        fact::Delegated, record_uri,
    },
    proto::{Did, Handle, Tid, Timestamp},
};

pub const MAX_CHECKS: usize = 1_000;
const MIN_REV_WAIT: Duration = Duration::from_secs(5);
/// A revision that no source has brought by then is asked of the PDS.
const MIN_REV_PATIENCE: Duration = Duration::from_millis(700);

/// A decision, and what it rests on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Answer {
    /// Whether the subject may do it.
    pub allowed: bool,
    /// Why.
    pub reason: Reason,
    /// The `at://` URI of the deciding record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The groups, lists or follows through which that record applies, outermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
    /// The subject's verified handle, if it has been looked up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    /// The log position answered from.
    pub seq: u64,
    /// The repo is known to be behind, or a fact that mattered could not be checked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
    /// When an expiry or a re-check could next change it. A new record can do so at any time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<Timestamp>,
}

impl Answer {
    /// The reason as the public may be told it. That a private record exists is itself private.
    pub(crate) fn public_reason(&self) -> Reason {
        let mut rules = self.via.iter().map(|step| &step.rule).chain([&self.rule]).flatten();
        let is_private = rules.any(|uri| uri.starts_with(SPACE_SCHEME));
        if is_private && !self.allowed { Reason::NoGrant } else { self.reason }
    }

    pub(super) fn new(
        view: &View,
        question: &Question,
        decision: &Decision,
        now: Timestamp,
    ) -> Self {
        let identity = question.subject.as_ref().and_then(|did| view.identities.get(did));
        Self {
            allowed: decision.reason.allows(),
            reason: decision.reason,
            rule: decision.rule.map(|rule| record_uri(&question.hold.repo, &rule.path)),
            via: decision.via.steps(),
            handle: identity.and_then(|identity| identity.verified_handle(now)).cloned(),
            seq: view.seq,
            degraded: decision.degraded,
            valid_until: decision.until,
        }
    }
}

impl Query {
    /// Answers as of now, and adds the answer to the trail.
    pub async fn check(&self, question: &Question) -> Result<Answer> {
        let (began, now) = (Instant::now(), self.clock.now());
        if let Some(answer) = self.cached(question, now) {
            self.decided(question, &answer, &[], now);
            self.durations.record(began.elapsed());
            return Ok(answer);
        }
        // Boxed, to keep the common case's future small.
        let answers = Box::pin(self.check_many(std::slice::from_ref(question), None)).await?.1;
        answers.into_iter().next().ok_or(QueryError::Busy)
    }

    /// Answers all at one position. Only answers about the present join the trail.
    pub async fn check_many(
        &self,
        questions: &[Question],
        at: Option<At>,
    ) -> Result<(Moment, Vec<Answer>)> {
        let began = Instant::now();
        let failed =
            |_: &_| metrics::counter!("muster_checks_failed_total").increment(at.is_none().into());
        let (moment, answers) = self.answer_all(questions, at).await.inspect_err(failed)?;
        if at.is_none() {
            self.durations.record(began.elapsed());
            questions
                .iter()
                .zip(&answers)
                .for_each(|(question, answer)| self.decided(question, answer, &[], moment.time));
        }
        Ok((moment, answers))
    }

    pub(super) fn decided(
        &self,
        question: &Question,
        answer: &Answer,
        chain: &[Delegated],
        now: Timestamp,
    ) {
        self.decisions[answer.reason as usize].increment(1);
        if let Some(running) = &self.running {
            running.trail.record(question, answer, chain, now);
        }
    }

    /// The answer, if it takes no I/O.
    pub(super) fn cached(&self, question: &Question, now: Timestamp) -> Option<Answer> {
        // Before the view is read: afterwards, "fresh" could speak of facts that it did not see.
        let keeper = self.running.as_ref().map(|running| &running.keeper);
        let subject = question.subject.as_ref().and_then(|did| keeper?.touch(did, now));

        let view = self.store.view();
        let decision = decide(&view, question, now);
        let needs = &decision.needs;
        let lacks_nothing = !needs.rules
            && !needs.repo
            && decision.reason != Reason::AccountInactive
            && subject.map(|fresh| fresh.depth) >= subject_depth(needs)
            && needs.others.iter().all(|(_, want)| *want == Want::Mark);
        if !lacks_nothing {
            return None;
        }

        let mut answer = Answer::new(&view, question, &decision, now);
        answer.note_subject(subject, needs, now);
        let required = RequiredRecency::of(&answer);
        let own_repo = view.repos.get(&question.hold.repo);
        let groups = decision.groups_used.iter().filter_map(|section| view.section(section));
        for repo in own_repo.into_iter().chain(groups) {
            let recency = self.recency(&view, repo, view.seq, now);
            if !required.is_met_by(recency) {
                return None;
            }
            answer.note_repo(required, recency, now);
        }

        let is_first_this_second =
            own_repo.is_some_and(|it| now.since(it.asked.get()).as_secs() > 0);
        let needs = { decision }.needs;
        drop(view);
        if is_first_this_second {
            self.asked_about(&Section::holds(&question.hold.repo), now);
        }
        for section in needs.wanting(Want::Mark) {
            self.asked_about(section, now);
        }
        Some(answer)
    }

    pub(super) fn asked_about(&self, repo: &Section, now: Timestamp) {
        let before = self.store.view().section(repo).map(|repo| repo.asked.mark(now));
        if let (Some(running), Some(before)) = (&self.running, before) {
            running.keeper.asked_about(repo, before, now);
        }
    }

    /// As [`Self::check_many`], but leaves no trace in the trail.
    pub(super) async fn answer_all(
        &self,
        questions: &[Question],
        at: Option<At>,
    ) -> Result<(Moment, Vec<Answer>)> {
        self.inquire(Inquiry::of(questions), at).await
    }

    pub(super) async fn inquire(
        &self,
        inquiry: Inquiry<'_>,
        at: Option<At>,
    ) -> Result<(Moment, Vec<Answer>)> {
        match (&self.running, at) {
            (Some(running), None) => self.answer_now(running, inquiry).await,
            _ => answer_from_disk(self.moment(at).await?, inquiry).await,
        }
    }

    /// Waits until the view has the log as far as `seq`, which another node may have answered from.
    pub async fn reach_seq(&self, seq: u64) -> Result<()> {
        let (mut changes, reached) = (self.store.changes(), || self.store.view().seq >= seq);
        let arrive = async { while !reached() && changes.changed().await.is_ok() {} };
        if self.running.is_some() {
            let _ = timeout(MIN_REV_WAIT, arrive).await;
        }
        if reached() { Ok(()) } else { Err(QueryError::SeqNotReached(seq)) }
    }

    /// Waits until `repo` is indexed as far as `rev`.
    pub async fn reach(&self, repo: &Did, rev: Tid) -> Result<()> {
        let mut changes = self.store.changes();
        // A repo over a limit will not get there, and denies anyway.
        let reached = || {
            self.store
                .view()
                .repos
                .get(repo)
                .is_some_and(|it| it.sync.over.is_some() || it.sync.read && it.rev >= Some(rev))
        };
        let arrive = async { while !reached() && changes.changed().await.is_ok() {} };
        let ask = async {
            while let Some(running) = &self.running {
                sleep(MIN_REV_PATIENCE).await;
                running.keeper.confirm(&Section::holds(repo)).await;
            }
        };
        let either = async {
            tokio::select! {
                () = arrive => {}
                () = ask => {}
            }
        };
        let _ = timeout(MIN_REV_WAIT, either).await;
        // If a read brought it, the word that the repo has caught up is just behind.
        if self.running.is_some()
            && self.store.view().repos.get(repo).is_some_and(|it| it.sync.behind)
        {
            match self.store.is_shared() {
                true => drop(self.store.catch_up().await),
                false => drop(self.store.flush().await?),
            }
        }
        if reached() { Ok(()) } else { Err(QueryError::NotCaughtUp { repo: repo.clone(), rev }) }
    }
}
