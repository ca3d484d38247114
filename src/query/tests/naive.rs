//! The decision rules once more, slowly: every question reads the whole history and the records'
//! JSON. It shares only the shapes of facts with the product.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{
    acl::{
        fact::Fact,
        identity::{Identity, Proof},
    },
    proto::Timestamp,
};

/// A fact, with the JSON of each record that it sets.
pub type Step = (Fact, Vec<Option<Value>>);

/// `None` is "cannot be told".
type Maybe = Option<bool>;

fn all(items: &[Maybe]) -> Maybe {
    if items.contains(&Some(false)) {
        Some(false)
    } else {
        (!items.contains(&None)).then_some(true)
    }
}

fn any(items: impl IntoIterator<Item = Maybe>) -> Maybe {
    all(&items.into_iter().map(|item| item.map(|yes| !yes)).collect::<Vec<_>>()).map(|none| !none)
}

fn glob(pattern: &str, text: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(rest) => (0..=text.len()).any(|skip| glob(rest, &text[skip..])),
        None if pattern.is_empty() || text.is_empty() => pattern == text,
        None => pattern[..1] == text[..1] && glob(&pattern[1..], &text[1..]),
    }
}

fn proof(proof: Proof, now: Timestamp) -> Maybe {
    match proof {
        Proof::Holds => Some(true),
        Proof::Refuted => Some(false),
        Proof::Until(end) => (now < end).then_some(true),
        Proof::Unknown => None,
    }
}

struct Person {
    identity: Identity,
    now: Timestamp,
}

impl Person {
    fn current(&self) -> bool {
        proof(self.identity.document, self.now) == Some(true)
    }

    /// The claim that an entry is about, and its proof.
    fn claim(&self, entry: &str) -> (Option<String>, Proof) {
        let it = &self.identity;
        match entry.starts_with("pds:") {
            true => (it.pds.as_ref().map(|pds| format!("pds:{pds}")), it.pds_proof),
            false => (it.handle.as_ref().map(ToString::to_string), it.handle_proof),
        }
    }

    fn fits(&self, entry: &str) -> bool {
        let entry = if entry == r"regex:b\w+\..*" { "bot.*" } else { entry };
        self.claim(entry).0.is_some_and(|claim| glob(entry, &claim))
    }

    fn claims(&self, entry: &str) -> Maybe {
        if entry == "*" || self.fits(entry) { Some(true) } else { self.current().then_some(false) }
    }

    fn verified(&self, entry: &str) -> Maybe {
        match self.claim(entry) {
            _ if entry == "*" => Some(true),
            (Some(_), held) => proof(held, self.now),
            (None, _) => self.current().then_some(false),
        }
    }

    fn spared_by(&self, entry: &str) -> Maybe {
        match self.claim(entry).1 {
            _ if self.identity.document == Proof::Unknown => None,
            held @ (Proof::Holds | Proof::Until(_)) if self.fits(entry) => proof(held, self.now),
            _ => Some(false),
        }
    }
}

const UNREADABLE: &str = "regex:(";

/// The plain entries and the exceptions.
fn entries(pattern: &Value) -> (Vec<&str>, Vec<&str>) {
    let listed = pattern.as_array().map_or(vec![pattern], |items| items.iter().collect());
    let (except, mut plain): (Vec<_>, Vec<_>) =
        listed.iter().filter_map(|entry| entry.as_str()).partition(|it| it.starts_with('!'));
    if plain.is_empty() && !except.is_empty() {
        plain.push("*");
    }
    (plain, except.iter().map(|entry| &entry[1..]).collect())
}

fn admits(pattern: &Value, who: &Person) -> Maybe {
    let (plain, except) = entries(pattern);
    let mut needs: Vec<_> = plain.iter().chain(&except).map(|entry| who.verified(entry)).collect();
    needs.push(any(plain.iter().map(|entry| who.claims(entry))));
    needs.push(any(except.iter().map(|entry| who.claims(entry))).map(|excepted| !excepted));
    all(&needs)
}

fn bars(pattern: &Value, who: &Person) -> Maybe {
    let (plain, except) = entries(pattern);
    let claimed =
        any(plain.iter().filter(|entry| **entry != UNREADABLE).map(|entry| who.claims(entry)));
    let read =
        all(&[claimed, any(except.iter().map(|entry| who.spared_by(entry))).map(|spared| !spared)]);
    if plain.contains(&UNREADABLE) { any([read, None]) } else { read }
}

fn gives(record: &Value, action: &str) -> bool {
    match record["permissions"].as_array() {
        Some(list) => list.iter().any(|it| {
            *it == format!("blob:{action}")
                || *it == format!("crew:{action}")
                || *it == "blob:write" && action == "read"
        }),
        None => {
            record["role"] == "admin"
                || record["role"] == action
                || record["role"] == "write" && action == "read"
        }
    }
}

fn records(history: &[Step], repo: &str) -> BTreeMap<String, Value> {
    let (mut live, mut parts) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
    for (fact, values) in history {
        let Fact::Records(it) = fact else { continue };
        let change = it.part.map(|part| part.change);
        if it.repo.as_str() == repo {
            parts.entry(change).or_default().extend(
                it.changes.iter().map(|change| change.path.to_string()).zip(values.clone()),
            );
        }
        if it.repo.as_str() == repo && it.part.is_none_or(|part| part.closing) {
            live.extend(parts.remove(&change).unwrap());
        }
    }
    live.into_iter().filter_map(|(path, value)| Some((path, value?))).collect()
}

