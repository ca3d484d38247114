//! The decision rules once more, slowly: every question reads the whole history and the records'
//! JSON. It shares only the shapes of facts with the product.

use std::collections::BTreeMap;

use serde_json::Value;

use super::groups;
use crate::{
    acl::{
        fact::Fact,
        identity::{ClaimProof, Identity},
        sync::RepoSync,
    },
    proto::Timestamp,
};

/// A fact, with the JSON of each record that it sets.
pub type HistoryStep = (Fact, Vec<Option<Value>>);

/// Yes, no, or `None` for unknown.
type NaiveTruth = Option<bool>;

/// Three-valued "and".
pub fn all(items: &[NaiveTruth]) -> NaiveTruth {
    if items.contains(&Some(false)) {
        Some(false)
    } else {
        (!items.contains(&None)).then_some(true)
    }
}

/// Three-valued "or".
fn any(items: impl IntoIterator<Item = NaiveTruth>) -> NaiveTruth {
    all(&items.into_iter().map(|item| item.map(|yes| !yes)).collect::<Vec<_>>()).map(|none| !none)
}

fn glob(pattern: &str, text: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(rest) => (0..=text.len()).any(|skip| glob(rest, &text[skip..])),
        None if pattern.is_empty() || text.is_empty() => pattern == text,
        None => pattern[..1] == text[..1] && glob(&pattern[1..], &text[1..]),
    }
}

fn proof(proof: ClaimProof, now: Timestamp) -> NaiveTruth {
    match proof {
        ClaimProof::Holds => Some(true),
        ClaimProof::Refuted => Some(false),
        ClaimProof::Until(expiry) => (now < expiry).then_some(true),
        ClaimProof::Unknown => None,
    }
}

/// Whether someone is in a group, as read for three uses: for a grant, for a bar or a grant's
/// exception, and for a bar's exception.
pub type NaiveMembership = [NaiveTruth; 3];

/// An account, as patterns see it.
pub struct NaivePerson<'a> {
    identity: Identity,
    now: Timestamp,
    pub is_in: &'a dyn Fn(&str) -> NaiveMembership,
}

pub fn is_group(entry: &str) -> bool {
    ["group:", "list:", "follows:", "trust-list:"].iter().any(|label| entry.starts_with(label))
}

impl NaivePerson<'_> {
    /// Whether the account's DID document is known to be current.
    fn current(&self) -> bool {
        proof(self.identity.document, self.now) == Some(true)
    }

    /// The claim that an entry is about, and its proof.
    fn claim(&self, entry: &str) -> (Option<String>, ClaimProof) {
        let identity = &self.identity;
        if entry.starts_with("pds:") {
            (identity.pds.as_ref().map(|pds| format!("pds:{pds}")), identity.pds_proof)
        } else {
            (identity.handle.as_ref().map(ToString::to_string), identity.handle_proof)
        }
    }

    fn claim_matches(&self, entry: &str) -> bool {
        let entry = if entry == r"regex:b\w+\..*" { "bot.*" } else { entry };
        self.claim(entry).0.is_some_and(|claim| glob(entry, &claim))
    }

    /// Whether the account's claims match a pattern entry, verified or not.
    pub fn claims(&self, entry: &str) -> NaiveTruth {
        if is_group(entry) {
            return (self.is_in)(entry)[1];
        }
        if entry == "*" || self.claim_matches(entry) {
            Some(true)
        } else {
            self.current().then_some(false)
        }
    }

    /// Whether the claim that a pattern entry is about is verified.
    pub fn verified(&self, entry: &str) -> NaiveTruth {
        match self.claim(entry) {
            _ if entry.starts_with("trust-list:") => self.verified("pds:"),
            _ if entry == "*" || is_group(entry) => Some(true),
            (Some(_), held) => proof(held, self.now),
            (None, _) => self.current().then_some(false),
        }
    }

    /// Whether an exception in a bar spares the account.
    pub fn spared_by(&self, entry: &str) -> NaiveTruth {
        match self.claim(entry).1 {
            _ if is_group(entry) => (self.is_in)(entry)[2],
            _ if self.identity.document == ClaimProof::Unknown => None,
            held @ (ClaimProof::Holds | ClaimProof::Until(_)) if self.claim_matches(entry) => {
                proof(held, self.now)
            }
            _ => Some(false),
        }
    }
}

