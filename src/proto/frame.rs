//! Firehose frames: a cheap, borrowing peek at each, and a full decode for those we use.

use serde::Deserialize;

use super::{Cid, Tid};

/// The protocol's limit, with room for "5 MB" read as mebibytes.
pub const MAX_FRAME_BYTES: usize = 5 << 20;

#[derive(Debug, thiserror::Error)]
#[error("unreadable frame")]
pub struct Junk;

/// A frame's header, and the fields that say whom it concerns.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Event(Event<'a>),
    Info { name: &'a str },
    Error { name: &'a str },
    Unknown,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Event<'a> {
    pub seq: u64,
    pub did: &'a str,
    pub time: &'a str,
    pub kind: Kind<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    Commit { paths: Vec<&'a str> },
    Sync,
    Identity,
    Account { active: bool, status: Option<&'a str> },
}

#[derive(Deserialize)]
struct Header<'a> {
    op: i64,
    t: Option<&'a str>,
}

#[derive(Deserialize)]
struct Peek<'a> {
    seq: Option<u64>,
    #[serde(alias = "repo")]
    did: Option<&'a str>,
    time: Option<&'a str>,
    #[serde(default, borrow)]
    ops: Vec<PeekOp<'a>>,
    active: Option<bool>,
    status: Option<&'a str>,
    #[serde(alias = "error")]
    name: Option<&'a str>,
}

#[derive(Deserialize)]
struct PeekOp<'a> {
    path: &'a str,
}

impl<'a> Frame<'a> {
    pub fn peek(bytes: &'a [u8]) -> Result<Self, Junk> {
        let mut decoder = serde_ipld_dagcbor::de::Deserializer::from_slice(bytes);
        let header = Header::deserialize(&mut decoder).map_err(|_| Junk)?;
        let kind = match (header.op, header.t) {
            (-1, _) => "error",
            (1, Some(t @ ("#commit" | "#sync" | "#identity" | "#account" | "#info"))) => t,
            (1, None) => return Err(Junk),
            _ => return Ok(Self::Unknown),
        };
        let peek = Peek::deserialize(&mut decoder).map_err(|_| Junk)?;
        decoder.end().map_err(|_| Junk)?;
        let kind = match kind {
            "error" => return Ok(Self::Error { name: peek.name.unwrap_or_default() }),
            "#info" => return Ok(Self::Info { name: peek.name.unwrap_or_default() }),
            "#commit" => Kind::Commit { paths: peek.ops.into_iter().map(|op| op.path).collect() },
            "#sync" => Kind::Sync,
            "#identity" => Kind::Identity,
            _ => Kind::Account { active: peek.active.ok_or(Junk)?, status: peek.status },
        };
        Ok(Self::Event(Event {
            seq: peek.seq.filter(|seq| *seq < 1 << 53).ok_or(Junk)?,
            did: peek.did.ok_or(Junk)?,
            time: peek.time.unwrap_or_default(),
            kind,
        }))
    }
}

/// A `#commit` or `#sync` frame in full. Nothing in it is verified yet.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RepoFrame<'a> {
    pub rev: Tid,
    /// A CAR archive whose root is the commit.
    #[serde(with = "serde_bytes")]
    pub blocks: &'a [u8],
    pub commit: Option<Cid>,
    pub prev_data: Option<Cid>,
    #[serde(default, borrow)]
    pub ops: Vec<Op<'a>>,
    #[serde(skip)]
    pub is_sync: bool,
}

#[derive(Deserialize)]
pub struct Op<'a> {
    pub action: &'a str,
    pub path: &'a str,
    pub cid: Option<Cid>,
    pub prev: Option<Cid>,
}

impl<'a> RepoFrame<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Junk> {
        let mut decoder = serde_ipld_dagcbor::de::Deserializer::from_slice(bytes);
        let header = Header::deserialize(&mut decoder).map_err(|_| Junk)?;
        let frame = Self::deserialize(&mut decoder).map_err(|_| Junk)?;
        Ok(Self { is_sync: header.t == Some("#sync"), ..frame })
    }
}

#[cfg(test)]
mod tests {
    use ipld_core::{ipld, ipld::Ipld};

    use super::*;

    fn encode(header: Ipld, body: Ipld) -> Vec<u8> {
        [header, body].iter().flat_map(|part| serde_ipld_dagcbor::to_vec(part).unwrap()).collect()
    }

    #[test]
    fn unknown_types_are_ignored_and_broken_frames_are_junk() {
        let body = || ipld!({"seq": 1, "did": "did:web:a.test", "extra": [1, {"x": null}]});
        let future = encode(ipld!({"op": 1, "t": "#future"}), ipld!({"seq": "anything"}));
        assert_eq!(Frame::peek(&future).unwrap(), Frame::Unknown);
        assert_eq!(Frame::peek(&encode(ipld!({"op": 2}), body())).unwrap(), Frame::Unknown);

        let identity = encode(ipld!({"op": 1, "t": "#identity"}), body());
        assert!(matches!(Frame::peek(&identity), Ok(Frame::Event(Event { seq: 1, .. }))));
        for end in 0..identity.len() {
            assert!(Frame::peek(&identity[..end]).is_err(), "cut at {end}");
        }
        assert!(Frame::peek(&encode(ipld!({"op": 1, "t": "#account"}), body())).is_err());
    }

    #[test]
    fn deep_nesting_and_false_lengths_are_refused() {
        let header = serde_ipld_dagcbor::to_vec(&ipld!({"op": 1, "t": "#commit"})).unwrap();
        let deep = [&header[..], b"\xa1\x61x", &[0x81; 100_000], &[0]].concat();
        assert!(Frame::peek(&deep).is_err());
        let long = [&header[..], b"\xa1\x63ops\x9b\x00\x00\x00\xff\xff\xff\xff\xff"].concat();
        assert!(Frame::peek(&long).is_err());
        assert!(RepoFrame::decode(&long).is_err());
    }
}
