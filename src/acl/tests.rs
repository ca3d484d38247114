//! The decision at its edges. The contract's own cases run through the binary, in `tests/`.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};

use super::{
    fact::{Fact, Service, Settings},
    identity::{Found, Identity},
    record::Rule,
    sync::{Limit, RepoSync, Span},
    *,
};
use crate::proto::{Did, ServiceUrl, Timestamp, document::Document};

const OWNER: &str = "did:web:owner.test";
const BOB: &str = "did:web:bob.test";
const HOLD: &str = "at://did:web:owner.test/io.atcr.hold/team";

fn minute(n: u64) -> Timestamp {
    Timestamp::from_micros(0) + Duration::from_secs(60 * n)
}

fn did(text: &str) -> Did {
    text.parse().unwrap()
}

pub fn cbor(json: &Value) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(json).unwrap()
}

struct World(View);

impl World {
    fn new() -> Self {
        let settings = Settings::new(Duration::from_secs(24 * 3600));
        let mut world = Self(View { settings, ..View::default() });
        *world.sync() = RepoSync { read: true, ..RepoSync::default() };
        world.set("io.atcr.hold/team", Some(cbor(&json!({}))));
        world
    }

    fn sync(&mut self) -> &mut RepoSync {
        &mut self.0.repos.entry(did(OWNER)).or_default().sync
    }

    fn set(&mut self, path: &str, bytes: Option<Vec<u8>>) -> &mut Self {
        let path = path.parse().unwrap();
        let rule =
            bytes.map(|bytes| Arc::new(Rule::read(&did(OWNER), Clone::clone(&path), &bytes)));
        self.0.repos.get_mut(OWNER).unwrap().rules.get_or_insert_default().set(&path, rule);
        self
    }

    fn grant(&mut self, key: &str, mut record: Value) -> &mut Self {
        record.as_object_mut().unwrap().entry("role").or_insert("write".into());
        self.set(&format!("io.atcr.hold.crew/{key}"), Some(cbor(&record)))
    }

    fn bar(&mut self, key: &str, record: Value) -> &mut Self {
        self.set(&format!("io.atcr.hold.crew.barred/{key}"), Some(cbor(&record)))
    }

    /// A look-up whose predecessor was at minute 0. No handle means that the document failed.
    fn look_up(&mut self, who: &str, handle: Option<&str>, verified: Truth) -> &mut Self {
        let document = handle.map(|handle| Document {
            handle: handle.parse().ok(),
            pds: "https://pds.test".parse().ok(),
            ..Document::default()
        });
        let identity: &mut Identity = self.0.identities.entry(did(who)).or_default();
        *identity =
            identity.after(&Found { document, handle: verified, hosted: verified }, minute(0));
        self
    }

    fn decide(&self, at: u64) -> Decision<'_> {
        let question = Question {
            hold: HOLD.parse().unwrap(),
            subject: Some(did(BOB)),
            action: Action::Write,
        };
        decide(&self.0, &question, minute(at))
    }

    /// Bob's reason at a minute, with a `?` if degraded.
    fn at(&self, at: u64) -> String {
        let decision = self.decide(at);
        format!("{}{}", decision.reason, if decision.degraded { "?" } else { "" })
    }
}

#[test]
fn reasons_print_as_they_serialize() {
    for name in Reason::NAMES {
        assert_eq!(serde_json::from_value::<Reason>(json!(name)).unwrap().to_string(), name);
    }
}

#[test]
fn a_verified_handle_outlives_failures_by_an_hour() {
    let mut world = World::new();
    world.grant("a", json!({"memberPattern": "*.corp.test"}));
    assert_eq!(world.look_up(BOB, Some("bob.corp.test"), Truth::Yes).at(500), "pattern");
    world.look_up(BOB, None, Truth::Unknown).look_up(BOB, None, Truth::Unknown);
    assert_eq!(world.at(59), "pattern?");
    assert_eq!(world.at(60), "uncertain?");
    assert_eq!(world.look_up(BOB, Some("new.corp.test"), Truth::Unknown).at(1), "uncertain?");
    assert_eq!(world.look_up(BOB, Some("new.other.test"), Truth::Unknown).at(1), "no-grant");
}