const CREW: &str = "io.atcr.hold.crew/";
const BARRED: &str = "io.atcr.hold.crew.barred/";
const UNREADABLE: &str = "regex:(";

/// The plain pattern_entries and the exceptions.
pub fn pattern_entries(pattern: &Value) -> (Vec<&str>, Vec<&str>) {
    let listed = pattern.as_array().map_or(vec![pattern], |items| items.iter().collect());
    let (except, mut plain): (Vec<_>, Vec<_>) =
        listed.iter().filter_map(|entry| entry.as_str()).partition(|entry| entry.starts_with('!'));
    if plain.is_empty() && !except.is_empty() {
        plain.push("*");
    }
    (plain, except.iter().map(|entry| &entry[1..]).collect())
}

/// Whether a grant's pattern admits an account.
fn admits(pattern: &Value, person: &NaivePerson) -> NaiveTruth {
    let (plain, except) = pattern_entries(pattern);
    let mut needs: Vec<_> =
        plain.iter().chain(&except).map(|entry| person.verified(entry)).collect();
    let admitted = |entry: &&str| {
        if is_group(entry) { (person.is_in)(entry)[0] } else { person.claims(entry) }
    };
    needs.push(any(plain.iter().map(admitted)));
    needs.push(any(except.iter().map(|entry| person.claims(entry))).map(|excepted| !excepted));
    all(&needs)
}

/// Whether a bar's pattern bars an account.
fn bars(pattern: &Value, person: &NaivePerson) -> NaiveTruth {
    let (plain, except) = pattern_entries(pattern);
    let claimed =
        any(plain.iter().filter(|entry| **entry != UNREADABLE).map(|entry| person.claims(entry)));
    let read = all(&[
        claimed,
        any(except.iter().map(|entry| person.spared_by(entry))).map(|spared| !spared),
    ]);
    if plain.contains(&UNREADABLE) { any([read, None]) } else { read }
}

/// Whether a grant gives `action`. With no action, any will do.
fn gives_action(record: &Value, action: Option<&str>) -> bool {
    let Some(action) = action else {
        return ["read", "admin"].iter().any(|action| gives_action(record, Some(action)));
    };
    match record["permissions"].as_array() {
        Some(list) => list.iter().any(|permission| {
            *permission == format!("blob:{action}")
                || *permission == format!("crew:{action}")
                || *permission == "blob:write" && action == "read"
        }),
        None => {
            record["role"] == "admin"
                || record["role"] == action
                || record["role"] == "write" && action == "read"
        }
    }
}

/// The records that a repo has at the end of a history, by path.
fn records(history: &[HistoryStep], repo: &str) -> BTreeMap<String, Value> {
    let mut live = BTreeMap::new();
    let mut open_changes = BTreeMap::<_, Vec<_>>::new();
    for (fact, values) in history {
        let Fact::Records(written) = fact else { continue };
        if written.repo.as_str() != repo {
            continue;
        }

        let change = written.part.map(|part| part.change);
        let paths = written.changes.iter().map(|change| change.path.to_string());
        open_changes.entry(change).or_default().extend(paths.zip(values.clone()));
        if written.part.is_none_or(|part| part.closing) {
            live.extend(open_changes.remove(&change).unwrap());
        }
    }

    live.into_iter().filter_map(|(path, value)| Some((path, value?))).collect()
}

/// A history, and the time at which questions about it are asked.
#[derive(Clone, Copy)]
pub struct NaiveWorld<'a> {
    pub history: &'a [HistoryStep],
    pub now: Timestamp,
    /// Every proof that once held still does.
    pub hindsight: bool,
}

