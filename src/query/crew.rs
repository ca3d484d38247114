//! What a hold must know of an account before it changes its crew.

use std::sync::Arc;

use ipld_core::ipld;
use tokio::time::Instant;

use super::{
    Answer, Query, QueryError, Result,
    excerpt::{Excerpt, Overrides},
    fetch::Inquiry,
};
use crate::{
    acl::{
        Action, CREW, HoldId, Question, Reason, Section, Truth,
        freshness::LOOKUP_WAIT,
        identity::Claims,
        record::{Effect, Rule},
    },
    proto::{Did, RepoPath, emit::cbor},
    store::StoredRecord,
    tasks::blocking,
};

pub struct Newcomer {
    /// What it would be told if the hold let in everyone whom it does not bar.
    pub reason: Reason,
    /// The grants that name it, in force or not.
    pub grants: Vec<StoredRecord>,
}

/// The memberships on which it depends who is an admin of a hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdminGroups {
    None,
    Others,
    /// One of them leads back to the hold's own repo, so any rule there may count.
    IncludingOwnCrew,
}

impl Query {
    pub async fn admin_groups(&self, hold: &HoldId) -> Result<AdminGroups> {
        let (moment, hold) = (self.moment(None).await?, hold.clone());
        blocking(move || {
            let excerpt = Excerpt::new(&moment, &hold)?;
            let bars = live_rules(&excerpt).filter(|rule| rule.effect == Effect::Bar);
            let (web, own) = (excerpt.web(), Section::holds(&hold.repo));

            let mut groups = AdminGroups::None;
            for (reference, _) in admin_grants(&excerpt).chain(bars).flat_map(Rule::references) {
                let mut reached = web.find(reference).into_iter().flat_map(|place| web.from(place));
                if reached.any(|group| group.reference.section == own) {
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
        match self.cached(question, self.clock.now()) {
            Some(answer) => Ok(answer),
            None => self
                .answer_all(std::slice::from_ref(question), None)
                .await?
                .1
                .pop()
                .ok_or(QueryError::Busy),
        }
    }

    /// What an account would be told if the hold let in everyone whom it does not bar.
    pub(super) async fn if_open(&self, hold: &HoldId, did: &Did) -> Result<Answer> {
        self.identify([did], Instant::now() + LOOKUP_WAIT).await?;
        let path: RepoPath = format!("{CREW}/~everyone").parse().map_err(|_| QueryError::Busy)?;
        let everyone = Rule::read(
            &hold.repo,
            path.clone(),
            &cbor(&ipld!({ "hold": hold.to_string(), "memberPattern": "*", "role": "write" })),
        );
        let overrides = Overrides::from_iter([(path, Some(Arc::new(everyone)))]);

        let question =
            [Question { hold: hold.clone(), subject: Some(did.clone()), action: Action::Write }];
        let inquiry = Inquiry { overrides: Some(&overrides), ..Inquiry::of(&question) };
        self.inquire(inquiry, None).await?.1.pop().ok_or(QueryError::Busy)
    }

    pub async fn newcomer(&self, hold: &HoldId, did: &Did) -> Result<Newcomer> {
        let answer = self.if_open(hold, did).await?;
        let (reason, seq) = (answer.public_reason(), answer.seq);
        let (past, repo, did) = (self.store.at(seq), hold.repo.clone(), did.clone());
        blocking(move || {
            let mut grants = past.naming(&did, &repo)?;
            grants.retain(|record| {
                record.path.collection() == CREW && record.rule().member.as_ref() == Some(&did)
            });
            Ok(Newcomer { reason, grants })
        })
        .await
    }

    /// The first of these accounts that is an admin or might be, if its bars are set aside. Any of
    /// `unbarred` might be where a pattern makes admins, since it can change what it claims.
    pub async fn admin_among(
        &self,
        hold: &HoldId,
        mut dids: Vec<Did>,
        unbarred: Vec<Did>,
    ) -> Result<Option<Did>> {
        let excerpt = async || {
            let (moment, hold) = (self.moment(None).await?, hold.clone());
            blocking(move || Excerpt::new(&moment, &hold)).await
        };
        let mut found = excerpt().await?;
        if admin_grants(&found).any(|rule| !rule.patterns.is_empty()) {
            if let Some(did) = unbarred.first() {
                return Ok(Some(did.clone()));
            }
            self.identify(&dids, Instant::now() + LOOKUP_WAIT).await?;
            found = excerpt().await?;
        }
        dids.extend(unbarred);
        blocking(move || {
            for did in dids {
                found.admit(&did)?;
                let web = found.web().with_member(&did);
                let (identity, read) = (found.view.identities.get(&did), |it: &_| web.reading(it));
                let who =
                    Claims { memberships: Some(&read), ..Claims::of(identity, found.moment.time) };
                let admits = |rule: &Rule| {
                    rule.member.as_ref() == Some(&did)
                        || rule.patterns.iter().any(|pattern| pattern.admits(&who) != Truth::No)
                };
                if admin_grants(&found).any(admits) {
                    return Ok(Some(did.clone()));
                }
            }
            Ok(None)
        })
        .await
    }
}

fn live_rules(excerpt: &Excerpt) -> impl Iterator<Item = &Rule> {
    let rules = excerpt.rules().into_iter().flat_map(|rules| rules.iter());
    rules.filter(|rule| rule.place.covers(&excerpt.hold.name) && !rule.expired(excerpt.moment.time))
}

fn admin_grants(excerpt: &Excerpt) -> impl Iterator<Item = &Rule> {
    live_rules(excerpt).filter(
        |rule| matches!(rule.effect, Effect::Grant(actions) if actions.contains(Action::Admin)),
    )
}
