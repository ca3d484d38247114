//! Making commits, one at a time.

use std::{borrow::Cow, collections::BTreeSet, sync::Arc, time::Duration};

use tokio::{
    sync::MutexGuard,
    time::{Instant, sleep},
};

use super::{
    Actor, HEAD, Head,
    log_entry::own_entry,
    stream::{Event, What},
};
use crate::{
    hold::{Bearer, HoldError, Result},
    proto::{
        Cid, Tid, Timestamp,
        block::{Blocks, cid_of},
        commit::Commit,
        emit::Operation,
        mst::{BlockSource, Tree, TreeError, cover, empty_root, width},
    },
    query::{Edit, QueryError},
    store::{
        Cell, Draft, Log, Origin, StoreError, Write,
        notes::{Checkpoint, RepoHead, Usage},
    },
    tasks::blocking,
};

/// Relays take no commit whose blocks pass this.
const MAX_FRAME_BYTES: usize = 2_000_000;
/// Only keys chosen for it crowd a node so. Wider ones, once joined, would pass what readers take,
/// and so the record between them could not be deleted.
const MAX_NODE_KEYS: usize = 128;
const CONTEND_FOR: Duration = Duration::from_secs(10);

/// Each is the percentage of the limit on records that such an author may fill, so that those
/// above always have room for a bar.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    Newcomer = 80,
    Admin = 90,
    Owner = 100,
}

/// The blocks of a commit in the making, over those that are stored.
struct Unsaved<'a>(&'a Blocks, Log<'a>);

impl BlockSource for Unsaved<'_> {
    fn block(&self, cid: &Cid) -> std::result::Result<Cow<'_, [u8]>, TreeError> {
        self.0.block(cid).or_else(|_| self.1.block(cid))
    }
}

/// This node's turn to make the commit that follows `old`, whose rules are in the view.
pub struct Writing<'a> {
    actor: &'a Arc<Actor>,
    pub(super) old: Option<Head>,
    read: Cell,
    _turn: MutexGuard<'a, ()>,
}

/// Followers may have seen events that a restore has lost. Events are fewer than milliseconds, so
/// this is past them all.
fn seq_after_restore(time: Timestamp) -> u64 {
    time.micros().unsigned_abs() / 1000
}

/// Makes a write anew, from its checks on, each time that another node's commit has come first.
pub async fn until_saved<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let deadline = Instant::now() + CONTEND_FOR;
    loop {
        match attempt().await {
            Err(HoldError::Query(QueryError::Store(StoreError::Conflict)))
                if Instant::now() < deadline =>
            {
                sleep(Duration::from_millis(fastrand::u64(..10))).await;
            }
            outcome => return outcome,
        }
    }
}

