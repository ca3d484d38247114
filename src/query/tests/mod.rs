mod groups;
mod histories;
mod naive;

use std::{collections::BTreeSet, path::Path, time::Duration};

use self::{
    histories::{Generator, HOLDS, PEOPLE},
    naive::Step,
};
use super::*;
use crate::{
    acl::{Action, Actions, Question, decide, tests::cbor},
    proto::{Timestamp, block::cid_of},
    store::{Origin, Write, decisions::What, refold},
};

fn questions() -> Vec<Question> {
    let subjects = || PEOPLE.into_iter().map(|did| did.parse().ok()).chain([None]);
    let each = |hold: &'static str| {
        subjects().flat_map(move |subject| {
            Actions::ALL.iter().map(move |action| Question {
                hold: hold.parse().unwrap(),
                subject: subject.clone(),
                action,
            })
        })
    };
    HOLDS.into_iter().flat_map(each).collect()
}

fn expected(history: &[Step], now: Timestamp) -> Vec<&'static str> {
    let reason = |it: &Question| {
        naive::reason(
            naive::World { history, now, hindsight: false },
            &it.hold.to_string(),
            it.subject.as_ref().map(Did::as_str),
            it.action.as_str(),
        )
    };
    questions().iter().map(reason).collect()
}

fn open(folder: &Path, clock: &Clock) -> Query {
    Query::new(
        Arc::new(Store::open(folder, u64::MAX, clock.clone(), Tasks::default()).unwrap()),
        clock.clone(),
        None,
    )
}

fn assert_agree(found: impl IntoIterator<Item = Reason>, expected: &[&str], context: &str) {
    for ((question, found), expected) in questions().iter().zip(found).zip(expected) {
        assert_eq!(found.to_string(), *expected, "{context}: {question:?}");
    }
}

/// Pages of two, so that every list pages.
async fn assert_lists_agree(query: &Query, at: At, expected: &[&str], context: &str) {
    let allowed = questions()
        .into_iter()
        .zip(expected)
        .filter(|(_, reason)| ["owner", "public", "member", "pattern"].contains(reason));
    let known = |hold: &HoldId| {
        questions().iter().zip(expected).any(|(it, reason)| {
            it.hold == *hold && !["owner", "unknown-hold", "over-limit"].contains(reason)
        })
    };
    let allowed: BTreeSet<_> = allowed
        .filter(|(it, _)| known(&it.hold))
        .filter_map(|(it, _)| Some((it.hold, it.subject?, it.action.as_str())))
        .collect();
    let first = || Some(Paging { at: Some(at), cursor: None, limit: 2 });
    let after = |cursor: Option<String>| {
        cursor.map(|cursor| Paging { at: None, cursor: Some(cursor), limit: 2 })
    };

    let mut by_subject = BTreeSet::new();
    for did in PEOPLE.map(|did| did.parse::<Did>().unwrap()) {
        let mut paging = first();
        while let Some(page) = paging {
            let list = query.list_holds(Some(did.clone()), None, None, &page).await.unwrap();
            for it in list.holds.iter().filter(|it| known(&it.hold)) {
                assert!(it.actions.iter().all(|action| by_subject.insert((
                    it.hold.clone(),
                    did.clone(),
                    action.as_str()
                ))));
            }
            paging = after(list.cursor);
        }
    }
    assert_eq!(by_subject, allowed, "{context}");

    for hold in HOLDS.map(|hold| hold.parse::<HoldId>().unwrap()).into_iter().filter(known) {
        let (mut paging, mut listed, mut complete) = (first(), BTreeSet::new(), false);
        while let Some(page) = paging {
            let list = query.list_members(hold.clone(), None, &page).await.unwrap();
            for it in &list.members {
                assert!(it.actions.iter().all(|action| listed.insert((
                    hold.clone(),
                    it.did.clone(),
                    action.as_str()
                ))));
            }
            (complete, paging) = (list.complete, after(list.cursor));
        }
        let is_listed = |did: &Did| listed.iter().any(|(_, other, _)| other == did);
        let named = |did: &Did| {
            questions().iter().zip(expected).any(|(it, reason)| {
                (&it.hold, it.subject.as_ref()) == (&hold, Some(did))
                    && ["member", "owner"].contains(reason)
            })
        };
        let due = allowed
            .iter()
            .filter(|(other, did, _)| *other == hold && (complete || is_listed(did) || named(did)));
        assert_eq!(listed, due.cloned().collect(), "{context}");
    }
}

