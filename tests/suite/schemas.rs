//! What muster publishes about its formats, against what it really sends.

use std::process::Command;

use serde_json::{Value, json};

use crate::{cli::run, support::*};

async fn validate(pairs: Value) -> (i32, String, String) {
    run(Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lexicons.mjs"))
        .arg(pairs.to_string()))
    .await
}

#[tokio::test]
async fn answers_and_records_fit_the_lexicons() {
    let fake = Fake::start().await;
    let alice = fake.account("alice.test");
    let (_, hold) = fake.owner("owner.test", &[&alice]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;
    let check = "io.atcr.acl.check";
    let pairs = json!([
        [check, muster.check(&hold, &alice).await],
        [check, muster.check(&hold, "").await],
        [CREW, rule("*.test")],
        [BARRED, rule(&alice)],
    ]);
    assert_eq!(validate(pairs).await, (0, String::new(), String::new()));
    assert_eq!(validate(json!([[check, {"allowed": true}]])).await.0, 1);
}
