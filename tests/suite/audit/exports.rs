//! Exports, and what their verifier catches.

use data_encoding::BASE64;
use serde_json::json;

use super::*;
use crate::{cli::fails_with, queries::Harbour};

#[tokio::test]
async fn an_export_verifies_even_after_it_is_saved_again() {
    let Exported { clean, .. } = Exported::new().await;
    let (code, report) = verify(&clean, &[]).await;
    assert!(code == 0 && report.contains("complete") && report.contains("signed   4"), "{report}");

    let resaved = format!("\u{feff}{}\r\n", clean.replace('\n', "\r\n"));
    assert_eq!(verify(resaved, &[]).await, (0, report));
}

#[tokio::test]
async fn any_damage_to_an_export_is_named() {
    let Exported { clean, lines, .. } = Exported::new().await;
    let mut rng = fastrand::Rng::with_seed(7);
    for at in 0..lines.len() {
        let mut bytes = clean.clone().into_bytes();
        bytes[lines[..at].iter().map(|line| line.len() + 1).sum::<usize>()
            + rng.usize(..lines[at].len())] ^= 1 << rng.u8(..8);
        fails_at(bytes, at + 1, "").await;
        fails_at(edited(&lines, &|lines| drop(lines.remove(at))).join("\n"), at + 1, "").await;
        fails_at(lines[..at].join("\n"), at + 1, "no trailer").await;

        if at > 0 {
            fails_at(edited(&lines, &|lines| lines.swap(at - 1, at)).join("\n"), at, "").await;
        }
    }
    fails_at(clean.repeat(2), lines.len() + 1, "after the trailer").await;
    fails_at(clean.replacen("\"version\":2", "\"version\":3", 1), 1, "upgrade muster").await;
}

#[tokio::test]
async fn a_forged_export_is_named_though_its_chain_is_sealed_again() {
    let Exported { clean, lines, owner, alice, .. } = Exported::new().await;
    let bar = lines.iter().position(|line| line.contains("left")).unwrap();
    let fields = parsed(&lines[bar]).remove(0);
    let blocks =
        || fields["blocks"].as_array().unwrap().iter().map(|block| block.as_str().unwrap());
    let replaced = |old: &str, new: &str| {
        resealed(&edited(&lines, &|lines| lines[bar] = lines[bar].replacen(old, new, 1)))
    };
    let last_entry = lines.iter().rposition(|line| line.contains("\"entry\":")).unwrap();
    assert_eq!(resealed(&lines), clean);
    fails_at(replaced("left", "fired"), bar + 1, "readable fields do not agree").await;
    fails_at(replaced(&alice.did, &owner.did), bar + 1, "readable fields do not agree").await;
    fails_at(
        resealed(&edited(&lines, &|lines| drop(lines.remove(bar)))),
        bar + 1,
        "does not follow",
    )
    .await;
    fails_at(
        resealed(&edited(&lines, &|lines| drop(lines.remove(last_entry)))),
        lines.len() - 1,
        "trailer does not agree",
    )
    .await;

    for block in blocks() {
        fails_at(replaced(block, "AAAA"), bar + 1, "does not prove it").await;
    }

    // A forger who rewrites the entry too still needs the account's signature.
    let decode = |text: &str| BASE64.decode(text.as_bytes()).unwrap();
    let commit = blocks()
        .find(|block| cid_of(&decode(block)).to_string() == fields["records"]["commit"])
        .unwrap();
    let mut forged: std::collections::BTreeMap<String, ipld_core::ipld::Ipld> =
        serde_ipld_dagcbor::from_slice(&decode(commit)).unwrap();
    forged.insert("sig".into(), Key::k256("forger").sign(b"").into());
    let mut entry = decode(fields["entry"].as_str().unwrap());
    let old = cid_of(&decode(commit)).to_bytes();
    let place = entry.windows(old.len()).position(|bytes| bytes == old).unwrap();
    entry.splice(place..place + old.len(), cid_of(&cbor(&forged)).to_bytes());
    let line = lines[bar]
        .replace(commit, &BASE64.encode(&cbor(&forged)))
        .replace(fields["entry"].as_str().unwrap(), &BASE64.encode(&entry));
    fails_at(resealed(&edited(&lines, &|lines| lines[bar] = line.clone())), bar + 1, "signature")
        .await;
}

