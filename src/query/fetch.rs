//! Answering about the present: decide, fetch whatever the decisions needed and lacked, and decide
//! again.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout_at};

use super::{
    Answer, LiveQueryServices, Query, QueryError, RequiredFreshness, Result,
    answer::AnswersAtMoment,
    hold_snapshot::{AnswerWithNeeds, HoldSnapshot, RuleOverrides},
    moment::LogMoment,
};
use crate::{
    acl::{
        MissingInput, MissingInputs, Question, Reason, RepoSection, SectionView, View, decide,
        freshness::{FreshAccount, LOOKUP_WAIT, LookupDepth},
        recency::ComparisonRecency,
    },
    proto::{Did, Timestamp},
    store::StoreError,
    tasks::blocking,
};

/// The part of a check's wait that is kept for the subject's look-up, however slow the PDS of an
/// unread or stale repo is.
const LOOKUP_RESERVE: Duration = Duration::from_millis(700);
/// A repo can be put in doubt again while a check waits for it. The check then asks again,
/// up to this many times in all.
const MAX_COMPARISONS: u8 = 3;

/// Questions to answer at one position of the log.
#[derive(Clone, Copy)]
pub(super) struct QuestionBatch<'a> {
    pub questions: &'a [Question],
    /// Rules to suppose in place of the stored ones.
    pub overrides: Option<&'a RuleOverrides>,
    /// A list shows rules whatever the answers are, so its denials wait as allows do.
    pub is_for_list: bool,
}

impl<'a> QuestionBatch<'a> {
    pub fn of(questions: &'a [Question]) -> Self {
        Self { questions, overrides: None, is_for_list: false }
    }
}

/// How recently the repos behind an answer must have been compared with their PDSes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequiredRecency {
    /// No commit could change the answer.
    None,
    /// Since the last start, gap or reactivation. A denial is safe, so age alone delays none.
    Undoubted,
    /// Within the lifetime of a comparison.
    Recent,
}

impl RequiredRecency {
    pub fn of(answer: &Answer) -> Self {
        match answer.reason {
            Reason::Owner if answer.rule.is_none() => Self::None,
            Reason::OverLimit | Reason::HoldInactive | Reason::AccountInactive | Reason::Stale => {
                Self::None
            }
            // The hold may have been declared in a commit that no source brought.
            Reason::UnknownHold => Self::Recent,
            _ if answer.allowed => Self::Recent,
            _ => Self::Undoubted,
        }
    }

    pub fn is_met_by(self, recency: ComparisonRecency) -> bool {
        match self {
            Self::None => true,
            Self::Undoubted => recency != ComparisonRecency::Doubted,
            Self::Recent => recency.is_recent(),
        }
    }
}

/// How deep a look-up of the subject a decision needed, if any.
pub(super) fn subject_depth(needs: &MissingInputs) -> Option<LookupDepth> {
    if needs.subject_handle {
        return Some(LookupDepth::Handle);
    }
    needs.subject.then_some(LookupDepth::Status)
}

impl Answer {
    /// Ends the answer's validity no later than a re-check that could change the answer.
    fn limit_validity(&mut self, recheck_at: Timestamp, now: Timestamp) {
        let end = recheck_at.max(now);
        self.valid_until = Some(self.valid_until.map_or(end, |until| until.min(end)));
    }

    /// An allow lasts no longer than the comparison of a repo that it rests on.
    pub(super) fn note_repo(
        &mut self,
        required: RequiredRecency,
        recency: ComparisonRecency,
        now: Timestamp,
    ) {
        if let ComparisonRecency::Until(until) | ComparisonRecency::PartlyUntil(until) = recency
            && required == RequiredRecency::Recent
            && self.allowed
        {
            self.degraded |= recency == ComparisonRecency::PartlyUntil(until);
            self.limit_validity(until, now);
        }
    }

    /// Takes in how fresh the subject's identity was when the answer was decided.
    pub(super) fn note_subject(
        &mut self,
        subject: Option<FreshAccount>,
        needs: &MissingInputs,
        now: Timestamp,
    ) {
        if let Some(subject) = subject
            && needs.subject
        {
            self.limit_validity(subject.recheck_at, now);
        }
        if subject.is_none_or(|subject| subject.depth < LookupDepth::Handle) {
            self.handle = None;
        }
    }
}

/// What one round of decisions lacked.
#[derive(Default)]
struct MissingFacts {
    accounts: HashMap<Did, LookupDepth>,
    /// Repos that are unread or stale.
    unusable_repos: HashSet<RepoSection>,
    /// Repos that were last compared with their PDSes too long ago.
    aged_repos: HashSet<RepoSection>,
    /// An allow rests on a repo that got no turn at its PDS.
    has_unconfirmed_allow: bool,
}