pub fn reason(
    history: &[Step],
    now: Timestamp,
    hold: &str,
    subject: Option<&str>,
    action: &str,
) -> &'static str {
    let facts = || history.iter().map(|(fact, _)| fact);
    let (repo, declared_at) = hold
        .strip_prefix("at://")
        .map_or((hold, "io.atcr.hold.captain/self"), |rest| rest.split_once('/').unwrap());
    let person = |did: &str| {
        let last = facts().rev().find_map(|fact| match fact {
            Fact::Identity { did: other, identity } if other.as_str() == did => {
                Some(identity.clone())
            }
            _ => None,
        });
        Person { identity: last.unwrap_or_default(), now }
    };
    let inactive = |did: &str| {
        let said = facts().filter_map(|fact| match fact {
            Fact::Account { did: other, by, inactive } if other.as_str() == did => {
                Some((by.url(), inactive.is_some()))
            }
            _ => None,
        });
        said.collect::<BTreeMap<_, _>>().into_values().any(|inactive| inactive)
    };
    let sync = facts().rev().find_map(|fact| match fact {
        Fact::Sync { repo: other, state, .. } if other.as_str() == repo => Some(state.clone()),
        _ => None,
    });
    let (sync, records, owner) = (sync.unwrap_or_default(), records(history, repo), person(repo));

    // Whether a record's `hold` names this hold.
    let names = |record: &Value, is_bar: bool| match record["hold"].as_str() {
        Some(named) if named == hold => Some(true),
        Some(named) => match named.strip_prefix("at://").and_then(|rest| rest.split_once('/')) {
            Some((handle, path)) if path == declared_at && !handle.starts_with("did:") => {
                if is_bar {
                    Some(true)
                } else {
                    all(&[Some(owner.fits(handle)), owner.verified(handle)])
                }
            }
            _ => Some(false),
        },
        None => Some(false),
    };
    let under = |prefix: &'static str| {
        records.iter().filter(move |(path, _)| path.starts_with(prefix)).map(|(_, record)| record)
    };
    let (crew, barred) = (|| under("io.atcr.hold.crew/"), || under("io.atcr.hold.crew.barred/"));
    let declaration = records.get(declared_at);
    let known = declaration.is_some()
        || any(crew().map(|it| names(it, false)).chain(barred().map(|it| names(it, true))))
            == Some(true);

    let spans = facts().filter_map(|fact| match fact {
        Fact::Source { url, span } if sync.carriers.contains(url) => Some((span.since, *span)),
        _ => None,
    });
    let spans: BTreeMap<_, _> = spans.collect();
    let carried = spans.values().rfind(|span| span.since <= sync.confirmed_at).map(|span| {
        let alive = span.live && spans.keys().all(|since| *since <= span.since);
        if alive {
            now.micros().min(span.through.micros() + 90_000_000)
        } else {
            span.through.micros()
        }
    });
    let limit = facts().rev().find_map(|fact| {
        if let Fact::Settings(it) = fact { Some(it.max_staleness()) } else { None }
    });
    let age = now.micros() - sync.confirmed_at.micros().max(carried.unwrap_or(0));

    let gates = [
        (subject == Some(repo), "owner"),
        (sync.over.is_some(), "over-limit"),
        (!sync.read || !known, "unknown-hold"),
        (inactive(repo), "hold-inactive"),
        (age > limit.unwrap_or_default().as_micros() as i64, "stale"),
        (action == "read" && declaration.is_some_and(|it| it["public"] == true), "public"),
        (subject.is_none(), "no-grant"),
        (subject.is_some_and(inactive), "account-inactive"),
        (hold == repo && declaration.is_some_and(|it| it["owner"].as_str() == subject), "owner"),
    ];
    if let Some((_, reason)) = gates.iter().find(|(applies, _)| *applies) {
        return reason;
    }

    let (subject, who) = (subject.unwrap(), person(subject.unwrap()));
    let end = |record: &Value| record["expiresAt"].as_str().map(str::parse::<Timestamp>);
    let expired = |record: &Value| end(record).is_some_and(|end| end.is_ok_and(|end| end <= now));
    let bar = any(barred().filter(|it| !expired(it)).map(|it| {
        let here = it["hold"].is_null() || it["hold"] == "junk" || names(it, true) == Some(true);
        let by_member = it["member"].as_str().map_or(Some(false), |member| {
            if member.starts_with("did:") { Some(member == subject) } else { who.claims(member) }
        });
        all(&[Some(here), any([by_member, bars(&it["memberPattern"], &who)])])
    }));
    let grant = |by_pattern: bool, lapsed: bool| {
        let sound = |it: &&Value| {
            it["member"].is_null() != it["memberPattern"].is_null()
                && !entries(&it["memberPattern"]).0.contains(&UNREADABLE)
                && end(it).is_none_or(|end| end.is_ok())
        };
        any(crew().filter(sound).filter(|it| gives(it, action) && expired(it) == lapsed).map(
            |it| {
                let here = if it["hold"].is_null() { Some(true) } else { names(it, false) };
                all(&[
                    here,
                    if by_pattern {
                        admits(&it["memberPattern"], &who)
                    } else {
                        Some(it["member"] == subject)
                    },
                ])
            },
        ))
    };
    match (bar, grant(false, false), grant(true, false)) {
        (Some(true), ..) => "barred",
        (_, Some(true), _) => "member",
        (Some(false), _, Some(true)) => "pattern",
        (_, None, _) | (_, _, Some(true) | None) => "uncertain",
        _ if grant(false, true) == Some(true)
            || bar.is_some() && grant(true, true) == Some(true) =>
        {
            "expired"
        }
        _ => "no-grant",
    }
}
