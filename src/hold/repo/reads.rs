//! Reading the repo, always from one commit's tree.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};

use super::Actor;
use crate::{
    hold::{HoldError, Result},
    proto::{
        Cid, RepoPath, Tid,
        emit::{car_block, car_header},
        mst::{BlockSource, Export, Page, Prover},
    },
    tasks::blocking,
};

const CHUNK_BYTES: usize = 256 << 10;
/// A page ends early once its records have this many bytes.
const PAGE_BYTES: usize = 4 << 20;

pub struct Listed {
    pub path: RepoPath,
    pub cid: Cid,
    pub bytes: Vec<u8>,
}

impl Actor {
    pub(super) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, this) = (self.readers.acquire().await, self.clone());
        blocking(move || work(&this)).await
    }

    fn listed(&self, path: RepoPath, cid: Cid) -> Result<Listed> {
        Ok(Listed { path, cid, bytes: self.store.log().block(&cid)?.into_owned() })
    }

    /// The record at each path. A write waits for this, so it takes no turn among the readers.
    pub async fn records(self: &Arc<Self>, paths: Vec<RepoPath>) -> Result<Vec<Option<Listed>>> {
        let this = self.clone();
        blocking(move || paths.into_iter().map(|path| this.find(path)).collect()).await
    }

    pub async fn record(self: &Arc<Self>, path: RepoPath) -> Result<Listed> {
        self.read(|this| this.find(path)?.ok_or(HoldError::NoRecord)).await
    }

    fn find(&self, path: RepoPath) -> Result<Option<Listed>> {
        let (Ok(head), log) = (self.head(), self.store.log()) else { return Ok(None) };
        let cid = Prover::new(&log, head.data).prove(path.as_str().as_bytes(), &mut Vec::new())?;
        cid.map(|cid| self.listed(path, cid)).transpose()
    }

    /// An archive that proves the record present or absent.
    pub async fn proof(self: &Arc<Self>, path: RepoPath) -> Result<Vec<u8>> {
        self.read(move |this| {
            let (head, log) = (this.head()?, this.store.log());
            let mut blocks = vec![(head.commit, log.block(&head.commit)?.into_owned())];
            if let Some(cid) =
                Prover::new(&log, head.data).prove(path.as_str().as_bytes(), &mut blocks)?
            {
                blocks.push((cid, log.block(&cid)?.into_owned()));
            }
            let mut car = car_header(head.commit);
            blocks.iter().for_each(|(cid, bytes)| car_block(&mut car, cid, bytes));
            Ok(car)
        })
        .await
    }

    /// A collection's records past the key `cursor`, and whether more follow.
    pub async fn list(
        self: &Arc<Self>,
        collection: String,
        cursor: Option<String>,
        descending: bool,
        limit: usize,
    ) -> Result<(Vec<Listed>, bool)> {
        self.read(move |this| {
            // `0` is the byte after `/`.
            let (mut low, mut high) = (format!("{collection}/"), format!("{collection}0"));
            if let Some(cursor) = cursor {
                *(if descending { &mut high } else { &mut low }) = format!("{collection}/{cursor}");
            }
            let (mut found, mut records, mut bytes) = (Vec::new(), Vec::<Listed>::new(), 0);
            let page =
                Page { low: low.as_bytes(), high: high.as_bytes(), descending, limit: limit + 1 };
            page.read(&this.store.log(), this.head()?.data, &mut found)?;
            for (key, cid) in found {
                if records.len() == limit || bytes >= PAGE_BYTES {
                    return Ok((records, true));
                }
                let record = this.listed(
                    String::from_utf8_lossy(&key).parse().map_err(|_| HoldError::NoRecord)?,
                    cid,
                )?;
                bytes += record.bytes.len();
                records.push(record);
            }
            Ok((records, false))
        })
        .await
    }

    /// The repo as an archive, less what it had at the revision `since`.
    pub async fn export(
        self: Arc<Self>,
        since: Option<Tid>,
    ) -> Result<impl Stream<Item = Result<Vec<u8>>> + use<>> {
        let head = self.head()?;
        let begin = move |this: &Self| {
            let mut car = car_header(head.commit);
            car_block(&mut car, &head.commit, &this.store.log().block(&head.commit)?);
            let older = since.map(|rev| this.root_at(rev, head.seq)).transpose()?.flatten();
            Ok((car, Export::new(head.data, older)))
        };
        let (start, export) = self.read(begin).await?;
        let rest = stream::try_unfold((self, export), async |(this, mut export)| {
            if export.is_done() {
                return Ok(None);
            }
            let advance = move |this: &Self| {
                let mut chunk = Vec::new();
                export.advance(&this.store.log(), |cid, bytes| {
                    car_block(&mut chunk, cid, bytes);
                    chunk.len() >= CHUNK_BYTES
                })?;
                Ok((chunk, export))
            };
            let (chunk, export) = this.read(advance).await?;
            Ok(Some((chunk, (this, export))))
        });
        Ok(stream::iter([Ok(start)]).chain(rest))
    }
}
