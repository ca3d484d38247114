//! What is true: accounts, their repos and their pasts, and whom those allow.

use std::{collections::BTreeMap, ops::RangeInclusive};

use fastrand::Rng;
use ipld_core::{cid::Cid, ipld};
use serde_json::{Value, json};

use super::{
    network::{PDSES, RELAY},
    repo::{Event, Key, Repo, car, cbor, cid_of},
};

pub const ACCOUNTS: usize = 10;
/// The first accounts each have a hold.
pub const OWNERS: usize = 4;
const DOMAINS: [&str; 3] = ["red.test", "green.test", "blue.test"];
const CREW: &str = "io.atcr.hold.crew/";
const BARRED: &str = "io.atcr.hold.crew.barred/";
const FOLLOW: &str = "app.bsky.graph.follow/";
const DECLARATION: &str = "io.atcr.hold/team";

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
}

pub struct Account {
    pub repo: Repo,
    pub taken_down_by_relay: bool,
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

    fn become_(&mut self, identity: Identity) -> Event {
        self.repo.handle = Some(format!("{}.{}", &self.repo.did[8..10], DOMAINS[identity.domain]));
        self.repo.pds = PDSES[identity.host].into();
        self.identities.push(identity);
        Event::identity(&self.repo.did)
    }

    fn commit(
        &mut self,
        rules: BTreeMap<String, (Value, Who)>,
        writes: Vec<(String, Option<Value>)>,
    ) -> Event {
        let event = self.repo.commit(writes);
        self.versions.push(Version { rev: self.repo.rev(), rules });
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

    fn sync(&mut self, rng: &mut Rng) -> Event {
        self.post(rng);
        let (root, blocks) = self.repo.export();
        Event::new(
            "#sync",
            ipld!({"did": self.repo.did.clone(), "rev": self.repo.rev(), "blocks": car(root, &blocks[blocks.len() - 1..])}),
        )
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
            let repo = Repo::new(&format!("did:plc:u{n}{:a<22}", ""), None, "");
            let mut account = Account {
                repo,
                taken_down_by_relay: false,
                versions: Vec::new(),
                identities: Vec::new(),
            };
            account.become_(Identity {
                domain: rng.usize(..3),
                verified: rng.u8(..4) > 0,
                host: rng.usize(..2),
            });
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

    /// Makes one thing happen.
    pub fn step(&mut self, rng: &mut Rng) -> News {
        let roll = rng.u8(..24);
        let among = if roll < 14 || rng.bool() { OWNERS } else { ACCOUNTS };
        let n = rng.usize(..among);
        let (old, did, inactive) = (
            self.accounts[n].identity(),
            self.accounts[n].repo.did.clone(),
            self.accounts[n].repo.inactive.is_some(),
        );
        let edit = (roll < 12 && !inactive).then(|| self.edit(n, rng));
        let (account, mut news) = (&mut self.accounts[n], News::new());
        let events = match roll {
            _ if account.taken_down_by_relay && rng.bool() || roll == 23 => {
                account.taken_down_by_relay ^= true;
                let status =
                    account.taken_down_by_relay.then_some("takendown").or(account.repo.inactive);
                news.push((RELAY, Event::account(&did, status)));
                Vec::from_iter(edit)
            }
            _ if inactive || roll == 22 => {
                account.repo.inactive =
                    (!inactive).then(|| if rng.bool() { "deactivated" } else { "takendown" });
                vec![Event::account(&did, account.repo.inactive)]
            }
            ..12 => Vec::from_iter(edit),
            12 | 13 => vec![account.post(rng)],
            14..19 => vec![account.become_(Identity {
                domain: rng.usize(..3),
                verified: rng.u8(..4) > 0,
                ..old
            })],
            19 | 20 => {
                account.repo.key = Key::k256(&rng.u64(..).to_string());
                vec![Event::identity(&did), account.sync(rng)]
            }
            _ => {
                news.push((PDSES[old.host], Event::account(&did, Some("deactivated"))));
                account.repo.key = Key::k256(&rng.u64(..).to_string());
                vec![
                    account.become_(Identity { host: 1 - old.host, ..old }),
                    Event::account(&did, None),
                    account.sync(rng),
                ]
            }
        };
        let streams = [PDSES[account.identity().host], RELAY];
        let streams = &streams[..if account.taken_down_by_relay { 1 } else { 2 }];
        news.extend(
            events.iter().flat_map(|event| streams.iter().map(|stream| (*stream, event.clone()))),
        );
        news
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

    /// A grant by DID stands while a bar cannot be told, if the answer says that it is degraded.
    pub fn ever_allowed(
        &self,
        owner: usize,
        spans: &Spans,
        subject: usize,
        degraded: bool,
    ) -> bool {
        let identities = self.accounts[subject].identities.iter().copied().map(Some);
        let trial = |identity| Trial { world: self, spans, subject, identity, degraded };
        identities.chain(degraded.then_some(None)).any(|it| trial(it).admits(owner, true, &[]))
    }
}
