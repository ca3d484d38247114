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
    hash_chain::LineHashChain,
    key_proofs::{KeyProofChecker, KeyProofReport},
    line::{
        ExportHeader, ExportTrailer, FORMAT_NAME, FORMAT_VERSION, HeadInfo, TrailName, change_line,
    },
};
use crate::{
    acl::{
        fact::{Fact, LoggedRecordChange, RecordBatch},
        record_uri,
    },
    proto::{
        Cid, Did,
        block::{cid_of, sha256},
        mst::{BlockSource, TreeError},
        text::utf8_reader,
    },
    store::{FactOrigin, LogEntry, LogHead},
};

/// The largest entry with its evidence, in base 64 and as escaped text.
const MAX_LINE_BYTES: u64 = 64 << 20;

/// Why an export did not pass verification.
#[derive(Debug, thiserror::Error)]
pub enum VerifyError {
    /// The number of the first faulty line, and what is wrong with that line.
    #[error("line {number}: {problem}")]
    Line { number: u64, problem: String },
    /// The export is sound, but does not have the hash that was expected.
    #[error("the export is whole, but {0}")]
    Head(&'static str),
    #[error(transparent)]
    Read(#[from] io::Error),
}

/// What an export that passed verification was found to hold.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VerifyReport {
    pub trail: TrailName,
    /// The export has every entry of the log.
    pub complete: bool,
    pub entries: u64,
    /// The entries whose signature and tree proofs were checked.
    pub signed: u64,
    /// Entries of private records, which are muster's word alone.
    pub unproven: u64,
    /// For a complete export, the hash of the log's last entry. Otherwise the file's own hash.
    pub head: String,
    /// The entry that has the expected hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected_at: Option<u64>,
    pub last_seq: u64,
    #[serde(flatten)]
    pub keys: KeyProofReport,
}

/// As much of any line as is needed to write that line again.
#[derive(Deserialize)]
struct ParsedLine {
    #[serde(rename = "type")]
    kind: String,
    #[serde(default)]
    entry: String,
    #[serde(default)]
    blocks: Vec<String>,
    records: Option<ShownRecords>,
}

/// The changes of records that a line shows, which in a filtered export may not be all of its
/// entry's.
#[derive(Deserialize)]
struct ShownRecords {
    changes: Vec<ShownChange>,
}

/// One change that a line shows, by its record's URI.
#[derive(Deserialize)]
struct ShownChange {
    rule: String,
}

/// The blocks that a line carries. They are keyed by their own hashes, so each is what its CID
/// says.
struct AttachedBlocks(HashMap<[u8; 32], Vec<u8>>);

impl AttachedBlocks {
    fn decode(blocks: &[String]) -> Result<Self, &'static str> {
        let mut by_hash = HashMap::default();
        for block in blocks {
            let bytes = decode_evidence(block)?;
            by_hash.insert(sha256(&bytes), bytes);
        }
        Ok(Self(by_hash))
    }
}

impl BlockSource for AttachedBlocks {
    fn block(&self, cid: &Cid) -> Result<Cow<'_, [u8]>, TreeError> {
        self.0
            .get(cid.hash().digest())
            .map(Cow::from)
            .ok_or_else(|| TreeError::Missing(Box::new(*cid)))
    }
}

/// The state of the verification of one export, from its header on.
struct ExportVerifier<'a> {
    header: ExportHeader,
    /// A hash that was kept elsewhere, and that the export should have.
    expected_hash: Option<&'a str>,
    /// The last log entry that has been read.
    head: LogHead,
    /// Each account with each key that the log has said was the account's own.
    known_keys: HashSet<(Did, String)>,
    /// Repos with records under a key that is not known, each with the first such entry. Only a
    /// repo that muster keeps may be here, since muster does not look up its own key.
    unknown_signers: BTreeMap<Did, u64>,
    /// The repos that the log says muster keeps.
    own_repos: HashSet<Did>,
    key_proofs: KeyProofChecker,
    has_read_trailer: bool,
    entries: u64,
    signed: u64,
    unproven: u64,
    expected_at: Option<u64>,
}

