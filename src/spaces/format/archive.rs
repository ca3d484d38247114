//! A whole repo of a space, as a STAR file. Any fault rejects all of it.

use super::{Commit, LtHash};
use crate::proto::{
    RepoPath,
    block::cid_of,
    data::{self, Ipld},
    emit::cbor,
};

pub const MAX_BYTES: u64 = 64 << 20;
const MAGIC: [u8; 4] = [0x2a, 0x6c, 0x01, 0x00];
const MAX_METADATA: usize = 64 << 10;
const MAX_KEY: usize = 4 << 10;
pub const MAX_VALUE: usize = 1 << 20;
/// Each costs 2 KiB of hashing, however small it is.
const MAX_RECORDS: usize = 500_000;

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

/// Its records are just those that its commit stands for. Nothing here says who made that.
pub struct Archive<'a> {
    pub commit: Commit,
    pub hash: LtHash,
    /// They are not decoded: a bar that cannot be read must still arrive.
    pub records: Vec<(RepoPath, &'a [u8])>,
}

/// A length, in its shortest form, and then that many bytes.
fn item<'a>(input: &mut &'a [u8], limit: usize) -> Result<&'a [u8], ArchiveError> {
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

fn metadata(bytes: &[u8]) -> Option<Commit> {
    let fields = Ipld::Map(data::from_cbor(bytes).ok()?);
    let is_ours = fields.get("$type").ok()? == Some(&"atproto-space-repo".into());
    Commit::read(&fields).filter(|_| is_ours && cbor(&fields) == bytes)
}

pub fn read(bytes: &[u8]) -> Result<Archive<'_>, ArchiveError> {
    let input = &mut bytes.strip_prefix(&MAGIC).ok_or(Malformed("no STAR header"))?;
    let commit = metadata(item(input, MAX_METADATA)?).ok_or(Malformed("unreadable metadata"))?;
    let (mut hash, mut records) = (LtHash::default(), Vec::<(RepoPath, _)>::new());
    loop {
        match input.split_off_first().ok_or(Short)? {
            0 if input.is_empty() => break,
            1 if records.len() == MAX_RECORDS => return Err(Malformed("too many records")),
            1 => {}
            _ => return Err(Malformed("stray bytes")),
        }
        let path = str::from_utf8(item(input, MAX_KEY)?).ok().and_then(|key| key.parse().ok());
        let path = path.ok_or(Malformed("a key that is no record's path"))?;
        if records.last().is_some_and(|(last, _)| *last >= path) {
            return Err(Malformed("keys out of order"));
        }
        let record = item(input, MAX_VALUE)?;
        hash.add(&path, &cid_of(record));
        records.push((path, record));
    }
    if hash.digest() == commit.data {
        Ok(Archive { commit, hash, records })
    } else {
        Err(ArchiveError::Digest)
    }
}

#[cfg(test)]
pub mod tests {
    use ipld_core::ipld;

    use super::*;

    fn sized(bytes: &[u8]) -> Vec<u8> {
        let (mut out, mut rest) = (Vec::new(), bytes.len());
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        [&out, &[rest as u8][..], bytes].concat()
    }

    pub fn archive(records: &[(&str, &[u8])]) -> Vec<u8> {
        let (mut hash, mut body) = (LtHash::default(), Vec::new());
        for (path, record) in records {
            hash.add(&path.parse().unwrap(), &cid_of(record));
            body.extend([vec![1], sized(path.as_bytes()), sized(record)].concat());
        }
        let metadata = ipld!({"$type": "atproto-space-repo", "ver": 1, "repo": "did:web:a.test", "space": "at:space/did:web:a.test/a.b.c/k", "rev": "3jzfcijpj2z2a", "data": hash.digest().to_vec()});
        [MAGIC.to_vec(), sized(&cbor(&metadata)), body, vec![0]].concat()
    }

    #[test]
    fn an_archive_is_taken_whole_or_not_at_all() {
        let (a, b): ((_, &[u8]), (_, &[u8])) = (("a.b.c/a", b"\xa0"), ("a.b.c/b", &[7; 200]));
        let (whole, fault) = (archive(&[a, b]), |bytes: &[u8]| read(bytes).err().unwrap());
        assert_eq!(read(&whole).unwrap().records.len(), 2);
        (4..whole.len()).for_each(|length| assert_eq!(fault(&whole[..length]), Short));
        assert_eq!(fault(&[&whole[..], &[0]].concat()), Malformed("stray bytes"));
        assert_eq!(fault(&[&whole[..whole.len() - 212], &[0]].concat()), ArchiveError::Digest);
        for records in [[b, a], [a, a]] {
            assert_eq!(fault(&archive(&records)), Malformed("keys out of order"));
        }
        assert_eq!(fault(&[&MAGIC[..], &[0x80, 0]].concat()), Malformed("a padded length"));
        assert!(read(&archive(&[("a.b.c/a", &vec![0; MAX_VALUE])])).is_ok());
        for bytes in
            [archive(&[("a.b.c/a", &vec![0; MAX_VALUE + 1])]), [&MAGIC[..], &[0xff; 9]].concat()]
        {
            assert_eq!(fault(&bytes), Malformed("an item past its limit"));
        }
    }
}
