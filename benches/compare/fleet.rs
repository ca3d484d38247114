//! Holds at a fake relay, and commits for them that are signed ahead of time.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::{
    common::*,
    load::{self, Exchange},
    proto::{
        Cid, Clock, Did,
        block::{BlockMap, sha256},
        commit::RepoCommit,
        emit::{AnnouncedCommit, CommitOperation, EventEnvelope},
        key::SigningKey,
        mst::{TreeEditor, add_covering_nodes},
    },
};

/// A repo that goes on from where the fake's copy stops, at a cost that does not grow with it.
pub struct Hold {
    pub id: String,
    pub did: Did,
    pub key: SigningKey,
    pub head: RepoCommit,
    blocks: BlockMap,
}

impl Hold {
    /// Its crew are the accounts `member(first..)`.
    pub fn new(fake: &Fake, number: usize, members: std::ops::Range<usize>) -> Self {
        let (owner, id) = fake.owner(&format!("owner{number}x.test"), &[]);
        let (root, blocks) = fake.repo(&owner, |repo| {
            (0..).zip(members).for_each(|(key, n): (usize, _)| {
                drop(repo.set(&format!("{CREW}/{key}"), Some(&rule(&member(n)))))
            });
            repo.export()
        });
        let did = owner.parse().unwrap();
        let key = SigningKey::from_bytes(&sha256(owner.as_bytes())).unwrap();
        let head =
            RepoCommit::verify(&blocks.last().unwrap().1, &did, &key.public(), Clock::System.now())
                .unwrap();

        if blocks.len() > 10_000 {
            fake.reply(&format!("getRepo?did={owner}"), Reply::Body(car(root, &blocks).into()));
        }
        Self { id, did, key, head, blocks: blocks.into_iter().collect() }
    }

    /// The frame of a commit that sets one record.
    pub fn put(&mut self, seq: usize, path: &str, record: &Value) -> bytes::Bytes {
        let record = cbor(record);
        let old = self.head;
        let mut made = Vec::new();
        let cid = cid_of(&record);
        let mut tree = TreeEditor::open(&self.blocks, old.data).unwrap();
        let op = CommitOperation {
            path: path.parse().unwrap(),
            cid: Some(cid),
            prev: tree.set(path.as_bytes(), Some(cid)).unwrap(),
        };

        let data = tree.finish(&mut |cid, bytes| made.push((cid, bytes))).unwrap();
        self.head = RepoCommit {
            rev: muster::internals::revision_after(old.rev, Clock::System.now()),
            data,
        };
        let mut sent = BTreeSet::<Cid>::from_iter(made.iter().map(|(cid, _)| *cid));
        self.blocks.extend(made);
        add_covering_nodes(&self.blocks, data, path.as_bytes(), &mut sent).unwrap();

        let commit = self.head.sign(&self.did, &self.key);
        let root = cid_of(&commit);
        let blocks = Vec::from_iter(
            sent.iter()
                .map(|cid| (*cid, self.blocks[cid].clone()))
                .chain([(cid, record), (root, commit)]),
        );

        let envelope = EventEnvelope { seq: seq as u64, did: &self.did, time: Clock::System.now() };
        let announced = AnnouncedCommit {
            commit: root,
            rev: self.head.rev,
            since: Some(old.rev),
            previous_root: old.data,
        };
        envelope.commit(announced, &[op], &car(root, &blocks)).into()
    }

    pub fn check(&self, subject: &str, expected: &'static str) -> Exchange {
        load::get(&format!("/xrpc/io.atcr.acl.check?hold={}&subject={subject}", self.id), expected)
    }
}

/// With the defaults, but that it seldom polls: the fake's copies of the repos fall behind.
pub async fn serve(fake: &Fake, holds: &[Hold]) -> Muster {
    let muster = Muster::serve(fake.flags("--relay"), &["--poll-interval=10h"]).await;
    for hold in holds {
        muster.becomes(&hold.id, "", "no-grant").await;
    }
    muster
}

/// Asks each once, so that its subject has been looked up.
pub async fn warm(url: &str, exchanges: &[Exchange]) {
    let some = async |exchanges: &[Exchange]| {
        let mut connection = load::Connection::open(url).await;
        for exchange in exchanges {
            assert!(connection.ask(exchange).await, "{exchange:?}");
        }
    };
    futures_util::future::join_all(exchanges.chunks(exchanges.len().div_ceil(16)).map(some)).await;
}
