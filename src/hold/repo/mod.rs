//! The hold as an account of its own: a signed repo, and the stream of its commits.
//!
//! The tree's blocks are the log's evidence. A commit's blocks, its stream event, the repo's head
//! and its log entry reach the disk in one batch, so no crash can set them at odds.
//!
//! Start reading at `turn`, which saves one commit at a time. `commits` builds a commit, `reads` and
//! `stream` serve the repo, and `open` makes the repo agree with the settings at each start.

mod captain;
mod commits;
pub mod key;
mod log_entry;
mod open;
mod reads;
mod stream;
mod turn;

use std::sync::Arc;

pub use captain::Captain;
pub use commits::AuthorRank;
pub use open::HoldRepoSettings;
pub use reads::{RecordPage, RepoRecord};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{Mutex, Semaphore};
pub use turn::{CommitTurn, retry_on_conflict};

use self::stream::RepoEvent;
use super::{HoldError, MANAGING_APP, Result};
use crate::{
    proto::{
        Cid, Clock, Did, Handle, ServiceUrl, Tid,
        key::{PublicKey, SigningKey},
    },
    store::{StateTable, Store},
};

/// The id of the only row in the table of heads.
const HEAD_ROW: &str = "head";

/// The latest commit of the hold's own repo, and who the hold said it was then.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnRepoHead {
    did: Did,
    url: ServiceUrl,
    /// The key that signed the commit.
    key: PublicKey,
    pub commit: Cid,
    pub rev: Tid,
    /// The root of the tree of records.
    data: Cid,
    /// How many records the tree has.
    records: u64,
    /// The `seq` of the stream's last event.
    pub seq: u64,
}

/// The atproto repo that a hold keeps and signs itself.
pub struct HoldRepo {
    pub did: Did,
    pub url: ServiceUrl,
    captain: Captain,
    key: SigningKey,
    store: Arc<Store>,
    clock: Clock,
    max_records: u64,
    events: StateTable<RepoEvent>,
    /// The table is empty only before the first commit. Another node may move the head at any time.
    heads: StateTable<OwnRepoHead>,
    /// Lets this node make one commit at a time.
    commit_lock: Mutex<()>,
    /// Anyone may read, so reads take turns at the disk.
    read_permits: Semaphore,
}

impl HoldRepo {
    pub fn head(&self) -> Result<OwnRepoHead> {
        self.heads.get(HEAD_ROW)?.ok_or(HoldError::NoRecord)
    }

    /// Waits until a read would show the writes that other nodes have answered.
    pub async fn catch_up(&self) -> Result<()> {
        Ok(self.store.catch_up().await?)
    }

    /// The host of the hold's URL, if the host can be a handle. `/.well-known/atproto-did` then
    /// proves the handle.
    pub fn handle(&self) -> Option<Handle> {
        self.url.as_str().strip_prefix("https://")?.parse().ok()
    }

    /// The hold's DID document. It has the key that signed the latest commit, since another node
    /// may have changed the key.
    pub fn did_document(&self) -> Result<Value> {
        let Self { did, url, .. } = self;
        let key = self.head()?.key;

        Ok(json!({
            "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
            "id": did,
            "alsoKnownAs": Vec::from_iter(self.handle().map(|handle| format!("at://{handle}"))),
            "verificationMethod": [{
                "id": format!("{did}#atproto"),
                "type": "Multikey",
                "controller": did,
                "publicKeyMultibase": key.to_string().trim_start_matches("did:key:"),
            }],
            "service": [
                { "id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": url },
                { "id": "#atcr_hold", "type": "AtcrHoldService", "serviceEndpoint": url },
                { "id": MANAGING_APP, "type": "AtprotoSpaceManagingApp", "serviceEndpoint": url },
            ],
        }))
    }
}