impl Actor {
    pub async fn writing(self: &Arc<Self>) -> Result<Writing<'_>> {
        Some(self.writing_with_any_key().await?).filter(Writing::has_the_key).ok_or_else(|| {
            HoldError::Storage(
                "the hold's key has been changed; start this node with the new --hold-key-file"
                    .into(),
            )
        })
    }

    pub(super) async fn writing_with_any_key(self: &Arc<Self>) -> Result<Writing<'_>> {
        let (store, _turn) = (&self.store, self.writing.lock().await);
        // A refusal, or a write that changes nothing, would meet no other check that we are current.
        if store.is_shared() {
            store.flush().await?;
        }
        let (old, read) = self.heads.read(HEAD)?;
        store.settled().await?;
        Ok(Writing { actor: self, old, read, _turn })
    }

    fn next_rev(&self, old: Option<&Head>) -> Tid {
        Tid::after(old.map(|head| head.rev), self.clock.now())
    }

    /// Signs the tree at `data`, as the head that follows `old`.
    fn sign(&self, old: Option<&Head>, data: Cid, write: &mut Write) -> Head {
        let rev = self.next_rev(old);
        let block = Commit { rev, data }.sign(&self.did, &self.key);
        let commit = cid_of(&block);
        write.blocks.insert(commit, block);
        let (records, seq) = old.map_or((0, 0), |old| (old.records, old.seq));
        Head {
            did: self.did.clone(),
            url: self.url.clone(),
            key: self.key.public(),
            commit,
            rev,
            data,
            records,
            seq,
        }
    }

    /// Adds an event that leaves the repo at `head`, and gives its frame.
    fn publish(&self, what: What, head: &mut Head, write: &mut Write) -> Result<Vec<u8>> {
        head.seq += 1;
        let event = Event {
            time: self.clock.now(),
            commit: head.commit,
            rev: head.rev,
            data: head.data,
            what,
        };
        self.events.put_in(write, &Event::id(head.seq), &event)?;
        Ok(event.frame(head.seq, &self.did, &Unsaved(&write.blocks, self.store.log()))?)
    }

    /// Makes a first commit of the records that the view has for the repo.
    fn sign_view(&self, restored: Timestamp) -> Result<(Head, Write)> {
        let store = &self.store;
        let empty = empty_root()?;
        let empty_cid = cid_of(&empty);
        let seed = Blocks::from_iter([(empty_cid, empty)]);
        let source = Unsaved(&seed, store.log());
        let mut tree = Tree::open(&source, empty_cid)?;

        let mut records = 0;
        let seq = store.view().seq;
        for record in store.at(seq).records(&self.did, "") {
            let record = record?;
            if record.path.space().is_none() {
                tree.set(record.path.as_str().as_bytes(), Some(record.cid))?;
                records += 1;
            }
        }

        let mut write = Write::default();
        write.blocks = seed.clone();
        let data = tree.finish(&mut |cid, bytes| drop(write.blocks.insert(cid, bytes)))?;
        let mut head = self.sign(None, data, &mut write);
        head.records = records;
        head.seq = seq_after_restore(restored);
        for what in [What::Identity, What::Active, What::Sync] {
            self.publish(what, &mut head, &mut write)?;
        }
        Ok((head, write))
    }

    /// `None` if the edits change nothing. No two may have one path.
    fn prepare(
        &self,
        old: Option<Head>,
        edits: Vec<Edit>,
        actor: Option<Bearer>,
        author: Author,
    ) -> Result<Option<(Head, Write)>> {
        let (log, empty) = (self.store.log(), empty_root()?);
        let from = old.as_ref().map_or(cid_of(&empty), |old| old.data);
        let seed = Blocks::from_iter([(cid_of(&empty), empty)]);
        let source = Unsaved(&seed, log);
        let (mut tree, mut write, mut ops) =
            (Tree::open(&source, from)?, Write::default(), Vec::new());
        for Edit { path, bytes } in edits {
            let cid = bytes.as_deref().map(cid_of);
            let prev = tree.set(path.as_str().as_bytes(), cid)?;
            if prev != cid {
                write.blocks.extend(cid.zip(bytes));
                ops.push(Operation { path, cid, prev });
            }
        }
        if ops.is_empty() {
            return Ok(None);
        }
        let mut nodes = Vec::new();
        let data = tree.finish(&mut |cid, bytes| nodes.push((cid, bytes)))?;
        for (cid, bytes) in nodes {
            if width(&bytes)? > MAX_NODE_KEYS && author != Author::Owner {
                return Err(TreeError::Malformed("too many keys in one node of the tree").into());
            }
            write.blocks.insert(cid, bytes);
        }
        let mut blocks = BTreeSet::from_iter(write.blocks.keys().copied());
        for op in &ops {
            cover(&Unsaved(&write.blocks, log), data, op.path.as_str().as_bytes(), &mut blocks)?;
        }

        let mut head = self.sign(old.as_ref(), data, &mut write);
        let growth: i64 =
            ops.iter().map(|op| i64::from(op.cid.is_some()) - i64::from(op.prev.is_some())).sum();
        head.records = head.records.saturating_add_signed(growth);
        if growth > 0
            && head.records > (self.max_records.saturating_mul(author as u64) / 100).max(1)
        {
            return Err(HoldError::TooLarge(
                "the hold has too many records; its owner must delete some, or raise --max-rules"
                    .into(),
            ));
        }
        if old.is_none() {
            self.publish(What::Identity, &mut head, &mut write)?;
            self.publish(What::Active, &mut head, &mut write)?;
        }
        let what = What::Commit {
            since: old.map(|old| old.rev),
            from,
            ops,
            blocks: blocks.into_iter().collect(),
        };
        let frame = self.publish(what, &mut head, &mut write)?;
        if frame.len() > MAX_FRAME_BYTES {
            return Err(HoldError::TooLarge(format!(
                "a commit may have {MAX_FRAME_BYTES} bytes; send fewer or smaller records at once"
            )));
        }
        let origin = Origin::Stream { url: self.url.clone(), seq: head.seq };
        let entry = own_entry(&frame, &self.did, &head.key, origin).map(|entry| Draft {
            delegations: actor.as_ref().map_or(&[][..], Bearer::chain).into(),
            actor: actor.map(|actor| actor.did),
            ..entry
        });
        write.facts.push(entry.map_err(|cause| {
            HoldError::Invalid(format!("no reader would take that commit: {cause}"))
        })?);
        Ok(Some((head, write)))
    }
}

