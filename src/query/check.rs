//! `check`: decide, fetch whatever the decision needed and lacked, and decide again.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures_util::future::{join_all, try_join_all};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{At, Need, Query, QueryError, Result, Running, excerpt::Excerpt, moment::Moment};
use crate::{
    acl::{
        Decision, Needs, Question, Reason, SPACE_SCHEME, Section, Step, View, Want, decide,
        fact::Delegated, record_uri,
    },
    identity::LOOKUP_WAIT,
    proto::{Did, Handle, Tid, Timestamp},
    store::StoreError,
    tasks::blocking,
};

pub const MAX_CHECKS: usize = 1_000;
/// What a stale repo's PDS must leave of the wait, for the subject's look-up.
const LOOKUP_RESERVE: Duration = Duration::from_millis(800);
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

/// The next re-check of a question's subject and of its repo, for those that are fresh.
#[derive(Clone, Copy)]
struct Fresh {
    subject: Option<Timestamp>,
    repo: Option<Timestamp>,
}

impl Fresh {
    /// The accounts that a decision needed, and that were not fresh.
    fn lacking<'a>(
        self,
        question: &'a Question,
        needs: &Needs,
    ) -> impl Iterator<Item = &'a Did> + use<'a> {
        let subject = question.subject.as_ref().filter(|_| needs.subject && self.subject.is_none());
        subject
            .into_iter()
            .chain((needs.repo && self.repo.is_none()).then_some(&question.hold.repo))
    }

    fn finish(self, mut answer: Answer, needs: &Needs, now: Timestamp) -> Answer {
        let rechecks = [self.subject.filter(|_| needs.subject), self.repo.filter(|_| needs.repo)];
        answer.valid_until =
            rechecks.into_iter().flatten().map(|at| at.max(now)).chain(answer.valid_until).min();
        answer.handle = answer.handle.filter(|_| self.subject.is_some());
        answer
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
        let fresh = Fresh {
            subject: question.subject.as_ref().and_then(|did| self.touch(did, now)),
            repo: None,
        };
        let (answer, needs, first_in_a_while) = {
            let view = self.store.view();
            let decision = decide(&view, question, now);
            let idle = view
                .repos
                .get(&question.hold.repo)
                .is_some_and(|repo| now.since(repo.asked.get()).as_secs() > 0);
            (Answer::new(&view, question, &decision, now), decision.needs, idle)
        };
        if first_in_a_while {
            self.asked_about(&Section::holds(&question.hold.repo), now);
        }
        needs.wanting(Want::Mark).for_each(|section| self.asked_about(section, now));
        let whole = !needs.rules
            && answer.reason != Reason::Stale
            && needs.others.iter().all(|(_, want)| *want == Want::Mark)
            && fresh.lacking(question, &needs).next().is_none();
        whole.then(|| fresh.finish(answer, &needs, now))
    }

    fn touch(&self, did: &Did, now: Timestamp) -> Option<Timestamp> {
        self.running.as_ref()?.keeper.touch(did, now)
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
        let Some(running) = self.running.as_ref().filter(|_| at.is_none()) else {
            let moment = self.moment(at).await?;
            let decided = from_disk(&moment, questions).await?;
            return Ok((moment, decided.into_iter().map(|(answer, _)| answer).collect()));
        };
        let (mut fresh, mut confirmed) = (HashMap::<Did, Timestamp>::default(), HashSet::default());
        let deadline = Instant::now() + LOOKUP_WAIT;
        loop {
            let now = self.clock.now();
            for question in questions {
                self.asked_about(&Section::holds(&question.hold.repo), now);
                fresh.extend(
                    question
                        .subject
                        .as_ref()
                        .and_then(|did| Some((did.clone(), self.touch(did, now)?))),
                );
            }
            let (moment, decided) = self.decide_all(questions, now).await?;
            let fresh_for = |question: &Question| Fresh {
                subject: question.subject.as_ref().and_then(|did| fresh.get(did).copied()),
                repo: fresh.get(&question.hold.repo).copied(),
            };
            let (mut stale, mut lacking) = (Vec::new(), HashSet::default());
            for (question, (answer, needs)) in questions.iter().zip(&decided) {
                let own =
                    (answer.reason == Reason::Stale).then(|| Section::holds(&question.hold.repo));
                let unconfirmed = own.into_iter().chain(needs.wanting(Want::Confirmation).cloned());
                stale.extend(unconfirmed.filter(|section| confirmed.insert(section.clone())));
                needs.wanting(Want::Mark).for_each(|section| self.asked_about(section, now));
                let groups = needs.wanting(Want::Identity).map(|section| &section.repo);
                let groups = groups.filter(|did| !fresh.contains_key(*did));
                lacking.extend(fresh_for(question).lacking(question, needs).chain(groups).cloned());
            }
            if stale.is_empty() && lacking.is_empty() {
                let finish =
                    |(question, (answer, needs))| fresh_for(question).finish(answer, &needs, now);
                return Ok((moment, questions.iter().zip(decided).map(finish).collect()));
            }
            // A repo that is not confirmed in time answers `stale`.
            let confirming = timeout_at(
                deadline - LOOKUP_RESERVE,
                join_all(stale.iter().map(|repo| running.keeper.confirm(repo))),
            );
            let identified = tokio::join!(confirming, self.identify(&lacking, deadline)).1;
            if self.is_out_of_reach(&identified) {
                let moment = Moment { offline: true, ..self.present() };
                let decided = from_disk(&moment, questions).await?;
                return Ok((moment, decided.into_iter().map(|(answer, _)| answer).collect()));
            }
            identified?;
            fresh.extend(
                lacking.into_iter().map(|did| (did.clone(), self.touch(&did, now).unwrap_or(now))),
            );
        }
    }

    /// Whether a look-up failed because this node is cut off. Its answers then say that they are
    /// degraded, and go by what it has, as they do when an account's own servers are down.
    pub(super) fn is_out_of_reach(&self, outcome: &Result<()>) -> bool {
        matches!(outcome, Err(QueryError::Store(StoreError::Unavailable(_))))
            && self.store.view().is_cut_off(self.clock.now())
    }

    /// Makes these accounts' facts fresh, or fails: our own load must not pass for their outage.
    pub(super) async fn identify<'a>(
        &self,
        dids: impl IntoIterator<Item = &'a Did>,
        deadline: Instant,
    ) -> Result<()> {
        let Some(Running { keeper, .. }) = &self.running else { return Ok(()) };
        let one = async |did| match keeper.identify(did, Need::Fresh, deadline).await? {
            true => Ok(()),
            false => Err(QueryError::Busy),
        };
        try_join_all(dids.into_iter().map(one)).await.map(drop)
    }

    /// From memory if every repo's rules are there. If not, from disk, while they are loaded.
    async fn decide_all(
        &self,
        questions: &[Question],
        now: Timestamp,
    ) -> Result<(Moment, Vec<(Answer, Needs)>)> {
        let (seq, heard, decided): (_, _, Vec<_>) = {
            let view = self.store.view();
            let each = questions.iter().map(|question| {
                let decision = decide(&view, question, now);
                (Answer::new(&view, question, &decision, now), decision.needs)
            });
            (view.seq, view.heard, each.collect())
        };
        let moment = Moment { heard, ..Moment::then(self.store.at(seq), now) };
        let mut cold = HashSet::default();
        for (question, (_, needs)) in questions.iter().zip(&decided) {
            cold.extend(needs.rules.then(|| Section::holds(&question.hold.repo)));
            cold.extend(needs.wanting(Want::Rules).cloned());
        }
        if cold.is_empty() {
            return Ok((moment, decided));
        }
        for repo in cold {
            let store = self.store.clone();
            if let Some(running) = &self.running {
                running.tasks.spawn(async move { store.load_rules(&repo).await });
            }
        }
        from_disk(&moment, questions).await.map(|decided| (moment, decided))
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

async fn from_disk(moment: &Moment, questions: &[Question]) -> Result<Vec<(Answer, Needs)>> {
    let (moment, mut questions) =
        (moment.clone(), Vec::from_iter(questions.iter().cloned().enumerate()));
    blocking(move || {
        // One hold's excerpt at a time, since each may hold many patterns.
        questions.sort_by(|(_, a), (_, b)| a.hold.cmp(&b.hold));
        let mut decided = Vec::new();
        for same_hold in questions.chunk_by(|(_, a), (_, b)| a.hold == b.hold) {
            let mut excerpt = Excerpt::new(&moment, &same_hold[0].1.hold)?;
            for (place, question) in same_hold {
                decided.push((*place, excerpt.decide(question.subject.as_ref(), question.action)?));
            }
        }
        decided.sort_by_key(|(place, _)| *place);
        Ok(decided.into_iter().map(|(_, decided)| decided).collect())
    })
    .await
}
