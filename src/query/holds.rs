//! `listHolds`: every known hold, or the holds that one account may use.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    PageRequest, Query, QueryError, Result,
    hold_snapshot::{HoldSnapshot, HoldStanding},
    moment::MomentInfo,
    paging::{PageBuilder, SNAPSHOT_COST},
};
use crate::{
    acl::{Action, ActionSet, HoldId, Question, Reason, Step, freshness::LOOKUP_WAIT},
    proto::{Did, Handle},
    tasks::blocking,
};

/// A subject's first page is made again at most this often, while its holds keep changing.
const MAX_TRIAL_PAGES: usize = 10;

/// The response of `listHolds`.
#[derive(Serialize, Deserialize)]
pub struct HoldList {
    #[serde(flatten)]
    pub moment: MomentInfo,
    pub holds: Vec<HoldInfo>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undecided: Vec<UndecidedHold>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// One hold in a list of holds.
#[derive(Serialize, Deserialize)]
pub struct HoldInfo {
    pub hold: HoldId,
    /// The verified handle of its repo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handle: Option<Handle>,
    #[serde(flatten)]
    pub standing: HoldStanding,
    /// What the subject may do there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<Action>,
    /// The groups behind the wanted action, or else behind the strongest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Step>,
}

/// A hold that denies the subject only because something is unknown.
#[derive(Serialize, Deserialize)]
pub struct UndecidedHold {
    pub hold: HoldId,
    pub reason: Reason,
}

impl Query {
    /// Lists every known hold, or the holds where `subject` may do `action`, or anything at all.
    /// `text`, in lower case, must be in the hold's id or in its repo's handle.
    pub async fn list_holds(
        &self,
        subject: Option<Did>,
        action: Option<Action>,
        text: Option<String>,
        paging: &PageRequest,
    ) -> Result<HoldList> {
        let read_page = async || {
            let page = self.start_page("holds", paging).await?;
            let subject = subject.clone();
            let text = text.clone();
            blocking(move || hold_page(page, subject.as_ref(), action, text.as_deref())).await
        };
        let is_live = paging.is_live() && self.running.is_some();
        let did = match &subject {
            Some(did) if is_live => did,
            _ => return read_page().await,
        };
        self.identify([did], Instant::now() + LOOKUP_WAIT).await?;

        // Each hold on the page is checked as a push to it would be. If one then drops out, another
        // takes its place on the page.
        let mut checked = HashSet::default();
        for _ in 0..MAX_TRIAL_PAGES {
            let page = read_page().await?;
            let mut questions = Vec::new();
            let undecided = page.undecided.iter().map(|undecided| &undecided.hold);
            for hold in page.holds.iter().map(|info| &info.hold).chain(undecided) {
                if checked.insert(hold.clone()) {
                    questions.extend(ActionSet::ALL.iter().map(|action| Question {
                        hold: hold.clone(),
                        subject: Some(did.clone()),
                        action,
                    }));
                }
            }

            if questions.is_empty() {
                return Ok(page);
            }
            self.prefetch_for(&questions).await?;
        }
        Err(QueryError::Busy)
    }
}

fn hold_page(
    mut page: PageBuilder,
    subject: Option<&Did>,
    action: Option<Action>,
    text: Option<&str>,
) -> Result<HoldList> {
    let past = page.moment.past.clone();
    let mut list = HoldList {
        moment: page.moment.info(),
        holds: Vec::new(),
        undecided: Vec::new(),
        cursor: None,
    };

    let mut last_name = page.after.minor.clone();
    let mut current_repo =
        if page.is_first() { past.next_repo("", subject)? } else { page.after.major.parse().ok() };
    while let Some(repo) = &current_repo {
        let Some(name) = past.next_hold(repo, &last_name)? else {
            current_repo = past.next_repo(repo.as_str(), subject)?;
            last_name = String::new();
            continue;
        };
        if page.is_full() {
            list.cursor = Some(page.cursor_after(repo.as_str(), &last_name));
            break;
        }
        last_name = name.key().into();

        let hold = HoldId { repo: repo.clone(), name };
        let identity = past.identity(repo)?;
        let handle = identity.and_then(|owner| owner.verified_handle(page.moment.time).cloned());
        let has_text = |text: &str| {
            hold.to_string().to_lowercase().contains(text)
                || handle.as_ref().is_some_and(|handle| handle.as_str().contains(text))
        };

        let is_listed = text.is_none_or(has_text)
            && list.consider(HoldSnapshot::new(&page.moment, &hold)?, handle, subject, action)?;
        page.count_record(SNAPSHOT_COST, is_listed.into());
    }
    Ok(list)
}

impl HoldList {
    /// Adds a hold to the holds or to the undecided, if it belongs in either. Says whether it did.
    fn consider(
        &mut self,
        mut snapshot: HoldSnapshot,
        handle: Option<Handle>,
        subject: Option<&Did>,
        wanted: Option<Action>,
    ) -> Result<bool> {
        let mut standing = snapshot.standing()?;
        if standing.closed == Some(Reason::UnknownHold) {
            return Ok(false);
        }

        let is_wanted = |action: &Action| wanted.is_none_or(|wanted| wanted == *action);
        let mut actions = Vec::new();
        let mut via = Vec::new();
        let mut undecided_reason = None;
        if subject.is_some() {
            for action in ActionSet::ALL.iter() {
                let answer = snapshot.answer(subject, action)?;
                if answer.allowed {
                    actions.push(action);
                    standing.degraded |= answer.degraded;
                    if is_wanted(&action) {
                        via = answer.via;
                    }
                } else if is_wanted(&action)
                    && matches!(
                        answer.reason,
                        Reason::Uncertain | Reason::Stale | Reason::OverLimit
                    )
                {
                    undecided_reason = Some(answer.reason);
                }
            }
        }

        if subject.is_none() || actions.iter().any(is_wanted) {
            self.holds.push(HoldInfo { hold: snapshot.hold, handle, standing, actions, via });
        } else if let Some(reason) = undecided_reason {
            self.undecided.push(UndecidedHold { hold: snapshot.hold, reason });
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