/// Checks an export in JSON Lines: its hashes, the log's chain, and the evidence for each change.
/// `expected` is the hash of a head that was kept elsewhere.
pub fn verify_export(
    input: impl Read,
    expected: Option<&str>,
) -> Result<VerifyReport, VerifyError> {
    let mut input = BufReader::new(utf8_reader(input));
    let mut chain = LineHashChain::default();
    let mut verifier: Option<ExportVerifier> = None;

    let mut number = 0;
    loop {
        let mut bytes = Vec::new();
        number += 1;
        if input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes)? == 0 {
            break;
        }

        let fault = |problem: String| VerifyError::Line { number, problem };
        let text = str::from_utf8(&bytes).map_err(|_| fault("it is not UTF-8".into()))?;
        let text = text.strip_suffix('\n').map_or(text, |text| text.trim_end_matches('\r'));
        match &mut verifier {
            Some(verifier) => verifier.check_line(text, &mut chain).map_err(fault)?,
            None => {
                let header = read_header(text, &mut chain).map_err(fault)?;
                verifier = Some(ExportVerifier::new(header, expected));
            }
        }
    }

    match verifier {
        Some(verifier) if verifier.has_read_trailer => verifier.finish(&chain),
        _ => {
            let problem = "the file ends here with no trailer, so its end is missing";
            Err(VerifyError::Line { number, problem: problem.into() })
        }
    }
}

fn read_header(first_line: &str, chain: &mut LineHashChain) -> Result<ExportHeader, String> {
    require_known_format(first_line)?;
    let object = unseal(first_line, chain)?;
    serde_json::from_str(&object).map_err(|_| "it is not a header".into())
}

/// Refuses a file that is not an export, or that a later version of muster wrote.
fn require_known_format(first_line: &str) -> Result<(), String> {
    let json: serde_json::Value = serde_json::from_str(first_line).unwrap_or_default();
    let version = match json["version"].as_u64() {
        Some(version) if json["format"] == FORMAT_NAME => version,
        _ => {
            return Err(
                "it is not the header of an export in JSON Lines; CSV carries no evidence".into()
            );
        }
    };

    if version > FORMAT_VERSION {
        return Err(format!(
            "it has version {version}, and this muster reads version {FORMAT_VERSION}; upgrade muster"
        ));
    }
    Ok(())
}

/// Checks a line's hash, and gives the line's JSON object without the hash.
fn unseal(line: &str, chain: &mut LineHashChain) -> Result<String, &'static str> {
    chain.unseal(line).ok_or("it was changed, or a line before it was removed or moved")
}

fn decode_evidence(text: &str) -> Result<Vec<u8>, &'static str> {
    BASE64.decode(text.as_bytes()).map_err(|_| "its evidence is not base 64")
}

impl<'a> ExportVerifier<'a> {
    fn new(header: ExportHeader, expected_hash: Option<&'a str>) -> Self {
        Self {
            header,
            expected_hash,
            head: LogHead::default(),
            known_keys: HashSet::default(),
            unknown_signers: BTreeMap::new(),
            own_repos: HashSet::default(),
            key_proofs: KeyProofChecker::default(),
            has_read_trailer: false,
            entries: 0,
            signed: 0,
            unproven: 0,
            expected_at: None,
        }
    }

    /// Checks any line after the header. The error says what is wrong with the line.
    fn check_line(&mut self, text: &str, chain: &mut LineHashChain) -> Result<(), String> {
        if self.has_read_trailer {
            return if text.is_empty() { Ok(()) } else { Err("it comes after the trailer".into()) };
        }

        let object = unseal(text, chain)?;
        let unreadable = |_| "it is not a line of this format";
        let line: ParsedLine = serde_json::from_str(&object).map_err(unreadable)?;

        match (line.kind.as_str(), self.header.trail) {
            ("trailer", _) => {
                self.check_trailer(&serde_json::from_str(&object).map_err(unreadable)?)?;
                self.has_read_trailer = true;
            }
            ("keyHistory", TrailName::Changes) => {
                self.key_proofs
                    .check_history(serde_json::from_str(&object).map_err(unreadable)?)?;
            }
            ("change", TrailName::Changes) if !self.key_proofs.has_begun_histories => {
                self.check_change(&line, &object)?;
                self.entries += 1;
            }
            ("decision" | "loss", TrailName::Decisions) => self.entries += 1,
            _ => return Err("it does not belong in this trail".into()),
        }
        Ok(())
    }

    fn check_trailer(&self, trailer: &ExportTrailer) -> Result<(), String> {
        // A later entry can show that a repo is muster's own, so signers are judged only now.
        for (repo, seq) in &self.unknown_signers {
            if !self.own_repos.contains(repo) {
                return Err(format!(
                    "in entry {seq}, its key is not one that the log has for {repo}"
                ));
            }
        }

        let reached_head =
            self.header.trail == TrailName::Changes && HeadInfo::from(self.head) == trailer.head;
        let agrees = trailer.count == self.entries
            && trailer.head == self.header.head
            && (reached_head || !self.header.complete);
        if !agrees {
            return Err("the trailer does not agree with the lines before it".into());
        }
        Ok(())
    }

