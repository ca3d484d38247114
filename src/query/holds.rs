//! `listHolds`.

use foldhash::HashSet;
use serde::Serialize;
use tokio::time::Instant;

use super::{
    Paging, Query, QueryError, Result,
    excerpt::{Excerpt, Standing},
    moment::{Moment, Page},
};
use crate::{
    acl::{Action, Actions, HoldId, Question, Reason, Step, freshness::LOOKUP_WAIT},
    proto::{Did, Handle},
    tasks::blocking,
};

/// A hold costs about as much to read as this many bytes of records.
const HOLD_COST: usize = 4 << 10;
/// A subject's first page is made again at most this often, while its holds keep changing.
const MAX_TRIAL_PAGES: usize = 10;

#[derive(Serialize)]
pub struct HoldList {
    #[serde(flatten)]
    moment: Moment,
    pub holds: Vec<HoldInfo>,
    /// Holds that deny the subject only because something cannot be told.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    undecided: Vec<Undecided>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

#[derive(Serialize)]
pub struct HoldInfo {
    pub hold: HoldId,
    /// The verified handle of its repo.
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<Handle>,
    #[serde(flatten)]
    standing: Standing,
    /// What the subject may do there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<Action>,
    /// For the strongest of those that is wanted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    via: Vec<Step>,
}

#[derive(Serialize)]
struct Undecided {
    hold: HoldId,
    reason: Reason,
}

impl Query {
    /// Every known hold; or those where `subject` may do `action`, or anything at all.
    /// `text`, in lower case, must be in the hold's id or in its repo's handle.
    pub async fn list_holds(
        &self,
        subject: Option<Did>,
        action: Option<Action>,
        text: Option<String>,
        paging: &Paging,
    ) -> Result<HoldList> {
        let list = async || {
            let page = self.page("holds", paging).await?;
            let (subject, text) = (subject.clone(), text.clone());
            blocking(move || holds(page, subject.as_ref(), action, text.as_deref())).await
        };
        let is_live = paging.is_live() && self.running.is_some();
        let Some(did) = subject.as_ref().filter(|_| is_live) else { return list().await };
        self.identify([did], Instant::now() + LOOKUP_WAIT).await?;

        // Each hold on the page is checked as a push to it would be. If one then drops out, another
        // takes its place on the page.
        let mut checked = HashSet::default();
        for _ in 0..MAX_TRIAL_PAGES {
            let page = list().await?;
            let mut questions = Vec::new();
            let undecided = page.undecided.iter().map(|it| &it.hold);
            for hold in page.holds.iter().map(|it| &it.hold).chain(undecided) {
                if checked.insert(hold.clone()) {
                    questions.extend(Actions::ALL.iter().map(|action| Question {
                        hold: hold.clone(),
                        subject: Some(did.clone()),
                        action,
                    }));
                }
            }
            if questions.is_empty() {
                return Ok(page);
            }
            self.prepare_questions(&questions).await?;
        }
        Err(QueryError::Busy)
    }
}

fn holds(
    mut page: Page,
    subject: Option<&Did>,
    action: Option<Action>,
    text: Option<&str>,
) -> Result<HoldList> {
    let past = page.moment.past.clone();
    let mut list = HoldList {
        moment: page.moment.clone(),
        holds: Vec::new(),
        undecided: Vec::new(),
        cursor: None,
    };
    let mut previous = page.after.1.clone();
    let mut next_repo =
        if page.is_first() { past.next_repo("", subject)? } else { page.after.0.parse().ok() };
    while let Some(repo) = &next_repo {
        let Some(name) = past.next_hold(repo, &previous)? else {
            (next_repo, previous) = (past.next_repo(repo.as_str(), subject)?, String::new());
            continue;
        };
        if page.is_full() {
            list.cursor = Some(page.cursor(repo.as_str(), &previous));
            break;
        }
        previous = name.key().into();
        let (hold, identity) = (HoldId { repo: repo.clone(), name }, past.identity(repo)?);
        let handle = identity.and_then(|it| it.verified_handle(page.moment.time).cloned());
        let has = |text: &str| {
            hold.to_string().to_lowercase().contains(text)
                || handle.as_ref().is_some_and(|handle| handle.as_str().contains(text))
        };
        let listed = text.is_none_or(has)
            && list.consider(Excerpt::new(&page.moment, &hold)?, handle, subject, action)?;
        page.spend(HOLD_COST, listed.into());
    }
    Ok(list)
}

impl HoldList {
    fn consider(
        &mut self,
        mut excerpt: Excerpt,
        handle: Option<Handle>,
        subject: Option<&Did>,
        wanted: Option<Action>,
    ) -> Result<bool> {
        let mut standing = excerpt.standing()?;
        if standing.closed == Some(Reason::UnknownHold) {
            return Ok(false);
        }
        let (mut actions, mut via, mut doubt) = (Vec::new(), Vec::new(), None);
        let is_wanted = |action: &Action| wanted.is_none_or(|wanted| wanted == *action);
        for action in Actions::ALL.iter().filter(|_| subject.is_some()) {
            let answer = excerpt.answer(subject, action)?;
            if answer.allowed {
                actions.push(action);
                standing.degraded |= answer.degraded;
                if is_wanted(&action) {
                    via = answer.via;
                }
            } else if is_wanted(&action)
                && matches!(answer.reason, Reason::Uncertain | Reason::Stale | Reason::OverLimit)
            {
                doubt = Some(answer.reason);
            }
        }
        match doubt {
            _ if subject.is_none() || actions.iter().any(is_wanted) => {
                self.holds.push(HoldInfo { hold: excerpt.hold, handle, standing, actions, via })
            }
            Some(reason) => self.undecided.push(Undecided { hold: excerpt.hold, reason }),
            None => return Ok(false),
        }
        Ok(true)
    }
}
