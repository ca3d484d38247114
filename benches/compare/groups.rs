//! Checks through groups, and a change to a list that many holds use.

use std::time::Instant;

use serde_json::json;

use crate::{common::*, count, decide::Work, quantile, row};

const MEMBERS: usize = 100_000;
const HOLDS: usize = 1_000;

pub async fn run() {
    let mut direct = f64::MAX;
    let mut nested = f64::MAX;
    let works = [Work::nested(MEMBERS, 0), Work::nested(MEMBERS, 3)];
    for _ in 0..3 {
        direct = direct.min(works[0].ours().0);
        nested = nested.min(works[1].ours().0);
    }

    let work = format!("`decide` through three nested groups of {}", count(MEMBERS as f64));
    let measured = format!("{nested:.0} ns; directly {direct:.0} ns: {:.1} ×", nested / direct);
    row(&work, measured, "5 ×", nested <= 5.0 * direct);

    let fake = Fake::start().await;
    let curator = fake.account("curator.test");
    let list = format!("at://{curator}/app.bsky.graph.list/l");
    fake.put(&curator, "app.bsky.graph.list", "l", json!({}));
    let hold = |n| {
        let (owner, hold) = fake.owner(&format!("owner{n}x.test"), &["*"]);
        fake.repo(&owner, |repo| repo.put(&format!("{BARRED}/l"), rule(&format!("list:{list}"))));
        hold
    };

    let holds = Vec::from_iter((0..HOLDS).map(hold));
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    let mut one = Vec::new();
    let mut all = Vec::new();
    for (n, subject) in (0..200).map(member).enumerate() {
        let checks = json!({"checks": Vec::from_iter(holds.iter().map(|hold| json!({"hold": hold, "subject": subject})))});
        let everywhere = async |reason: &str| {
            let results =
                muster.call("/xrpc/io.atcr.acl.checkMany", &checks).await.1["results"].take();
            results.as_array().unwrap().iter().all(|answer| answer["reason"] == reason)
        };
        until(async || everywhere("pattern").await.then_some(()).ok_or("not all allow".into()))
            .await;
        let item = json!({"list": list, "subject": subject});
        let event =
            fake.repo(&curator, |repo| repo.put(&format!("app.bsky.graph.listitem/{n}"), item));
        let began = Instant::now();
        fake.emit(event);
        while muster.verdict(&holds[n], &subject).await != "barred" {}
        one.push(began.elapsed().as_secs_f64() * 1e3);
        assert!(everywhere("barred").await);
        all.push(began.elapsed().as_secs_f64() * 1e3);
    }

    let one = quantile(&mut one, 0.99);
    let all = quantile(&mut all, 0.99);
    let measured = format!(
        "p99 {one:.1} ms until one denies; {all:.1} ms until all have been asked, and have"
    );
    row(
        &format!("A change to a list that {} holds use", count(HOLDS as f64)),
        measured,
        "50 ms",
        all <= 50.0,
    );
}