impl NaiveWorld<'_> {
    fn facts(&self) -> impl DoubleEndedIterator<Item = &Fact> {
        self.history.iter().map(|(fact, _)| fact)
    }

    pub fn records(&self, repo: &str) -> BTreeMap<String, Value> {
        records(self.history, repo)
    }

    pub fn person(&self, did: &str) -> NaivePerson<'static> {
        let last = self.facts().rev().find_map(|fact| match fact {
            Fact::Identity { did: other, identity } if other.as_str() == did => {
                Some(identity.clone())
            }
            _ => None,
        });

        let mut identity = last.unwrap_or_default();
        for proof in [&mut identity.document, &mut identity.handle_proof, &mut identity.pds_proof] {
            if self.hindsight && matches!(proof, ClaimProof::Until(_)) {
                *proof = ClaimProof::Holds;
            }
        }
        NaivePerson { identity, now: self.now, is_in: &|_| unreachable!() }
    }

    pub fn person_in_groups<'a>(
        &self,
        did: &str,
        is_in: &'a dyn Fn(&str) -> NaiveMembership,
    ) -> NaivePerson<'a> {
        NaivePerson { is_in, ..self.person(did) }
    }

    pub fn inactive(&self, did: &str) -> bool {
        let said = self.facts().filter_map(|fact| match fact {
            Fact::Account { did: other, by, inactive } if other.as_str() == did => {
                Some((by.url(), inactive.is_some()))
            }
            _ => None,
        });
        said.collect::<BTreeMap<_, _>>().into_values().any(|inactive| inactive)
    }

    pub fn sync(&self, repo: &str, scope: &str) -> RepoSync {
        let last = self.facts().rev().find_map(|fact| match fact {
            Fact::Sync { repo: other, scope: of, state }
                if (other.as_str(), of.as_str()) == (repo, scope) =>
            {
                Some(state.clone())
            }
            _ => None,
        });
        last.unwrap_or_default()
    }

    pub fn is_stale(&self, sync: &RepoSync) -> bool {
        let spans = self.facts().filter_map(|fact| match fact {
            Fact::Source { url, span } if sync.carriers.contains(url) => Some((span.since, *span)),
            _ => None,
        });
        let spans: BTreeMap<_, _> = spans.collect();
        let now = self.now.micros();
        let carried = spans.values().rfind(|span| span.since <= sync.confirmed_at).map(|span| {
            let alive = span.live && spans.keys().all(|since| *since <= span.since);
            if alive { now.min(span.through.micros() + 90_000_000) } else { span.through.micros() }
        });

        let limit = self.facts().rev().find_map(|fact| {
            if let Fact::Settings(settings) = fact { Some(settings.max_staleness()) } else { None }
        });
        let age = now - sync.confirmed_at.micros().max(carried.unwrap_or(0));
        age > limit.unwrap_or_default().as_micros() as i64
    }
}

/// One hold, with the JSON of every record in its repo.
pub struct NaiveHold<'a> {
    id: &'a str,
    pub repo: &'a str,
    declared_at: &'a str,
    records: BTreeMap<String, Value>,
    owner: NaivePerson<'static>,
}

fn expiry(record: &Value) -> Option<Result<Timestamp, crate::proto::SyntaxError>> {
    record["expiresAt"].as_str().map(str::parse)
}

impl<'a> NaiveHold<'a> {
    pub fn new(world: NaiveWorld, id: &'a str) -> Self {
        let (repo, declared_at) = id
            .strip_prefix("at://")
            .map_or((id, "io.atcr.hold.captain/self"), |rest| rest.split_once('/').unwrap());
        Self { id, repo, declared_at, records: world.records(repo), owner: world.person(repo) }
    }

    /// Whether a record's `hold` names this hold.
    fn is_named(&self, record: &Value, is_bar: bool) -> NaiveTruth {
        let named = record["hold"].as_str().unwrap_or_default();
        match named.strip_prefix("at://").and_then(|rest| rest.split_once('/')) {
            _ if named == self.id => Some(true),
            Some((handle, path)) if path == self.declared_at && !handle.starts_with("did:") => {
                any([
                    Some(is_bar),
                    all(&[Some(self.owner.claim_matches(handle)), self.owner.verified(handle)]),
                ])
            }
            _ => Some(false),
        }
    }

    fn records_under(&self, prefix: &'static str) -> impl Iterator<Item = &Value> {
        self.records
            .iter()
            .filter(move |(path, _)| path.starts_with(prefix))
            .map(|(_, record)| record)
    }

    pub fn is_known(&self) -> NaiveTruth {
        let crew = self.records_under(CREW).map(|record| self.is_named(record, false));
        let bars = self.records_under(BARRED).map(|record| self.is_named(record, true));
        any(crew.chain(bars).chain([Some(self.records.contains_key(self.declared_at))]))
    }

