use serde_json::json;

use super::{
    disk::{DiskBatch, KeyspaceId, ROWS, StoreDatabase},
    encoding::decode,
    *,
};
use crate::{
    acl::{
        fact::{ChangePart, Fact, LoggedRecordChange, RecordBatch, SectionScope},
        sync::RepoSync,
        tests::cbor,
    },
    proto::{
        Timestamp,
        block::{BlockMap, cid_of},
    },
};

fn repo(n: u8) -> Did {
    format!("did:web:{n}.test").parse().unwrap()
}

fn open(folder: &Path, cache: u64) -> Store {
    Store::open(folder, cache, Clock::System, Tasks::default()).unwrap()
}

/// Declares or deletes holds of repo `n`, by name.
fn declare(n: u8, holds: &[(&str, bool)], part: Option<(u64, bool)>) -> StoreWrite {
    let bytes = cbor(&json!({}));
    let changes = holds.iter().map(|(name, live)| LoggedRecordChange {
        path: format!("io.atcr.hold/{name}").parse().unwrap(),
        cid: live.then(|| cid_of(&bytes)),
    });
    let records = RecordBatch {
        repo: repo(n),
        scope: SectionScope::Holds,
        rev: "3jzfcijpj2z2a".parse().unwrap(),
        changes: changes.collect(),
        part: part.map(|(change, closing)| ChangePart { change, closing }),
    };
    let sync = Fact::Sync {
        repo: repo(n),
        scope: SectionScope::Holds,
        state: RepoSync { read: true, ..RepoSync::default() },
    };

    let mut write = StoreWrite::of(FactOrigin::Muster, sync);
    write.add_fact(FactOrigin::Muster, Fact::Records(records));
    write.blocks.insert(cid_of(&bytes), bytes);
    write
}

/// The names of repo 1's holds at `seq`, joined, as the view on disk has them.
fn on_disk(store: &Store, seq: u64) -> String {
    store
        .at(seq)
        .records(&repo(1), "")
        .map(|record| record.unwrap().path.key().to_owned())
        .collect()
}

/// The one-letter names of repo `n`'s holds, joined, as the view in memory has them.
async fn in_memory(store: &Store, n: u8) -> String {
    let view = loop {
        store.load_rules(&RepoSection::holds(&repo(n))).await.unwrap();
        // A closing entry may evict them again at any moment.
        if let Some(view) = Some(store.view()).filter(|view| view.repos[&repo(n)].rules.is_some()) {
            break view;
        }
    };
    let rules = view.repos[&repo(n)].rules.as_ref().unwrap();
    let id = |name| {
        format!("at://{}/io.atcr.hold/{name}", repo(n)).parse::<crate::acl::HoldId>().unwrap()
    };
    ('a'..='z').filter(|name| rules.hold(&id(*name).name).is_some()).collect()
}

#[tokio::test]
async fn a_spanning_change_takes_effect_at_its_close_or_never() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20);
    let first = store.commit(declare(1, &[("a", true), ("b", true)], None)).await.unwrap();
    store.commit(declare(1, &[("a", false), ("z", true)], Some((1, false)))).await.unwrap();
    drop(store);

    let store = open(folder.path(), 1 << 20);
    let open =
        store.commit(declare(1, &[("b", false), ("c", true)], Some((2, false)))).await.unwrap();
    assert_eq!(in_memory(&store, 1).await, "ab");
    let closed = store.commit(declare(1, &[("d", true)], Some((2, true)))).await.unwrap();
    assert_eq!(in_memory(&store, 1).await, "acd");
    assert_eq!([0, first, open, closed].map(|seq| on_disk(&store, seq)), ["", "ab", "ab", "acd"]);
}

/// Repo 1 is empty, and repo 2 has a hold for each letter, which fill the cache exactly.
async fn store_that_fits_one_alphabet(folder: &std::path::Path) -> (Store, String) {
    let store = open(folder, 1 << 20);
    store.commit(declare(1, &[], None)).await.unwrap();
    for letter in 'a'..='z' {
        store.commit(declare(2, &[(&letter.to_string(), true)], None)).await.unwrap();
    }
    let alphabet = in_memory(&store, 2).await;
    let weight = store.view().repos[&repo(2)].rules.as_ref().unwrap().weight();
    drop(store);
    (open(folder, weight as u64), alphabet)
}

