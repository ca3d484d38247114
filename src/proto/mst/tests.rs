use std::collections::BTreeMap;

use super::{
    node::{StoredNode, TreeEntry},
    *,
};
use crate::proto::block::cid_of;

/// Builds a tree by inserting `entries` in the order given.
pub fn build<K: AsRef<[u8]>>(entries: impl IntoIterator<Item = (K, Cid)>) -> (Cid, BlockMap) {
    let empty = StoredNode { entries: vec![], children: vec![None] }.encode().unwrap();
    let root = cid_of(&empty);
    let source = BlockMap::from_iter([(root, empty)]);

    let mut tree = TreeEditor::open(&source, root).unwrap();
    for (key, value) in entries {
        tree.set(key.as_ref(), Some(value)).unwrap();
    }

    let mut blocks = BlockMap::default();
    let root = tree.finish(&mut |cid, bytes| drop(blocks.insert(cid, bytes))).unwrap();
    (root, blocks)
}

fn walk(blocks: &BlockMap, root: Cid, prefixes: &[&str]) -> Result<Vec<(String, Cid)>, TreeError> {
    let mut walk = TreeWalk::new(blocks, root, prefixes)?;
    let mut found = Vec::new();
    while let Some(entry) = walk.next_record()? {
        found.push((String::from_utf8(entry.key).unwrap(), entry.value));
    }
    Ok(found)
}

fn random_key(rng: &mut fastrand::Rng) -> String {
    format!("{}/{}", ["a", "b", "b.c", "d"][rng.usize(..4)], rng.u8(..40))
}

#[test]
fn random_edits_match_a_map() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut model: BTreeMap<_, _> =
            (0..rng.u8(..80)).map(|n| (random_key(&mut rng), cid_of(&[n]))).collect();
        let (root, blocks) = build(model.clone());

        let mut tree = TreeEditor::open(&blocks, root).unwrap();
        for n in 0..rng.u8(..200) {
            let key = random_key(&mut rng);
            let value = (rng.u64(..4) < seed % 4).then(|| cid_of(&[n, 1]));
            let old = match value {
                Some(value) => model.insert(key.clone(), value),
                None => model.remove(&key),
            };
            assert_eq!(tree.set(key.as_bytes(), value).unwrap(), old, "seed {seed}");
        }
        let (root, blocks) = build(model.clone().into_iter().rev());
        assert_eq!(tree.finish(&mut |_, _| ()).unwrap(), root, "seed {seed}");

        let mut proof = Vec::new();
        let key = random_key(&mut rng);
        TreeProver::new(&blocks, root).prove(key.as_bytes(), &mut proof).unwrap();
        let proof = BlockMap::from_iter(proof);
        let proven = TreeProver::new(&proof, root).prove(key.as_bytes(), &mut Vec::new()).unwrap();
        assert_eq!(proven.as_ref(), model.get(&key), "seed {seed}");

        model.retain(|key, _| key.starts_with("b/") || key.starts_with("d/"));
        assert_eq!(
            walk(&blocks, root, &["b/", "d/"]).unwrap(),
            Vec::from_iter(model),
            "seed {seed}"
        );
    }
}

#[test]
fn a_missing_block_is_never_a_missing_key() {
    let (root, blocks) = build((0..100u8).map(|n| (format!("a/{n}"), cid_of(&[n]))));
    for cid in blocks.keys() {
        let mut cut = blocks.clone();
        cut.remove(cid);
        assert!(matches!(walk(&cut, root, &["a/"]), Err(TreeError::Missing(_))));
    }
}

#[test]
fn misshapen_trees_are_refused() {
    let key_on =
        |layer| (0..).map(|n| format!("a/{n}").into_bytes()).find(|k| height(k) == layer).unwrap();
    let mut blocks = BlockMap::default();
    let mut store = |keys: Vec<Vec<u8>>, children| {
        let entries = keys.into_iter().map(|key| TreeEntry { key, value: cid_of(b"") }).collect();
        let bytes = StoredNode { entries, children }.encode().unwrap();
        let cid = cid_of(&bytes);
        blocks.insert(cid, bytes);
        cid
    };

    let leaf = store(vec![key_on(0)], vec![None, None]);
    let empty = store(vec![], vec![None]);
    let roots = [
        store(vec![key_on(1)], vec![Some(leaf), Some(leaf)]),
        store(vec![key_on(2)], vec![Some(leaf), None]),
        store(vec![key_on(1)], vec![Some(empty), None]),
        store(vec![key_on(0), key_on(0)], vec![None; 3]),
        store(vec![], vec![Some(leaf)]),
    ];

    for root in roots {
        assert!(matches!(walk(&blocks, root, &["a/"]), Err(TreeError::Malformed(_))));
    }
}