impl Writing<'_> {
    pub(super) fn has_the_key(&self) -> bool {
        self.old.as_ref().is_none_or(|old| old.key == self.actor.key.public())
    }

    /// Record keys that no other commit is given.
    pub fn fresh_keys(&self) -> impl Iterator<Item = Tid> + use<> {
        self.actor.next_rev(self.old.as_ref()).with_each_clock()
    }

    /// Applies the edits as one commit, which is durable and in force when this returns.
    /// `None` if they change nothing.
    pub async fn commit(
        self,
        edits: Vec<Edit>,
        actor: Option<Bearer>,
        author: Author,
    ) -> Result<Option<Head>> {
        let (this, old) = (self.actor.clone(), self.old.clone());
        let Some((head, write)) = blocking(move || this.prepare(old, edits, actor, author)).await?
        else {
            return Ok(None);
        };
        self.save(head.clone(), write).await.map(|()| Some(head))
    }

    /// Tells the stream if the DID document has changed, or the repo has been restored. Says
    /// whether it did, which uses up this turn.
    pub(super) async fn announce(&self) -> Result<bool> {
        let (actor, mut write) = (self.actor, Write::default());
        let Some(old) = self.old.clone() else { return self.begin_again().await };
        let (rekeyed, last) = (old.key != actor.key.public(), actor.event(old.seq)?.1.time);
        let restored = actor.store.notes().last_restored()?.filter(|time| *time > last);
        let signs_again = rekeyed || restored.is_some();
        if !signs_again && old.url == actor.url {
            return Ok(false);
        }
        let mut head = if signs_again {
            actor.sign(Some(&old), old.data, &mut write)
        } else {
            Head { url: actor.url.clone(), ..old }
        };
        head.seq = head.seq.max(restored.map_or(0, seq_after_restore));
        actor.publish(What::Identity, &mut head, &mut write)?;
        if rekeyed {
            tracing::warn!("the hold's key is not the one that signed its repo; signing it again");
        }
        if signs_again {
            actor.publish(What::Sync, &mut head, &mut write)?;
        }
        self.save(head, write).await.map(|()| true)
    }

    /// A repair drops the repo and keeps its records. This signs those again, and says whether it did.
    async fn begin_again(&self) -> Result<bool> {
        let Some(restored) = self.actor.store.notes().last_restored()? else {
            return Ok(false);
        };
        let actor = self.actor.clone();
        let (head, write) = blocking(move || actor.sign_view(restored)).await?;
        self.save(head, write).await.map(|()| true)
    }

    async fn save(&self, head: Head, mut write: Write) -> Result<()> {
        let (store, Head { did, rev, data, key, records, commit, .. }) =
            (&self.actor.store, head.clone());
        let checkpoint = Checkpoint {
            repo: did,
            scope: Default::default(),
            head: Some(RepoHead { rev, data, key, commit: Some(commit) }),
            rules: records,
            usage: Usage::default(),
        };
        write.checkpoint(&checkpoint.section(), Some(&checkpoint))?;
        self.actor.heads.put_in(&mut write, HEAD, &head)?;
        write.unless_changed = Some(self.read.clone());
        Ok(store.commit(write).await.map(drop)?)
    }
}
