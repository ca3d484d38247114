//! `check`: the quick way to an answer when nothing must be fetched, and waiting for a position.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::{
    Answer, HistoryPoint, Query, QueryError, Result,
    answer::AnswersAtMoment,
    fetch::{QuestionBatch, RequiredRecency, answer_from_disk, subject_depth},
};
use crate::{
    acl::{
        Action, MissingInput, Question, Reason, RepoSection, call::CallInfo, decide,
        fact::DelegationLink,
    },
    activity::log_refused_write,
    proto::{Did, Tid, Timestamp, text::WordChoice},
};

/// The most questions that one call may ask.
pub const MAX_CHECKS: usize = 1_000;
/// How long a call waits for the revision or the position that it names.
const MIN_REV_WAIT: Duration = Duration::from_secs(5);
/// A revision that no source has brought by then is asked of the PDS.
const MIN_REV_PATIENCE: Duration = Duration::from_millis(700);

impl Query {
    /// Answers as of now, and adds the answer to the trail.
    pub async fn check(&self, question: &Question, call: CallInfo) -> Result<Answer> {
        let began = Instant::now();
        let now = self.clock.now();
        if let Some(answer) = self.answer_from_memory(question, now) {
            self.record_decision(question, &answer, &[], Arc::new(call), now);
            self.check_durations.record(began.elapsed());
            return Ok(answer);
        }

        // Boxed, to keep the common case's future small.
        let answers =
            Box::pin(self.check_many(std::slice::from_ref(question), None, call)).await?.answers;
        answers.into_iter().next().ok_or(QueryError::Busy)
    }

    /// Answers all the questions at one position. Only answers about the present join the trail.
    pub async fn check_many(
        &self,
        questions: &[Question],
        at: Option<HistoryPoint>,
        call: CallInfo,
    ) -> Result<AnswersAtMoment> {
        let began = Instant::now();
        let is_about_present = at.is_none();
        let answered = self.answer_all(questions, at).await.inspect_err(|_| {
            metrics::counter!("muster_checks_failed_total").increment(is_about_present.into());
        })?;

        if is_about_present {
            self.check_durations.record(began.elapsed());
            let call = Arc::new(call);
            for (question, answer) in questions.iter().zip(&answered.answers) {
                self.record_decision(question, answer, &[], call.clone(), answered.moment.time);
            }
        }
        Ok(answered)
    }

    /// Counts a decision, and adds it to the trail.
    pub(super) fn record_decision(
        &self,
        question: &Question,
        answer: &Answer,
        chain: &[DelegationLink],
        call: Arc<CallInfo>,
        now: Timestamp,
    ) {
        self.decision_counts[answer.reason as usize].increment(1);
        let Some(running) = &self.running else { return };

        let Question { hold, subject, action } = question;
        if *action != Action::Read && (!answer.allowed || call.refusal.is_some()) {
            let who = subject.as_ref().map_or("an anonymous caller", Did::as_str);
            let why = call.refusal.map_or(Reason::NAMES[answer.reason as usize], WordChoice::word);
            log_refused_write(format_args!("{who} may not {action} in {hold}: {why} ({call})"));
        }
        running.trail.record(question, answer, chain, call, now);
    }

    /// The answer, unless giving it would take I/O.
    pub(super) fn answer_from_memory(&self, question: &Question, now: Timestamp) -> Option<Answer> {
        // Freshness is asked before the view is read. Asked afterwards, it could speak of facts
        // that the decision did not see.
        let fact_source = self.running.as_ref().map(|running| &running.fact_source);
        let subject = question.subject.as_ref().and_then(|did| fact_source?.touch(did, now));

        let view = self.store.view();
        let decision = decide(&view, question, now);
        let needs = &decision.needs;
        let lacks_nothing = !needs.rules
            && !needs.repo
            && decision.reason != Reason::AccountInactive
            && subject.map(|fresh| fresh.depth) >= subject_depth(needs)
            && needs.others.iter().all(|(_, want)| *want == MissingInput::Mark);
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
            own_repo.is_some_and(|repo| now.since(repo.asked.get()).as_secs() > 0);
        // The rest of the decision borrows the view, and must be dropped first.
        let needs = { decision }.needs;
        drop(view);
        if is_first_this_second {
            self.asked_about(&RepoSection::holds(&question.hold.repo), now);
        }
        for section in needs.sections_needing(MissingInput::Mark) {
            self.asked_about(section, now);
        }
        Some(answer)
    }

    /// Notes that a check has named `repo`, which keeps its rules in memory and confirmed.
    pub(super) fn asked_about(&self, repo: &RepoSection, now: Timestamp) {
        let before = self.store.view().section(repo).map(|repo| repo.asked.mark(now));
        if let (Some(running), Some(before)) = (&self.running, before) {
            running.fact_source.asked_about(repo, before, now);
        }
    }

    /// As [`Self::check_many`], but leaves no trace in the trail.
    pub(super) async fn answer_all(
        &self,
        questions: &[Question],
        at: Option<HistoryPoint>,
    ) -> Result<AnswersAtMoment> {
        self.answer_batch(QuestionBatch::of(questions), at).await
    }

    /// Answers about the present with look-ups, and otherwise from the stored facts alone.
    pub(super) async fn answer_batch(
        &self,
        batch: QuestionBatch<'_>,
        at: Option<HistoryPoint>,
    ) -> Result<AnswersAtMoment> {
        match (&self.running, at) {
            (Some(running), None) => self.answer_now(running, batch).await,
            _ => answer_from_disk(self.moment(at).await?, batch).await,
        }
    }

    /// Waits until the view has the log as far as `seq`, which another node may have answered from.
    pub async fn wait_for_seq(&self, seq: u64) -> Result<()> {
        let mut changes = self.store.changes();
        let reached = || self.store.view().seq >= seq;

        let arrive = async { while !reached() && changes.changed().await.is_ok() {} };
        if self.running.is_some() {
            let _ = timeout(MIN_REV_WAIT, arrive).await;
        }
        if reached() { Ok(()) } else { Err(QueryError::SeqNotReached(seq)) }
    }

    /// Waits until `repo` is indexed as far as `rev`.
    pub async fn wait_for_rev(&self, repo: &Did, rev: Tid) -> Result<()> {
        let mut changes = self.store.changes();
        // A repo over a limit will not get there, and denies anyway.
        let reached = || {
            self.store.view().repos.get(repo).is_some_and(|indexed| {
                indexed.sync.over.is_some() || indexed.sync.read && indexed.rev >= Some(rev)
            })
        };

        let arrive = async { while !reached() && changes.changed().await.is_ok() {} };
        let ask_pds = async {
            while let Some(running) = &self.running {
                sleep(MIN_REV_PATIENCE).await;
                running.fact_source.confirm(&RepoSection::holds(repo)).await;
            }
        };
        let either = async {
            tokio::select! {
                () = arrive => {}
                () = ask_pds => {}
            }
        };
        let _ = timeout(MIN_REV_WAIT, either).await;

        // If a whole read brought the revision, the fact that the repo has caught up is just
        // behind.
        if self.running.is_some()
            && self.store.view().repos.get(repo).is_some_and(|indexed| indexed.sync.behind)
        {
            if self.store.is_shared() {
                let _ = self.store.catch_up().await;
            } else {
                self.store.flush().await?;
            }
        }

        if reached() { Ok(()) } else { Err(QueryError::NotCaughtUp { repo: repo.clone(), rev }) }
    }
}
