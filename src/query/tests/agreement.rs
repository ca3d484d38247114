//! The view, snapshots from disk and the lists must all agree with the naive evaluator.

use std::{collections::BTreeSet, time::Duration};

use super::{
    histories::{HOLDS, HistoryGenerator, PEOPLE},
    naive::{self, HistoryStep, NaiveWorld},
    open_query,
};
use crate::{
    acl::{ActionSet, HoldId, Question, Reason, decide, tests::cbor},
    proto::{Clock, Did, Timestamp, block::cid_of},
    query::{HistoryPoint, PageRequest, Query},
    store::{FactOrigin, StoreWrite, refold},
};

const HISTORY_LENGTH: u64 = 50;
/// Pages are small, so that every list has several.
const PAGE_SIZE: usize = 2;

/// The reason that each question must get, just after one fact of a history.
struct ExpectedReasons {
    time: Timestamp,
    reasons: Vec<&'static str>,
}

/// One action that one account may do in one hold.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct AllowedAction {
    hold: HoldId,
    did: Did,
    action: &'static str,
}

/// Every action in every hold, for every account and for an anonymous caller.
fn questions() -> Vec<Question> {
    let mut questions = Vec::new();
    for hold in HOLDS {
        for subject in PEOPLE.into_iter().map(|did| did.parse::<Did>().ok()).chain([None]) {
            for action in ActionSet::ALL.iter() {
                questions.push(Question {
                    hold: hold.parse().unwrap(),
                    subject: subject.clone(),
                    action,
                });
            }
        }
    }
    questions
}

fn naive_reasons(history: &[HistoryStep], now: Timestamp) -> Vec<&'static str> {
    let reason = |question: &Question| {
        naive::reason(
            NaiveWorld { history, now, hindsight: false },
            &question.hold.to_string(),
            question.subject.as_ref().map(Did::as_str),
            question.action.as_str(),
        )
    };
    questions().iter().map(reason).collect()
}

fn assert_reasons_agree(found: impl IntoIterator<Item = Reason>, expected: &[&str], context: &str) {
    for ((question, found), expected) in questions().iter().zip(found).zip(expected) {
        assert_eq!(found.to_string(), *expected, "{context}: {question:?}");
    }
}

async fn assert_checks_agree(query: &Query, at: HistoryPoint, expected: &[&str], context: &str) {
    let answers = query
        .check_many(&questions(), Some(at), crate::acl::call::CallInfo::of_library())
        .await
        .unwrap()
        .answers;
    assert_reasons_agree(answers.iter().map(|answer| answer.reason), expected, context);
}

fn first_page(at: HistoryPoint) -> Option<PageRequest> {
    Some(PageRequest { at: Some(at), cursor: None, limit: PAGE_SIZE })
}

fn next_page(cursor: Option<String>) -> Option<PageRequest> {
    cursor.map(|cursor| PageRequest { at: None, cursor: Some(cursor), limit: PAGE_SIZE })
}

/// Whether some question about the hold gets a reason that shows the hold to be known.
fn is_known(hold: &HoldId, expected: &[&str]) -> bool {
    questions().iter().zip(expected).any(|(question, reason)| {
        question.hold == *hold && !["owner", "unknown-hold", "over-limit"].contains(reason)
    })
}

/// What accounts may do in the known holds.
fn allowed_actions(expected: &[&str]) -> BTreeSet<AllowedAction> {
    let mut allowed = BTreeSet::new();
    for (Question { hold, subject, action }, reason) in questions().into_iter().zip(expected) {
        if let Some(did) = subject
            && ["owner", "public", "member", "pattern"].contains(reason)
            && is_known(&hold, expected)
        {
            allowed.insert(AllowedAction { hold, did, action: action.as_str() });
        }
    }
    allowed
}

async fn assert_hold_lists_agree(
    query: &Query,
    at: HistoryPoint,
    expected: &[&str],
    context: &str,
) {
    let mut listed = BTreeSet::new();
    for did in PEOPLE.map(|did| did.parse::<Did>().unwrap()) {
        let mut paging = first_page(at);
        while let Some(page) = paging {
            let list = query.list_holds(Some(did.clone()), None, None, &page).await.unwrap();
            for info in list.holds.iter().filter(|info| is_known(&info.hold, expected)) {
                for action in &info.actions {
                    let item = AllowedAction {
                        hold: info.hold.clone(),
                        did: did.clone(),
                        action: action.as_str(),
                    };
                    assert!(listed.insert(item), "{context}: listed twice");
                }
            }
            paging = next_page(list.cursor);
        }
    }

    assert_eq!(listed, allowed_actions(expected), "{context}");
}

