//! The difference between a repo as read and as stored, in pieces that fit a log entry.

use std::cmp::Ordering;

use super::spool::Spool;
use crate::{
    acl::{
        Section,
        fact::{Change, Fact, Part, Records},
    },
    proto::{
        Cid, RepoPath,
        commit::Commit,
        key::PublicKey,
        mst::{BlockSource, Prover, TreeError, Walk},
    },
    store::{Draft, Evidence, Origin, Store, StoreError, StoredRecord, Write},
};

/// With the longest paths, this keeps an entry under 512 KiB.
const MAX_CHANGES: usize = 800;
const MAX_EVIDENCE_BYTES: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ReconcileError {
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("it has too many rules")]
    TooManyRules,
}

/// A whole repo, with its commit verified.
pub struct Snapshot {
    pub section: Section,
    pub origin: Origin,
    pub spool: Spool,
    pub commit: Commit,
    /// The key in the account's DID document.
    pub key: PublicKey,
    /// The earlier key of the account that signed the commit, if `key` did not.
    pub former_key: Option<PublicKey>,
}

impl Snapshot {
    /// Passes to `emit` each write that takes the store, as it is at `seq`, to this snapshot, and
    /// whether it is the last. Gives the number of live rules.
    pub fn changes(
        &self,
        store: &Store,
        seq: u64,
        max_rules: u64,
        mut emit: impl FnMut(Write, bool) -> Result<(), StoreError>,
    ) -> Result<u64, ReconcileError> {
        let prefixes = self.section.scope.prefixes();
        let prefixes = Vec::from_iter(prefixes.iter().map(String::as_str));
        let mut walk = Walk::new(&self.spool, self.commit.data, &prefixes)?;
        let mut rules = 0;
        let mut next_read = || -> Result<Option<(RepoPath, Cid)>, ReconcileError> {
            while let Some((key, cid)) = walk.next()? {
                let Some(path) = String::from_utf8(key).ok().and_then(|key| key.parse().ok())
                else {
                    continue;
                };
                rules += 1;
                return if rules > max_rules {
                    Err(ReconcileError::TooManyRules)
                } else {
                    Ok(Some((path, cid)))
                };
            }
            Ok(None)
        };
        let is_public = |record: &StoredRecord| record.path.space().is_none();
        let mut stored = store
            .at(seq)
            .records_of(&self.section, "")
            .filter(|record| record.as_ref().map_or(true, is_public));
        let (mut read, mut old) = (next_read()?, stored.next().transpose()?);

        let mut prover = Prover::new(&self.spool, self.commit.data);
        let (mut changes, mut blocks, mut bytes, mut spans) = (Vec::new(), Vec::new(), 0, false);
        loop {
            let (order, change) = match (&read, &old) {
                (None, None) => break,
                (Some((path, cid)), Some(old)) if *path == old.path => {
                    (Ordering::Equal, (*cid != old.cid).then(|| (path.clone(), Some(*cid))))
                }
                (Some((path, _)), Some(old)) if *path > old.path => {
                    (Ordering::Greater, Some((old.path.clone(), None)))
                }
                (None, Some(old)) => (Ordering::Greater, Some((old.path.clone(), None))),
                (Some((path, cid)), _) => (Ordering::Less, Some((path.clone(), Some(*cid)))),
            };
            if order != Ordering::Greater {
                read = next_read()?;
            }
            if order != Ordering::Less {
                old = stored.next().transpose()?;
            }
            let Some((path, cid)) = change else { continue };
            if changes.len() == MAX_CHANGES || bytes > MAX_EVIDENCE_BYTES {
                // Every attempt that wrote a part moved the log, so `seq` names this one alone.
                let part = Some(Part { change: seq, closing: false });
                emit(
                    self.write(std::mem::take(&mut changes), std::mem::take(&mut blocks), part)?,
                    false,
                )?;
                (bytes, spans) = (0, true);
            }
            let before = blocks.len();
            if prover.prove(path.as_str().as_bytes(), &mut blocks)? != cid {
                return Err(TreeError::Malformed("a key that its own path does not lead to").into());
            }
            if let Some(cid) = cid {
                blocks.push((cid, self.spool.block(&cid)?.into_owned()));
            }
            bytes += blocks[before..].iter().map(|(_, block)| block.len()).sum::<usize>();
            changes.push(Change { path, cid });
        }
        let part = spans.then_some(Part { change: seq, closing: true });
        emit(
            if changes.is_empty() { Write::default() } else { self.write(changes, blocks, part)? },
            true,
        )?;
        Ok(rules)
    }

    fn write(
        &self,
        changes: Vec<Change>,
        blocks: Vec<(Cid, Vec<u8>)>,
        part: Option<Part>,
    ) -> Result<Write, TreeError> {
        let mut write = Write::default();
        write.blocks.extend(blocks);
        write.blocks.insert(self.spool.root, self.spool.block(&self.spool.root)?.into_owned());
        let records = Records {
            repo: self.section.repo.clone(),
            scope: self.section.scope.clone(),
            rev: self.commit.rev,
            changes,
            part,
        };
        let evidence = Some(Evidence {
            commit: self.spool.root,
            key: self.former_key.as_ref().unwrap_or(&self.key).clone(),
            is_former_key: self.former_key.is_some(),
        });
        write.facts.push(Draft {
            origin: self.origin.clone(),
            actor: None,
            delegations: Vec::new(),
            fact: Fact::Records(records),
            evidence,
        });
        Ok(write)
    }
}
