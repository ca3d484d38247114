//! The decision rules once more, slowly: every question reads the whole history and the records'
//! JSON. It shares only the shapes of facts with the product.

use std::collections::BTreeMap;

use serde_json::Value;

use super::groups;
use crate::{
    acl::{
        fact::Fact,
        identity::{Identity, Proof},
        sync::RepoSync,
    },
    proto::Timestamp,
};

/// A fact, with the JSON of each record that it sets.
pub type Step = (Fact, Vec<Option<Value>>);

/// `None` is "cannot be told".
type Maybe = Option<bool>;

pub fn all(items: &[Maybe]) -> Maybe {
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

/// Whether someone is in a group: for a grant, for a bar or a grant's exception, for a bar's exception.
pub type Membership = [Maybe; 3];

pub struct Person<'a> {
    identity: Identity,
    now: Timestamp,
    pub is_in: &'a dyn Fn(&str) -> Membership,
}

pub fn is_group(entry: &str) -> bool {
    ["group:", "list:", "follows:", "trust-list:"].iter().any(|label| entry.starts_with(label))
}

impl Person<'_> {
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

    pub fn claims(&self, entry: &str) -> Maybe {
        if is_group(entry) {
            return (self.is_in)(entry)[1];
        }
        if entry == "*" || self.fits(entry) { Some(true) } else { self.current().then_some(false) }
    }

    pub fn verified(&self, entry: &str) -> Maybe {
        match self.claim(entry) {
            _ if entry.starts_with("trust-list:") => self.verified("pds:"),
            _ if entry == "*" || is_group(entry) => Some(true),
            (Some(_), held) => proof(held, self.now),
            (None, _) => self.current().then_some(false),
        }
    }

    pub fn spared_by(&self, entry: &str) -> Maybe {
        match self.claim(entry).1 {
            _ if is_group(entry) => (self.is_in)(entry)[2],
            _ if self.identity.document == Proof::Unknown => None,
            held @ (Proof::Holds | Proof::Until(_)) if self.fits(entry) => proof(held, self.now),
            _ => Some(false),
        }
    }
}

const CREW: &str = "io.atcr.hold.crew/";
const BARRED: &str = "io.atcr.hold.crew.barred/";
const UNREADABLE: &str = "regex:(";

/// The plain entries and the exceptions.
pub fn entries(pattern: &Value) -> (Vec<&str>, Vec<&str>) {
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
    let admitted =
        |entry: &&str| if is_group(entry) { (who.is_in)(entry)[0] } else { who.claims(entry) };
    needs.push(any(plain.iter().map(admitted)));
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

/// With no action, any will do.
fn gives(record: &Value, action: Option<&str>) -> bool {
    let Some(action) = action else {
        return ["read", "admin"].iter().any(|action| gives(record, Some(action)));
    };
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

#[derive(Clone, Copy)]
pub struct World<'a> {
    pub history: &'a [Step],
    pub now: Timestamp,
    /// Every proof that once held still does.
    pub hindsight: bool,
}

impl World<'_> {
    fn facts(&self) -> impl DoubleEndedIterator<Item = &Fact> {
        self.history.iter().map(|(fact, _)| fact)
    }

    pub fn records(&self, repo: &str) -> BTreeMap<String, Value> {
        records(self.history, repo)
    }

    pub fn person(&self, did: &str) -> Person<'static> {
        let last = self.facts().rev().find_map(|fact| match fact {
            Fact::Identity { did: other, identity } if other.as_str() == did => {
                Some(identity.clone())
            }
            _ => None,
        });
        let mut identity = last.unwrap_or_default();
        for proof in [&mut identity.document, &mut identity.handle_proof, &mut identity.pds_proof] {
            if self.hindsight && matches!(proof, Proof::Until(_)) {
                *proof = Proof::Holds;
            }
        }
        Person { identity, now: self.now, is_in: &|_| unreachable!() }
    }

    pub fn in_groups<'a>(&self, did: &str, is_in: &'a dyn Fn(&str) -> Membership) -> Person<'a> {
        Person { is_in, ..self.person(did) }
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
        let (spans, now): (BTreeMap<_, _>, _) = (spans.collect(), self.now.micros());
        let carried = spans.values().rfind(|span| span.since <= sync.confirmed_at).map(|span| {
            let alive = span.live && spans.keys().all(|since| *since <= span.since);
            if alive { now.min(span.through.micros() + 90_000_000) } else { span.through.micros() }
        });
        let limit = self.facts().rev().find_map(|fact| {
            if let Fact::Settings(it) = fact { Some(it.max_staleness()) } else { None }
        });
        let age = now - sync.confirmed_at.micros().max(carried.unwrap_or(0));
        age > limit.unwrap_or_default().as_micros() as i64
    }
}

pub struct Hold<'a> {
    id: &'a str,
    pub repo: &'a str,
    declared_at: &'a str,
    records: BTreeMap<String, Value>,
    owner: Person<'static>,
}