/// `SEEDS=1000 cargo test naive` runs more.
#[tokio::test]
async fn the_view_agrees_with_a_naive_evaluator_now_in_the_past_and_after_a_rebuild() {
    let (mut seen, mut deepest) = (BTreeSet::new(), 0);
    for seed in 0..std::env::var("SEEDS").map_or(16, |seeds| seeds.parse().unwrap()) {
        let (folder, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(seed));
        let clock = Clock::stopped_at(generator.now);
        let query = open(folder.path(), &clock);
        let (mut history, mut answers) = (Vec::new(), Vec::new());
        for seq in 1..=50 {
            let (fact, values) = generator.step();
            clock.advance_to(generator.now);
            let mut write = Write::of(Origin::Muster, fact.clone());
            write
                .blocks
                .extend(values.iter().flatten().map(|value| (cid_of(&cbor(value)), cbor(value))));
            query.store.commit(write).await.unwrap();
            history.push((fact, values));
            answers.push((generator.now, expected(&history, generator.now)));

            let sections =
                Vec::from_iter(query.store.view().sections().map(|(section, _)| section));
            for section in sections {
                query.store.load_rules(&section).await.unwrap();
            }
            let view = query.store.view();
            let decisions: Vec<_> =
                questions().iter().map(|question| decide(&view, question, generator.now)).collect();
            assert_agree(
                decisions.iter().map(|it| it.reason),
                &answers[seq - 1].1,
                &format!("seed {seed}, now at {seq}"),
            );

            deepest = decisions.iter().map(|it| it.via.steps().len()).fold(deepest, usize::max);

            // Time alone changes no answer before its `until`.
            let later = generator.now + Duration::from_secs(60 * (seq as u64 * 7 % 100));
            for ((decision, then), question) in
                decisions.iter().zip(expected(&history, later)).zip(questions())
            {
                let holds = decision.until.is_none_or(|until| later < until) && !decision.degraded;
                assert!(
                    !holds || decision.reason.to_string() == then,
                    "seed {seed}, {seq}: {question:?} {decision:?} {then}"
                );
            }
        }
        seen.extend(answers.iter().flat_map(|(_, reasons)| reasons.clone()));
        drop(query);

        for stage in ["in the past", "after a rebuild"] {
            let query = open(folder.path(), &clock);
            for (seq, (time, reasons)) in (1..).zip(&answers) {
                let context = format!("seed {seed}, {stage} at {seq}");
                let found = query.check_many(&questions(), Some(At::Seq(seq))).await.unwrap().1;
                assert_agree(found.iter().map(|answer| answer.reason), reasons, &context);
                if seq % 10 == 0 && stage == "in the past" {
                    assert_lists_agree(&query, At::Seq(seq), reasons, &context).await;
                    let time = (*time + Duration::from_secs(59)).min(clock.now());
                    let known = answers.iter().filter(|(learned, _)| *learned <= time).count();
                    let found =
                        query.check_many(&questions(), Some(At::Time(time))).await.unwrap().1;
                    assert_agree(
                        found.iter().map(|answer| answer.reason),
                        &expected(&history[..known], time),
                        &context,
                    );
                }
            }
            drop(query);
            assert_eq!(refold::rebuild(folder.path(), |_, _| ()).unwrap().seq, 50);
        }
    }
    assert_eq!(seen, Reason::NAMES.into());
    assert!(deepest >= 2, "no answer came through nested groups");
}

#[tokio::test]
async fn the_trail_counts_repeats_owns_up_to_loss_and_forgets_in_time() {
    let (folder, start) = (tempfile::tempdir().unwrap(), Generator::new(0).now);
    let clock = Clock::stopped_at(start);
    let query = open(folder.path(), &clock);
    let open_trail = || {
        let limits = TrailLimits { retention: Duration::from_secs(3600), ..TrailLimits::default() };
        Trail::open(query.store.clone(), clock.clone(), limits, None).unwrap()
    };
    let stored = || -> Vec<_> {
        let entries = query.store.decisions().since(Default::default()).map(|entry| entry.unwrap());
        let name = |what| match what {
            What::Decided(_) => "decided",
            What::Overload => "overload",
            What::Crash => "crash",
            What::Dropped => "dropped",
        };
        entries.map(|entry| (name(entry.what), entry.count)).collect()
    };
    let question =
        Question { hold: HOLDS[0].parse().unwrap(), subject: None, action: Action::Read };
    let answer = query.check(&question).await.unwrap();

    let trail = open_trail();
    for count in [2, 3] {
        (0..count).for_each(|_| trail.record(&question, &answer, &[], start));
        trail.flush().unwrap();
    }
    assert_eq!(stored(), [("decided", 5)]);
    clock.advance_to(start + Duration::from_secs(1));
    (0..trail::MAX_QUEUED + 7).for_each(|_| trail.record(&question, &answer, &[], clock.now()));
    trail.flush().unwrap();
    clock.advance_to(start + Duration::from_secs(600));
    let trail = open_trail();
    assert_eq!(
        stored(),
        [("decided", 5), ("decided", trail::MAX_QUEUED as u64), ("overload", 7), ("crash", 0)]
    );

    trail.close().unwrap();
    clock.advance_to(start + Duration::from_secs(4000));
    open_trail().trim().unwrap();
    assert_eq!(stored(), [("crash", 0)]);
}
