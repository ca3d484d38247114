//! Asking a running muster whether a change has taken effect, and what access it leaves.

use std::time::{Duration, Instant};

use serde::Deserialize;

use super::editor::CrewEditor;
use crate::{
    acl::{ActionSet, GroupReference, HoldId},
    cli::{Result, client::ApiClient, note, render, say},
    client::plan::RuleSubject,
    proto::{Tid, text::printable},
};

/// The most accounts whose access is shown after a change.
const MAX_ANSWERS_SHOWN: usize = 20;
/// How long the server gets to read a group that has just been named.
const GROUP_READ_WAIT: Duration = Duration::from_secs(3);
const GROUP_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The part of an `explain` answer that lists the groups that a hold refers to.
#[derive(Default, Deserialize)]
struct ExplainedGroupList {
    groups: Vec<ExplainedGroupState>,
}

/// How far the server has got with reading one group.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ExplainedGroupState {
    /// The references that lead from the hold to the group. The last is the group's own.
    path: Vec<String>,
    state: Option<String>,
}

/// Waits until the server has the commit `rev`, and then prints each named account's access.
pub async fn confirm_in_force(
    editor: &CrewEditor,
    server: &ApiClient,
    rev: Option<Tid>,
    subjects: &[RuleSubject],
) -> Result {
    let hold = &editor.rules.hold;
    let hold_param = ("hold", Some(hold.to_string()));

    // An earlier run may have made the change, and not seen the change take effect.
    let rev = match rev {
        Some(rev) => rev,
        None => editor.repo.head().await?.rev,
    };
    // Unlike `check`, `explain` leaves no refusal in the audit trail.
    let params = vec![hold_param.clone(), ("minRev", Some(rev.to_string()))];
    server.json("explain", &params, None).await?;
    say(format!("In force for {hold}."))?;

    warn_of_unusable_groups(server, hold, subjects).await?;

    // Another rule may still bar or admit these accounts.
    let accounts = subjects.iter().filter(|subject| matches!(subject, RuleSubject::Account(_)));
    for account in accounts.take(MAX_ANSWERS_SHOWN) {
        let mut answers = Vec::new();
        for action in ActionSet::ALL.iter() {
            let params = vec![
                ("subject", Some(account.to_string())),
                ("action", Some(action.to_string())),
                hold_param.clone(),
            ];
            answers.push(server.json("explain", &params, None).await?);
        }
        say(render::standing_of(&editor.display_name(account), &answers.into()))?;
    }
    Ok(())
}

/// Warns of each named group that the server cannot use, since a bar on a mistyped list would look
/// done, and stop nobody.
async fn warn_of_unusable_groups(
    server: &ApiClient,
    hold: &HoldId,
    subjects: &[RuleSubject],
) -> Result {
    let without_negation =
        |subject: &RuleSubject| subject.to_string().trim_start_matches('!').into();
    let named: Vec<String> = subjects.iter().map(without_negation).collect();
    if !named.iter().any(|text| GroupReference::parse(text).is_some()) {
        return Ok(());
    }

    let params = vec![("hold", Some(hold.to_string()))];
    let deadline = Instant::now() + GROUP_READ_WAIT;
    loop {
        let answer = server.json("explain", &params, None).await?;
        let ExplainedGroupList { groups } = serde_json::from_value(answer).unwrap_or_default();

        let mut warnings = Vec::new();
        let mut is_any_unread = false;
        for ExplainedGroupState { path, state } in &groups {
            let (Some(group), Some(state)) = (path.last(), state) else { continue };
            if state != "current" && named.contains(group) {
                is_any_unread |= state == "unread";
                warnings.push(format!("warning: {group} is {state}; see `muster problems`"));
            }
        }

        if Instant::now() >= deadline || !is_any_unread {
            for warning in warnings {
                note(printable(warning));
            }
            return Ok(());
        }
        tokio::time::sleep(GROUP_POLL_INTERVAL).await;
    }
}