    pub fn has_captain(&self, subject: Option<&str>) -> bool {
        self.id == self.repo
            && self
                .records
                .get(self.declared_at)
                .is_some_and(|record| record["owner"].as_str() == subject)
    }

    fn expired(&self, record: &Value) -> bool {
        expiry(record).is_some_and(|expiry| expiry.is_ok_and(|expiry| expiry <= self.owner.now))
    }

    pub fn bars(&self) -> impl Iterator<Item = &Value> {
        self.records_under(BARRED).filter(|record| {
            !self.expired(record)
                && (record["hold"].is_null()
                    || record["hold"] == "junk"
                    || self.is_named(record, true) == Some(true))
        })
    }

    /// The sound grants of `action` that are live, or with `lapsed` expired. Each comes with
    /// whether it is for this hold.
    pub fn grants(&self, action: Option<&str>, lapsed: bool) -> Vec<(&Value, NaiveTruth)> {
        let sound = |record: &&Value| {
            record["member"].is_null() != record["memberPattern"].is_null()
                && !pattern_entries(&record["memberPattern"]).0.contains(&UNREADABLE)
                && expiry(record).is_none_or(|expiry| expiry.is_ok())
        };
        let wanted = self
            .records_under(CREW)
            .filter(sound)
            .filter(|record| gives_action(record, action) && self.expired(record) == lapsed);

        let placed = wanted.map(|record| {
            (
                record,
                if record["hold"].is_null() { Some(true) } else { self.is_named(record, false) },
            )
        });
        placed.filter(|(_, here)| *here != Some(false)).collect()
    }

    /// The reason by lines 9 to 14 of the decision table. With no action, line 13 is left out.
    pub fn crew(&self, subject: &str, person: &NaivePerson, action: Option<&str>) -> &'static str {
        let bar = any(self.bars().map(|record| {
            let by_member = record["member"].as_str().map_or(Some(false), |member| {
                if member.starts_with("did:") {
                    Some(member == subject)
                } else {
                    person.claims(member)
                }
            });
            any([by_member, bars(&record["memberPattern"], person)])
        }));

        let grant = |by_pattern: bool, lapsed: bool| {
            any(self.grants(action, lapsed).into_iter().map(|(record, here)| {
                all(&[
                    here,
                    if by_pattern {
                        admits(&record["memberPattern"], person)
                    } else {
                        Some(record["member"] == subject)
                    },
                ])
            }))
        };

        match (bar, grant(false, false), grant(true, false)) {
            (Some(true), ..) => "barred",
            (_, Some(true), _) => "member",
            (Some(false), _, Some(true)) => "pattern",
            (_, None, _) | (_, _, Some(true) | None) => "uncertain",
            _ if action.is_none() => "no-grant",
            _ if grant(false, true) == Some(true)
                || bar.is_some() && grant(true, true) == Some(true) =>
            {
                "expired"
            }
            _ => "no-grant",
        }
    }
}

/// The reason that a check must give.
pub fn reason(world: NaiveWorld, hold: &str, subject: Option<&str>, action: &str) -> &'static str {
    let hold = NaiveHold::new(world, hold);
    let sync = world.sync(hold.repo, "holds");
    let declaration = hold.records.get(hold.declared_at);

    // Lines 1 to 8 of the decision table.
    let gates = [
        (subject == Some(hold.repo), "owner"),
        (sync.over.is_some(), "over-limit"),
        (!sync.read || hold.is_known() != Some(true), "unknown-hold"),
        (world.inactive(hold.repo), "hold-inactive"),
        (world.is_stale(&sync), "stale"),
        (action == "read" && declaration.is_some_and(|record| record["public"] == true), "public"),
        (subject.is_none(), "no-grant"),
        (subject.is_some_and(|did| world.inactive(did)), "account-inactive"),
        (hold.has_captain(subject), "owner"),
    ];
    if let Some((_, reason)) = gates.iter().find(|(applies, _)| *applies) {
        return reason;
    }

    let subject = subject.unwrap();
    let is_in = |group: &str| groups::membership(world, group, subject, &[]);
    hold.crew(subject, &world.person_in_groups(subject, &is_in), Some(action))
}
