//! Forward authentication for a registry, beside plain checks of the same accounts.

use data_encoding::BASE64;
use serde_json::json;

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    load::{self, Exchange},
    quantile, row,
};

const HOLDS: usize = 10;
const MEMBERS: usize = 100;
const ROUNDS: usize = 9;

/// What a proxy sends to ask whether the holder of `key` may upload a chunk under `team<number>`.
fn forwarded(number: usize, key: &str) -> Exchange {
    let request = format!(
        "GET /registry/auth HTTP/1.1\r\nHost: localhost\r\nAuthorization: Basic {}\r\n\
         X-Forwarded-Method: PATCH\r\n\
         X-Forwarded-Uri: /v2/team{number}/app/blobs/uploads/0b6c4f52-6f0e-4d0e-9d53-0f1e3a7c5b21\r\n\r\n",
        BASE64.encode(format!("anyone:{key}").as_bytes())
    );
    (request, "200 OK")
}

pub async fn run() {
    let fake = Fake::start().await;
    let holds =
        Vec::from_iter((0..HOLDS).map(|n| Hold::new(&fake, n, n * MEMBERS..(n + 1) * MEMBERS)));

    let port = free_port();
    let url = format!("http://127.0.0.1:{port}");
    let mut flags = fake.flags("--relay");
    flags.push(format!("--hold-listen=127.0.0.1:{port}"));
    flags.push(format!("--hold-owner={}", holds[0].did));
    for (number, hold) in holds.iter().enumerate() {
        flags.push(format!("--registry=team{number}/*={}", hold.id));
    }
    let muster = Muster::serve(flags, &[]).await;

    let mut checks = Vec::new();
    let mut requests = Vec::new();
    for n in 0..HOLDS * MEMBERS {
        let (_, made) =
            muster.call("/xrpc/io.atcr.acl.createKey", &json!({"did": member(n)})).await;
        checks.push(holds[n / MEMBERS].check(&member(n), r#""allowed":true"#));
        requests.push(forwarded(n / MEMBERS, made["secret"].as_str().unwrap()));
    }
    fleet::warm(&muster.url, &checks).await;

    let mut forward_rates = Vec::new();
    let mut check_rates = Vec::new();
    let mut ratios = Vec::new();
    for _ in 0..ROUNDS {
        let forward_rate = load::rate(&url, &requests).await;
        let check_rate = load::rate(&muster.url, &checks).await;
        forward_rates.push(forward_rate);
        check_rates.push(check_rate);
        ratios.push(check_rate / forward_rate);
    }

    let ratio = quantile(&mut ratios, 0.5);
    let measured = format!(
        "{}/s; `check` {}/s: {ratio:.2} × its cost",
        count(quantile(&mut forward_rates, 0.5)),
        count(quantile(&mut check_rates, 0.5))
    );
    row("Forward authentication, with an API key", measured, "1.5 ×", ratio <= 1.5);
}
