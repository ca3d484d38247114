//! The decision at its edges. The contract's own cases run through the binary, in `tests/`.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};

use super::{
    fact::{Fact, Service, Settings},
    identity::{Identity, LookupFindings},
    record::Rule,
    sync::{RepoLimit, RepoSync, StreamSpan},
    *,
};
use crate::proto::{Did, ServiceUrl, Timestamp, document::DidDocument};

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

/// A view with one declared hold, on which Bob asks to write.
struct HoldFixture {
    view: View,
}

impl HoldFixture {
    fn new() -> Self {
        let settings = Settings::new(Duration::from_secs(24 * 3600));
        let mut fixture = Self { view: View { settings, ..View::default() } };
        *fixture.sync() = RepoSync { read: true, ..RepoSync::default() };
        fixture.set("io.atcr.hold/team", Some(cbor(&json!({}))));
        fixture
    }

    fn sync(&mut self) -> &mut RepoSync {
        &mut self.view.repos.entry(did(OWNER)).or_default().sync
    }

    /// Writes a record, or with `None` deletes it.
    fn set(&mut self, path: &str, bytes: Option<Vec<u8>>) -> &mut Self {
        let path = path.parse().unwrap();
        let rule =
            bytes.map(|bytes| Arc::new(Rule::read(&did(OWNER), Clone::clone(&path), &bytes)));
        self.view.repos.get_mut(OWNER).unwrap().rules.get_or_insert_default().set(&path, rule);
        self
    }

    /// Writes a crew record, whose role is `write` unless it gives a role.
    fn grant(&mut self, key: &str, mut record: Value) -> &mut Self {
        record.as_object_mut().unwrap().entry("role").or_insert("write".into());
        self.set(&format!("io.atcr.hold.crew/{key}"), Some(cbor(&record)))
    }

    fn bar(&mut self, key: &str, record: Value) -> &mut Self {
        self.set(&format!("io.atcr.hold.crew.barred/{key}"), Some(cbor(&record)))
    }

    /// A look-up whose predecessor was at minute 0. With no handle, the document could not be fetched.
    fn look_up(&mut self, who: &str, handle: Option<&str>, verified: Truth) -> &mut Self {
        let document = handle.map(|handle| DidDocument {
            handle: handle.parse().ok(),
            pds: "https://pds.test".parse().ok(),
            ..DidDocument::default()
        });
        let identity: &mut Identity = self.view.identities.entry(did(who)).or_default();
        *identity = identity.after_lookup(
            &LookupFindings { document, handle: verified, hosted: verified },
            minute(0),
        );
        self
    }

    fn decide(&self, at: u64) -> Decision<'_> {
        let question = Question {
            hold: HOLD.parse().unwrap(),
            subject: Some(did(BOB)),
            action: Action::Write,
        };
        decide(&self.view, &question, minute(at))
    }

    /// Bob's reason at a minute, with a `?` if degraded.
    fn reason_at(&self, at: u64) -> String {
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
    let mut fixture = HoldFixture::new();
    fixture.grant("a", json!({"memberPattern": "*.corp.test"}));
    assert_eq!(fixture.look_up(BOB, Some("bob.corp.test"), Truth::Yes).reason_at(500), "pattern");
    fixture.look_up(BOB, None, Truth::Unknown).look_up(BOB, None, Truth::Unknown);
    assert_eq!(fixture.reason_at(59), "pattern?");
    assert_eq!(fixture.reason_at(60), "uncertain?");
    assert_eq!(
        fixture.look_up(BOB, Some("new.corp.test"), Truth::Unknown).reason_at(1),
        "uncertain?"
    );
    assert_eq!(
        fixture.look_up(BOB, Some("new.other.test"), Truth::Unknown).reason_at(1),
        "no-grant"
    );
}