fn end(record: &Value) -> Option<Result<Timestamp, crate::SyntaxError>> {
    record["expiresAt"].as_str().map(str::parse)
}

impl<'a> Hold<'a> {
    pub fn new(world: World, id: &'a str) -> Self {
        let (repo, declared_at) = id
            .strip_prefix("at://")
            .map_or((id, "io.atcr.hold.captain/self"), |rest| rest.split_once('/').unwrap());
        Self { id, repo, declared_at, records: world.records(repo), owner: world.person(repo) }
    }

    /// Whether a record's `hold` names this hold.
    fn is_named(&self, record: &Value, is_bar: bool) -> Maybe {
        let named = record["hold"].as_str().unwrap_or_default();
        match named.strip_prefix("at://").and_then(|rest| rest.split_once('/')) {
            _ if named == self.id => Some(true),
            Some((handle, path)) if path == self.declared_at && !handle.starts_with("did:") => {
                any([
                    Some(is_bar),
                    all(&[Some(self.owner.fits(handle)), self.owner.verified(handle)]),
                ])
            }
            _ => Some(false),
        }
    }

    fn under(&self, prefix: &'static str) -> impl Iterator<Item = &Value> {
        self.records
            .iter()
            .filter(move |(path, _)| path.starts_with(prefix))
            .map(|(_, record)| record)
    }

    pub fn is_known(&self) -> Maybe {
        let crew = self.under(CREW).map(|it| self.is_named(it, false));
        let bars = self.under(BARRED).map(|it| self.is_named(it, true));
        any(crew.chain(bars).chain([Some(self.records.contains_key(self.declared_at))]))
    }

    pub fn has_captain(&self, subject: Option<&str>) -> bool {
        self.id == self.repo
            && self.records.get(self.declared_at).is_some_and(|it| it["owner"].as_str() == subject)
    }

    fn expired(&self, record: &Value) -> bool {
        end(record).is_some_and(|end| end.is_ok_and(|end| end <= self.owner.now))
    }

    pub fn bars(&self) -> impl Iterator<Item = &Value> {
        self.under(BARRED).filter(|it| {
            !self.expired(it)
                && (it["hold"].is_null()
                    || it["hold"] == "junk"
                    || self.is_named(it, true) == Some(true))
        })
    }

    /// Each with whether it is for this hold.
    pub fn grants(&self, action: Option<&str>, lapsed: bool) -> Vec<(&Value, Maybe)> {
        let sound = |it: &&Value| {
            it["member"].is_null() != it["memberPattern"].is_null()
                && !entries(&it["memberPattern"]).0.contains(&UNREADABLE)
                && end(it).is_none_or(|end| end.is_ok())
        };
        let wanted = self
            .under(CREW)
            .filter(sound)
            .filter(|it| gives(it, action) && self.expired(it) == lapsed);
        let placed = wanted.map(|it| {
            (it, if it["hold"].is_null() { Some(true) } else { self.is_named(it, false) })
        });
        placed.filter(|(_, here)| *here != Some(false)).collect()
    }

    /// Lines 9 to 14. With no action, 13 is left out.
    pub fn crew(&self, subject: &str, who: &Person, action: Option<&str>) -> &'static str {
        let bar = any(self.bars().map(|it| {
            let by_member = it["member"].as_str().map_or(Some(false), |member| {
                if member.starts_with("did:") {
                    Some(member == subject)
                } else {
                    who.claims(member)
                }
            });
            any([by_member, bars(&it["memberPattern"], who)])
        }));
        let grant = |by_pattern: bool, lapsed: bool| {
            any(self.grants(action, lapsed).into_iter().map(|(it, here)| {
                all(&[
                    here,
                    if by_pattern {
                        admits(&it["memberPattern"], who)
                    } else {
                        Some(it["member"] == subject)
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

pub fn reason(world: World, hold: &str, subject: Option<&str>, action: &str) -> &'static str {
    let hold = Hold::new(world, hold);
    let (sync, declaration) = (world.sync(hold.repo, "holds"), hold.records.get(hold.declared_at));
    let gates = [
        (subject == Some(hold.repo), "owner"),
        (sync.over.is_some(), "over-limit"),
        (!sync.read || hold.is_known() != Some(true), "unknown-hold"),
        (world.inactive(hold.repo), "hold-inactive"),
        (world.is_stale(&sync), "stale"),
        (action == "read" && declaration.is_some_and(|it| it["public"] == true), "public"),
        (subject.is_none(), "no-grant"),
        (subject.is_some_and(|did| world.inactive(did)), "account-inactive"),
        (hold.has_captain(subject), "owner"),
    ];
    if let Some((_, reason)) = gates.iter().find(|(applies, _)| *applies) {
        return reason;
    }
    let subject = subject.unwrap();
    let is_in = |group: &str| groups::membership(world, group, subject, &[]);
    hold.crew(subject, &world.in_groups(subject, &is_in), Some(action))
}
