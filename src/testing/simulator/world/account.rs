//! One simulated account: its repo, its past, and the things that can happen to it.

use std::collections::BTreeMap;

use fastrand::Rng;
use ipld_core::ipld;
use serde_json::{Value, json};

use super::{AnnouncedEvents, DECLARATION, DOMAINS, OWNERS, TrueRule, TrueVersion, did_of};
use crate::{
    proto::Timestamp,
    testing::simulator::{
        hosts::{PDSES, RELAY},
        repo::{Event, Key, Repo, car},
    },
};

/// An account's handle and PDS, from one moment on.
#[derive(Clone, Copy)]
pub struct TrueIdentity {
    /// The domain of its handle, as an index into `DOMAINS`.
    pub(super) domain: usize,
    /// Whether the handle that it claims resolves back.
    pub verified: bool,
    /// Its PDS, as an index into `PDSES`.
    pub(super) host: usize,
    pub(super) since: Timestamp,
}

/// Which servers had an account as inactive, from one moment on.
struct TrueStanding {
    since: Timestamp,
    at_own_servers: bool,
    at_relay: bool,
}

/// A simulated account, with every state that it has truly had.
pub struct SimulatedAccount {
    pub repo: Repo,
    /// The repo as a former PDS, which was never told of the move, still serves it.
    pub left_behind: Option<Repo>,
    pub is_tombstoned: bool,
    pub(super) taken_down_by_relay: bool,
    pub(super) has_been_taken_down: bool,
    /// What the relay wrongly says of an active account: `throttled` or `deactivated`.
    pub(super) relay_quirk: Option<&'static str>,
    /// The revision of a commit that was imported, for which the PDS reports a newer one.
    imported_rev: Option<String>,
    /// The time of the step that is being taken.
    pub(super) now: Timestamp,
    standings: Vec<TrueStanding>,
    pub versions: Vec<TrueVersion>,
    pub(super) identities: Vec<TrueIdentity>,
}

impl SimulatedAccount {
    /// Account `number`, with a random identity. An owner has declared its hold.
    pub(super) fn new(number: usize, rng: &mut Rng) -> Self {
        let mut account = Self {
            repo: Repo::new(&did_of(number), None, ""),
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
        account.change_identity(TrueIdentity {
            domain: rng.usize(..3),
            verified: rng.u8(..4) > 0,
            host: rng.usize(..2),
            since: Timestamp::default(),
        });
        account.note_standing();

        let mut writes = Vec::new();
        if number < OWNERS {
            writes.push((DECLARATION.into(), Some(json!({}))));
        }
        account.commit(BTreeMap::new(), writes);
        account
    }
    pub fn identity(&self) -> TrueIdentity {
        *self.identities.last().unwrap()
    }

    /// Whether `pds` has ever hosted the account.
    pub fn was_at(&self, pds: &str) -> bool {
        self.identities.iter().any(|identity| PDSES[identity.host] == pds)
    }

    /// The status that the relay gives for the account. `None` is active.
    pub fn relay_status(&self) -> Option<&'static str> {
        self.taken_down_by_relay.then_some("takendown").or(self.repo.inactive).or(self.relay_quirk)
    }

    /// The revision that the PDS reports, which after an import is newer than the commit's own.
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

    /// Whether the account has been active at some moment since `time`.
    pub fn was_active_since(&self, time: Timestamp, hears_relay: bool) -> bool {
        let first = self.standings.iter().rposition(|standing| standing.since < time).unwrap_or(0);
        // muster hears of the two kinds apart, so each need only have been absent at some time.
        let standings = &self.standings[first..];
        standings.iter().any(|standing| !standing.at_own_servers)
            && (!hears_relay || standings.iter().any(|standing| !standing.at_relay))
    }

    /// Adds the account's present status to its history.
    pub(super) fn note_standing(&mut self) {
        self.standings.push(TrueStanding {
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

    /// Gives the account a new identity, and gives the event that announces it.
    pub(super) fn change_identity(&mut self, identity: TrueIdentity) -> Event {
        self.repo.handle = Some(format!("{}.{}", &self.repo.did[8..10], DOMAINS[identity.domain]));
        self.repo.pds = PDSES[identity.host].into();
        self.identities.push(TrueIdentity { since: self.now, ..identity });
        Event::identity(&self.repo.did)
    }

    /// Commits `writes`, after which the repo's rules are `rules`.
    pub(super) fn commit(
        &mut self,
        rules: BTreeMap<String, TrueRule>,
        writes: Vec<(String, Option<Value>)>,
    ) -> Event {
        let event = self.repo.commit(writes);
        self.versions.push(TrueVersion { rev: self.repo.rev(), since: self.now, rules });
        event
    }

    /// A commit that changes no rule.
    pub(super) fn post(&mut self, rng: &mut Rng) -> Event {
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

    /// Changes the signing key, and signs a new commit with it.
    pub(super) fn rotate_key(&mut self, rng: &mut Rng) -> Vec<Event> {
        self.repo.key = Key::k256(&rng.u64(..).to_string());
        self.post(rng);
        vec![Event::identity(&self.repo.did), self.sync()]
    }

    /// Imports the repo over itself, after which the PDS reports a newer revision.
    pub(super) fn import_own_export(&mut self) -> Vec<Event> {
        self.imported_rev = Some(self.repo.rev());
        vec![self.sync()]
    }

    /// Moves to the other PDS. The old one is told first, last or never.
    pub(super) fn migrate(&mut self, rng: &mut Rng) -> AnnouncedEvents {
        let old = self.identity();
        let did = self.repo.did.clone();
        let tells_old_pds = rng.u8(..3) > 0;
        self.left_behind = (!tells_old_pds).then(|| self.repo.clone());
        self.repo.import_under(Key::k256(&rng.u64(..).to_string()));
        self.imported_rev = Some(self.repo.rev());
        if rng.bool() {
            self.post(rng);
        }

        let moved = self.change_identity(TrueIdentity { host: 1 - old.host, ..old });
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

    /// Deactivates or takes down an active account, or brings an inactive account back.
    pub(super) fn toggle_active(&mut self, rng: &mut Rng) -> Vec<Event> {
        let was = self.repo.inactive;
        self.repo.inactive =
            if was.is_some() { None } else { rng.choice(["deactivated", "takendown"]) };
        if was == Some("deactivated") && !self.has_been_taken_down && rng.bool() {
            self.relay_quirk = was;
        }
        vec![Event::account(&self.repo.did, self.repo.inactive)]
    }

    /// The relay says what it now has for the account.
    pub(super) fn relay_news(&self) -> AnnouncedEvents {
        vec![(RELAY, Event::account(&self.repo.did, self.relay_status()))]
    }

    /// The account's PDS sends these events, and the relay passes them on unless it has stopped.
    pub(super) fn announce(&self, events: Vec<Event>) -> AnnouncedEvents {
        let mut news = AnnouncedEvents::new();
        for event in events {
            news.push((PDSES[self.identity().host], event.clone()));
            if !self.taken_down_by_relay && self.relay_quirk.is_none() {
                news.push((RELAY, event));
            }
        }
        news
    }
}