#[test]
fn an_outage_lifts_no_bar() {
    for (pattern, verified) in [
        ("*.spam.test", Truth::Yes),
        ("!*.spam.test", Truth::No),
        ("!*.corp.test", Truth::Yes),
        ("pds:pds.test", Truth::No),
    ] {
        let mut fixture = HoldFixture::new();
        fixture.grant("a", json!({"member": BOB})).bar("b", json!({"memberPattern": pattern}));
        assert_eq!(fixture.reason_at(0), "member?");
        assert_eq!(fixture.look_up(BOB, Some("bob.spam.test"), verified).reason_at(0), "barred");
        assert_eq!(
            fixture.look_up(BOB, None, Truth::Unknown).reason_at(600),
            "barred?",
            "{pattern}"
        );
    }
}

#[test]
fn a_subject_is_looked_up_only_where_it_matters() {
    let mut fixture = HoldFixture::new();
    assert!(!fixture.decide(0).needs.subject);
    assert!(fixture.grant("a", json!({"member": BOB})).decide(0).needs.subject);
    fixture.bar("b", json!({"member": BOB})).bar("c", json!({"memberPattern": "bot*"}));
    assert!(!fixture.decide(0).needs.subject);
    assert!(fixture.set("io.atcr.hold.crew.barred/b", None).decide(0).needs.subject);
}

#[test]
fn a_hold_named_by_handle_needs_that_handle_for_grants_only() {
    let by_handle = "at://Owner.Test/io.atcr.hold/team";
    let mut fixture = HoldFixture::new();
    fixture.grant("a", json!({"hold": by_handle, "member": BOB}));
    assert!(fixture.decide(0).needs.repo);
    assert_eq!(
        fixture.look_up(OWNER, Some("owner.test"), Truth::Unknown).reason_at(0),
        "uncertain?"
    );
    assert_eq!(fixture.look_up(OWNER, Some("owner.test"), Truth::No).reason_at(0), "no-grant");
    assert_eq!(fixture.look_up(OWNER, Some("owner.test"), Truth::Yes).reason_at(0), "member");
    assert_eq!(fixture.set("io.atcr.hold/team", None).reason_at(0), "member");
    assert_eq!(fixture.look_up(OWNER, Some("moved.test"), Truth::Yes).reason_at(0), "unknown-hold");
    assert_eq!(fixture.bar("b", json!({"hold": by_handle, "member": BOB})).reason_at(0), "barred");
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
        let mut fixture = HoldFixture::new();
        fixture.look_up(BOB, Some("bob.test"), Truth::Yes).grant("a", record.clone());
        assert_eq!(fixture.reason_at(10), reason, "{record}");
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
        let mut fixture = HoldFixture::new();
        fixture
            .look_up(BOB, Some("bob.test"), Truth::Yes)
            .grant("a", json!({"memberPattern": "*"}));
        assert_eq!(fixture.bar("b", record.clone()).reason_at(10), reason, "{record}");
    }
}

#[test]
fn a_source_confirms_a_repo_until_it_falls_silent_or_has_a_gap() {
    let url: ServiceUrl = "relay.test".parse().unwrap();
    let mut fixture = HoldFixture::new();
    fixture.view.settings = Settings::new(Duration::from_secs(3600));
    fixture.grant("a", json!({"member": BOB})).sync().carriers.push(url.clone());
    assert_eq!((fixture.reason_at(60), fixture.reason_at(61)), ("member".into(), "stale".into()));

    let mut span = |since, through, live| {
        fixture.view.sources.apply(
            &url,
            StreamSpan { since: minute(since), through: minute(through), live },
            0,
        );
        [160, 161, 162].map(|at| fixture.reason_at(at))
    };

    assert_eq!(span(0, 100, true), ["member", "member", "stale"]);
    assert_eq!(span(0, 100, false), ["member", "stale", "stale"]);
    assert_eq!(span(150, 160, true), ["member?", "stale?", "stale?"]);
    fixture.sync().confirmed_at = minute(150);
    assert_eq!(fixture.reason_at(220), "member");
}