async fn assert_member_lists_agree(
    query: &Query,
    at: HistoryPoint,
    expected: &[&str],
    context: &str,
) {
    let allowed = allowed_actions(expected);
    for hold in HOLDS.map(|hold| hold.parse::<HoldId>().unwrap()) {
        if !is_known(&hold, expected) {
            continue;
        }

        let mut listed = BTreeSet::new();
        let mut is_complete = false;
        let mut paging = first_page(at);
        while let Some(page) = paging {
            let list = query.list_members(hold.clone(), None, &page).await.unwrap();
            for member in &list.members {
                for action in &member.actions {
                    let item = AllowedAction {
                        hold: hold.clone(),
                        did: member.did.clone(),
                        action: action.as_str(),
                    };
                    assert!(listed.insert(item), "{context}: listed twice");
                }
            }
            is_complete = list.complete;
            paging = next_page(list.cursor);
        }

        // A list that is not complete may leave out only the accounts that no rule names.
        let is_listed = |did: &Did| listed.iter().any(|item| item.did == *did);
        let is_named = |did: &Did| {
            questions().iter().zip(expected).any(|(question, reason)| {
                question.hold == hold
                    && question.subject.as_ref() == Some(did)
                    && ["member", "owner"].contains(reason)
            })
        };
        let due = allowed.iter().filter(|item| {
            item.hold == hold && (is_complete || is_listed(&item.did) || is_named(&item.did))
        });
        assert_eq!(listed, due.cloned().collect(), "{context}");
    }
}

/// Commits a fact, and loads every repo's rules into the view.
async fn commit(query: &Query, (fact, values): &HistoryStep) {
    let mut write = StoreWrite::of(FactOrigin::Muster, fact.clone());
    write.blocks.extend(values.iter().flatten().map(|value| (cid_of(&cbor(value)), cbor(value))));
    query.store.commit(write).await.unwrap();

    let sections = Vec::from_iter(query.store.view().sections().map(|(section, _)| section));
    for section in sections {
        query.store.load_rules(&section).await.unwrap();
    }
}

/// Checks the view at the end of `history`. Gives the most groups that an answer came through.
fn assert_view_agrees(
    query: &Query,
    history: &[HistoryStep],
    expected: &ExpectedReasons,
    context: &str,
) -> usize {
    let view = query.store.view();
    let decisions: Vec<_> =
        questions().iter().map(|question| decide(&view, question, expected.time)).collect();
    assert_reasons_agree(
        decisions.iter().map(|decision| decision.reason),
        &expected.reasons,
        context,
    );

    // Time alone changes no answer before its `until`.
    let later = expected.time + Duration::from_secs(60 * (history.len() as u64 * 7 % 100));
    let later_reasons = naive_reasons(history, later);
    for ((decision, later_reason), question) in decisions.iter().zip(later_reasons).zip(questions())
    {
        let still_holds = decision.until.is_none_or(|until| later < until) && !decision.degraded;
        assert!(
            !still_holds || decision.reason.to_string() == later_reason,
            "{context}: {question:?} {decision:?} {later_reason}"
        );
    }

    decisions.iter().map(|decision| decision.via.steps().len()).max().unwrap_or(0)
}

/// `SEEDS=1000 cargo test naive` runs more.
#[tokio::test]
async fn the_view_agrees_with_a_naive_evaluator_now_in_the_past_and_after_a_rebuild() {
    let mut reasons_seen = BTreeSet::new();
    let mut deepest_nesting = 0;
    for seed in 0..std::env::var("SEEDS").map_or(16, |seeds| seeds.parse().unwrap()) {
        let folder = tempfile::tempdir().unwrap();
        let mut generator = HistoryGenerator::new(seed);
        let clock = Clock::stopped_at(generator.now);

        let query = open_query(folder.path(), &clock);
        let mut history = Vec::new();
        let mut expectations = Vec::new();
        for seq in 1..=HISTORY_LENGTH {
            let step = generator.step();
            clock.advance_to(generator.now);
            commit(&query, &step).await;
            history.push(step);

            let expected = ExpectedReasons {
                time: generator.now,
                reasons: naive_reasons(&history, generator.now),
            };
            let context = format!("seed {seed}, now at {seq}");
            deepest_nesting =
                deepest_nesting.max(assert_view_agrees(&query, &history, &expected, &context));
            reasons_seen.extend(expected.reasons.clone());
            expectations.push(expected);
        }
        drop(query);

        for stage in ["in the past", "after a rebuild"] {
            let query = open_query(folder.path(), &clock);
            for (seq, ExpectedReasons { time, reasons }) in (1..).zip(&expectations) {
                let context = format!("seed {seed}, {stage} at {seq}");
                assert_checks_agree(&query, HistoryPoint::Seq(seq), reasons, &context).await;
                if seq % 10 == 0 && stage == "in the past" {
                    assert_hold_lists_agree(&query, HistoryPoint::Seq(seq), reasons, &context)
                        .await;
                    assert_member_lists_agree(&query, HistoryPoint::Seq(seq), reasons, &context)
                        .await;

                    let time = (*time + Duration::from_secs(59)).min(clock.now());
                    let known =
                        expectations.iter().filter(|expected| expected.time <= time).count();
                    let reasons = naive_reasons(&history[..known], time);
                    assert_checks_agree(&query, HistoryPoint::Time(time), &reasons, &context).await;
                }
            }
            drop(query);
            assert_eq!(refold::rebuild(folder.path(), |_, _| ()).unwrap().seq, HISTORY_LENGTH);
        }
    }

    assert_eq!(reasons_seen, Reason::NAMES.into());
    assert!(deepest_nesting >= 2, "no answer came through nested groups");
}