impl MissingFacts {
    fn is_empty(&self) -> bool {
        self.accounts.is_empty() && self.unusable_repos.is_empty() && self.aged_repos.is_empty()
    }
}

/// Fetches facts for one batch of questions, and remembers what it has fetched so far.
struct FactFetcher<'a> {
    query: &'a Query,
    running: &'a LiveQueryServices,
    /// Comparisons are judged as of this time, so that none lapses during the wait.
    began_at: Timestamp,
    deadline: Instant,
    fresh: HashMap<Did, FreshAccount>,
    times_compared: HashMap<RepoSection, u8>,
}

impl Query {
    /// Decides and fetches in rounds, until no decision lacks anything.
    pub(super) async fn answer_now(
        &self,
        running: &LiveQueryServices,
        batch: QuestionBatch<'_>,
    ) -> Result<AnswersAtMoment> {
        let mut fetcher = FactFetcher {
            query: self,
            running,
            began_at: self.clock.now(),
            deadline: Instant::now() + LOOKUP_WAIT,
            fresh: HashMap::default(),
            times_compared: HashMap::default(),
        };
        loop {
            let now = self.clock.now();
            // Freshness is asked before the view is read. Asked afterwards, it could speak of facts
            // that the decisions did not see.
            fetcher.mark_in_use(batch.questions, now);
            let (moment, mut decided) = self.decide_all(batch, now).await?;

            let missing = fetcher.review(batch, &mut decided, &moment);
            if missing.is_empty() {
                // Our own load must not pass for an outage of a PDS.
                if missing.has_unconfirmed_allow && !self.store.view().is_cut_off(now) {
                    return Err(QueryError::Busy);
                }
                let answers = decided.into_iter().map(|decided| decided.answer).collect();
                return Ok(AnswersAtMoment { moment, answers });
            }

            let fetched = fetcher.fetch(missing).await;
            if self.failed_while_cut_off(&fetched) {
                return answer_from_disk(LogMoment { offline: true, ..self.present() }, batch)
                    .await;
            }
            fetched?;
        }
    }

    /// Whether a look-up failed because this node is cut off. Its answers then say that they are
    /// degraded, and go by the stored facts, as when an account's own servers are down.
    pub(super) fn failed_while_cut_off(&self, outcome: &Result<()>) -> bool {
        matches!(outcome, Err(QueryError::Store(StoreError::Unavailable(_))))
            && self.store.view().is_cut_off(self.clock.now())
    }

    /// Makes these accounts' facts fresh, handles included.
    pub(super) async fn identify<'a>(
        &self,
        dids: impl IntoIterator<Item = &'a Did>,
        deadline: Instant,
    ) -> Result<()> {
        let Some(running) = &self.running else { return Ok(()) };
        let lookups =
            dids.into_iter().map(|did| look_up(running, did, LookupDepth::Handle, deadline));
        try_join_all(lookups).await.map(drop)
    }

    /// How recently `repo` was compared with its PDS, for an answer that was decided at `seq`.
    pub(super) fn recency(
        &self,
        view: &View,
        repo: &SectionView,
        seq: u64,
        now: Timestamp,
    ) -> ComparisonRecency {
        match self.running.as_ref().and_then(|running| running.comparison_lifetime) {
            Some(lifetime) => view.recency(repo, seq, lifetime, now),
            None => ComparisonRecency::Always,
        }
    }

    /// Decides from memory if every repo's rules are there. Otherwise decides from disk, and starts
    /// loading the missing rules.
    async fn decide_all(
        &self,
        batch: QuestionBatch<'_>,
        now: Timestamp,
    ) -> Result<(LogMoment, Vec<AnswerWithNeeds>)> {
        let mut decided = Vec::with_capacity(batch.questions.len());
        let moment = {
            let view = self.store.view();
            for question in batch.questions {
                let decision = decide(&view, question, now);
                let answer = Answer::new(&view, question, &decision, now);
                decided.push(AnswerWithNeeds { answer, needs: decision.into_missing_inputs() });
            }
            LogMoment { heard: view.heard, ..LogMoment::historical(self.store.at(view.seq), now) }
        };

        let mut on_disk = HashSet::default();
        for (question, AnswerWithNeeds { needs, .. }) in batch.questions.iter().zip(&decided) {
            if needs.rules {
                on_disk.insert(RepoSection::holds(&question.hold.repo));
            }
            on_disk.extend(needs.sections_needing(MissingInput::Rules).cloned());
        }
        if on_disk.is_empty() && batch.overrides.is_none() {
            return Ok((moment, decided));
        }

        if let Some(running) = &self.running {
            for section in on_disk {
                let store = self.store.clone();
                running.tasks.spawn(async move { store.load_rules(&section).await });
            }
        }
        let decided = decide_from_disk(&moment, batch).await?;
        Ok((moment, decided))
    }
}

