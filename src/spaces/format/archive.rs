//! A whole repo of a space, as a STAR file. Any fault rejects all of it.

use super::{LtHash, SpaceCommit};
use crate::proto::{
    RepoPath,
    block::cid_of,
    data::{self, Ipld},
    emit::to_cbor,
};

pub const MAX_BYTES: u64 = 64 << 20;
const MAGIC: [u8; 4] = [0x2a, 0x6c, 0x01, 0x00];
const MAX_METADATA: usize = 64 << 10;
const MAX_KEY: usize = 4 << 10;
pub const MAX_VALUE: usize = 1 << 20;
/// Each costs 2 KiB of hashing, however small it is.
const MAX_RECORDS: usize = 500_000;

/// Why an archive is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ArchiveError {
    #[error("the archive is cut short")]
    Short,
    #[error("the archive has {0}")]
    Malformed(&'static str),
    #[error("the archive's records are not those of its commit")]
    Digest,
}

use ArchiveError::{Malformed, Short};

/// An archive whose records are exactly those that its commit stands for. Nothing here says who
/// made the commit.
pub struct SpaceArchive<'a> {
    pub commit: SpaceCommit,
    pub hash: LtHash,
    /// The records are not decoded, since a bar that cannot be read must still arrive.
    pub records: Vec<(RepoPath, &'a [u8])>,
}

/// Takes one item off `input`: a varint length, in its shortest form, and then that many bytes.
fn read_item<'a>(input: &mut &'a [u8], limit: usize) -> Result<&'a [u8], ArchiveError> {
    let mut length = 0;
    for shift in [0, 7, 14] {
        let byte = *input.split_off_first().ok_or(Short)?;
        length |= usize::from(byte & 0x7f) << shift;
        match byte {
            0 if shift > 0 => return Err(Malformed("a padded length")),
            ..0x80 if length <= limit => return input.split_off(..length).ok_or(Short),
            ..0x80 => break,
            _ => {}
        }
    }
    Err(Malformed("an item past its limit"))
}

/// The commit in an archive's metadata, which must be canonical CBOR.
fn read_metadata(bytes: &[u8]) -> Option<SpaceCommit> {
    let fields = Ipld::Map(data::from_cbor(bytes).ok()?);
    let is_space_repo = fields.get("$type").ok()? == Some(&"atproto-space-repo".into());
    let commit = SpaceCommit::read(&fields)?;
    (is_space_repo && to_cbor(&fields) == bytes).then_some(commit)
}

/// Parses an archive, and checks its records against its commit's digest.
pub fn read(bytes: &[u8]) -> Result<SpaceArchive<'_>, ArchiveError> {
    let input = &mut bytes.strip_prefix(&MAGIC).ok_or(Malformed("no STAR header"))?;
    let commit =
        read_metadata(read_item(input, MAX_METADATA)?).ok_or(Malformed("unreadable metadata"))?;

    let mut hash = LtHash::default();
    let mut records = Vec::<(RepoPath, _)>::new();
    loop {
        // A 1 comes before each record, and a 0 ends the archive.
        match input.split_off_first().ok_or(Short)? {
            0 if input.is_empty() => break,
            1 if records.len() == MAX_RECORDS => return Err(Malformed("too many records")),
            1 => {}
            _ => return Err(Malformed("stray bytes")),
        }

        let path = str::from_utf8(read_item(input, MAX_KEY)?).ok().and_then(|key| key.parse().ok());
        let path = path.ok_or(Malformed("a key that is no record's path"))?;
        if records.last().is_some_and(|(last, _)| *last >= path) {
            return Err(Malformed("keys out of order"));
        }
        let record = read_item(input, MAX_VALUE)?;
        hash.add(&path, &cid_of(record));
        records.push((path, record));
    }

    if hash.digest() != commit.data {
        return Err(ArchiveError::Digest);
    }
    Ok(SpaceArchive { commit, hash, records })
}

#[cfg(test)]
pub mod tests {
    use ipld_core::ipld;

    use super::*;

    fn with_length(bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        let mut rest = bytes.len();
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        [&out, &[rest as u8][..], bytes].concat()
    }

    /// An archive of these records, in the order given.
    pub fn archive(records: &[(&str, &[u8])]) -> Vec<u8> {
        let mut hash = LtHash::default();
        let mut body = Vec::new();
        for (path, record) in records {
            hash.add(&path.parse().unwrap(), &cid_of(record));
            body.extend([vec![1], with_length(path.as_bytes()), with_length(record)].concat());
        }
        let metadata = ipld!({"$type": "atproto-space-repo", "ver": 1, "repo": "did:web:a.test", "space": "at:space/did:web:a.test/a.b.c/k", "rev": "3jzfcijpj2z2a", "data": hash.digest().to_vec()});
        [MAGIC.to_vec(), with_length(&to_cbor(&metadata)), body, vec![0]].concat()
    }

    const SMALL: (&str, &[u8]) = ("a.b.c/a", b"\xa0");
    const LARGE: (&str, &[u8]) = ("a.b.c/b", &[7; 200]);

    fn fault(bytes: &[u8]) -> ArchiveError {
        read(bytes).err().unwrap()
    }

    #[test]
    fn an_archive_is_taken_whole_or_not_at_all() {
        let whole = archive(&[SMALL, LARGE]);
        assert_eq!(read(&whole).unwrap().records.len(), 2);

        for length in 4..whole.len() {
            assert_eq!(fault(&whole[..length]), Short);
        }
        assert_eq!(fault(&[&whole[..], &[0]].concat()), Malformed("stray bytes"));
        let without_last_record = [&whole[..whole.len() - 212], &[0]].concat();
        assert_eq!(fault(&without_last_record), ArchiveError::Digest);
    }

    #[test]
    fn keys_must_rise() {
        for records in [[LARGE, SMALL], [SMALL, SMALL]] {
            assert_eq!(fault(&archive(&records)), Malformed("keys out of order"));
        }
    }

    #[test]
    fn a_length_must_be_in_its_shortest_form() {
        assert_eq!(fault(&[&MAGIC[..], &[0x80, 0]].concat()), Malformed("a padded length"));
    }

    #[test]
    fn an_item_may_not_pass_its_limit() {
        assert!(read(&archive(&[("a.b.c/a", &vec![0; MAX_VALUE])])).is_ok());
        for bytes in
            [archive(&[("a.b.c/a", &vec![0; MAX_VALUE + 1])]), [&MAGIC[..], &[0xff; 9]].concat()]
        {
            assert_eq!(fault(&bytes), Malformed("an item past its limit"));
        }
    }
}