#[tokio::test]
async fn a_saved_head_vouches_for_the_entries_up_to_it() {
    let Exported { net, muster, owner, hold, alice, clean, .. } = Exported::new().await;
    let head = run(command().args(["audit", "head", "--server", &muster.url])).await.1;
    net.delete(&owner, CREW, "a").await;
    muster.becomes(&hold, &alice.did, "no-grant").await;

    let (code, report) = verify(export(&muster, &[]).await, &["--head", &head]).await;
    assert!(code == 0 && report.contains("vouches for nothing after that"), "{report}");
    let newer = run(command().args(["audit", "head", "--server", &muster.url])).await.1;
    assert_eq!(verify(&clean, &["--head", &newer]).await.0, 1);
}

async fn verifies_as_partial(text: &str) {
    let (code, report) = verify(text, &[]).await;
    assert!(code == 0 && report.contains("partial"), "{report}");

    // Only the export's own last hash vouches for it, and the head of the log does not.
    assert_eq!(verify(text, &["--head", report.rsplit(' ').next().unwrap()]).await.0, 0);
    let header = parsed(text).remove(0);
    assert_eq!(verify(text, &["--head", header["head"]["hash"].as_str().unwrap()]).await.0, 1);

    fails_at(text.replacen("\"seq\":", "\"seq\":1", 1), 1, "was changed").await;
}

#[tokio::test]
async fn an_export_of_decisions_counts_live_checks_and_verifies_as_partial() {
    let Harbour { muster, owner, hold, alice, bob, .. } = &Harbour::new().await;
    for _ in 0..30 {
        assert_eq!(muster.reason(hold, bob).await, "barred");
    }

    muster.check(hold, alice).await;
    muster.ok("check", &[("hold", hold), ("subject", bob), ("at", "1")]).await;
    muster.ok("explain", &[("hold", hold), ("subject", bob)]).await;

    let decisions = export(muster, &["--trail=decisions", "--subject=bob.corp.test"]).await;
    let entries: Vec<_> =
        parsed(&decisions).into_iter().filter(|line| line["type"] == "decision").collect();
    assert_eq!(entries.iter().map(|entry| entry["count"].as_u64().unwrap()).sum::<u64>(), 30);

    let seconds: std::collections::BTreeSet<_> = entries
        .iter()
        .map(|entry| (&entry["time"].as_str().unwrap()[..19], entry["seq"].as_u64()))
        .collect();
    assert_eq!(seconds.len(), entries.len());
    assert_eq!(entries[0]["rule"], format!("at://{owner}/{BARRED}/bob"));

    verifies_as_partial(&decisions).await;
}

#[tokio::test]
async fn a_filtered_export_has_only_its_changes_and_verifies_as_partial() {
    let Harbour { fake, muster, owner, hold, bob, .. } = &Harbour::new().await;
    muster.verifies_handle(hold, bob).await;
    let seq = muster.metric("log_seq").await;
    fake.emit(fake.repo(owner, |repo| repo.delete(&format!("{BARRED}/bob"))));
    muster.becomes(hold, bob, "member").await;

    let changed = |text: &str| -> Vec<_> {
        let records =
            parsed(text).into_iter().filter_map(|line| line["records"].get("changes").cloned());
        records.flat_map(|changes| crate::queries::rows(&changes, &["/op", "/rule"])).collect()
    };
    let about_bob = export(muster, &["--subject", bob]).await;
    let late = export(muster, &["--hold", hold, "--since", &(seq + 1).to_string()]).await;
    assert_eq!(changed(&about_bob), ["put bob", "put bob", "delete bob"]);
    assert_eq!(changed(&late), ["delete bob"]);
    assert!(changed(&export(muster, &["--until=2001-01-01"]).await).is_empty());

    for text in [about_bob, late] {
        verifies_as_partial(&text).await;
    }
}

