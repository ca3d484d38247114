//! Writing what a repo's host serves: archives and firehose frames.

use ipld_core::{ipld, ipld::Ipld};
use serde::{Deserialize, Serialize};

use super::{Cid, Did, RepoPath, Tid, Timestamp};

/// Encodes a value as DAG-CBOR. It is only for muster's own types, which always encode.
pub fn to_cbor(value: &impl Serialize) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap_or_default()
}

/// Appends one section of a CAR archive: its length as a varint, and then `head` and `rest`.
fn write_section(out: &mut Vec<u8>, head: &[u8], rest: &[u8]) {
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
    write_section(&mut out, &to_cbor(&ipld!({ "roots": [root], "version": 1 })), &[]);
    out
}

/// Appends one block to an archive.
pub fn write_car_block(out: &mut Vec<u8>, cid: &Cid, bytes: &[u8]) {
    write_section(out, &cid.to_bytes(), bytes);
}

/// What a commit did to one record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommitOperation {
    pub path: RepoPath,
    /// The record after the commit, or `None` if the commit deleted it.
    pub cid: Option<Cid>,
    /// The record before the commit, or `None` if the commit created it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prev: Option<Cid>,
}

impl CommitOperation {
    /// The operation as a `#commit` frame lists it.
    fn to_ipld(&self) -> Ipld {
        let path = self.path.as_str();
        let link = |cid: Option<Cid>| cid.map_or(Ipld::Null, Ipld::Link);
        let cid = link(self.cid);
        let prev = link(self.prev);

        if self.prev.is_none() {
            ipld!({ "action": "create", "path": path, "cid": cid })
        } else {
            let action = if self.cid.is_some() { "update" } else { "delete" };
            ipld!({ "action": action, "path": path, "cid": cid, "prev": prev })
        }
    }
}

/// The fields that every firehose event has. Each method encodes one kind of event as a frame.
pub struct EventEnvelope<'a> {
    pub seq: u64,
    pub did: &'a Did,
    pub time: Timestamp,
}

/// The commit that a `#commit` frame announces, and the state of the repo before that commit.
#[derive(Clone, Copy)]
pub struct AnnouncedCommit {
    pub commit: Cid,
    pub rev: Tid,
    /// The revision before the commit, if there was one.
    pub since: Option<Tid>,
    /// The tree root before the commit.
    pub previous_root: Cid,
}

fn event_frame(kind: &str, body: Ipld) -> Vec<u8> {
    [to_cbor(&ipld!({ "op": 1, "t": kind })), to_cbor(&body)].concat()
}

/// The frame that tells a subscriber why its stream is ending.
pub fn error_frame(name: &str, message: &str) -> Vec<u8> {
    [to_cbor(&ipld!({ "op": -1 })), to_cbor(&ipld!({ "error": name, "message": message }))].concat()
}

impl EventEnvelope<'_> {
    /// An `#identity` frame, which tells subscribers to resolve the account again.
    pub fn identity(&self) -> Vec<u8> {
        event_frame(
            "#identity",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": self.time.to_string() }),
        )
    }

    /// An `#account` frame that says that the account is active.
    pub fn active(&self) -> Vec<u8> {
        let time = self.time.to_string();
        event_frame(
            "#account",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": time, "active": true }),
        )
    }

    /// A `#sync` frame, which announces the repo's current commit. `car` holds that commit.
    pub fn sync(&self, rev: Tid, car: &[u8]) -> Vec<u8> {
        let time = self.time.to_string();
        event_frame(
            "#sync",
            ipld!({ "seq": self.seq, "did": self.did.as_str(), "time": time, "rev": rev.to_string(), "blocks": car }),
        )
    }

    /// A `#commit` frame. `car` holds the commit and the blocks that prove its operations.
    pub fn commit(
        &self,
        announced: AnnouncedCommit,
        ops: &[CommitOperation],
        car: &[u8],
    ) -> Vec<u8> {
        let AnnouncedCommit { commit, rev, since, previous_root } = announced;
        let body = ipld!({
            "seq": self.seq,
            "repo": self.did.as_str(),
            "time": self.time.to_string(),
            "commit": commit,
            "rev": rev.to_string(),
            "since": since.map_or(Ipld::Null, |rev| rev.to_string().into()),
            "prevData": previous_root,
            "ops": Ipld::List(ops.iter().map(CommitOperation::to_ipld).collect()),
            "blocks": car,
            // The protocol no longer uses these fields, but still requires them.
            "blobs": [],
            "rebase": false,
            "tooBig": false,
        });
        event_frame("#commit", body)
    }
}