#[test]
fn earlier_lines_win() {
    let mut fixture = HoldFixture::new();
    let inactive = |who| Fact::Account {
        did: did(who),
        by: Service::Relay("relay.test".parse().unwrap()),
        inactive: Some("takendown".into()),
    };
    assert_eq!(fixture.bar("b", json!({"member": BOB})).reason_at(0), "barred");
    fixture.view.apply(&inactive(BOB));
    assert_eq!(
        (fixture.reason_at(0), fixture.reason_at(9999)),
        ("account-inactive".into(), "stale".into())
    );
    fixture.view.apply(&inactive(OWNER));
    assert_eq!(fixture.reason_at(9999), "hold-inactive");
    fixture.sync().read = false;
    assert_eq!(fixture.reason_at(9999), "unknown-hold");
    fixture.sync().over = Some(RepoLimit::Rules);
    assert_eq!(fixture.reason_at(9999), "over-limit");
}

#[test]
fn a_decision_that_would_match_too_much_is_over_the_limit() {
    let mut fixture = HoldFixture::new();
    fixture.look_up(BOB, Some("bob.test"), Truth::Yes).grant("a", json!({"member": BOB}));
    assert_eq!(
        fixture.bar("b", json!({"memberPattern": vec!["regex:x"; 1_000]})).reason_at(0),
        "member"
    );
    assert_eq!(fixture.bar("c", json!({"memberPattern": "regex:y"})).reason_at(0), "over-limit");
}

#[test]
fn a_claim_that_cannot_be_checked_spares_nobody() {
    let mut fixture = HoldFixture::new();
    fixture.grant("a", json!({"member": BOB})).bar("b", json!({"memberPattern": "!*.corp.test"}));
    assert_eq!(fixture.look_up(BOB, Some("bob.corp.test"), Truth::Unknown).reason_at(0), "barred");
    assert_eq!(fixture.look_up(BOB, Some("bob.corp.test"), Truth::Yes).reason_at(0), "member");
    assert_eq!(
        fixture.look_up(BOB, Some("bob.corp.test"), Truth::Unknown).reason_at(600),
        "member?"
    );
}

#[test]
fn the_index_finds_what_a_scan_finds() {
    let mut rng = fastrand::Rng::with_seed(2);
    let word = |rng: &mut fastrand::Rng, letters: &[u8], most| -> String {
        (0..rng.usize(1..most)).map(|_| char::from(letters[rng.usize(..letters.len())])).collect()
    };
    let mut fixture = HoldFixture::new();
    let mut globs = std::collections::BTreeMap::new();

    for _ in 0..5_000 {
        let key = rng.u8(..12).to_string();
        let path = format!("io.atcr.hold.crew/{key}");
        if rng.bool() {
            let list: Vec<_> = (0..rng.u8(1..3)).map(|_| word(&mut rng, b"ab.**", 6)).collect();
            fixture.grant(&key, json!({"memberPattern": list}));
            globs
                .insert(path, pattern::Pattern::parse(list.iter().map(|glob| Some(glob.as_str()))));
        } else {
            fixture.set(&path, None);
            globs.remove(&path);
        }

        let handle = format!("{}.{}", word(&mut rng, b"ab", 4), word(&mut rng, b"ab", 4));
        fixture.look_up(BOB, Some(&handle), Truth::Yes);
        let who = identity::AccountClaims::of(fixture.view.identities.get(BOB), minute(0));
        let expected =
            globs.iter().find(|(_, glob)| !glob.unreadable && glob.admits(&who) == Truth::Yes);
        let found = fixture.decide(0).rule.map(|rule| rule.path.as_str());
        assert_eq!(found, expected.map(|(path, _)| path.as_str()), "{handle} {globs:?}");
    }
}

/// The id of another of the owner's holds.
fn hold(name: &str) -> String {
    format!("at://{OWNER}/io.atcr.hold/{name}")
}

/// The pattern for the crew of another of the owner's holds.
fn group(name: &str) -> String {
    format!("group:{}", hold(name))
}

