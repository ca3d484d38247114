//! Groups inside groups: their limits, and cycles.

use serde_json::json;

use super::way;
use crate::support::*;

const ALICE: &str = "did:key:alice";

async fn causes(muster: &Muster, hold: &str) -> String {
    let problems = muster.pages("listProblems", &[("hold", hold)], "problems").await;
    problems
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{}: {}\n", it["kind"], it["cause"]))
        .collect()
}

#[tokio::test]
async fn groups_nest_eight_deep_and_number_sixty_four() {
    let fake = Fake::start().await;
    let mut holds = vec![fake.owner("n0x.test", &[ALICE]).1];
    for depth in 1..=9 {
        holds.push(
            fake.owner(&format!("n{depth}x.test"), &[&format!("group:{}", holds[depth - 1])]).1,
        );
    }

    let (many, wide) = fake.owner("wide.test", &[]);
    let part = |n: usize| format!("at://{many}/io.atcr.hold/part{n}");
    fake.put(&many, CREW, "groups", json!({"hold": wide, "role": "write", "memberPattern": Vec::from_iter((1..=65).map(|n| format!("group:{}", part(n))))}));
    for (n, member) in [(64, ALICE), (65, "did:key:bob")] {
        fake.put(
            &many,
            CREW,
            &n.to_string(),
            json!({"hold": part(n), "member": member, "role": "read"}),
        );
    }

    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&holds[8], ALICE, "pattern").await;
    assert_eq!(way(&muster.check(&holds[8], ALICE).await).len(), 8);
    assert_eq!(causes(&muster, &holds[8]).await, "");
    assert_eq!(muster.verdict(&holds[9], ALICE).await, "uncertain");
    assert!(causes(&muster, &holds[9]).await.contains("past the limits"));
    assert_eq!(muster.verdict(&wide, ALICE).await, "pattern");
    assert_eq!(muster.verdict(&wide, "did:key:bob").await, "uncertain");
    assert!(causes(&muster, &wide).await.contains("past the limits"));
}

#[tokio::test]
async fn a_cycle_admits_nobody_by_itself_and_one_through_a_bar_is_uncertain() {
    let fake = Fake::start().await;
    let (first, one) = fake.owner("one.test", &[]);
    let (second, two) = fake.owner("two.test", &[]);
    let (_, outer) = fake.owner("outer.test", &[&format!("group:{one}")]);
    fake.put(&first, "io.atcr.hold", "team", json!({"public": true}));
    fake.put(&first, CREW, "two", rule(&format!("group:{two}")));
    fake.put(&second, CREW, "one", rule(&format!("group:{one}")));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    muster.becomes(&outer, ALICE, "no-grant").await;
    muster.becomes(&outer, &second, "pattern").await;

    // Any role makes a member, and the group's own bars come first.
    fake.put(&second, CREW, "a", json!({"member": ALICE, "role": "read"}));
    muster.becomes(&outer, ALICE, "pattern").await;

    fake.put(&first, BARRED, "x", rule(ALICE));
    muster.becomes(&outer, ALICE, "no-grant").await;

    fake.put(&first, BARRED, "x", rule(&format!("group:{two}")));
    muster.becomes(&outer, ALICE, "uncertain?").await;
    assert!(causes(&muster, &outer).await.contains("cycle through a bar"));
}
