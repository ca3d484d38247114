//! Random damage to one file. `DAMAGES=1000 cargo test --test suite seeded -- --nocapture` runs
//! more cases, and `FIRST_SEED` chooses where they start.

use std::collections::BTreeMap;

use super::*;

fn kind_of(file: &Path) -> &'static str {
    if file.extension().is_some_and(|extension| extension == "jnl") {
        "journal"
    } else if file.parent().unwrap().ends_with("tables") {
        "table"
    } else {
        "other"
    }
}

/// Damages one file, and says how.
fn damage(data: &Path, seed: u64) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let kind = ["journal", "table", "journal", "table", "other"][seed as usize % 5];
    let mut files = files_under(&data.join("db"));
    files.push(data.join("MARK"));
    files.retain(|file| kind_of(file) == kind && used_length(file) > 0);
    let file = rng.choice(files).unwrap();
    let length = used_length(&file);
    let offset = rng.usize(..length);

    let how = match rng.u8(..10) {
        0..4 => {
            let byte = fs::read(&file).unwrap()[offset];
            overwrite(&file, offset, &[byte ^ (1 << rng.u8(..8))]);
            "a bit flipped"
        }
        4..7 => {
            let start = offset / PAGE * PAGE;
            overwrite(&file, start, &vec![0; PAGE.min(length - start)]);
            "a page zeroed"
        }
        7..9 => {
            cut(&file, offset);
            "cut"
        }
        _ => {
            fs::remove_file(&file).unwrap();
            "removed"
        }
    };
    format!("seed {seed}: {file:?} {how}, at {offset} of {length}")
}

/// Judges a damaged folder, and gives the cure that it needed.
async fn cure(stopped: &Stopped, data: &Path, old: &[Value], case: &str) -> &'static str {
    let refusal = match stopped.answers(data).await {
        Ok(answers) => {
            assert_eq!(answers, old, "{case}");
            return "none";
        }
        Err(refusal) => refusal,
    };
    let cure =
        ["rebuild", "repair"].into_iter().find(|it| refusal.contains(&format!("`muster {it}`")));
    let cure = cure.unwrap_or_else(|| panic!("{case}: no cure in {refusal}"));

    let (code, said) = on_folder(data, "verify").await;
    assert!(code == 1 && said.contains(cure), "{case}: {refusal}{said}");
    let (code, report) = on_folder(data, cure).await;
    assert_eq!(code, 0, "{case}: {refusal}{report}");
    let (code, said) = on_folder(data, "verify").await;
    assert_eq!(code, 0, "{case}: {refusal}{report}{said}");

    if cure == "rebuild" {
        assert_eq!(stopped.answers(data).await.as_deref(), Ok(old), "{case}");
    } else {
        assert!(report.contains("\nlost  "), "{case}: {report}");
        let muster = Muster::spawn(&mut serving(data, &stopped.own.muster.args)).await;
        muster.ready().await;
        assert_eq!(
            muster.check(&stopped.followed, &stopped.alice).await["allowed"],
            false,
            "{case}"
        );
        muster.becomes(&stopped.followed, &stopped.alice, "barred").await;
        stopped.owner_bars_alice_again().await;
        assert_eq!(muster.verdict(OwnHold::DID, &stopped.alice).await, "barred", "{case}");
    }
    cure
}

#[tokio::test]
async fn a_damaged_folder_gives_its_old_answers_or_is_refused_with_a_cure_that_works() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let first: u64 = number("FIRST_SEED", 0);
    let stopped = Stopped::new().await;
    let old = stopped.answers(&stopped.data()).await.unwrap();
    assert_eq!(old[0]["reason"], "barred");

    let mut cures = BTreeMap::<_, u32>::new();
    for seed in first..first + number("DAMAGES", 15) {
        let copy = tempfile::tempdir().unwrap();
        copy_folder(&stopped.data(), copy.path());
        let case = damage(copy.path(), seed);
        *cures.entry(cure(&stopped, copy.path(), &old, &case).await).or_default() += 1;
    }
    println!("cures needed: {cures:?}");
}