/// A hold that grants to Bob by DID, and bars the crew of the hold `name`.
fn barring(name: &str) -> HoldFixture {
    let mut fixture = HoldFixture::new();
    fixture.grant("bob", json!({"hold": HOLD, "member": BOB}));
    fixture.bar("g", json!({"hold": HOLD, "memberPattern": group(name)}));
    fixture
}

#[test]
fn a_bar_on_a_group_stands_when_the_subjects_handle_stops_resolving() {
    let mut fixture = barring("g");
    fixture.grant("a", json!({"hold": hold("g"), "memberPattern": "*.spam.test"}));
    assert_eq!(fixture.look_up(BOB, Some("bob.spam.test"), Truth::Yes).reason_at(0), "barred");
    assert_eq!(fixture.look_up(BOB, None, Truth::Unknown).reason_at(600), "barred?");
}

#[test]
fn a_bar_on_a_group_stands_when_the_handle_that_names_the_group_stops_resolving() {
    let mut fixture = barring("g");
    fixture.grant("a", json!({"hold": "at://owner.test/io.atcr.hold/g", "member": BOB}));
    assert_eq!(fixture.look_up(OWNER, Some("owner.test"), Truth::Yes).reason_at(0), "barred");
    assert_eq!(fixture.look_up(OWNER, None, Truth::Unknown).reason_at(600), "barred?");
}

#[test]
fn a_bar_on_a_group_stands_when_an_inner_group_closes_a_cycle_through_a_bar() {
    let mut fixture = barring("g");
    fixture.grant("a", json!({"hold": hold("g"), "member": BOB}));
    fixture.grant("b", json!({"hold": hold("g"), "memberPattern": group("x")}));
    fixture.bar("x", json!({"hold": hold("x"), "memberPattern": group("g")}));
    assert_eq!(fixture.reason_at(0), "barred?");
}

#[test]
fn costly_patterns_lift_no_bar_on_a_group() {
    let mut fixture = barring("g");
    fixture.look_up(BOB, Some("bob.spam.test"), Truth::Yes);
    fixture.grant("a", json!({"hold": hold("g"), "memberPattern": group("inner")}));
    fixture.grant("b", json!({"hold": hold("inner"), "member": BOB}));
    fixture.grant("z", json!({"hold": HOLD, "memberPattern": group("z")}));

    // First a granted group is costly, and then the barred group is too.
    for (name, expected) in [("z", "barred"), ("g", "over-limit")] {
        for n in 0..21 {
            let pattern = Vec::from_iter((0..999).map(|_| "a.test").chain(["*"]));
            fixture.grant(
                &format!("{name}{n}"),
                json!({"hold": hold(name), "memberPattern": pattern}),
            );
        }
        assert_eq!(fixture.reason_at(0).trim_end_matches('?'), expected);
    }
}

#[test]
fn filling_the_graph_with_granted_groups_lifts_no_bar() {
    // The bar is first the hold's own, and then a granted group's.
    for is_nested in [false, true] {
        let mut fixture = if is_nested { HoldFixture::new() } else { barring("g") };
        if is_nested {
            fixture.grant("via", json!({"hold": HOLD, "memberPattern": group("staff")}));
            fixture.grant("bob", json!({"hold": hold("staff"), "member": BOB}));
            fixture.bar("g", json!({"hold": hold("staff"), "memberPattern": group("g")}));
        }
        fixture.grant("a", json!({"hold": hold("g"), "memberPattern": group("inner")}));
        fixture.grant("b", json!({"hold": hold("inner"), "member": BOB}));
        assert_eq!(fixture.reason_at(0), if is_nested { "no-grant" } else { "barred" });

        let many =
            Vec::from_iter((0..63 - usize::from(is_nested)).map(|n| group(&format!("n{n}"))));
        fixture.grant("wide", json!({"hold": HOLD, "memberPattern": many}));
        assert_eq!(fixture.reason_at(0), if is_nested { "uncertain?" } else { "over-limit?" });
    }
}
