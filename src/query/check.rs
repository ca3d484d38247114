//! `check`: decide, fetch whatever the decision needed and lacked, and decide again.

use std::time::Duration;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{Query, QueryError};
use crate::{
    acl::{Decision, Question, Reason, View, decide, identity::Found},
    identity::{LOOKUP_WAIT, Lane, REFRESH_AFTER},
    proto::{Did, Handle, Timestamp},
};

/// What a stale repo's PDS must leave of the wait, for the subject's look-up.
const LOOKUP_RESERVE: Duration = Duration::from_millis(800);

/// A decision, and what it rests on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answer {
    /// Whether the subject may do it.
    pub allowed: bool,
    /// Why.
    pub reason: Reason,
    /// The `at://` URI of the deciding record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The subject's verified handle, if it has been looked up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    /// The log position answered from.
    pub seq: u64,
    /// The repo is known to be behind, or a fact that mattered could not be checked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub degraded: bool,
}

impl Answer {
    fn new(view: &View, question: &Question, decision: &Decision, handle: Option<Handle>) -> Self {
        Self {
            allowed: decision.reason.allows(),
            reason: decision.reason,
            rule: decision.rule.map(|rule| {
                ["at://", question.hold.repo.as_str(), "/", rule.path.as_str()].concat()
            }),
            handle,
            seq: view.seq,
            degraded: decision.degraded,
        }
    }
}

/// What one check has seen to.
#[derive(Default)]
struct Fetched {
    subject: bool,
    repo: bool,
    confirmation: bool,
    /// Shared by all its waits on the network, and set by the first.
    deadline: Option<Instant>,
}

enum Lack<'a> {
    Rules,
    Confirmation,
    Identities { subject: Option<&'a Did>, repo: Option<&'a Did> },
}

impl Query {
    pub async fn check(&self, question: &Question) -> Result<Answer, QueryError> {
        let mut fetched = Fetched::default();
        loop {
            match self.attempt(question, &mut fetched) {
                Ok(answer) => {
                    self.decisions[answer.reason as usize].increment(1);
                    return Ok(answer);
                }
                // Boxed, to keep the common case's future small.
                Err(lack) => Box::pin(self.fetch(&question.hold.repo, lack, &mut fetched)).await?,
            }
        }
    }

    fn attempt<'a>(
        &self,
        question: &'a Question,
        fetched: &mut Fetched,
    ) -> Result<Answer, Lack<'a>> {
        let (now, repo, subject) =
            (self.clock.now(), &question.hold.repo, question.subject.as_ref());
        // Before the view is read: afterwards, "fresh" could speak of facts that it did not see.
        fetched.subject = fetched.subject || subject.is_some_and(|did| self.is_fresh(did, now));

        let view = self.store.view();
        let asked_before = view.repos.get(repo).map(|repo| repo.asked.mark(now));
        let decision = decide(&view, question, now);
        let lacks_subject = subject.filter(|_| decision.needs.subject && !fetched.subject);
        let lacks_repo = Some(repo).filter(|_| decision.needs.repo && !fetched.repo);
        let result = if decision.needs.rules {
            Err(Lack::Rules)
        } else if decision.reason == Reason::Stale && !fetched.confirmation {
            Err(Lack::Confirmation)
        } else if lacks_subject.or(lacks_repo).is_some() {
            Err(Lack::Identities { subject: lacks_subject, repo: lacks_repo })
        } else {
            let identity =
                subject.filter(|_| fetched.subject).and_then(|did| view.identities.get(did));
            let handle = identity.and_then(|identity| identity.verified_handle(now)).cloned();
            Ok(Answer::new(&view, question, &decision, handle))
        };
        drop(view);
        if let (Some(network), Some(before)) = (&self.network, asked_before) {
            network.ingest.asked_about(repo, before, now);
        }
        result
    }

    fn is_fresh(&self, did: &Did, now: Timestamp) -> bool {
        self.network.as_ref().is_some_and(|network| network.directory.touch(did, now))
    }

    async fn fetch(
        &self,
        repo: &Did,
        lack: Lack<'_>,
        fetched: &mut Fetched,
    ) -> Result<(), QueryError> {
        let mut deadline = || *fetched.deadline.get_or_insert_with(|| Instant::now() + LOOKUP_WAIT);
        match lack {
            Lack::Rules => self.store.load_rules(repo).await?,
            Lack::Confirmation => {
                if let Some(network) = &self.network {
                    // If it runs out, the answer is `stale`.
                    let _ =
                        timeout_at(deadline() - LOOKUP_RESERVE, network.ingest.confirm(repo)).await;
                }
                fetched.confirmation = true;
            }
            Lack::Identities { subject, repo } => {
                let deadline = deadline();
                try_join_all(
                    subject.into_iter().chain(repo).map(|did| self.identify(did, deadline)),
                )
                .await?;
                fetched.subject |= subject.is_some();
                fetched.repo |= repo.is_some();
            }
        }
        Ok(())
    }

    async fn identify(&self, did: &Did, deadline: Instant) -> Result<(), QueryError> {
        match &self.network {
            Some(network) if network.directory.is_full(did) => return Err(QueryError::Busy),
            Some(network) => {
                let fresh = network.directory.ensure(did, Lane::Waiting, deadline).await?;
                return if fresh { Ok(()) } else { Err(QueryError::Busy) };
            }
            None => self.store.load_identity(did)?,
        }
        // With no network, a look-up that is due counts as failed.
        let checked = self.store.notes().checked(did)?.unwrap_or_default();
        let identity = self.store.view().identities.get(did).cloned();
        if let Some(identity) = identity.filter(|_| self.clock.now().since(checked) > REFRESH_AFTER)
        {
            self.store.assume_identity(did, identity.after(&Found::NOTHING, checked));
        }
        Ok(())
    }
}
