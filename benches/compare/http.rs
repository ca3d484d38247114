//! Checks over HTTP, beside `/healthz` and Cerbos.

use std::process::Stdio;

use serde_json::json;

use crate::{
    common::*,
    count,
    fleet::{self, Hold},
    load::{self, Exchange},
    peer, quantile, row,
};

const HOLDS: usize = 100;
const MEMBERS: usize = 10;

/// Each hold is asked about its members, and about two of the next hold's.
fn questions() -> impl Iterator<Item = (usize, usize, bool)> {
    (0..MEMBERS + 2)
        .flat_map(|n| (0..HOLDS).map(move |hold| (hold, hold * MEMBERS + n, n < MEMBERS)))
}

/// Cerbos keeps no data, so by its docs each request brings the hold's crew as an attribute.
async fn cerbos() -> (tokio::process::Child, String, Vec<Exchange>) {
    let port = free_port();
    let policies = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/cerbos");
    let settings = [
        format!("server.httpListenAddr=127.0.0.1:{port}"),
        format!("server.grpcListenAddr=127.0.0.1:{}", free_port()),
        format!("storage.disk.directory={policies}"),
        "storage.driver=disk".into(),
        "telemetry.disabled=true".into(),
    ];

    let mut command = tokio::process::Command::new(peer("CERBOS_PEER"));
    command
        .args(["server", "--log-level=error"])
        .args(settings.map(|setting| format!("--set={setting}")));
    let child = command
        .env("CERBOS_NO_TELEMETRY", "1")
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();

    let url = format!("http://127.0.0.1:{port}");
    until(async || {
        client()
            .get(format!("{url}/_cerbos/health"))
            .send()
            .await
            .and_then(|it| it.error_for_status())
            .map_err(|error| error.to_string())
    })
    .await;

    let exchange = |(hold, n, allowed): (usize, usize, bool)| {
        let attr = json!({"crew": Vec::from_iter((hold * MEMBERS..).take(MEMBERS).map(member)), "barred": []});
        let resource = json!({"kind": "hold", "id": hold.to_string(), "attr": attr});
        let body = json!({"principal": {"id": member(n), "roles": ["account"]}, "resources": [{"actions": ["write"], "resource": resource}]}).to_string();
        let head = format!(
            "POST /api/check/resources HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}",
            body.len()
        );
        (format!("{head}\r\n\r\n{body}"), if allowed { "EFFECT_ALLOW" } else { "EFFECT_DENY" })
    };
    (child, url, questions().map(exchange).collect())
}

pub fn holds(fake: &Fake) -> Vec<Hold> {
    Vec::from_iter((0..HOLDS).map(|n| Hold::new(fake, n, n * MEMBERS..(n + 1) * MEMBERS)))
}

/// The questions, as checks of these holds.
pub fn checks(holds: &[Hold]) -> Vec<Exchange> {
    let expected = |allowed| if allowed { r#""allowed":true"# } else { r#""allowed":false"# };
    questions().map(|(hold, n, allowed)| holds[hold].check(&member(n), expected(allowed))).collect()
}

pub async fn run() {
    let fake = Fake::start().await;
    let holds = holds(&fake);
    let muster = fleet::serve(&fake, &holds).await;
    let (_cerbos, url, theirs) = cerbos().await;
    let ours = checks(&holds);

    tokio::join!(fleet::warm(&muster.url, &ours), fleet::warm(&url, &theirs));
    let mut rates = [const { Vec::new() }; 3];
    for _ in 0..5 {
        rates[0].push(load::rate(&muster.url, &ours).await);
        rates[1].push(load::rate(&muster.url, &load::health()).await);
        rates[2].push(load::rate(&url, &theirs).await);
    }
    assert_eq!(muster.metric("muster_audit_lost_total").await, 0);

    let [checks, health, cerbos] = rates.map(|mut rates| quantile(&mut rates, 0.5));
    let measured = format!(
        "{}/s; `/healthz` {}/s: {:.0}%",
        count(checks),
        count(health),
        100.0 * checks / health
    );

    row("Checks over HTTP", measured, "80%", checks >= 0.8 * health);
    row(
        "The same, beside Cerbos",
        format!("Cerbos {}/s: {:.0} ×", count(cerbos), checks / cerbos),
        "25 ×",
        checks >= 25.0 * cerbos,
    );
}