#[test]
fn an_outage_lifts_no_bar() {
    for (pattern, verified) in [
        ("*.spam.test", Truth::Yes),
        ("!*.spam.test", Truth::No),
        ("!*.corp.test", Truth::Yes),
        ("pds:pds.test", Truth::No),
    ] {
        let mut world = World::new();
        world.grant("a", json!({"member": BOB})).bar("b", json!({"memberPattern": pattern}));
        assert_eq!(world.at(0), "member?");
        assert_eq!(world.look_up(BOB, Some("bob.spam.test"), verified).at(0), "barred");
        assert_eq!(world.look_up(BOB, None, Truth::Unknown).at(600), "barred?", "{pattern}");
    }
}

#[test]
fn a_subject_is_looked_up_only_where_it_matters() {
    let mut world = World::new();
    assert!(!world.decide(0).needs.subject);
    assert!(world.grant("a", json!({"member": BOB})).decide(0).needs.subject);
    world.bar("b", json!({"member": BOB})).bar("c", json!({"memberPattern": "bot*"}));
    assert!(!world.decide(0).needs.subject);
    assert!(world.set("io.atcr.hold.crew.barred/b", None).decide(0).needs.subject);
}

#[test]
fn a_hold_named_by_handle_needs_that_handle_for_grants_only() {
    let by_handle = "at://Owner.Test/io.atcr.hold/team";
    let mut world = World::new();
    world.grant("a", json!({"hold": by_handle, "member": BOB}));
    assert!(world.decide(0).needs.repo);
    assert_eq!(world.look_up(OWNER, Some("owner.test"), Truth::Unknown).at(0), "uncertain?");
    assert_eq!(world.look_up(OWNER, Some("owner.test"), Truth::No).at(0), "no-grant");
    assert_eq!(world.look_up(OWNER, Some("owner.test"), Truth::Yes).at(0), "member");
    assert_eq!(world.set("io.atcr.hold/team", None).at(0), "member");
    assert_eq!(world.look_up(OWNER, Some("moved.test"), Truth::Yes).at(0), "unknown-hold");
    assert_eq!(world.bar("b", json!({"hold": by_handle, "member": BOB})).at(0), "barred");
}

#[test]
fn grants_read_as_the_rules_say() {
    for (record, reason) in [
        (
            json!({"member": format!(" @{BOB}\r\n"), "role": " WRITE ", "permissions": null, "x": 1.5}),
            "member",
        ),
        (
            json!({"member": BOB, "memberPattern": [], "hold": format!(" {HOLD}/"), "expiresAt": ""}),
            "member",
        ),
        (json!({"member": BOB, "expiresAt": "1970-01-01t00:10:00z"}), "expired"),
        (json!({"member": BOB, "expiresAt": "1970-01-01T00:10:00.000001Z"}), "member"),
        (json!({"member": BOB, "expiresAt": 4_000_000_000u64}), "no-grant"),
        (json!({"member": BOB, "permissions": []}), "no-grant"),
        (json!({"member": BOB, "permissions": ["crew:admin"]}), "no-grant"),
        (json!({"member": BOB, "permissions": "blob:write"}), "no-grant"),
        (json!({"member": BOB, "hold": "team"}), "no-grant"),
        (json!({"member": BOB, "hold": OWNER}), "no-grant"),
        (json!({"member": 7, "memberPattern": "*"}), "no-grant"),
        (json!({"memberPattern": []}), "no-grant"),
        (json!({"memberPattern": ["*", "!regex:("]}), "no-grant"),
        (json!({"memberPattern": "b?b.test"}), "no-grant"),
        (json!({"memberPattern": "*.test", "expiresAt": "1970-01-01T00:00:00Z"}), "expired"),
        (json!({"memberPattern": ["", "PDS:https://PDS.test/", "!bot*"]}), "pattern"),
    ] {
        let mut world = World::new();
        world.look_up(BOB, Some("bob.test"), Truth::Yes).grant("a", record.clone());
        assert_eq!(world.at(10), reason, "{record}");
    }
}

