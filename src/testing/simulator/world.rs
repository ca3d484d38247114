//! What is true: accounts, their repos and their pasts, and whom those allow.

use std::{collections::BTreeMap, ops::RangeInclusive};

use fastrand::Rng;
use ipld_core::{cid::Cid, ipld};
use serde_json::{Value, json};

use super::{
    network::{PDSES, RELAY},
    repo::{Event, Key, Repo, car, cbor, cid_of},
};
use crate::proto::Timestamp;

pub const ACCOUNTS: usize = 10;
/// The first accounts each have a hold.
pub const OWNERS: usize = 4;
const DOMAINS: [&str; 3] = ["red.test", "green.test", "blue.test"];
const CREW: &str = "io.atcr.hold.crew/";
const BARRED: &str = "io.atcr.hold.crew.barred/";
const FOLLOW: &str = "app.bsky.graph.follow/";
const DECLARATION: &str = "io.atcr.hold/team";

fn did_of(account: usize) -> String {
    format!("did:plc:u{account}{:a<22}", "")
}

pub fn is_owner(did: &Value) -> bool {
    (0..OWNERS).any(|owner| *did == did_of(owner))
}

#[derive(Clone, Copy, PartialEq)]
enum Who {
    Account(usize),
    Domain(usize),
    Host(usize),
    Everyone,
    /// An owner's hold, or whom it follows.
    Group(usize),
    Follows(usize),
}

#[derive(Clone)]
pub struct Version {
    pub rev: String,
    since: Timestamp,
    /// Each path's record, and whom it names.
    rules: BTreeMap<String, (Value, Who)>,
}

impl Version {
    /// Of its hold records.
    pub fn cids(&self) -> BTreeMap<String, Cid> {
        let rules = self.rules.iter().filter(|(path, _)| !path.starts_with(FOLLOW));
        let rules = rules.map(|(path, (record, _))| (path.clone(), cid_of(&cbor(record))));
        rules.chain([(DECLARATION.into(), cid_of(&cbor(&json!({}))))]).collect()
    }

    fn any(&self, collection: &str, matches: impl Fn(Who) -> bool) -> bool {
        self.rules.iter().any(|(path, (_, who))| path.starts_with(collection) && matches(*who))
    }
}

/// For each owner, the versions that a view may have had: of its hold records, and of its follows.
type Spans = [[RangeInclusive<usize>; 2]; OWNERS];

struct Trial<'a> {
    world: &'a World,
    spans: &'a Spans,
    subject: usize,
    /// With none, only what needs none.
    identity: Option<Identity>,
    /// A bar on a group may have been uncertain.
    degraded: bool,
}

impl Trial<'_> {
    /// Whether `test` holds for some version in the span, or if not `hopeful` for all.
    fn holds(
        &self,
        owner: usize,
        part: usize,
        hopeful: bool,
        test: impl Fn(&Version) -> bool,
    ) -> bool {
        let mut versions =
            self.world.accounts[owner].versions[self.spans[owner][part].clone()].iter();
        if hopeful { versions.any(test) } else { versions.all(test) }
    }

    fn admits(&self, owner: usize, hopeful: bool, above: &[usize]) -> bool {
        let (subject, onward) = (self.subject, [above, &[owner]].concat());
        let matches = |who, is_grant: bool| match (who, self.identity) {
            (Who::Account(account), _) => account == subject,
            (Who::Group(_) | Who::Follows(_), _) if self.degraded && !is_grant => false,
            (Who::Group(other), _) => {
                !onward.contains(&other) && self.admits(other, hopeful == is_grant, &onward)
            }
            (Who::Follows(other), _) => self.holds(other, 1, hopeful == is_grant, |it| {
                it.any(FOLLOW, |who| who == Who::Account(subject))
            }),
            (Who::Domain(domain), Some(it)) => domain == it.domain && (it.verified || !is_grant),
            (Who::Host(host), Some(it)) => host == it.host,
            (Who::Everyone, _) => true,
            (_, None) => false,
        };
        owner == subject
            || self.holds(owner, 0, hopeful, |it| {
                it.any(CREW, |who| matches(who, true)) && !it.any(BARRED, |who| matches(who, false))
            })
    }
}

