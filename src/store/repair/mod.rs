//! Making a damaged data folder usable again, from the part of its log that is whole.
//!
//! The result is treated as a restored folder is. Rows and notes may be older or newer than the
//! log, so whatever has to agree with the log is dropped, and made again by its owner.
//!
//! Start reading at [`repair`].

mod loss;
mod salvage;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

pub use self::loss::{LostChange, RepairLoss};
use self::salvage::SalvagedDatabase;
use super::{
    API_KEYS, HANDLE_BINDINGS, LogEntry, LogHead, OPERATOR_TOKENS, Result,
    backup::RecoveryStage,
    disk::{BulkWriter, DiskBatch, KeyspaceId, StoreDatabase},
    encoding::{decode, encode, table_prefix, table_row_key},
    file_system::remove_folder,
    folder::{DATABASE, DataFolder, REPAIRING},
    integrity::{DamageCure, journal::JournalExtent, mark::ProgressMark},
    note_keys,
    notes::{self, Restoration, SectionCheckpoint, StorageUsage},
    ownership::ActingAsOwner,
    prove,
    refold::{self, RefoldError},
    view,
};
use crate::{
    acl::{RepoSection, admin::AdminAct, fact::Fact},
    proto::{Clock, Did, Handle, Timestamp},
};

/// Damaged databases are kept under this name, followed by the time of their repair.
const DAMAGED_PREFIX: &str = "db.damaged-";
/// The tables that a repair drops.
/// The hold signs its repo again from the view, and pulls private rules whole. An upload is lost,
/// as in a restore.
const DROPPED_TABLES: [&str; 5] = ["repo", "event", "space copy", "upload", "receipt"];

/// What a repair did.
pub enum RepairOutcome {
    NothingWasWrong(LogHead),
    RebuiltView(LogHead),
    Salvaged(Box<RepairLoss>),
}

/// Verifies a data folder, and mends any damage in the way that loses least.
/// `progress` is told how much of a stage is done, and of about how much.
pub fn repair(
    path: &Path,
    mut progress: impl FnMut(RecoveryStage, u64, u64),
) -> std::result::Result<RepairOutcome, RefoldError> {
    let mut verifying = |done, total| progress(RecoveryStage::Verifying, done, total);
    let cure = match refold::verify(path, &mut verifying) {
        Ok(head) => return Ok(RepairOutcome::NothingWasWrong(head)),
        Err(fault) => fault.cure().ok_or(fault)?,
    };
    if cure == DamageCure::Rebuild {
        match refold::rebuild_with(path, refold::ProofChecking::Check, &mut verifying) {
            Ok(head) => return Ok(RepairOutcome::RebuiltView(head)),
            Err(fault) if fault.cure().is_some() => {}
            Err(error) => return Err(error),
        }
    }

    let _owner = ActingAsOwner::of(path);
    let folder = DataFolder::open(path)?;
    let failed = |error| folder.error(error);
    let work = path.join(REPAIRING);
    let damaged = find_damaged_database(path).map_err(failed)?;
    remove_folder(&work).and_then(|()| folder.make_private_folder(REPAIRING)).map_err(failed)?;

    let repaired = work.join("repaired");
    let salvage =
        SalvagedDatabase::of(&damaged, &work.join("salvaged"), JournalExtent::UpToDamage)?;
    // What lies past the damage only informs the operator, and stops keys and tokens.
    let remains =
        SalvagedDatabase::of(&damaged, &work.join("remains"), JournalExtent::AlsoPastDamage).ok();
    let mark = ProgressMark::read(path).map_err(failed)?.unwrap_or_default();
    let head = copy_salvage(&repaired, &salvage, remains.as_ref(), &mut progress)?;
    let mut loss = RepairLoss::find(head, mark, remains.as_ref().unwrap_or(&salvage))?;
    drop((salvage, remains));

    let repair = AdminAct::Repaired { reached_seq: loss.reached_seq };
    StoreDatabase::open(&repaired)?.append_admin_act(repair)?;
    refold::rebuild(&repaired, |done, total| progress(RecoveryStage::Verifying, done, total))?;
    note_repair(&StoreDatabase::open(&repaired)?, loss.head)?;

    if damaged.exists() {
        let kept_at = path.join(format!("{DAMAGED_PREFIX}{}", Clock::System.now().micros()));
        fs::rename(&damaged, &kept_at).map_err(failed)?;
        loss.kept_at = Some(kept_at);
    }
    folder.take_database_from(&repaired)?;
    remove_folder(&work).map_err(failed)?;
    Ok(RepairOutcome::Salvaged(Box::new(loss)))
}

/// Where the damaged database is. A repair that was cut short may have moved the database aside
/// already.
fn find_damaged_database(folder: &Path) -> std::io::Result<PathBuf> {
    let database = folder.join(DATABASE);
    if database.exists() || !folder.join(REPAIRING).exists() {
        return Ok(database);
    }

    let mut newest = None;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(DAMAGED_PREFIX) {
            newest = newest.max(Some(entry.path()));
        }
    }
    Ok(newest.unwrap_or(database))
}