#[test]
fn bars_bar_as_much_as_can_be_read() {
    for (record, reason) in [
        (json!({"member": BOB, "hold": 7}), "barred"),
        (json!({"member": "DID:WEB:Bob.test"}), "barred"),
        (json!({"member": "at://bob.test"}), "barred"),
        (json!({"member": "@Bob.Test."}), "barred"),
        (json!({"member": format!("{BOB}.")}), "barred"),
        (json!({"memberPattern": "*.test."}), "uncertain?"),
        (json!({"memberPattern": BOB}), "barred"),
        (json!({"memberPattern": ["bob.*", "regex:("]}), "barred"),
        (json!({"memberPattern": ["bob.*", "!regex:("]}), "barred"),
        (json!({"memberPattern": ["eve.*", 7]}), "uncertain?"),
        (json!({"member": "not an account"}), "uncertain?"),
        (json!("not an object"), "uncertain?"),
        (json!({"memberPattern": "regex:(", "expiresAt": "1970-01-01T00:00:00Z"}), "pattern"),
        (json!({"member": BOB, "hold": "at://did:web:other.test/io.atcr.hold/team"}), "pattern"),
        (json!({"reason": "names nobody"}), "pattern"),
    ] {
        let mut world = World::new();
        world.look_up(BOB, Some("bob.test"), Truth::Yes).grant("a", json!({"memberPattern": "*"}));
        assert_eq!(world.bar("b", record.clone()).at(10), reason, "{record}");
    }
}

#[test]
fn a_source_confirms_a_repo_until_it_falls_silent_or_has_a_gap() {
    let url: ServiceUrl = "relay.test".parse().unwrap();
    let mut world = World::new();
    world.0.settings = Settings::new(Duration::from_secs(3600));
    world.grant("a", json!({"member": BOB})).sync().carriers.push(url.clone());
    assert_eq!((world.at(60), world.at(61)), ("member".into(), "stale".into()));

    let mut span = |since, through, live| {
        world.0.sources.apply(
            &url,
            Span { since: minute(since), through: minute(through), live },
            0,
        );
        [160, 161, 162].map(|at| world.at(at))
    };
    assert_eq!(span(0, 100, true), ["member", "member", "stale"]);
    assert_eq!(span(0, 100, false), ["member", "stale", "stale"]);
    assert_eq!(span(150, 160, true), ["member?", "stale?", "stale?"]);
    world.sync().confirmed_at = minute(150);
    assert_eq!(world.at(220), "member");
}

#[test]
fn earlier_lines_win() {
    let mut world = World::new();
    let inactive = |who| Fact::Account {
        did: did(who),
        by: Service::Relay("relay.test".parse().unwrap()),
        inactive: Some("takendown".into()),
    };
    assert_eq!(world.bar("b", json!({"member": BOB})).at(0), "barred");
    world.0.apply(&inactive(BOB));
    assert_eq!((world.at(0), world.at(9999)), ("account-inactive".into(), "stale".into()));
    world.0.apply(&inactive(OWNER));
    assert_eq!(world.at(9999), "hold-inactive");
    world.sync().read = false;
    assert_eq!(world.at(9999), "unknown-hold");
    world.sync().over = Some(Limit::Rules);
    assert_eq!(world.at(9999), "over-limit");
}

#[test]
fn a_decision_that_would_match_too_much_is_over_the_limit() {
    let mut world = World::new();
    world.look_up(BOB, Some("bob.test"), Truth::Yes).grant("a", json!({"member": BOB}));
    assert_eq!(world.bar("b", json!({"memberPattern": vec!["regex:x"; 1_000]})).at(0), "member");
    assert_eq!(world.bar("c", json!({"memberPattern": "regex:y"})).at(0), "over-limit");
}

#[test]
fn a_claim_that_cannot_be_checked_spares_nobody() {
    let mut world = World::new();
    world.grant("a", json!({"member": BOB})).bar("b", json!({"memberPattern": "!*.corp.test"}));
    assert_eq!(world.look_up(BOB, Some("bob.corp.test"), Truth::Unknown).at(0), "barred");
    assert_eq!(world.look_up(BOB, Some("bob.corp.test"), Truth::Yes).at(0), "member");
    assert_eq!(world.look_up(BOB, Some("bob.corp.test"), Truth::Unknown).at(600), "member?");
}