#[tokio::test]
async fn a_repo_that_outgrows_the_cache_leaves_it_and_pushes_nobody_out() {
    let folder = tempfile::tempdir().unwrap();
    let (store, _) = store_that_fits_one_alphabet(folder.path()).await;
    let loaded = || [1, 2].map(|n| store.view().repos[&repo(n)].rules.is_some());
    in_memory(&store, 2).await;
    store.commit(declare(2, &[("more", true)], None)).await.unwrap();
    assert_eq!(loaded(), [false, false]);
    in_memory(&store, 1).await;
    store.load_rules(&RepoSection::holds(&repo(2))).await.unwrap();
    assert_eq!(loaded(), [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_loaded_under_writes_and_evictions_match_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let (store, alphabet) = store_that_fits_one_alphabet(folder.path()).await;
    let mut rng = fastrand::Rng::with_seed(3);
    for round in 0..60 {
        assert_eq!(in_memory(&store, 2).await, alphabet);
        assert!(store.view().repos[&repo(1)].rules.is_none(), "the budget holds one repo");
        for _ in 0..5 {
            let part = (rng.u8(..8) == 0).then(|| (rng.u64(..1 << 50), true));
            let name = rng.lowercase().to_string();
            store.submit(declare(1, &[(&name, rng.bool())], part)).await.unwrap();
        }
        in_memory(&store, 1).await;
        let seq = store.flush().await.unwrap();
        assert_eq!(in_memory(&store, 1).await, on_disk(&store, seq), "round {round}");
    }
}

#[tokio::test]
async fn the_log_is_chained_and_folds_again_to_the_same_view() {
    let folder = tempfile::tempdir().unwrap();
    // The clock goes back between the two runs.
    for (micros, part) in [(9, None), (5, Some((1, true)))] {
        let clock = Clock::stopped_at(Timestamp::from_micros(micros));
        let store = Store::open(folder.path(), 1, clock, Tasks::default()).unwrap();
        store.submit(declare(1, &[("a", true), ("b", part.is_none())], part)).await.unwrap();
    }

    let pairs = |disk: &StoreDatabase, space| -> Vec<_> {
        disk.keyspace(space).range(ROWS).map(|item| item.into_inner().unwrap()).collect()
    };
    let disk = StoreDatabase::open(folder.path()).unwrap();
    let blocks: BlockMap = pairs(&disk, KeyspaceId::Blocks)
        .iter()
        .map(|(_, bytes)| (cid_of(bytes), bytes.to_vec()))
        .collect();

    let mut batch = DiskBatch::default();
    let mut prev = None;
    let log = pairs(&disk, KeyspaceId::Log);
    assert_eq!(log.len(), 4);
    for (seq, (_, bytes)) in (1..).zip(log) {
        let entry: LogEntry = decode(&bytes, "entry").unwrap();
        assert_eq!((entry.seq, entry.time.micros(), entry.prev), (seq, 9, prev));
        prev = Some(cid_of(&bytes));
        view::fold(&mut batch, &entry, &blocks).unwrap();
    }

    let other = tempfile::tempdir().unwrap();
    let again = StoreDatabase::open(other.path()).unwrap();
    again.write(batch, false).unwrap();
    assert_eq!(pairs(&again, KeyspaceId::View), pairs(&disk, KeyspaceId::View));
}

#[tokio::test]
async fn a_folder_that_has_lost_only_a_row_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let journal = folder.path().join("db/0.jnl");
    open(folder.path(), 1 << 20).commit(declare(1, &[("a", true)], None)).await.unwrap();
    let without_the_row = std::fs::read(&journal).unwrap();

    open(folder.path(), 1 << 20).table::<u64>("spent token").put("jti", &1).await.unwrap();
    std::fs::write(&journal, without_the_row).unwrap();

    let refusal = Store::open_copy(folder.path(), 1 << 20).err().unwrap().to_string();
    assert!(refusal.contains("`hold` has lost writes"), "{refusal}");
}
