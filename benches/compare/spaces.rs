//! `checkAccess`, beside plain checks of the same accounts.

use serde_json::json;

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    load, quantile, row,
};

const SPACES: usize = 100;
const MEMBERS: usize = 10;
const METHOD: &str = "com.atproto.managedspace.checkAccess";

pub async fn run() {
    let fake = Fake::start().await;
    let port = free_port();
    let holds =
        Vec::from_iter((0..SPACES).map(|n| Hold::new(&fake, n, n * MEMBERS..(n + 1) * MEMBERS)));
    let space = |hold: &Hold| format!("at:space/{}/com.example.forum/main", hold.did);
    for hold in &holds {
        fake.repo(hold.did.as_str(), |repo| {
            repo.put("io.atcr.hold.space/a", json!({"space": space(hold), "hold": hold.id}))
        });
    }

    let flags =
        [format!("--hold-listen=127.0.0.1:{port}"), format!("--hold-owner={}", holds[0].did)];
    let muster = Muster::serve([fake.flags("--relay"), flags.into()].concat(), &[]).await;
    let url = format!("http://127.0.0.1:{port}");
    let audience = format!("did:web:localhost%3A{port}#muster");

    // Each space is asked about its members, and about two of the next one's.
    let questions = || {
        (0..MEMBERS + 2).flat_map(|n| {
            holds
                .iter()
                .enumerate()
                .map(move |(i, hold)| (i, hold, member(i * MEMBERS + n), n < MEMBERS))
        })
    };

    let checks = Vec::from_iter(questions().map(|(_, hold, who, allowed)| {
        hold.check(&who, if allowed { r#""allowed":true"# } else { r#""allowed":false"# })
    }));
    fleet::warm(&muster.url, &checks).await;

    let mut rounds = Vec::new();
    for _ in 0..9 {
        let tokens = Vec::from_iter(
            holds.iter().map(|hold| fake.token(hold.did.as_str(), &audience, METHOD)),
        );
        let asked = Vec::from_iter(questions().map(|(i, hold, who, allowed)| {
            let head = format!(
                "GET /xrpc/{METHOD}?space={}&repo={who} HTTP/1.1\r\nHost: localhost",
                space(hold)
            );
            (
                format!("{head}\r\nAuthorization: Bearer {}\r\n\r\n", tokens[i]),
                if allowed { r#""write":true"# } else { r#""write":false"# },
            )
        }));
        fleet::warm(&url, &asked).await;
        rounds.push((load::rate(&url, &asked).await, load::rate(&muster.url, &checks).await));
    }

    let median =
        |of: fn(&(f64, f64)) -> f64| quantile(&mut Vec::from_iter(rounds.iter().map(of)), 0.5);
    let ratio = median(|(access, check)| check / access);
    let measured = format!(
        "{}/s; `check` {}/s: {ratio:.1} × its cost",
        count(median(|it| it.0)),
        count(median(|it| it.1))
    );
    row("`checkAccess` over HTTP, with a cached token", measured, "2 ×", ratio <= 2.0);
}
