//! What is true: accounts, their repos and their pasts, and whom those allow.
//!
//! Start reading at [`SimulatedWorld::step`]. `account` has the changes to one account, and `access` says
//! whom the true rules allow.

mod access;
mod account;

use std::collections::BTreeMap;

use fastrand::Rng;
use ipld_core::{cid::Cid, ipld};
use serde_json::{Value, json};

use self::account::TrueIdentity;
pub use self::{access::PossibleVersions, account::SimulatedAccount};
use super::{
    hosts::{PDSES, RELAY},
    repo::{Event, Key, cbor, cid_of},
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

/// Whether a JSON value is the DID of an account that has a hold.
pub fn is_owner(did: &Value) -> bool {
    (0..OWNERS).any(|owner| *did == did_of(owner))
}

/// Whom a simulated rule names. Accounts, domains and hosts are given by their numbers.
#[derive(Clone, Copy, PartialEq)]
enum TrueMember {
    Account(usize),
    Domain(usize),
    Host(usize),
    Everyone,
    /// Whoever this owner's hold admits.
    Group(usize),
    /// Whoever this owner follows.
    Follows(usize),
}

/// A rule's record, and whom it names.
#[derive(Clone)]
struct TrueRule {
    record: Value,
    who: TrueMember,
}

/// One revision that a repo has truly had.
#[derive(Clone)]
pub struct TrueVersion {
    pub rev: String,
    since: Timestamp,
    /// The repo's rules and follows, by path.
    rules: BTreeMap<String, TrueRule>,
}

impl TrueVersion {
    /// The CIDs of the version's hold records, by path.
    pub fn cids(&self) -> BTreeMap<String, Cid> {
        let mut cids = BTreeMap::from([(DECLARATION.into(), cid_of(&cbor(&json!({}))))]);
        for (path, rule) in &self.rules {
            if !path.starts_with(FOLLOW) {
                cids.insert(path.clone(), cid_of(&cbor(&rule.record)));
            }
        }
        cids
    }

    /// Whether any record in `collection` names someone whom `matches` accepts.
    fn any_rule(&self, collection: &str, matches: impl Fn(TrueMember) -> bool) -> bool {
        self.rules.iter().any(|(path, rule)| path.starts_with(collection) && matches(rule.who))
    }
}

/// A grant, a bar or a follow for an owner's repo, and its path.
fn random_rule(owner: usize, rng: &mut Rng) -> (String, TrueRule) {
    let is_bar = rng.u8(..3) == 0;
    // Holds 0 and 1 may bar the others, which never name them: so no cycle has a bar.
    let lowest_group = if is_bar || owner >= 2 { 2 } else { 0 };
    let who = match rng.u8(..17) {
        0 if !is_bar => TrueMember::Everyone,
        1 => TrueMember::Host(rng.usize(..2)),
        2..6 => TrueMember::Domain(rng.usize(..3)),
        6..9 if !is_bar || owner < 2 => TrueMember::Group(rng.usize(lowest_group..OWNERS)),
        9 => TrueMember::Follows(rng.usize(..OWNERS)),
        _ => TrueMember::Account(rng.usize(..ACCOUNTS)),
    };

    let is_follow = matches!(who, TrueMember::Account(_)) && rng.u8(..3) == 0;
    let (field, value) = match who {
        TrueMember::Account(account) if is_follow => ("subject", did_of(account)),
        TrueMember::Account(account) => ("member", did_of(account)),
        TrueMember::Domain(domain) => ("memberPattern", format!("*.{}", DOMAINS[domain])),
        TrueMember::Host(host) => ("memberPattern", format!("pds:{}", PDSES[host])),
        TrueMember::Everyone => ("memberPattern", "*".into()),
        TrueMember::Group(other) => {
            ("memberPattern", format!("group:at://{}/{DECLARATION}", did_of(other)))
        }
        TrueMember::Follows(other) => ("memberPattern", format!("follows:{}", did_of(other))),
    };

    let path = if is_follow {
        format!("{FOLLOW}{}", rng.u8(..5))
    } else if is_bar {
        format!("{BARRED}{}", rng.u8(..2))
    } else {
        format!("{CREW}{}", rng.u8(..5))
    };
    (path, TrueRule { record: json!({ field: value, "role": "write" }), who })
}

/// Every simulated account, and so the whole truth.
pub struct SimulatedWorld {
    pub accounts: Vec<SimulatedAccount>,
}

/// Events, each with the stream that should carry it.
type AnnouncedEvents = Vec<(&'static str, Event)>;

impl SimulatedWorld {
    /// A world in which each hold has had a few random edits.
    pub fn new(rng: &mut Rng) -> Self {
        let accounts = (0..ACCOUNTS).map(|number| SimulatedAccount::new(number, rng)).collect();
        let mut world = Self { accounts };
        for edit in 0..3 * OWNERS {
            world.edit(edit % OWNERS, rng);
        }
        world
    }

    /// Commits a few random changes to an account's rules and follows.
    fn edit(&mut self, owner: usize, rng: &mut Rng) -> Event {
        let mut rules = self.accounts[owner].versions.last().unwrap().rules.clone();
        let mut writes = BTreeMap::new();
        for _ in 0..rng.u8(1..4) {
            let (path, rule) = random_rule(owner, rng);
            if writes.contains_key(&path) {
                continue;
            }

            // A rule that is there already is as likely to be deleted as replaced.
            let is_put = rules.remove(&path).is_none() || rng.bool();
            writes.insert(path.clone(), is_put.then(|| rule.record.clone()));
            if is_put {
                rules.insert(path, rule);
            }
        }
        self.accounts[owner].commit(rules, writes.into_iter().collect())
    }

    pub fn find(&self, did: &str) -> Option<usize> {
        self.accounts.iter().position(|account| account.repo.did == did)
    }

    /// Makes one thing happen.
    pub fn step(&mut self, now: Timestamp, rng: &mut Rng) -> AnnouncedEvents {
        let roll = rng.u8(..28);
        let among = if roll < 14 || rng.bool() { OWNERS } else { ACCOUNTS };
        let number = rng.usize(..among);
        self.accounts[number].now = now;
        let news = self.change(number, roll, rng);
        self.accounts[number].note_standing();
        news
    }

    /// Makes the change to account `number` that `roll` chooses.
    fn change(&mut self, number: usize, roll: u8, rng: &mut Rng) -> AnnouncedEvents {
        let account = &mut self.accounts[number];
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
            ..12 => vec![self.edit(number, rng)],
            12 | 13 => vec![account.post(rng)],
            14..19 => {
                let domain = rng.usize(..3);
                let verified = rng.u8(..4) > 0;
                vec![account.change_identity(TrueIdentity {
                    domain,
                    verified,
                    ..account.identity()
                })]
            }
            19 | 20 => account.rotate_key(rng),
            25 => account.import_own_export(),
            26 if !account.has_been_taken_down => {
                account.relay_quirk = account.relay_quirk.xor(Some("throttled"));
                return account.relay_news();
            }
            _ => return account.migrate(rng),
        };
        self.accounts[number].announce(events)
    }

    /// An event that a source could make up, having no account's key.
    pub fn forge(&self, source: &str, rng: &mut Rng) -> Event {
        let owner = &self.accounts[rng.usize(..OWNERS)];
        let accomplice = &self.accounts[rng.usize(..ACCOUNTS)].repo.did;
        let mut copy = owner.repo.clone();
        let grant = json!({ "member": accomplice, "role": "write" });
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
}
