//! Random histories, over few enough names that everything collides.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use serde_json::{Value, json};

use super::naive::HistoryStep;
use crate::{
    acl::{
        Truth,
        fact::{ChangePart, Fact, LoggedRecordChange, RecordBatch, Service, Settings},
        identity::{Identity, LookupFindings},
        sync::{RepoLimit, RepoSync, StreamSpan},
        tests::cbor,
    },
    proto::{ServiceUrl, Timestamp, block::cid_of, document::DidDocument},
};

pub const PEOPLE: [&str; 4] =
    ["did:web:a.test", "did:web:b.test", "did:web:c.test", "did:web:d.test"];
pub const HOLDS: [&str; 4] = [
    "at://did:web:a.test/io.atcr.hold/team",
    "at://did:web:a.test/io.atcr.hold/x",
    "did:web:a.test",
    "at://did:web:b.test/io.atcr.hold/team",
];
const HANDLES: [&str; 3] = ["ann.corp.test", "bot.corp.test", "sam.spam.test"];
const TERMS: [&str; 8] = [
    "*",
    "*.corp.test",
    "bot*",
    "*spam*",
    "ann.corp.test",
    r"regex:b\w+\..*",
    "pds:https://one.test",
    "*.test",
];

const LIST: &str = "at://did:web:b.test/app.bsky.graph.list/l";
const GROUPS: [&str; 7] = [
    "group:at://did:web:a.test/io.atcr.hold/team",
    "group:at://did:web:a.test/io.atcr.hold/x",
    "group:did:web:a.test",
    "group:at://did:web:b.test/io.atcr.hold/team",
    "list:at://did:web:b.test/app.bsky.graph.list/l",
    "follows:did:web:b.test",
    "trust-list:at://did:web:b.test/io.atcr.hold.trustList/t",
];
/// The scopes that the second repo has records in.
const SCOPES: [&str; 4] = ["holds", "lists", "follows", "io.atcr.hold.trustList"];

/// Makes a random history, one fact at a time.
pub struct HistoryGenerator {
    /// Half of the histories are mostly about groups.
    has_groups: bool,
    rng: Rng,
    pub now: Timestamp,
    /// How many facts have been made.
    count: u64,
    identities: BTreeMap<&'static str, Identity>,
    span: Option<StreamSpan>,
    /// The spanning change under way in the first repo, and the paths that it has set.
    open: Option<(u64, Vec<String>)>,
}

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

fn relay() -> ServiceUrl {
    "relay.test".parse().unwrap()
}

