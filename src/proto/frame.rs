//! Firehose frames: a cheap, borrowing peek at each, and a full decode for those we use.

use serde::Deserialize;

use super::{Cid, Tid};

/// The protocol's limit, with room for "5 MB" read as mebibytes.
pub const MAX_FRAME_BYTES: usize = 5 << 20;

/// The error for bytes that are not a well-formed firehose frame.
#[derive(Debug, thiserror::Error)]
#[error("unreadable frame")]
pub struct UnreadableFrame;

/// What a peek at a firehose frame shows: its type, and the fields that say whom it concerns.
#[derive(Debug, PartialEq, Eq)]
pub enum PeekedFrame<'a> {
    Event(FirehoseEvent<'a>),
    Info {
        name: &'a str,
    },
    Error {
        name: &'a str,
    },
    /// A type of frame that muster does not know, and so ignores.
    Unknown,
}

/// A firehose frame that says that something happened to one account.
#[derive(Debug, PartialEq, Eq)]
pub struct FirehoseEvent<'a> {
    /// The event's place in its stream, which serves as a cursor.
    pub seq: u64,
    pub did: &'a str,
    pub time: &'a str,
    pub kind: FirehoseEventKind<'a>,
}

/// What a firehose event says happened to its account.
#[derive(Debug, PartialEq, Eq)]
pub enum FirehoseEventKind<'a> {
    Commit { paths: Vec<&'a str> },
    Sync,
    Identity,
    Account { active: bool, status: Option<&'a str> },
}

/// The first of a frame's two CBOR objects.
#[derive(Deserialize)]
struct FrameHeader<'a> {
    /// 1 for a message, and -1 for an error.
    op: i64,
    /// The message's type, such as `#commit`.
    t: Option<&'a str>,
}

/// The few fields that a peek reads from the body of a frame of any type.
#[derive(Deserialize)]
struct PeekedBody<'a> {
    seq: Option<u64>,
    #[serde(alias = "repo")]
    did: Option<&'a str>,
    time: Option<&'a str>,
    #[serde(default, borrow)]
    ops: Vec<PeekedOperation<'a>>,
    active: Option<bool>,
    status: Option<&'a str>,
    #[serde(alias = "error")]
    name: Option<&'a str>,
}

/// As much of a commit's operation as a peek reads.
#[derive(Deserialize)]
struct PeekedOperation<'a> {
    path: &'a str,
}

impl<'a> PeekedFrame<'a> {
    /// Reads enough of a frame to route it, and copies none of its blocks.
    pub fn peek(bytes: &'a [u8]) -> Result<Self, UnreadableFrame> {
        let mut decoder = serde_ipld_dagcbor::de::Deserializer::from_slice(bytes);
        let header = FrameHeader::deserialize(&mut decoder).map_err(|_| UnreadableFrame)?;
        let frame_type = match (header.op, header.t) {
            (-1, _) => "error",
            (1, Some(known @ ("#commit" | "#sync" | "#identity" | "#account" | "#info"))) => known,
            (1, None) => return Err(UnreadableFrame),
            _ => return Ok(Self::Unknown),
        };

        let body = PeekedBody::deserialize(&mut decoder).map_err(|_| UnreadableFrame)?;
        decoder.end().map_err(|_| UnreadableFrame)?;

        let kind = match frame_type {
            "error" => return Ok(Self::Error { name: body.name.unwrap_or_default() }),
            "#info" => return Ok(Self::Info { name: body.name.unwrap_or_default() }),
            "#commit" => FirehoseEventKind::Commit {
                paths: body.ops.into_iter().map(|op| op.path).collect(),
            },
            "#sync" => FirehoseEventKind::Sync,
            "#identity" => FirehoseEventKind::Identity,
            _ => FirehoseEventKind::Account {
                active: body.active.ok_or(UnreadableFrame)?,
                status: body.status,
            },
        };

        Ok(Self::Event(FirehoseEvent {
            seq: body.seq.filter(|seq| *seq < 1 << 53).ok_or(UnreadableFrame)?,
            did: body.did.ok_or(UnreadableFrame)?,
            time: body.time.unwrap_or_default(),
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
    /// The CID of the commit. Only a `#commit` frame has this field.
    pub commit: Option<Cid>,
    /// The tree root before the commit.
    pub prev_data: Option<Cid>,
    #[serde(default, borrow)]
    pub ops: Vec<FrameOperation<'a>>,
    #[serde(skip)]
    pub is_sync: bool,
}

/// What a `#commit` frame claims that its commit did to one record.
#[derive(Deserialize)]
pub struct FrameOperation<'a> {
    /// `create`, `update` or `delete`.
    pub action: &'a str,
    pub path: &'a str,
    /// The record after the commit.
    pub cid: Option<Cid>,
    /// The record before the commit.
    pub prev: Option<Cid>,
}

impl<'a> RepoFrame<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, UnreadableFrame> {
        let mut decoder = serde_ipld_dagcbor::de::Deserializer::from_slice(bytes);
        let header = FrameHeader::deserialize(&mut decoder).map_err(|_| UnreadableFrame)?;
        let frame = Self::deserialize(&mut decoder).map_err(|_| UnreadableFrame)?;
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

    fn body() -> Ipld {
        ipld!({"seq": 1, "did": "did:web:a.test", "extra": [1, {"x": null}]})
    }

    #[test]
    fn unknown_types_are_ignored() {
        let future = encode(ipld!({"op": 1, "t": "#future"}), ipld!({"seq": "anything"}));
        assert_eq!(PeekedFrame::peek(&future).unwrap(), PeekedFrame::Unknown);
        assert_eq!(
            PeekedFrame::peek(&encode(ipld!({"op": 2}), body())).unwrap(),
            PeekedFrame::Unknown
        );
    }

    #[test]
    fn a_frame_that_is_cut_short_is_unreadable() {
        let identity = encode(ipld!({"op": 1, "t": "#identity"}), body());
        assert!(matches!(
            PeekedFrame::peek(&identity),
            Ok(PeekedFrame::Event(FirehoseEvent { seq: 1, .. }))
        ));
        for end in 0..identity.len() {
            assert!(PeekedFrame::peek(&identity[..end]).is_err(), "cut at {end}");
        }
    }

    #[test]
    fn an_account_frame_must_say_whether_the_account_is_active() {
        assert!(PeekedFrame::peek(&encode(ipld!({"op": 1, "t": "#account"}), body())).is_err());
    }

    #[test]
    fn deep_nesting_and_false_lengths_are_refused() {
        let header = serde_ipld_dagcbor::to_vec(&ipld!({"op": 1, "t": "#commit"})).unwrap();
        let deep = [&header[..], b"\xa1\x61x", &[0x81; 100_000], &[0]].concat();
        assert!(PeekedFrame::peek(&deep).is_err());

        let long = [&header[..], b"\xa1\x63ops\x9b\x00\x00\x00\xff\xff\xff\xff\xff"].concat();
        assert!(PeekedFrame::peek(&long).is_err());
        assert!(RepoFrame::decode(&long).is_err());
    }
}