#[tokio::test]
async fn a_filter_from_the_environment_is_announced_and_a_saved_export_is_whole() {
    let Harbour { muster, hold, .. } = &Harbour::new().await;
    let exporting = || {
        let mut command = command();
        command.args(["audit", "export", "--server", &muster.url]);
        command
    };
    assert_eq!(run(&mut exporting()).await.2, "");
    let (_, _, notice) = run(exporting().env("MUSTER_HOLD", hold)).await;
    assert!(notice.starts_with(&format!("Only a part of the trail, by hold {hold}.")), "{notice}");

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("changes.jsonl");
    let (code, out, notice) = run(exporting().arg("--output").arg(&file)).await;
    let saved = std::fs::read_to_string(&file).unwrap();
    assert!(code == 0 && out.is_empty(), "{notice}");
    assert!(notice.starts_with(&format!("Saved {} lines", saved.lines().count())), "{notice}");
    assert!(verify(&saved, &[]).await.1.starts_with("Verified, complete"));

    // An export that fails leaves the older file as it was.
    let (code, _, error) = run(exporting().args(["--since=nonsense", "--output"]).arg(&file)).await;
    assert_eq!(code, 2, "{error}");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), saved);
    assert_eq!(files_under(folder.path()).len(), 1);
    fails_with(exporting().arg("--output").arg(folder.path()), "not a regular file").await;
}

#[tokio::test]
async fn an_export_of_decisions_says_that_a_crash_may_have_lost_some() {
    let mut harbour = Harbour::new().await;
    let Harbour { muster, hold, bob, .. } = &mut harbour;
    muster.check(hold, bob).await;
    export(muster, &["--trail=decisions"]).await;

    muster.kill();
    muster.resume().await;
    assert!(
        export(muster, &["--trail=decisions", "--hold", hold])
            .await
            .contains("\"cause\":\"crash\"")
    );
}

#[tokio::test]
async fn text_from_records_stays_text_in_spreadsheets_and_terminals() {
    let Harbour { muster, hold, bob, .. } = &Harbour::new().await;
    muster.check(hold, bob).await;
    for (trail, column, expected) in
        [("changes", "reason", "'=1+1  [31m é,\"x\""), ("decisions", "reason", "barred")]
    {
        let text = export(muster, &["--format=csv", "--trail", trail]).await;
        assert!(text.starts_with('\u{feff}') && text.ends_with("\r\n"));
        let rows: Vec<std::collections::HashMap<String, String>> =
            csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect();
        assert!(rows.iter().any(|row| row[column] == expected && row["subject"] == *bob), "{text}");
        fails_at(text, 1, "CSV carries no evidence").await;
    }

    for args in
        [&["rules", hold][..], &["rules", hold, "--json"], &["members", hold], &["audit", "export"]]
    {
        let (_, out, _) = run(command().args(args).args(["--server", &muster.url])).await;
        assert!(out.contains("=1+1") && !out.contains(['\u{1b}', '\u{9b}']), "{out}");
    }
}

#[tokio::test]
async fn many_records_that_share_one_large_block_still_verify() {
    let fake = Fake::start().await;
    let (owner, hold) = fake.owner("owner.test", &[]);
    let muster = Muster::serve(fake.flags("--relay"), &[]).await;

    let heavy = json!({"memberPattern": "*", "note": "\u{1}".repeat(70_000)});
    let event = fake.repo(&owner, |repo| {
        repo.commit((0..200).map(|n| (format!("{BARRED}/{n}"), Some(heavy.clone()))))
    });
    fake.emit(event.with_blocks(|_, blocks| blocks.dedup()));
    muster.becomes(&hold, "did:key:ann", "barred").await;
    assert_eq!(verify(export(&muster, &[]).await, &[]).await.0, 0);
}