/// Copies what is worth keeping into a new data folder at `path`, and gives the end of its log.
fn copy_salvage(
    path: &Path,
    salvage: &SalvagedDatabase,
    remains: Option<&SalvagedDatabase>,
    progress: &mut impl FnMut(RecoveryStage, u64, u64),
) -> Result<LogHead> {
    let disk = StoreDatabase::open(path)?;
    let mut writer = BulkWriter::new(&disk);
    for (name, space) in [("blocks", KeyspaceId::Blocks), ("decisions", KeyspaceId::Decisions)] {
        for (key, value) in salvage.rows(name)? {
            writer.put(space, key.to_vec(), value.to_vec())?;
        }
    }
    // The entries' proofs are read from the blocks.
    writer.flush()?;

    let mut head = LogHead::default();
    let mut bindings = SalvagedBindings::default();
    let total = salvage.count("log")?;
    for (key, bytes) in salvage.rows("log")? {
        let Ok(entry) = decode::<LogEntry>(&bytes, "log entry") else { break };
        match head.followed_by(&entry, &bytes) {
            Some(next) if is_proven(&entry, &disk) => head = next,
            _ => break,
        }
        bindings.apply(&entry.fact);
        writer.put(KeyspaceId::Log, key.to_vec(), bytes.to_vec())?;
        progress(RecoveryStage::Reading, entry.seq, total.max(entry.seq));
    }

    copy_notes(salvage, head, &mut writer)?;
    copy_rows(salvage, remains, &mut writer)?;
    writer.flush()?;
    bindings.write(&mut writer)?;
    writer.flush()?;
    disk.sync()?;
    Ok(head)
}

/// Copies the notes that still hold for a log that ends at `head`.
fn copy_notes(salvage: &SalvagedDatabase, head: LogHead, writer: &mut BulkWriter) -> Result<()> {
    for (key, value) in salvage.rows("notes")? {
        if note_keys::is_lookup_time(&key) {
            // What a later look-up found, such as a new key, may be lost.
            let time = decode::<Timestamp>(&value, "note").unwrap_or_default().min(head.time);
            writer.put(KeyspaceId::Notes, key.to_vec(), encode(&time)?)?;
        } else if note_keys::outlasts_repair(&key) {
            writer.put(KeyspaceId::Notes, key.to_vec(), value.to_vec())?;
        }
    }
    Ok(())
}

/// Copies the rows of the named tables, less the dropped tables, and the keys and tokens that were
/// revoked later.
fn copy_rows(
    salvage: &SalvagedDatabase,
    remains: Option<&SalvagedDatabase>,
    writer: &mut BulkWriter,
) -> Result<()> {
    let dropped_tables = DROPPED_TABLES.map(table_prefix);
    let credential_tables = [API_KEYS, OPERATOR_TOKENS].map(table_prefix);
    let is_in = |tables: &[Vec<u8>], key: &[u8]| tables.iter().any(|table| key.starts_with(table));

    for (key, value) in salvage.rows("hold")? {
        // A credential's row changes only when it is revoked, and goes only once it has ended.
        let has_ended_later = is_in(&credential_tables, &key)
            && remains.is_some_and(|remains| remains.get("hold", &key).as_ref() != Some(&value));
        if !has_ended_later && !is_in(&dropped_tables, &key) {
            writer.put(KeyspaceId::Hold, key.to_vec(), value.to_vec())?;
        }
    }
    Ok(())
}

/// The account that each of a registry's handles is bound to, by the log. These are added to the
/// rows that survive, since a binding that is lost would let the handle's next holder in.
#[derive(Default)]
struct SalvagedBindings(BTreeMap<Handle, Did>);

impl SalvagedBindings {
    fn apply(&mut self, fact: &Fact) {
        match fact {
            Fact::Binding { handle, released: true, .. } => drop(self.0.remove(handle)),
            Fact::Binding { handle, did, .. } => drop(self.0.insert(handle.clone(), did.clone())),
            _ => {}
        }
    }

    fn write(self, writer: &mut BulkWriter) -> Result<()> {
        for (handle, did) in self.0 {
            let key = table_row_key(HANDLE_BINDINGS, handle.as_str());
            writer.put(KeyspaceId::Hold, key, encode(&did)?)?;
        }
        Ok(())
    }
}

fn is_proven(entry: &LogEntry, disk: &StoreDatabase) -> bool {
    let Fact::Records(records) = &entry.fact else { return true };
    prove(entry, records, &Vec::from_iter(&records.changes), &disk.log()).is_ok()
}

/// Marks the folder as restored, and has every followed repo read whole again.
fn note_repair(disk: &StoreDatabase, head: LogHead) -> Result<()> {
    let mut batch = DiskBatch::default();
    for (section, _) in view::current(disk.keyspace(KeyspaceId::View), head.seq)?.sections() {
        let key = notes::checkpoint_key(&section);
        let RepoSection { repo, scope } = section;
        let blank =
            SectionCheckpoint { repo, scope, head: None, rules: 0, usage: StorageUsage::default() };
        batch.set(KeyspaceId::Notes, key, Some(encode(&blank)?));
    }
    // Where the old checkpoint was kept, it still tells what the repo has been charged.
    for checkpoint in disk.notes().checkpoints()? {
        let key = notes::checkpoint_key(&checkpoint.section());
        let reset = SectionCheckpoint { head: None, rules: 0, ..checkpoint };
        batch.set(KeyspaceId::Notes, key, Some(encode(&reset)?));
    }

    let restoration = Restoration { seq: head.seq, time: Clock::System.now().max(head.time) };
    batch.set(KeyspaceId::Notes, restoration.key(), Some(encode(&restoration)?));
    // The trail then shows that decisions may be missing.
    batch.set(KeyspaceId::Notes, note_keys::RECORDING.into(), Some(Vec::new()));
    disk.write(batch, true)
}
