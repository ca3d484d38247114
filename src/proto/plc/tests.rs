//! Logs that are signed here, and the PLC directory's own interop files.

use serde_json::json;

use super::*;
use crate::{proto::key::SigningKey, testing::vectors::vector_folder};

const RECOVERY: u8 = 1;
const HOST: u8 = 2;

fn key(seed: u8) -> SigningKey {
    SigningKey::from_bytes(&[seed; 32]).unwrap()
}

/// A log under construction, whose rotation keys are always [`RECOVERY`] and then [`HOST`].
#[derive(Default)]
struct DraftLog(Vec<PlcAuditEntry>);

impl DraftLog {
    /// Adds an operation at that hour, which makes `signing_key` the account's key.
    fn add(mut self, prev: Option<usize>, signer: u8, signing_key: u8, hour: i64) -> Self {
        let mut operation = json!({
            "type": "plc_operation",
            "prev": prev.map(|index| &self.0[index].cid),
            "rotationKeys": [key(RECOVERY).public(), key(HOST).public()],
            "verificationMethods": {"atproto": key(signing_key).public()},
            "alsoKnownAs": [],
            "services": {},
        });
        operation["sig"] = BASE64URL_NOPAD.encode(&key(signer).sign(&to_cbor(&operation))).into();

        let bytes = to_cbor(&operation);
        let own_did =
            format!("did:plc:{:.24}", BASE32_NOPAD.encode(&sha256(&bytes))).to_lowercase();
        for undone in self.0.iter_mut().skip(prev.map_or(0, |index| index + 1)) {
            undone.nullified = true;
        }
        self.0.push(PlcAuditEntry {
            did: self.0.first().map_or(own_did, |first| first.did.clone()),
            cid: cid_of(&bytes).to_string(),
            operation,
            nullified: false,
            created_at: Timestamp::from_seconds(1_700_000_000 + 3_600 * hour),
        });
        self
    }

    fn verify(&self) -> Result<VerifiedPlcLog, String> {
        verify_as_it_names_itself(&self.0)
    }
}

fn verify_as_it_names_itself(entries: &[PlcAuditEntry]) -> Result<VerifiedPlcLog, String> {
    let did = entries[0].did.parse().unwrap();
    VerifiedPlcLog::verify(&did, entries).map_err(|error| error.to_string())
}

/// The host's key makes the account with the key 10, and then changes that to the key 11.
fn rotated() -> DraftLog {
    DraftLog::default().add(None, HOST, 10, 0).add(Some(0), HOST, 11, 1)
}

#[track_caller]
fn assert_fails(log: &DraftLog, problem: &str) {
    let error = log.verify().err().expect("the log was accepted");
    assert!(error.contains(problem), "{error}");
}

#[test]
fn a_recovery_nullifies_the_keys_of_the_fork_that_it_undoes() {
    let log = rotated().add(Some(0), RECOVERY, 12, 73).verify().unwrap();

    let standings = [10, 11, 12, HOST].map(|seed| log.standing_of(&key(seed).public()));
    use PlcKeyStanding::*;
    assert_eq!(standings, [Held, Nullified, Held, Absent]);
}

#[test]
fn a_fork_needs_a_higher_key_and_has_72_hours() {
    assert_fails(&rotated().add(Some(0), HOST, 12, 2), "higher authority");
    assert_fails(&rotated().add(Some(0), RECOVERY, 12, 74), "72 hours");
    assert_fails(&rotated().add(Some(0), RECOVERY, 12, 1), "72 hours");
}

#[test]
fn a_signing_key_cannot_extend_the_log() {
    assert_fails(&rotated().add(Some(1), 11, 12, 2), "operation 3 is not signed");
}

#[test]
fn a_nullified_operation_cannot_be_passed_off_as_standing() {
    let mut log = rotated().add(Some(0), RECOVERY, 12, 2);
    log.0[1].nullified = false;
    assert_fails(&log, "operation 2 is marked");
}

#[test]
fn a_log_must_begin_with_the_operation_that_the_did_is_a_hash_of() {
    let mut headless = rotated();
    headless.0.remove(0);
    assert_fails(&headless, "does not follow");

    let mut borrowed = DraftLog::default().add(None, HOST, 12, 0);
    borrowed.0[0].did = rotated().0[0].did.clone();
    assert_fails(&borrowed, "the DID is a hash of");
}

#[test]
fn the_directorys_interop_logs_verify_or_fail_as_their_folders_say() {
    for (folder, is_valid) in [("plc/valid", true), ("plc/invalid", false)] {
        for file in vector_folder(folder) {
            let entries: Vec<PlcAuditEntry> =
                serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
            let error = verify_as_it_names_itself(&entries).err();
            assert_eq!(error.is_none(), is_valid, "{file:?}: {error:?}");
        }
    }
}