impl FactFetcher<'_> {
    /// Marks each question's repo and subject as in use, and notes which subjects are fresh.
    fn mark_in_use(&mut self, questions: &[Question], now: Timestamp) {
        for question in questions {
            self.query.asked_about(&RepoSection::holds(&question.hold.repo), now);
            if let Some(did) = &question.subject
                && let Some(fresh) = self.running.fact_source.touch(did, now)
            {
                self.note_fresh(did.clone(), fresh);
            }
        }
    }

    /// An account that was fresh once stays so for the rest of the batch, or the rounds might
    /// never end.
    fn note_fresh(&mut self, did: Did, fresh: FreshAccount) {
        let known = self.fresh.entry(did).or_insert(fresh);
        *known = FreshAccount { depth: known.depth.max(fresh.depth), ..fresh };
    }

    /// Finds what the decisions lacked, and notes in each answer when its facts are next checked.
    fn review(
        &self,
        batch: QuestionBatch<'_>,
        decided: &mut [AnswerWithNeeds],
        moment: &LogMoment,
    ) -> MissingFacts {
        let mut missing = MissingFacts::default();
        for (question, AnswerWithNeeds { answer, needs }) in batch.questions.iter().zip(decided) {
            self.review_accounts(question, answer, needs, moment.time, &mut missing);
            for section in needs.sections_needing(MissingInput::Mark) {
                self.query.asked_about(section, moment.time);
            }

            let mut required = RequiredRecency::of(answer);
            if batch.is_for_list && required == RequiredRecency::Undoubted {
                required = RequiredRecency::Recent;
            }
            let view = self.query.store.view();
            let own = RepoSection::holds(&question.hold.repo);
            // Once the subject is known, a pattern may admit it, and then no group matters.
            let lacks_subject = question.subject.as_ref().is_some_and(|did| {
                subject_depth(needs) > self.fresh.get(did).map(|fresh| fresh.depth)
            });
            let skips_groups = lacks_subject && !answer.allowed;

            for section in needs.sections_needing(MissingInput::Confirmation) {
                if !skips_groups || *section == own {
                    self.review_unusable_repo(&view, section, &mut missing);
                }
            }
            self.review_used_repo(&view, &own, required, answer, moment, &mut missing);
            if !skips_groups {
                for section in needs.sections_needing(MissingInput::Comparison) {
                    self.review_used_repo(&view, section, required, answer, moment, &mut missing);
                }
            }
        }
        missing
    }

    /// Finds the accounts that one decision needed, and that are not fresh enough.
    fn review_accounts(
        &self,
        question: &Question,
        answer: &mut Answer,
        needs: &MissingInputs,
        now: Timestamp,
        missing: &mut MissingFacts,
    ) {
        let mut require = |did: &Did, depth: LookupDepth| {
            let fresh = self.fresh.get(did).filter(|fresh| fresh.depth >= depth);
            if fresh.is_none() {
                let wanted = missing.accounts.entry(did.clone()).or_insert(depth);
                *wanted = depth.max(*wanted);
            }
            fresh.copied()
        };

        if let Some(subject) = &question.subject {
            if let Some(depth) = subject_depth(needs)
                && require(subject, depth).is_some()
                && answer.reason == Reason::AccountInactive
            {
                self.running.fact_source.recheck_if_deactivated(subject);
            }
            answer.note_subject(self.fresh.get(subject).copied(), needs, now);
        }
        if needs.repo
            && let Some(fresh) = require(&question.hold.repo, LookupDepth::Handle)
        {
            answer.limit_validity(fresh.recheck_at, now);
        }
        for section in needs.sections_needing(MissingInput::Identity) {
            require(&section.repo, LookupDepth::Handle);
        }
        for section in needs.sections_needing(MissingInput::Status) {
            if require(&section.repo, LookupDepth::Status).is_some() {
                self.running.fact_source.recheck_if_deactivated(&section.repo);
            }
        }
    }

    /// Asks for a repo that is unread or stale, unless waiting for it cannot help.
    fn review_unusable_repo(&self, view: &View, section: &RepoSection, missing: &mut MissingFacts) {
        // A repo that has just failed is retried in the background, and not waited for again.
        let has_failed_lately = view.section(section).is_some_and(|repo| {
            repo.sync.is_failing()
                && self.query.recency(view, repo, view.seq, self.began_at).is_recent()
        });
        if !has_failed_lately && !self.times_compared.contains_key(section) {
            missing.unusable_repos.insert(section.clone());
        }
    }

    /// Asks for a comparison of a repo that an answer rests on, if the last is not recent enough.
    fn review_used_repo(
        &self,
        view: &View,
        section: &RepoSection,
        required: RequiredRecency,
        answer: &mut Answer,
        moment: &LogMoment,
        missing: &mut MissingFacts,
    ) {
        let Some(repo) = view.section(section).filter(|repo| repo.sync.read) else { return };
        let recency = self.query.recency(view, repo, moment.past.seq, self.began_at);
        if required.is_met_by(recency) {
            answer.note_repo(required, recency, moment.time);
            return;
        }

        let times = self.times_compared.get(section).copied().unwrap_or(0);
        if times == 0 || times < MAX_COMPARISONS && Instant::now() < self.deadline {
            missing.aged_repos.insert(section.clone());
        } else if answer.allowed && repo.sync.is_failing() {
            answer.degraded = true;
        } else if answer.allowed {
            missing.has_unconfirmed_allow = true;
        }
    }

    /// Makes the look-ups and comparisons that one round lacked, all at once.
    async fn fetch(&mut self, missing: MissingFacts) -> Result<()> {
        let MissingFacts { accounts, unusable_repos, aged_repos, .. } = missing;
        let running = self.running;
        let deadline = self.deadline;
        let waits_for_repos = (unusable_repos.len() + aged_repos.len()) as u64;
        metrics::counter!("muster_repo_waits_total").increment(waits_for_repos);

        // The next round sees in the view how each comparison has ended.
        let unusable =
            join_all(unusable_repos.iter().map(|repo| running.fact_source.confirm(repo)));
        let aged = join_all(aged_repos.iter().map(|repo| running.fact_source.confirm(repo)));
        let lookups = accounts.iter().map(|(did, depth)| look_up(running, did, *depth, deadline));
        let (_, _, looked_up) = tokio::join!(
            timeout_at(deadline - LOOKUP_RESERVE, unusable),
            timeout_at(deadline, aged),
            try_join_all(lookups),
        );
        looked_up?;

        for section in unusable_repos.into_iter().chain(aged_repos) {
            *self.times_compared.entry(section).or_default() += 1;
        }
        let now = self.query.clock.now();
        for (did, depth) in accounts {
            let fresh = running.fact_source.touch(&did, now).filter(|fresh| fresh.depth >= depth);
            self.note_fresh(did, fresh.unwrap_or(FreshAccount { depth, recheck_at: now }));
        }
        Ok(())
    }
}

