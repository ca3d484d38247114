//! From what someone asks for to the writes that bring it about. No I/O.

use std::{collections::HashMap, fmt, str::FromStr, time::Duration};

use data_encoding::BASE32_DNSSEC;
use serde_json::{Value, json};

use super::{ManageError, Record, Result, repo::rule_of};
use crate::{
    acl::{
        Actions, BARRED, CREW, HoldId, HoldName, Reference,
        record::{Effect, Place, Rule},
    },
    proto::{Did, Handle, RepoPath, SyntaxError, Timestamp, block::sha256, tidy},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Read,
    Write,
    Admin,
}

impl FromStr for Role {
    type Err = SyntaxError;
    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        match tidy(text).to_ascii_lowercase().as_str() {
            "read" => Ok(Self::Read),
            // ATCR's name for it.
            "write" | "member" => Ok(Self::Write),
            "admin" => Ok(Self::Admin),
            _ => Err(SyntaxError::new(text, "a role: read, write or admin")),
        }
    }
}

impl Role {
    fn name_and_actions(self) -> (&'static str, Actions) {
        match self {
            Self::Read => ("read", Actions::READ),
            Self::Write => ("write", Actions::READ_WRITE),
            Self::Admin => ("admin", Actions::ALL),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    In(Duration),
    At(Timestamp),
}

/// A date means its start, in UTC. A bare number is refused: it could be seconds, days or a
/// spreadsheet's serial date.
impl FromStr for Expiry {
    type Err = SyntaxError;
    fn from_str(text: &str) -> std::result::Result<Self, SyntaxError> {
        let upper = text.trim().to_ascii_uppercase();
        let time = [upper.replacen(' ', "T", 1), format!("{upper}T00:00:00Z")]
            .iter()
            .find_map(|time| time.parse().ok());
        // humantime's `M` is a month and its `m` a minute.
        let span = humantime::parse_duration(text.trim())
            .or_else(|_| humantime::parse_duration(&text.trim().to_ascii_lowercase()));
        let span = span.ok().filter(|span| (1..100 * 365 * 24 * 60 * 60).contains(&span.as_secs()));
        let expiry =
            time.map(Self::At).or(span.map(Self::In)).or((upper == "NEVER").then_some(Self::Never));
        expiry.ok_or_else(|| {
            SyntaxError::new(
                text,
                "an expiry such as 7d, 2030-01-31, 2030-01-31T12:00:00Z or never",
            )
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Who {
    Account(Did),
    Pattern(String),
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(did) => did.fmt(f),
            Self::Pattern(pattern) => pattern.fmt(f),
        }
    }
}

impl Who {
    pub fn pattern(text: &str) -> Self {
        let text = tidy(text);
        let (sign, entry) = text.strip_prefix('!').map_or(("", text), |entry| ("!", entry));
        if let Some(reference) = Reference::parse(tidy(entry)) {
            return Self::Pattern(format!("{sign}{reference}"));
        }
        let lower = text.to_ascii_lowercase();
        // Case matters only to a regex's escapes, and to the ids in a reference.
        Self::Pattern(if lower.contains("regex:") || lower.contains("did:") {
            text.into()
        } else {
            lower
        })
    }

    /// All that a record names. A faulty bar may name two.
    fn all_in(record: &Record) -> impl Iterator<Item = Self> {
        let handle = record.value["member"].as_str().filter(|_| record.rule.member.is_none());
        let patterns = record.value["memberPattern"].as_str().into_iter().chain(handle);
        record.rule.member.clone().map(Self::Account).into_iter().chain(patterns.map(Self::pattern))
    }
}

/// What is not given stays as an existing record has it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub role: Option<Role>,
    pub expires: Option<Expiry>,
    pub reason: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub path: RepoPath,
    pub old: Option<Value>,
    pub new: Option<Value>,
}

impl Change {
    pub(super) fn as_write(&self) -> Value {
        let verb = match (&self.old, &self.new) {
            (None, _) => "create",
            (_, Some(_)) => "update",
            (_, None) => "delete",
        };
        let mut write = json!({ "$type": format!("com.atproto.repo.applyWrites#{verb}"), "collection": self.path.collection(), "rkey": self.path.key() });
        self.new.iter().for_each(|value| write["value"] = value.clone());
        write
    }

    pub fn rule(&self, repo: &Did) -> Rule {
        rule_of(
            repo,
            self.path.clone(),
            self.new.as_ref().or(self.old.as_ref()).unwrap_or(&Value::Null),
        )
    }
}

/// One hold's grants, or its bars.
pub struct Book {
    pub hold: HoldId,
    pub collection: &'static str,
    /// The hold has its repo to itself, so its records leave out `hold`.
    alone: bool,
    /// Those that bear on the hold.
    pub records: Vec<Record>,
    taken: foldhash::HashSet<RepoPath>,
    by_who: HashMap<Who, Vec<usize>>,
    now: Timestamp,
}

impl Book {
    /// `handle` is the repo's own, and `mine` says that the repo is the signed-in account's.
    pub fn new(
        hold: HoldId,
        collection: &'static str,
        mut records: Vec<Record>,
        (handle, mine): (Option<&Handle>, bool),
        now: Timestamp,
    ) -> Self {
        let taken = records.iter().map(|record| record.rule.path.clone()).collect();
        records.retain(|record| match &record.rule.place {
            Place::ByHandle(named, _) if Some(named) != handle => false,
            place => place.covers(&hold.name),
        });
        let mut by_who = HashMap::<_, Vec<_>>::new();
        for (index, record) in records.iter().enumerate() {
            Who::all_in(record).for_each(|who| by_who.entry(who).or_default().push(index));
        }
        Self {
            alone: hold.name == HoldName::Itself && !mine,
            hold,
            collection,
            records,
            taken,
            by_who,
            now,
        }
    }

    /// The records that name `who`: those of this hold alone, and those of every hold in the repo.
    pub fn naming(&self, who: &Who) -> (Vec<&Record>, Vec<&Record>) {
        let all = self.by_who.get(who).into_iter().flatten().map(|index| &self.records[*index]);
        all.partition(|record| self.alone || record.rule.place != Place::EveryHold)
    }

    /// The same for the same hold and account, so that two runs at once cannot both add it.
    fn free_path(&self, who: &Who) -> Result<RepoPath> {
        let path = |salt: u64| {
            let hash = sha256(format!("{} {who} {salt}", self.hold).as_bytes());
            format!("{}/{}", self.collection, BASE32_DNSSEC.encode(&hash[..10])).parse().ok()
        };
        // Anyone who may write can take that key first, but cannot guess the next.
        let free = [0, fastrand::u64(..)]
            .into_iter()
            .filter_map(path)
            .find(|path| !self.taken.contains(path));
        free.ok_or_else(|| ManageError::Refused(format!("no key is free for {who}")))
    }

    fn blank(&self, who: &Who) -> Value {
        let mut record = match who {
            Who::Account(did) => json!({ "member": did }),
            Who::Pattern(pattern) => json!({ "memberPattern": pattern }),
        };
        record["$type"] = self.collection.into();
        record[if self.collection == BARRED { "barredAt" } else { "addedAt" }] = json!(self.now);
        if !self.alone {
            record["hold"] = json!(self.hold);
        }
        if !self.alone && self.collection == CREW {
            record["createdAt"] = json!(self.now);
        }
        record
    }

    /// Gives `who` these terms in this hold, in each sound record that names it or else in a new one.
    /// Without `renew`, a span never pushes an expiry back, so a second run changes nothing.
    pub fn add(&self, who: &Who, terms: &Terms, renew: bool) -> Result<Vec<Change>> {
        let mut existing = self.naming(who).0;
        existing.retain(|record| record.rule.faults.is_empty());
        if existing.iter().any(|record| !record.rule.expired(self.now)) {
            existing.retain(|record| !record.rule.expired(self.now));
        }
        let mut changes = Vec::new();
        for old in existing.iter().copied().map(Some).chain(existing.is_empty().then_some(None)) {
            let path = old.map_or_else(|| self.free_path(who), |old| Ok(old.rule.path.clone()))?;
            let mut new = old.map_or_else(|| self.blank(who), |old| old.value.clone());
            // Renewing an expired grant must not bring back its role unasked.
            let afresh = old.is_none_or(|old| renew && old.rule.expired(self.now));
            let role =
                terms.role.or(afresh.then_some(Role::Write)).filter(|_| self.collection == CREW);
            if let Some((name, actions)) = role.map(Role::name_and_actions)
                && old.is_none_or(|old| old.rule.effect != Effect::Grant(actions))
            {
                (new["role"], new["permissions"]) = (name.into(), actions.permissions().into());
            }
            let before = old.and_then(|old| old.rule.expires);
            let end = match terms.expires {
                Some(Expiry::At(end)) if end <= self.now && before != Some(end) => {
                    return Err(ManageError::Refused(format!(
                        "{end} has passed; give a later expiry"
                    )));
                }
                Some(Expiry::At(end)) => Some(end),
                Some(Expiry::Never) => None,
                Some(Expiry::In(span))
                    if renew || before.is_none_or(|end| end > self.now + span) =>
                {
                    Some(Timestamp::from_micros((self.now + span).micros() / 1_000_000 * 1_000_000))
                }
                _ => before.filter(|end| !renew || *end > self.now),
            };
            match (end, new.as_object_mut()) {
                (Some(end), Some(fields)) if before != Some(end) => {
                    drop(fields.insert("expiresAt".into(), json!(end)))
                }
                (None, Some(fields)) if before.is_some() => drop(fields.remove("expiresAt")),
                _ => {}
            }
            terms.reason.iter().for_each(|reason| new["reason"] = reason.trim().into());
            if let Some((cause, fix)) = rule_of(&self.hold.repo, path.clone(), &new)
                .faults
                .first()
                .map(|fault| fault.cause_and_fix())
            {
                return Err(ManageError::Refused(format!(
                    "{who:.120} is refused: {cause}; {fix}",
                    who = who.to_string()
                )));
            }
            let old = old.map(|old| old.value.clone());
            changes.extend((old.as_ref() != Some(&new)).then_some(Change {
                path,
                old,
                new: Some(new),
            }));
        }
        Ok(changes)
    }

    pub fn remove(&self, who: &Who) -> Result<Vec<Change>> {
        let (ours, shared) = self.naming(who);
        match shared.first() {
            Some(record) => Err(ManageError::Refused(format!(
                "{who} is named by {0}, which covers every hold of this repo; to delete it for all of them, remove {0}",
                record.rule.path
            ))),
            None => Ok(ours.into_iter().map(deletion).collect()),
        }
    }

    pub fn remove_record(&self, path: &RepoPath) -> Vec<Change> {
        self.records.iter().filter(|record| record.rule.path == *path).map(deletion).collect()
    }
}

fn deletion(record: &Record) -> Change {
    Change { path: record.rule.path.clone(), old: Some(record.value.clone()), new: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOLD: &str = "at://did:web:o.test/io.atcr.hold/team";

    fn book(records: &[Value]) -> Book {
        let hold: HoldId = HOLD.parse().unwrap();
        let record = |(key, value): (usize, &Value)| Record {
            cid: String::new(),
            rule: rule_of(&hold.repo, format!("{CREW}/{key}").parse().unwrap(), value),
            value: value.clone(),
        };
        let records = records.iter().enumerate().map(record).collect();
        Book::new(hold, CREW, records, (None, true), "2030-01-01T00:00:00Z".parse().unwrap())
    }

    fn alice() -> Who {
        Who::Account("did:web:a.test".parse().unwrap())
    }

    #[test]
    fn only_what_is_asked_for_changes() {
        let (past, soon, week) =
            ("2029-01-01T00:00:00Z", "2030-01-02T00:00:00Z", "2030-01-08T00:00:00Z");
        // The old expiry, the role and expiry asked for, `renew`, and the new role and expiry.
        for (end, role, expires, renew, expected) in [
            (None, "", "", true, None),
            (None, "admin", "never", true, None),
            (Some(soon), "read", "", true, Some(("read", Some(soon)))),
            (Some(soon), "", "7d", true, Some(("admin", Some(week)))),
            (Some(soon), "", "7d", false, None),
            (Some(soon), "", "never", false, Some(("admin", None))),
            (None, "", "7 Days", false, Some(("admin", Some(week)))),
            (Some(past), "", "", true, Some(("write", None))),
            (Some(week), "", "1d", false, Some(("admin", Some(soon)))),
            (Some(past), "", "", false, None),
            (Some(past), "", "2029-01-01", false, None),
        ] {
            let book = book(&[
                json!({"hold": HOLD, "member": "did:web:a.test", "role": "admin", "expiresAt": end, "tier": "gold"}),
            ]);
            let terms =
                Terms { role: role.parse().ok(), expires: expires.parse().ok(), reason: None };
            let new =
                book.add(&alice(), &terms, renew).unwrap().pop().and_then(|change| change.new);
            assert!(new.iter().all(|new| new["tier"] == "gold"));
            let found =
                new.as_ref().map(|new| (new["role"].as_str().unwrap(), new["expiresAt"].as_str()));
            assert_eq!(found, expected, "{end:?} {role} {expires} {renew}");
        }
    }

    #[test]
    fn other_holds_are_left_alone() {
        let grant =
            |hold: Value| json!({"hold": hold, "member": "did:web:a.test", "role": "write"});
        let others = [
            grant(HOLD.replace("team", "other").into()),
            grant("at://stranger.test/io.atcr.hold/team".into()),
        ];
        assert_eq!(book(&others).remove(&alice()).unwrap(), []);
        assert_eq!(book(&others).add(&alice(), &Terms::default(), true).unwrap()[0].old, None);
        assert!(
            book(&[grant(Value::Null)])
                .remove(&alice())
                .unwrap_err()
                .to_string()
                .contains("every hold")
        );
        assert_eq!(
            book(&[grant(HOLD.into()), grant(HOLD.into())]).remove(&alice()).unwrap().len(),
            2
        );
    }
}