    /// Checks the line of one log entry. `object` is the line's text without its hash.
    fn check_change(&mut self, line: &ParsedLine, object: &str) -> Result<(), String> {
        let stored = decode_evidence(&line.entry)?;
        let entry: LogEntry =
            serde_ipld_dagcbor::from_slice(&stored).map_err(|_| "its entry is unreadable")?;
        self.advance_head(&entry, &stored)?;

        let mut changes = Vec::new();
        match &entry.fact {
            Fact::Identity { did, identity } => {
                if let Some(key) = &identity.key {
                    self.known_keys.insert((did.clone(), key.to_string()));
                }
            }
            Fact::Sync { repo, state, .. } if state.own => {
                self.own_repos.insert(repo.clone());
            }
            Fact::Records(records) => {
                changes = self.changes_to_show(line, records);
                self.note_signer(&entry, records);
            }
            _ => {}
        }

        // Writing the line again checks its proofs, and shows that its readable fields are true.
        let blocks = AttachedBlocks::decode(&line.blocks)?;
        match change_line(&entry, &stored, &changes, &blocks) {
            Ok(written) if written == object => Ok(()),
            Err(ExportError::Evidence(error)) => {
                Err(format!("its evidence does not prove it: {error}"))
            }
            _ => Err("its readable fields do not agree with its evidence".into()),
        }
    }

    /// Moves the head to `entry`, which must follow the head. Only a partial export may skip
    /// entries.
    fn advance_head(&mut self, entry: &LogEntry, stored: &[u8]) -> Result<(), String> {
        let is_complete = self.header.complete;
        self.head = match self.head.followed_by(entry, stored) {
            Some(head) => head,
            None if !is_complete && entry.seq > self.head.seq.saturating_add(1) => {
                LogHead { seq: entry.seq, time: entry.time, hash: Some(cid_of(stored)) }
            }
            None => {
                return Err(format!(
                    "entry {} does not follow entry {} in the log's chain",
                    entry.seq, self.head.seq
                ));
            }
        };

        if is_complete && self.expected_hash.is_some_and(|hash| cid_of(stored).to_string() == hash)
        {
            self.expected_at = Some(entry.seq);
        }
        Ok(())
    }

    /// The changes that a line must show: all of them in a complete export, and otherwise the
    /// changes that the line itself names.
    fn changes_to_show<'r>(
        &self,
        line: &ParsedLine,
        records: &'r RecordBatch,
    ) -> Vec<&'r LoggedRecordChange> {
        if self.header.complete {
            return records.changes.iter().collect();
        }

        let shown: HashSet<&String> = line
            .records
            .iter()
            .flat_map(|shown| &shown.changes)
            .map(|change| &change.rule)
            .collect();
        let is_shown =
            |change: &&LoggedRecordChange| shown.contains(&record_uri(&records.repo, &change.path));
        records.changes.iter().filter(is_shown).collect()
    }

    /// Counts an entry of records as signed or unproven, and notes a key that the log does not know.
    fn note_signer(&mut self, entry: &LogEntry, records: &RecordBatch) {
        let Some(evidence) = &entry.evidence else {
            // Unless the records are private, writing the line again fails.
            self.unproven += 1;
            return;
        };
        self.signed += 1;
        self.key_proofs.note_signer(&records.repo, &evidence.key);

        // A former key comes from the directory's history, which is not in the log.
        let is_former_key = evidence.is_former_key
            && matches!(entry.origin, FactOrigin::Read { .. })
            && records.repo.as_str().starts_with("did:plc:");
        let signer = (records.repo.clone(), evidence.key.to_string());
        if self.header.complete && !is_former_key && !self.known_keys.contains(&signer) {
            self.unknown_signers.entry(records.repo.clone()).or_insert(entry.seq);
        }
    }

    /// Compares a sound export with the expected hash, and reports on the export.
    fn finish(self, chain: &LineHashChain) -> Result<VerifyReport, VerifyError> {
        let ExportHeader { trail, complete, head, .. } = self.header;
        let hash = if complete { head.hash.unwrap_or_default() } else { chain.hex() };

        if let Some(expected_hash) = self.expected_hash {
            if complete && self.expected_at.is_none() {
                return Err(VerifyError::Head(
                    "no entry has that hash: it is another history, or an older export",
                ));
            }
            if !complete && expected_hash != hash {
                return Err(VerifyError::Head(
                    "it is partial, and its own hash is not that one; only a complete export can be tied to the log's head",
                ));
            }
        }

        Ok(VerifyReport {
            trail,
            complete,
            entries: self.entries,
            signed: self.signed,
            unproven: self.unproven,
            head: hash,
            expected_at: self.expected_at,
            last_seq: self.head.seq,
            keys: self.key_proofs.finish(),
        })
    }
}
