//! Writing what a repo's host serves: archives and firehose frames.

use ipld_core::{ipld, ipld::Ipld};
use serde::{Deserialize, Serialize};

use super::{Cid, Did, RepoPath, Tid, Timestamp};

/// For our own types, which always encode.
pub fn cbor(value: &impl Serialize) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap_or_default()
}

fn section(out: &mut Vec<u8>, head: &[u8], rest: &[u8]) {
    let mut length = head.len() + rest.len();
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    out.extend_from_slice(head);
    out.extend_from_slice(rest);
}

/// The start of an archive. Blocks follow, in as many pieces as suits the sender.
pub fn car_header(root: Cid) -> Vec<u8> {
    let mut out = Vec::new();
    section(&mut out, &cbor(&ipld!({ "roots": [root], "version": 1 })), &[]);
    out
}

pub fn car_block(out: &mut Vec<u8>, cid: &Cid, bytes: &[u8]) {
    section(out, &cid.to_bytes(), bytes);
}

/// What a commit did to one record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    pub path: RepoPath,
    pub cid: Option<Cid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prev: Option<Cid>,
}

/// The fields that every event has.
pub struct Envelope<'a> {
    pub seq: u64,
    pub did: &'a Did,
    pub time: Timestamp,
}

fn frame(kind: &str, body: Ipld) -> Vec<u8> {
    [cbor(&ipld!({ "op": 1, "t": kind })), cbor(&body)].concat()
}

pub fn error_frame(name: &str, message: &str) -> Vec<u8> {
    [cbor(&ipld!({ "op": -1 })), cbor(&ipld!({ "error": name, "message": message }))].concat()
}

impl Envelope<'_> {
    pub fn identity(&self) -> Vec<u8> {
        frame(
            "#identity",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": self.time.to_string() }),
        )
    }

    pub fn active(&self) -> Vec<u8> {
        let time = self.time.to_string();
        frame(
            "#account",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": time, "active": true }),
        )
    }

    pub fn sync(&self, rev: Tid, car: &[u8]) -> Vec<u8> {
        let time = self.time.to_string();
        frame(
            "#sync",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": time, "rev": rev.to_string(), "blocks": car }),
        )
    }

    /// `from` is the revision, if there was one, and the tree root before it.
    pub fn commit(
        &self,
        (commit, rev): (Cid, Tid),
        from: (Option<Tid>, Cid),
        ops: &[Operation],
        car: &[u8],
    ) -> Vec<u8> {
        let link = |cid: &Option<Cid>| cid.map_or(Ipld::Null, Ipld::Link);
        let wire = |Operation { path, cid, prev }: &Operation| match (prev, cid) {
            (None, _) => ipld!({ "action": "create", "path": path.as_str(), "cid": link(cid) }),
            (_, Some(_)) => {
                ipld!({ "action": "update", "path": path.as_str(), "cid": link(cid), "prev": link(prev) })
            }
            (_, None) => {
                ipld!({ "action": "delete", "path": path.as_str(), "cid": null, "prev": link(prev) })
            }
        };
        let body = ipld!({
            "seq": self.seq,
            "repo": self.did.as_str(),
            "time": self.time.to_string(),
            "commit": commit,
            "rev": rev.to_string(),
            "since": from.0.map_or(Ipld::Null, |rev| rev.to_string().into()),
            "prevData": from.1,
            "ops": Ipld::List(ops.iter().map(wire).collect()),
            "blocks": car,
            // No longer used, and still required.
            "blobs": [],
            "rebase": false,
            "tooBig": false,
        });
        frame("#commit", body)
    }
}
