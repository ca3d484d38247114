//! Checking an export with nothing but the file.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read},
};

use data_encoding::BASE64;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::{
    error::ExportError,
    line::{self, Chain, FORMAT, HeadInfo, Header, TrailName, Trailer, VERSION},
};
use crate::{
    acl::{fact::Fact, record_uri},
    proto::{
        Cid, Did,
        block::{cid_of, sha256},
        mst::{BlockSource, TreeError},
        text::decoded,
    },
    store::{Entry, Head, Origin},
};

/// The largest entry with its evidence, in base 64 and as escaped text.
const MAX_LINE_BYTES: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum VerifyError {
    #[error("line {0}: {1}")]
    Line(u64, String),
    #[error("the export is whole, but {0}")]
    Head(&'static str),
    #[error(transparent)]
    Read(#[from] io::Error),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub trail: TrailName,
    pub complete: bool,
    pub entries: u64,
    /// The entries whose signature and tree proofs were checked.
    pub signed: u64,
    /// Entries of private records, which are muster's word alone.
    pub unproven: u64,
    /// For a complete export, the hash of the log's last entry. Otherwise the file's own hash.
    pub head: String,
    /// The entry whose hash was the one expected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected_at: Option<u64>,
    pub last_seq: u64,
}

/// As much of any line as is needed to write it again.
#[derive(Deserialize)]
struct Line {
    #[serde(rename = "type")]
    kind: String,
    #[serde(default)]
    entry: String,
    #[serde(default)]
    blocks: Vec<String>,
    records: Option<Shown>,
}

#[derive(Deserialize)]
struct Shown {
    changes: Vec<ShownChange>,
}

#[derive(Deserialize)]
struct ShownChange {
    rule: String,
}

/// Keyed by their hashes, so each is what its CID says.
struct Attached(HashMap<[u8; 32], Vec<u8>>);

impl BlockSource for Attached {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        self.0
            .get(cid.hash().digest())
            .map(Cow::from)
            .ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}

struct Verifier<'a> {
    header: Header,
    expected: Option<&'a str>,
    head: Head,
    /// Each account with each key that the log has said was its own.
    keys: HashSet<(Did, String)>,
    /// Repos with records under some other key, and the first such entry. Only one that muster
    /// keeps may have any, since it looks up no key of its own.
    unvouched: BTreeMap<Did, u64>,
    own: HashSet<Did>,
    entries: u64,
    signed: u64,
    unproven: u64,
    expected_at: Option<u64>,
}

/// `expected` is a head that was kept elsewhere.
pub fn verify(input: impl Read, expected: Option<&str>) -> Result<Report, VerifyError> {
    let (mut input, mut chain) = (BufReader::new(decoded(input)), Chain::default());
    let (mut verifier, mut ended) = (None::<Verifier>, false);
    let mut number = 0;
    loop {
        let mut bytes = Vec::new();
        number += 1;
        if input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes)? == 0 {
            break;
        }
        let fault = |problem: &str| VerifyError::Line(number, problem.into());
        let text = str::from_utf8(&bytes).map_err(|_| fault("it is not UTF-8"))?;
        let text = text.strip_suffix('\n').map_or(text, |text| text.trim_end_matches('\r'));
        if ended {
            if text.is_empty() {
                continue;
            }
            return Err(fault("it comes after the trailer"));
        }
        if verifier.is_none() {
            is_ours(text).map_err(|problem| fault(&problem))?;
        }
        let object = chain
            .unseal(text)
            .ok_or_else(|| fault("it was changed, or a line before it was removed or moved"))?;
        match &mut verifier {
            Some(verifier) => ended = verifier.line(&object).map_err(|problem| fault(&problem))?,
            None => {
                let header =
                    serde_json::from_str(&object).map_err(|_| fault("it is not a header"))?;
                let (head, keys, unvouched, own) = Default::default();
                verifier = Some(Verifier {
                    header,
                    expected,
                    head,
                    keys,
                    unvouched,
                    own,
                    entries: 0,
                    signed: 0,
                    unproven: 0,
                    expected_at: None,
                });
            }
        }
    }
    let Some(verifier) = verifier.filter(|_| ended) else {
        return Err(VerifyError::Line(
            number,
            "the file ends here with no trailer, so its end is missing".into(),
        ));
    };
    let Verifier {
        header: Header { trail, complete, head, .. },
        entries,
        signed,
        unproven,
        expected_at,
        ..
    } = verifier;
    let own = if complete { head.hash.unwrap_or_default() } else { chain.hex() };
    match expected {
        Some(_) if complete && expected_at.is_none() => Err(VerifyError::Head(
            "no entry has that hash: it is another history, or an older export",
        )),
        Some(hash) if !complete && hash != own => Err(VerifyError::Head(
            "it is partial, and its own hash is not that one; only a complete export can be tied to the log's head",
        )),
        _ => Ok(Report {
            trail,
            complete,
            entries,
            signed,
            unproven,
            head: own,
            expected_at,
            last_seq: verifier.head.seq,
        }),
    }
}

