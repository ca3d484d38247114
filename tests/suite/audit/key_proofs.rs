//! Whether an export proves that the keys which signed its records were their accounts' own.

use super::*;

const REQUIRE: &[&str] = &["--require-key-proofs"];

/// The export with another list of operations in its key history, and sealed again.
fn with_operations(lines: &[String], operations: &Value) -> String {
    let index = lines.iter().position(|line| line.contains("\"keyHistory\"")).unwrap();
    let (start, _) = lines[index].split_once("\"operations\":").unwrap();
    let forged = format!("{start}\"operations\":{operations},\"chain\":\"\"}}");
    resealed(&edited(lines, &|lines| lines[index] = forged.clone()))
}

fn operations_in(export: &str) -> Value {
    let history = parsed(export).into_iter().find(|line| line["type"] == "keyHistory");
    history.unwrap()["operations"].take()
}

async fn assert_not_verified(export: &str, cause: &str) {
    let (code, report) = verify(export, REQUIRE).await;
    assert!(code == 1 && report.starts_with("NOT VERIFIED") && report.contains(cause), "{report}");
}

#[tokio::test]
async fn both_keys_of_a_rotation_are_proved_and_no_forged_history_is_taken() {
    let Exported { net, alice, clean, lines, .. } = Exported::new().await;
    let (code, report) = verify(&clean, REQUIRE).await;
    assert!(code == 0 && report.contains("keys     2 of 2 proved"), "{report}");
    crate::schemas::lines_fit(&parsed(&clean)).await;

    // The forger's tools alone break nothing, so each refusal below is of the forgery.
    let genuine = operations_in(&clean);
    assert_eq!(verify(with_operations(&lines, &genuine), REQUIRE).await.0, 0);

    let forgers_key = json!(format!("did:key:{}", Key::k256("forger").multikey()));
    for index in [0, 1] {
        let mut changed = genuine.clone();
        changed[index]["operation"]["verificationMethods"]["atproto"] = forgers_key.clone();
        assert_not_verified(&with_operations(&lines, &changed), "not a valid key history").await;
    }

    let without_start = with_operations(&lines, &json!([genuine[1]]));
    assert_not_verified(&without_start, "not a valid key history").await;
    let without_end = with_operations(&lines, &json!([genuine[0]]));
    assert_not_verified(&without_end, "its history does not have that key").await;
    let removed = edited(&lines, &|lines| lines.retain(|line| !line.contains("\"keyHistory\"")));
    assert_not_verified(&resealed(&removed), "the export lacks its history").await;

    let (_, mut anothers) =
        read(client().get(format!("{}/{}/log/audit", net.plc, alice.did))).await;
    assert_not_verified(&with_operations(&lines, &anothers), "not a valid key history").await;
    anothers[0]["did"] = genuine[0]["did"].clone();
    assert_not_verified(&with_operations(&lines, &anothers), "not a valid key history").await;
}

#[tokio::test]
async fn a_directory_that_withholds_its_log_delays_no_decision_and_the_proof_comes_afterwards() {
    let (net, directory) = tokio::join!(Testnet::start(&[]), Fake::start());
    directory.world().plc = Some(net.plc.clone());
    directory.reply("/log/audit", Reply::Held);
    let (owner, hold) = net.owner("skipper.test").await;
    let flags = vec![
        format!("--pds={}", net.pds),
        format!("--plc={}", directory.url),
        format!("--handle-resolver={}", net.pds),
    ];
    let mut muster = Muster::serve(flags, &[]).await;
    directory.asked("/log/audit", 1).await;

    net.put(&owner, CREW, "a", rule("did:key:alice")).await;
    muster.becomes(&hold, "did:key:alice", "member").await;
    let early = export(&muster, &[]).await;
    let (code, report) = verify(&early, &[]).await;
    assert!(
        code == 0 && report.contains("0 of 1 proved") && report.contains(&owner.did),
        "{report}"
    );
    assert_not_verified(&early, "the export lacks its history").await;

    // A start finds entries with no proof, as it does in the folder of an older release.
    muster.kill();
    directory.clear("/log/audit");
    muster.resume().await;
    assert_eq!(verify(export_with_history(&muster, 1).await, REQUIRE).await.0, 0);
}

#[tokio::test]
async fn the_key_of_a_did_web_is_named_as_unproved_and_fails_nothing() {
    let fake = Fake::start().await;
    let did = format!("did:web:localhost%3A{}", fake.port);
    let mut repo = Repo::new(&did, None, &fake.url);
    drop(repo.put("io.atcr.hold.captain/self", json!({"owner": "did:key:captain"})));
    fake.world().repos.insert(did.clone(), repo);
    let muster = Muster::serve(fake.flags("--relay"), &["--allow-private-network"]).await;
    muster.becomes(&did, "did:key:captain", "owner").await;

    let (code, report) = verify(export(&muster, &[]).await, REQUIRE).await;
    let expected = format!("of {did}: only a did:plc has a signed history");
    assert!(code == 0 && report.contains(&expected), "{report}");
}