#[derive(Clone, Copy)]
pub struct Identity {
    domain: usize,
    /// Whether the handle that it claims resolves back.
    pub verified: bool,
    host: usize,
    since: Timestamp,
}

/// Who had an account as inactive, from one moment on.
struct Standing {
    since: Timestamp,
    at_own_servers: bool,
    at_relay: bool,
}

pub struct Account {
    pub repo: Repo,
    /// The repo as a former PDS, which was never told of the move, still serves it.
    pub left_behind: Option<Repo>,
    pub is_tombstoned: bool,
    taken_down_by_relay: bool,
    has_been_taken_down: bool,
    /// What the relay wrongly says of an active account: `throttled` or `deactivated`.
    relay_quirk: Option<&'static str>,
    /// The revision of a commit that was imported, for which the PDS reports a newer one.
    imported_rev: Option<String>,
    /// The time of the step that is being taken.
    now: Timestamp,
    standings: Vec<Standing>,
    pub versions: Vec<Version>,
    identities: Vec<Identity>,
}

impl Account {
    pub fn identity(&self) -> Identity {
        *self.identities.last().unwrap()
    }

    pub fn was_at(&self, pds: &str) -> bool {
        self.identities.iter().any(|identity| PDSES[identity.host] == pds)
    }

    pub fn relay_status(&self) -> Option<&'static str> {
        self.taken_down_by_relay.then_some("takendown").or(self.repo.inactive).or(self.relay_quirk)
    }

    pub fn reported_rev(&self) -> String {
        if self.imported_rev != Some(self.repo.rev()) {
            return self.repo.rev();
        }
        let mut later = self.repo.clone();
        later.micros += 1;
        later.rev()
    }

    /// The earliest version that was true at `time`.
    pub fn version_at(&self, time: Timestamp) -> usize {
        self.versions.iter().rposition(|version| version.since < time).unwrap_or(0)
    }

    pub fn was_active_since(&self, time: Timestamp, hears_relay: bool) -> bool {
        let first = self.standings.iter().rposition(|it| it.since < time).unwrap_or(0);
        // muster hears of the two kinds apart, so each need only have been absent at some time.
        let standings = &self.standings[first..];
        standings.iter().any(|it| !it.at_own_servers)
            && (!hears_relay || standings.iter().any(|it| !it.at_relay))
    }

    fn note_standing(&mut self) {
        self.standings.push(Standing {
            since: self.now,
            at_own_servers: self.repo.inactive.is_some() || self.is_tombstoned,
            at_relay: self.taken_down_by_relay,
        });
        if self.taken_down_by_relay || self.repo.inactive == Some("takendown") {
            // muster would wait for ever for such a relay to withdraw the takedown.
            self.has_been_taken_down = true;
            self.relay_quirk = None;
        }
    }

    fn become_(&mut self, identity: Identity) -> Event {
        self.repo.handle = Some(format!("{}.{}", &self.repo.did[8..10], DOMAINS[identity.domain]));
        self.repo.pds = PDSES[identity.host].into();
        self.identities.push(Identity { since: self.now, ..identity });
        Event::identity(&self.repo.did)
    }

    fn commit(
        &mut self,
        rules: BTreeMap<String, (Value, Who)>,
        writes: Vec<(String, Option<Value>)>,
    ) -> Event {
        let event = self.repo.commit(writes);
        self.versions.push(Version { rev: self.repo.rev(), since: self.now, rules });
        event
    }

    /// A commit that changes no rule.
    fn post(&mut self, rng: &mut Rng) -> Event {
        let post =
            (format!("app.bsky.feed.post/{}", rng.u8(..20)), Some(json!({ "text": rng.u32(..) })));
        self.commit(
            self.versions.last().map(|last| last.rules.clone()).unwrap_or_default(),
            vec![post],
        )
    }

    /// Announces the latest commit.
    fn sync(&self) -> Event {
        let (root, blocks) = self.repo.export();
        let commit = car(root, &blocks[blocks.len() - 1..]);
        Event::new(
            "#sync",
            ipld!({"did": self.repo.did.clone(), "rev": self.reported_rev(), "blocks": commit}),
        )
    }

    fn rotate_key(&mut self, rng: &mut Rng) -> Vec<Event> {
        self.repo.key = Key::k256(&rng.u64(..).to_string());
        self.post(rng);
        vec![Event::identity(&self.repo.did), self.sync()]
    }

    fn import_own_export(&mut self) -> Vec<Event> {
        self.imported_rev = Some(self.repo.rev());
        vec![self.sync()]
    }

    /// Moves to the other PDS. The old one is told first, last or never.
    fn migrate(&mut self, rng: &mut Rng) -> News {
        let old = self.identity();
        let did = self.repo.did.clone();
        let tells_old_pds = rng.u8(..3) > 0;
        self.left_behind = (!tells_old_pds).then(|| self.repo.clone());
        self.repo.import_under(Key::k256(&rng.u64(..).to_string()));
        self.imported_rev = Some(self.repo.rev());
        if rng.bool() {
            self.post(rng);
        }

        let moved = self.become_(Identity { host: 1 - old.host, ..old });
        let mut news = self.announce(vec![moved, Event::account(&did, None), self.sync()]);
        if tells_old_pds {
            let farewell = Event::account(&did, Some("deactivated"));
            news.insert(0, (PDSES[old.host], farewell.clone()));
            if rng.bool() && self.relay_status().is_none() {
                news.push((RELAY, farewell));
            }
        }
        news
    }

    fn toggle_active(&mut self, rng: &mut Rng) -> Vec<Event> {
        let was = self.repo.inactive;
        self.repo.inactive =
            if was.is_some() { None } else { rng.choice(["deactivated", "takendown"]) };
        if was == Some("deactivated") && !self.has_been_taken_down && rng.bool() {
            self.relay_quirk = was;
        }
        vec![Event::account(&self.repo.did, self.repo.inactive)]
    }

    /// The relay says what it now has for the account.
    fn relay_news(&self) -> News {
        vec![(RELAY, Event::account(&self.repo.did, self.relay_status()))]
    }

    /// The account's PDS sends these events, and the relay passes them on unless it has stopped.
    fn announce(&self, events: Vec<Event>) -> News {
        let mut news = News::new();
        for event in events {
            news.push((PDSES[self.identity().host], event.clone()));
            if !self.taken_down_by_relay && self.relay_quirk.is_none() {
                news.push((RELAY, event));
            }
        }
        news
    }
}