fn is_ours(first_line: &str) -> Result<(), String> {
    let json: serde_json::Value = serde_json::from_str(first_line).unwrap_or_default();
    match json["version"].as_u64().filter(|_| json["format"] == FORMAT) {
        Some(version) if version > VERSION => Err(format!(
            "it has version {version}, and this muster reads version {VERSION}; upgrade muster"
        )),
        Some(_) => Ok(()),
        None => {
            Err("it is not the header of an export in JSON Lines; CSV carries no evidence".into())
        }
    }
}

impl Verifier<'_> {
    /// Whether it was the trailer.
    fn line(&mut self, object: &str) -> Result<bool, String> {
        let unreadable = |_| "it is not a line of this format".to_owned();
        let line: Line = serde_json::from_str(object).map_err(unreadable)?;
        match (line.kind.as_str(), self.header.trail) {
            ("trailer", trail) => {
                let Trailer { count, head } = serde_json::from_str(object).map_err(unreadable)?;
                if let Some((repo, seq)) =
                    self.unvouched.iter().find(|(repo, _)| !self.own.contains(*repo))
                {
                    return Err(format!(
                        "in entry {seq}, its key is not one that the log has for {repo}"
                    ));
                }
                let reached = trail == TrailName::Changes && HeadInfo::from(self.head) == head;
                let whole = count == self.entries
                    && head == self.header.head
                    && (reached || !self.header.complete);
                return if whole {
                    Ok(true)
                } else {
                    Err("the trailer does not agree with the lines before it".into())
                };
            }
            ("change", TrailName::Changes) => self.change(&line, object)?,
            ("decision" | "loss", TrailName::Decisions) => {}
            _ => return Err("it does not belong in this trail".into()),
        }
        self.entries += 1;
        Ok(false)
    }

    fn change(&mut self, line: &Line, object: &str) -> Result<(), String> {
        let decode = |text: &String| {
            BASE64.decode(text.as_bytes()).map_err(|_| "its evidence is not base 64")
        };
        let stored = decode(&line.entry)?;
        let entry: Entry =
            serde_ipld_dagcbor::from_slice(&stored).map_err(|_| "its entry is unreadable")?;
        let complete = self.header.complete;
        self.head = match self.head.followed_by(&entry, &stored) {
            Some(head) => head,
            None if !complete && entry.seq > self.head.seq.saturating_add(1) => {
                Head { seq: entry.seq, time: entry.time, hash: Some(cid_of(&stored)) }
            }
            None => {
                return Err(format!(
                    "entry {} does not follow entry {} in the log's chain",
                    entry.seq, self.head.seq
                ));
            }
        };
        if self.expected.is_some_and(|expected| cid_of(&stored).to_string() == expected) && complete
        {
            self.expected_at = Some(entry.seq);
        }

        let mut changes = Vec::new();
        match &entry.fact {
            Fact::Identity { did, identity } => {
                self.keys.extend(identity.key.iter().map(|key| (did.clone(), key.to_string())))
            }
            Fact::Sync { repo, state, .. } if state.own => drop(self.own.insert(repo.clone())),
            Fact::Records(records) => {
                let shown: HashSet<_> = line
                    .records
                    .iter()
                    .flat_map(|it| &it.changes)
                    .map(|change| &change.rule)
                    .collect();
                changes.extend(records.changes.iter().filter(|change| {
                    complete || shown.contains(&record_uri(&records.repo, &change.path))
                }));
                match &entry.evidence {
                    // Unless they are private, writing the line again fails.
                    None => self.unproven += 1,
                    Some(evidence) => {
                        // A former key comes from the directory's history, which is not in the log.
                        let is_former = evidence.is_former_key
                            && matches!(entry.origin, Origin::Read { .. })
                            && records.repo.as_str().starts_with("did:plc:");
                        let signer = (records.repo.clone(), evidence.key.to_string());
                        if complete && !is_former && !self.keys.contains(&signer) {
                            self.unvouched.entry(records.repo.clone()).or_insert(entry.seq);
                        }
                        self.signed += 1;
                    }
                }
            }
            _ => {}
        }
        let blocks =
            line.blocks.iter().map(|block| decode(block).map(|bytes| (sha256(&bytes), bytes)));
        match line::change(&entry, &stored, &changes, &Attached(blocks.collect::<Result<_, _>>()?))
        {
            Ok(written) if written == object => Ok(()),
            Err(ExportError::Evidence(error)) => {
                Err(format!("its evidence does not prove it: {error}"))
            }
            _ => Err("its readable fields do not agree with its evidence".into()),
        }
    }
}
