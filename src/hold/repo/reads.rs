//! Reading the repo, always from one commit's tree.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};

use super::HoldRepo;
use crate::{
    hold::{HoldError, Result},
    proto::{
        Cid, RepoPath, Tid,
        emit::{car_header, write_car_block},
        mst::{BlockSource, TreeEntry, TreeExport, TreePage, TreeProver},
    },
    tasks::blocking,
};

/// An export is sent in chunks of about this size.
const EXPORT_CHUNK_BYTES: usize = 256 << 10;
/// A page ends early once its records have this many bytes.
const PAGE_BYTES: usize = 4 << 20;

/// A record of the hold's own repo, as DAG-CBOR.
pub struct RepoRecord {
    pub path: RepoPath,
    pub cid: Cid,
    pub bytes: Vec<u8>,
}

/// One page of a collection's records.
pub struct RecordPage {
    pub records: Vec<RepoRecord>,
    pub has_more: bool,
}

impl HoldRepo {
    /// Runs `work` on a blocking thread, once the limit on readers allows.
    pub(super) async fn read_in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _permit = self.read_permits.acquire().await;
        let repo = self.clone();
        blocking(move || work(&repo)).await
    }

    fn load_record(&self, path: RepoPath, cid: Cid) -> Result<RepoRecord> {
        Ok(RepoRecord { path, cid, bytes: self.store.log().block(&cid)?.into_owned() })
    }

    fn find_record(&self, path: RepoPath) -> Result<Option<RepoRecord>> {
        let Ok(head) = self.head() else { return Ok(None) };
        let log = self.store.log();
        let cid =
            TreeProver::new(&log, head.data).prove(path.as_str().as_bytes(), &mut Vec::new())?;
        cid.map(|cid| self.load_record(path, cid)).transpose()
    }

    /// The record at each path. Writes wait for this read, so it takes no turn among the readers.
    pub async fn records(
        self: &Arc<Self>,
        paths: Vec<RepoPath>,
    ) -> Result<Vec<Option<RepoRecord>>> {
        let repo = self.clone();
        blocking(move || paths.into_iter().map(|path| repo.find_record(path)).collect()).await
    }

    pub async fn record(self: &Arc<Self>, path: RepoPath) -> Result<RepoRecord> {
        self.read_in_turn(|repo| repo.find_record(path)?.ok_or(HoldError::NoRecord)).await
    }

    /// A CAR archive that proves the record present or absent.
    pub async fn proof(self: &Arc<Self>, path: RepoPath) -> Result<Vec<u8>> {
        self.read_in_turn(move |repo| {
            let head = repo.head()?;
            let log = repo.store.log();
            let mut blocks = vec![(head.commit, log.block(&head.commit)?.into_owned())];
            let record =
                TreeProver::new(&log, head.data).prove(path.as_str().as_bytes(), &mut blocks)?;
            if let Some(cid) = record {
                blocks.push((cid, log.block(&cid)?.into_owned()));
            }

            let mut car = car_header(head.commit);
            for (cid, bytes) in &blocks {
                write_car_block(&mut car, cid, bytes);
            }
            Ok(car)
        })
        .await
    }

    /// A collection's records past the record key `cursor`.
    pub async fn list(
        self: &Arc<Self>,
        collection: String,
        cursor: Option<String>,
        descending: bool,
        limit: usize,
    ) -> Result<RecordPage> {
        self.read_in_turn(move |repo| {
            // `0` is the byte after `/`, so these bounds enclose the whole collection.
            let mut low = format!("{collection}/");
            let mut high = format!("{collection}0");
            match cursor {
                Some(cursor) if descending => high = format!("{collection}/{cursor}"),
                Some(cursor) => low = format!("{collection}/{cursor}"),
                None => {}
            }

            // One key beyond the limit shows whether more records follow.
            let page = TreePage {
                low: low.as_bytes(),
                high: high.as_bytes(),
                descending,
                limit: limit + 1,
            };
            let mut found = Vec::new();
            page.read(&repo.store.log(), repo.head()?.data, &mut found)?;

            let mut records = Vec::new();
            let mut bytes = 0;
            for TreeEntry { key, value: cid } in found {
                if records.len() == limit || bytes >= PAGE_BYTES {
                    return Ok(RecordPage { records, has_more: true });
                }
                let path =
                    String::from_utf8_lossy(&key).parse().map_err(|_| HoldError::NoRecord)?;
                let record = repo.load_record(path, cid)?;
                bytes += record.bytes.len();
                records.push(record);
            }
            Ok(RecordPage { records, has_more: false })
        })
        .await
    }

    /// The repo as the chunks of a CAR archive, less what the repo had at the revision `since`.
    pub async fn export(
        self: Arc<Self>,
        since: Option<Tid>,
    ) -> Result<impl Stream<Item = Result<Vec<u8>>> + use<>> {
        let head = self.head()?;
        let begin = move |repo: &Self| {
            let mut car = car_header(head.commit);
            write_car_block(&mut car, &head.commit, &repo.store.log().block(&head.commit)?);
            let older_root = match since {
                Some(rev) => repo.root_at(rev, head.seq)?,
                None => None,
            };
            Ok((car, TreeExport::new(head.data, older_root)))
        };
        let (first_chunk, export) = self.read_in_turn(begin).await?;

        // Each chunk takes a turn of its own, so that a slow client keeps no other reader waiting.
        let later_chunks = stream::try_unfold((self, export), async |(repo, mut export)| {
            if export.is_done() {
                return Ok(None);
            }
            let read_chunk = move |repo: &Self| {
                let mut chunk = Vec::new();
                export.advance(&repo.store.log(), |cid, bytes| {
                    write_car_block(&mut chunk, cid, bytes);
                    chunk.len() >= EXPORT_CHUNK_BYTES
                })?;
                Ok((chunk, export))
            };
            let (chunk, export) = repo.read_in_turn(read_chunk).await?;
            Ok(Some((chunk, (repo, export))))
        });
        Ok(stream::iter([Ok(first_chunk)]).chain(later_chunks))
    }
}