#[test]
fn the_index_finds_what_a_scan_finds() {
    let mut rng = fastrand::Rng::with_seed(2);
    let word = |rng: &mut fastrand::Rng, letters: &[u8], most| -> String {
        (0..rng.usize(1..most)).map(|_| char::from(letters[rng.usize(..letters.len())])).collect()
    };
    let mut world = World::new();
    let mut globs = std::collections::BTreeMap::new();
    for _ in 0..5_000 {
        let key = rng.u8(..12).to_string();
        let path = format!("io.atcr.hold.crew/{key}");
        if rng.bool() {
            let list: Vec<_> = (0..rng.u8(1..3)).map(|_| word(&mut rng, b"ab.**", 6)).collect();
            world.grant(&key, json!({"memberPattern": list}));
            globs
                .insert(path, pattern::Pattern::parse(list.iter().map(|glob| Some(glob.as_str()))));
        } else {
            world.set(&path, None);
            globs.remove(&path);
        }
        let handle = format!("{}.{}", word(&mut rng, b"ab", 4), word(&mut rng, b"ab", 4));
        world.look_up(BOB, Some(&handle), Truth::Yes);
        let who = identity::Claims::of(world.0.identities.get(BOB), minute(0));
        let expected =
            globs.iter().find(|(_, glob)| !glob.unreadable && glob.admits(&who) == Truth::Yes);
        let found = world.decide(0).rule.map(|rule| rule.path.as_str());
        assert_eq!(found, expected.map(|(path, _)| path.as_str()), "{handle} {globs:?}");
    }
}

#[test]
fn nothing_that_befalls_a_group_lifts_a_bar_on_it() {
    let hold = |name: &str| format!("at://{OWNER}/io.atcr.hold/{name}");
    let group = |name: &str| format!("group:{}", hold(name));
    let barring = |name: &str| {
        let mut world = World::new();
        world.grant("bob", json!({"hold": HOLD, "member": BOB}));
        world.bar("g", json!({"hold": HOLD, "memberPattern": group(name)}));
        world
    };

    // The subject's handle stops resolving.
    let mut world = barring("g");
    world.grant("a", json!({"hold": hold("g"), "memberPattern": "*.spam.test"}));
    assert_eq!(world.look_up(BOB, Some("bob.spam.test"), Truth::Yes).at(0), "barred");
    assert_eq!(world.look_up(BOB, None, Truth::Unknown).at(600), "barred?");

    // So does the handle that the group's only record names it by.
    let mut world = barring("g");
    world.grant("a", json!({"hold": "at://owner.test/io.atcr.hold/g", "member": BOB}));
    assert_eq!(world.look_up(OWNER, Some("owner.test"), Truth::Yes).at(0), "barred");
    assert_eq!(world.look_up(OWNER, None, Truth::Unknown).at(600), "barred?");

    // One of its own groups closes a cycle through a bar.
    let mut world = barring("g");
    world.grant("a", json!({"hold": hold("g"), "member": BOB}));
    world.grant("b", json!({"hold": hold("g"), "memberPattern": group("x")}));
    world.bar("x", json!({"hold": hold("x"), "memberPattern": group("g")}));
    assert_eq!(world.at(0), "barred?");

    // Another group is costly, and then the barred one is too.
    let mut world = barring("g");
    world.look_up(BOB, Some("bob.spam.test"), Truth::Yes);
    world.grant("a", json!({"hold": hold("g"), "memberPattern": group("inner")}));
    world.grant("b", json!({"hold": hold("inner"), "member": BOB}));
    world.grant("z", json!({"hold": HOLD, "memberPattern": group("z")}));
    for (name, expected) in [("z", "barred"), ("g", "over-limit")] {
        for n in 0..21 {
            let pattern = Vec::from_iter((0..999).map(|_| "a.test").chain(["*"]));
            world.grant(
                &format!("{name}{n}"),
                json!({"hold": hold(name), "memberPattern": pattern}),
            );
        }
        assert_eq!(world.at(0).trim_end_matches('?'), expected);
    }

    // Grants take the places that a bar needs: the hold's own, and a granted group's.
    for is_nested in [false, true] {
        let mut world = if is_nested { World::new() } else { barring("g") };
        if is_nested {
            world.grant("via", json!({"hold": HOLD, "memberPattern": group("staff")}));
            world.grant("bob", json!({"hold": hold("staff"), "member": BOB}));
            world.bar("g", json!({"hold": hold("staff"), "memberPattern": group("g")}));
        }
        world.grant("a", json!({"hold": hold("g"), "memberPattern": group("inner")}));
        world.grant("b", json!({"hold": hold("inner"), "member": BOB}));
        assert_eq!(world.at(0), if is_nested { "no-grant" } else { "barred" });
        let many =
            Vec::from_iter((0..63 - usize::from(is_nested)).map(|n| group(&format!("n{n}"))));
        world.grant("wide", json!({"hold": HOLD, "memberPattern": many}));
        assert_eq!(world.at(0), if is_nested { "uncertain?" } else { "over-limit?" });
    }
}