impl HistoryGenerator {
    pub fn new(seed: u64) -> Self {
        let now = "2030-01-01T00:00:00Z".parse().unwrap();
        Self {
            has_groups: seed % 2 == 1,
            rng: Rng::with_seed(seed),
            now,
            count: 0,
            identities: BTreeMap::new(),
            span: None,
            open: None,
        }
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.rng.usize(..items.len())]
    }

    fn one_in(&mut self, count: u8) -> bool {
        self.rng.u8(..count) == 0
    }

    /// Moves the clock on, and makes the next fact.
    pub fn step(&mut self) -> HistoryStep {
        self.now = self.now + minutes(self.pick(&[0, 0, 1, 5, 25]));
        self.count += 1;

        // Every step makes these draws, whichever kind of fact it goes on to make.
        let repo = self.pick(&[PEOPLE[0], PEOPLE[0], PEOPLE[0], PEOPLE[1]]);
        let person = self.pick(&PEOPLE);
        let (repo, scope) = self.section(repo);

        let fact = match self.rng.u8(..if self.has_groups { 44 } else { 24 }) {
            roll if self.count == 1 || roll == 0 => {
                Fact::Settings(Settings::new(minutes(self.pick(&[60, 600, 600]))))
            }
            roll if self.count < if self.has_groups { 7 } else { 3 } || roll < 4 => {
                self.sync_fact(repo, scope)
            }
            4 | 5 => self.source_fact(),
            6 | 7 => self.account_fact(person),
            8..=13 => {
                Fact::Identity { did: person.parse().unwrap(), identity: self.identity(person) }
            }
            _ => return self.records(repo, scope),
        };
        (fact, Vec::new())
    }

    /// The repo and the scope that the next fact is about. A history without groups keeps `repo`.
    fn section(&mut self, repo: &'static str) -> (&'static str, &'static str) {
        match self.count as usize {
            _ if !self.has_groups => (repo, SCOPES[0]),
            2 => (PEOPLE[0], SCOPES[0]),
            count @ 3..7 => (PEOPLE[1], SCOPES[count - 3]),
            _ if self.one_in(4) => (PEOPLE[1], self.pick(&SCOPES[1..])),
            _ => (self.pick(&[PEOPLE[0], PEOPLE[0], PEOPLE[1]]), SCOPES[0]),
        }
    }

    /// A section's new sync state, which is now and then unread or past a limit.
    fn sync_fact(&mut self, repo: &str, scope: &str) -> Fact {
        let over = self.one_in(12).then_some(RepoLimit::Rules);
        let carriers = Vec::from_iter(self.rng.bool().then(relay));
        let state = RepoSync {
            failure: None,
            read: !self.one_in(15),
            behind: false,
            over,
            confirmed_at: self.now,
            carriers,
            own: false,
        };
        Fact::Sync { repo: repo.parse().unwrap(), scope: scope.parse().unwrap(), state }
    }

    /// The relay's span goes on to the present, or begins again after a gap.
    fn source_fact(&mut self) -> Fact {
        let mut since = self.now;
        if let Some(last) = self.span
            && self.rng.u8(..3) > 0
        {
            since = last.since;
        }

        let span = StreamSpan { since, through: self.now, live: self.rng.bool() };
        self.span = Some(span);
        Fact::Source { url: relay(), span }
    }

    /// The relay or a PDS says whether `person` is active.
    fn account_fact(&mut self, person: &str) -> Fact {
        let by = if self.rng.bool() {
            Service::Relay(relay())
        } else {
            Service::Pds("one.test".parse().unwrap())
        };
        let inactive = self.one_in(4).then(|| "takendown".into());
        Fact::Account { did: person.parse().unwrap(), by, inactive }
    }

    /// The identity of `person` after one more look-up.
    fn identity(&mut self, person: &'static str) -> Identity {
        let truths = [Truth::Yes, Truth::Yes, Truth::Yes, Truth::No, Truth::Unknown];
        let handle = self.pick(&HANDLES).parse().ok().filter(|_| !self.one_in(8));
        let document = DidDocument {
            handle,
            pds: self.pick(&["one.test", "two.test"]).parse().ok(),
            ..DidDocument::default()
        };
        let handle = if document.handle.is_some() { self.pick(&truths) } else { Truth::No };
        let found = if self.one_in(4) {
            LookupFindings::NOTHING
        } else {
            LookupFindings { document: Some(document), handle, hosted: self.pick(&truths) }
        };

        let identity = self.identities.entry(person).or_default();
        *identity = identity.after_lookup(&found, self.now.minus(minutes(40)));
        identity.clone()
    }

    /// A commit that writes or deletes a few records.
    fn records(&mut self, repo: &str, scope: &str) -> HistoryStep {
        let mut part = None;
        let mut taken = Vec::new();
        if repo == PEOPLE[0] {
            // An open change goes on, or else is abandoned for good.
            let open = self.open.take().filter(|_| !self.one_in(4));
            let (change, paths) =
                open.or_else(|| self.one_in(4).then_some((self.count - 1, Vec::new()))).unzip();
            part = change.map(|change| ChangePart { change, closing: self.rng.bool() });
            taken = paths.unwrap_or_default();
        }

        let mut writes = BTreeMap::new();
        for _ in 0..self.rng.u8(1..4) {
            let (path, value) = match self.rng.u8(..10) {
                _ if scope != "holds" => self.membership(scope),
                0 => ("io.atcr.hold/team".into(), json!({"public": self.rng.bool()})),
                1 => (
                    "io.atcr.hold.captain/self".into(),
                    json!({"public": self.one_in(3), "owner": self.pick(&PEOPLE)}),
                ),
                2 | 3 => (format!("io.atcr.hold.crew.barred/{}", self.rng.u8(..2)), self.rule()),
                _ => (
                    format!(
                        "io.atcr.hold.crew/{}",
                        self.rng.u8(..if self.has_groups { 12 } else { 6 })
                    ),
                    self.rule(),
                ),
            };
            if !taken.contains(&path) {
                writes.insert(path, Some(value).filter(|_| !self.one_in(4)));
            }
        }

        taken.extend(writes.keys().cloned());
        if let Some(part) = part.filter(|part| !part.closing) {
            self.open = Some((part.change, taken));
        }

        let change = |(path, value): (&String, &Option<Value>)| LoggedRecordChange {
            path: path.parse().unwrap(),
            cid: value.as_ref().map(|value| cid_of(&cbor(value))),
        };
        let repo = repo.parse().unwrap();
        let rev = "3jzfcijpj2z2a".parse().unwrap();
        let records = RecordBatch {
            repo,
            scope: scope.parse().unwrap(),
            rev,
            changes: writes.iter().map(change).collect(),
            part,
        };
        (Fact::Records(records), writes.into_values().collect())
    }

    /// The path and value of a record of a list, of follows or of a trust list.
    fn membership(&mut self, scope: &str) -> (String, Value) {
        let subject = self.pick(&PEOPLE);
        let key = self.rng.u8(..3);
        match scope {
            "follows" => (format!("app.bsky.graph.follow/{key}"), json!({"subject": subject})),
            "lists" if self.one_in(3) => ("app.bsky.graph.list/l".into(), json!({})),
            "lists" => {
                let list =
                    self.pick(&[LIST, LIST, LIST, &LIST.replace("b.test", "a.test")]).to_owned();
                (
                    format!("app.bsky.graph.listitem/{key}"),
                    json!({"subject": subject, "list": list}),
                )
            }
            _ => (
                format!("{scope}/t"),
                json!({"pds": [self.pick(&["https://one.test", "https://two.test"])]}),
            ),
        }
    }

    fn term(&mut self, terms: &[&'static str]) -> &'static str {
        if self.has_groups && !self.one_in(5) { self.pick(&GROUPS) } else { self.pick(terms) }
    }

    /// A grant or a bar, which may be faulty.
    fn rule(&mut self) -> Value {
        let by_handle =
            format!("at://{}/io.atcr.hold/{}", self.pick(&HANDLES), self.pick(&["team", "x"]));
        let hold = self.pick(&[
            HOLDS[0], HOLDS[0], HOLDS[1], HOLDS[2], HOLDS[3], &by_handle, &by_handle, "junk",
        ]);

        // Each of these holds names the next, so that groups often nest.
        if self.has_groups && self.one_in(3) {
            let link = self.rng.usize(..3);
            let inner = if link == 2 { self.pick(&GROUPS[3..]) } else { GROUPS[link + 1] };
            return json!({"hold": HOLDS[link], "memberPattern": inner, "role": "write"});
        }

        let mut rule = json!({"hold": (!self.one_in(3)).then_some(hold), "role": self.pick(&["read", "write", "write", "admin", "pirate"])});
        let shape = self.rng.u8(..20);
        if shape < 10 {
            rule["member"] =
                if self.one_in(8) { self.pick(&HANDLES) } else { self.pick(&PEOPLE) }.into();
        }
        if (9..19).contains(&shape) {
            let plain = self.term(&TERMS);
            let other = self.term(&TERMS);
            let exception = format!("!{}", self.term(&TERMS[1..]));
            rule["memberPattern"] = match self.rng.u8(..10) {
                0 => json!([plain, "regex:("]),
                1 => json!(exception),
                2 | 3 => json!([plain, other, exception]),
                _ => json!(plain),
            };
        }

        if self.one_in(6) {
            rule["permissions"] =
                json!(self.rng.choose_multiple(["blob:read", "blob:write", "crew:admin", "x"], 2));
        }
        if self.one_in(3) {
            rule["expiresAt"] = if self.one_in(6) {
                json!("soon")
            } else {
                json!(self.now + minutes(self.pick(&[0, 5, 30, 90])))
            };
        }
        rule
    }
}