pub struct World {
    pub accounts: Vec<Account>,
}

/// Events, each with the stream that should carry it.
type News = Vec<(&'static str, Event)>;

impl World {
    pub fn new(rng: &mut Rng) -> Self {
        let account = |n: usize| {
            let repo = Repo::new(&did_of(n), None, "");
            let mut account = Account {
                repo,
                left_behind: None,
                is_tombstoned: false,
                taken_down_by_relay: false,
                has_been_taken_down: false,
                relay_quirk: None,
                imported_rev: None,
                now: Timestamp::default(),
                standings: Vec::new(),
                versions: Vec::new(),
                identities: Vec::new(),
            };
            account.become_(Identity {
                domain: rng.usize(..3),
                verified: rng.u8(..4) > 0,
                host: rng.usize(..2),
                since: Timestamp::default(),
            });
            account.note_standing();
            account.commit(
                BTreeMap::new(),
                Vec::from_iter((n < OWNERS).then(|| (DECLARATION.into(), Some(json!({}))))),
            );
            account
        };
        let mut world = Self { accounts: (0..ACCOUNTS).map(account).collect() };
        (0..3 * OWNERS).for_each(|n| drop(world.edit(n % OWNERS, rng)));
        world
    }

    fn edit(&mut self, owner: usize, rng: &mut Rng) -> Event {
        let (mut rules, mut writes) =
            (self.accounts[owner].versions.last().unwrap().rules.clone(), BTreeMap::new());
        for _ in 0..rng.u8(1..4) {
            let bar = rng.u8(..3) == 0;
            // Holds 0 and 1 may bar the others, which never name them: so no cycle has a bar.
            let lowest = if bar || owner >= 2 { 2 } else { 0 };
            let who = match rng.u8(..17) {
                0 if !bar => Who::Everyone,
                1 => Who::Host(rng.usize(..2)),
                2..6 => Who::Domain(rng.usize(..3)),
                6..9 if !bar || owner < 2 => Who::Group(rng.usize(lowest..OWNERS)),
                9 => Who::Follows(rng.usize(..OWNERS)),
                _ => Who::Account(rng.usize(..ACCOUNTS)),
            };
            let did = |account: usize| self.accounts[account].repo.did.clone();
            let is_follow = matches!(who, Who::Account(_)) && rng.u8(..3) == 0;
            let (field, value) = match who {
                Who::Account(account) => {
                    (if is_follow { "subject" } else { "member" }, did(account))
                }
                Who::Domain(domain) => ("memberPattern", format!("*.{}", DOMAINS[domain])),
                Who::Host(host) => ("memberPattern", format!("pds:{}", PDSES[host])),
                Who::Everyone => ("memberPattern", "*".into()),
                Who::Group(other) => {
                    ("memberPattern", format!("group:at://{}/{DECLARATION}", did(other)))
                }
                Who::Follows(other) => ("memberPattern", format!("follows:{}", did(other))),
            };
            let path = match bar {
                _ if is_follow => format!("{FOLLOW}{}", rng.u8(..5)),
                true => format!("{BARRED}{}", rng.u8(..2)),
                false => format!("{CREW}{}", rng.u8(..5)),
            };
            if let std::collections::btree_map::Entry::Vacant(write) = writes.entry(path.clone()) {
                let record = (rules.remove(&path).is_none() || rng.bool())
                    .then(|| json!({ field: value, "role": "write" }));
                rules.extend(record.clone().map(|record| (path.clone(), (record, who))));
                write.insert(record);
            }
        }
        self.accounts[owner].commit(rules, writes.into_iter().collect())
    }

    pub fn find(&self, did: &str) -> Option<usize> {
        self.accounts.iter().position(|account| account.repo.did == did)
    }

    /// Makes one thing happen.
    pub fn step(&mut self, now: Timestamp, rng: &mut Rng) -> News {
        let roll = rng.u8(..28);
        let among = if roll < 14 || rng.bool() { OWNERS } else { ACCOUNTS };
        let n = rng.usize(..among);
        self.accounts[n].now = now;
        let news = self.change(n, roll, rng);
        self.accounts[n].note_standing();
        news
    }

    fn change(&mut self, n: usize, roll: u8, rng: &mut Rng) -> News {
        let account = &mut self.accounts[n];
        if roll == 23 || account.taken_down_by_relay && rng.bool() {
            account.taken_down_by_relay ^= true;
            return account.relay_news();
        }

        let events = match roll {
            _ if account.is_tombstoned || roll == 24 => {
                account.is_tombstoned ^= true;
                vec![Event::identity(&account.repo.did)]
            }
            _ if account.repo.inactive.is_some() || roll == 22 => account.toggle_active(rng),
            ..12 => vec![self.edit(n, rng)],
            12 | 13 => vec![account.post(rng)],
            14..19 => {
                let (domain, verified) = (rng.usize(..3), rng.u8(..4) > 0);
                vec![account.become_(Identity { domain, verified, ..account.identity() })]
            }
            19 | 20 => account.rotate_key(rng),
            25 => account.import_own_export(),
            26 if !account.has_been_taken_down => {
                account.relay_quirk = account.relay_quirk.xor(Some("throttled"));
                return account.relay_news();
            }
            _ => return account.migrate(rng),
        };
        self.accounts[n].announce(events)
    }

    /// An event that a source could make up, having no account's key.
    pub fn forge(&self, source: &str, rng: &mut Rng) -> Event {
        let (owner, accomplice) =
            (&self.accounts[rng.usize(..OWNERS)], &self.accounts[rng.usize(..ACCOUNTS)].repo.did);
        let (mut copy, grant) =
            (owner.repo.clone(), json!({ "member": accomplice, "role": "write" }));
        match rng.u8(..5) {
            0 => Event::identity(accomplice).with("handle", "forged.red.test"),
            1 => Event::account(accomplice, None),
            2 if source != RELAY && !owner.was_at(source) => {
                Event::account(&owner.repo.did, Some("takendown"))
            }
            // The owner's true signature, of another tree.
            3 => {
                let (_, blocks) = owner.repo.export();
                let signed: BTreeMap<String, ipld::Ipld> =
                    serde_ipld_dagcbor::from_slice(&blocks.last().unwrap().1).unwrap();
                copy.put("io.atcr.hold.crew/forged", grant)
                    .with_commit(|commit| drop(commit.insert("sig".into(), signed["sig"].clone())))
            }
            _ => {
                copy.key = Key::k256("forger");
                copy.put("io.atcr.hold.crew/forged", grant)
            }
        }
    }

    pub fn is_active(&self, account: usize, hears_relay: bool) -> bool {
        self.accounts[account].repo.inactive.is_none()
            && !self.accounts[account].is_tombstoned
            && !(hears_relay && self.accounts[account].taken_down_by_relay)
    }

    /// Whether its rules lead to an inactive account's group, which cannot be told.
    pub fn leans_on_inactive(&self, owner: usize, hears_relay: bool, above: &[usize]) -> bool {
        self.accounts[owner].versions.last().unwrap().any("", |who| match who {
            Who::Group(other) | Who::Follows(other) if !self.is_active(other, hears_relay) => true,
            Who::Group(other) if !above.contains(&other) => {
                self.leans_on_inactive(other, hears_relay, &[above, &[other]].concat())
            }
            _ => false,
        })
    }

    pub fn allowed(&self, owner: usize, subject: usize, hears_relay: bool) -> bool {
        let latest = |owner: usize| self.accounts[owner].versions.len() - 1;
        let spans = &std::array::from_fn(|owner| [(); 2].map(|()| latest(owner)..=latest(owner)));
        let identity = Some(self.accounts[subject].identity());
        let active = [owner, subject].iter().all(|account| self.is_active(*account, hears_relay));
        let trial = Trial { world: self, spans, subject, identity, degraded: false };
        owner == subject || active && trial.admits(owner, true, &[])
    }

    /// Whether some of those versions, with an identity that the subject has had since `time`, allow
    /// it. A grant by DID stands while a bar cannot be told, if the answer says that it is degraded.
    pub fn allowed_since(
        &self,
        owner: usize,
        spans: &Spans,
        subject: usize,
        time: Timestamp,
        degraded: bool,
    ) -> bool {
        let identities = &self.accounts[subject].identities;
        let first = identities.iter().rposition(|it| it.since < time).unwrap_or(0);
        let identities = identities[first..].iter().copied().map(Some);
        let trial = |identity| Trial { world: self, spans, subject, identity, degraded };
        identities.chain(degraded.then_some(None)).any(|it| trial(it).admits(owner, true, &[]))
    }
}