/// Looks up an account. Fails unless the look-up had a fair turn, since our own load must not pass
/// for the account's outage.
async fn look_up(
    running: &LiveQueryServices,
    did: &Did,
    depth: LookupDepth,
    deadline: Instant,
) -> Result<()> {
    let is_fresh =
        running.fact_source.identify(did, RequiredFreshness::Fresh, depth, deadline).await?;
    if is_fresh { Ok(()) } else { Err(QueryError::Busy) }
}

/// Answers from the stored facts alone.
pub(super) async fn answer_from_disk(
    moment: LogMoment,
    batch: QuestionBatch<'_>,
) -> Result<AnswersAtMoment> {
    let decided = decide_from_disk(&moment, batch).await?;
    let answers = decided.into_iter().map(|decided| decided.answer).collect();
    Ok(AnswersAtMoment { moment, answers })
}

async fn decide_from_disk(
    moment: &LogMoment,
    batch: QuestionBatch<'_>,
) -> Result<Vec<AnswerWithNeeds>> {
    let moment = moment.clone();
    let overrides = batch.overrides.cloned().unwrap_or_default();
    let mut questions = Vec::from_iter(batch.questions.iter().cloned().enumerate());
    blocking(move || {
        // One hold's snapshot at a time, since each may hold many patterns.
        questions.sort_by(|(_, a), (_, b)| a.hold.cmp(&b.hold));
        let mut decided = Vec::new();
        for same_hold in questions.chunk_by(|(_, a), (_, b)| a.hold == b.hold) {
            let mut snapshot =
                HoldSnapshot::supposing(&moment, &same_hold[0].1.hold, overrides.clone())?;
            for (index, question) in same_hold {
                decided
                    .push((*index, snapshot.decide(question.subject.as_ref(), question.action)?));
            }
        }

        decided.sort_by_key(|(index, _)| *index);
        Ok(decided.into_iter().map(|(_, decided)| decided).collect())
    })
    .await
}
