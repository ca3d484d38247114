//! Records to rules. A faulty grant grants nothing; a faulty bar bars as much as can be read.

use super::{
    hold::{
        Actions, BARRED, BINDING, CAPTAIN, CREW, HoldId, HoldName, is_hold_path, parse_reference,
    },
    pattern::{Pattern, Term},
    reference::{Reference, read_membership},
};
use crate::proto::{
    Authority, Did, Handle, RepoPath, Timestamp,
    data::{self, Ipld, Object},
    tidy,
};

#[derive(Debug)]
pub struct Rule {
    pub path: RepoPath,
    pub place: Place,
    pub effect: Effect,
    /// The account named; in a captain record, the owner.
    pub member: Option<Did>,
    pub patterns: Box<[Pattern]>,
    pub expires: Option<Timestamp>,
    pub faults: Box<[Fault]>,
}

/// The holds that a record speaks of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    EveryHold,
    Hold(HoldName),
    /// Counts while that is the repo's verified handle.
    ByHandle(Handle, HoldName),
    /// Another account's hold, on which it has no effect.
    Foreign(Box<HoldId>),
    Nowhere,
}

impl Place {
    /// The one hold of its own repo that it names.
    pub fn name(&self) -> Option<&HoldName> {
        match self {
            Self::Hold(name) | Self::ByHandle(_, name) => Some(name),
            _ => None,
        }
    }

    pub fn covers(&self, hold: &HoldName) -> bool {
        *self == Self::EveryHold || self.name() == Some(hold)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Declare { public: bool },
    Grant(Actions),
    Bar,
    Void,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NotARecord,
    ForeignHold,
    UnreadableHold,
    NamesNobody,
    NamesBoth,
    MemberNotDid,
    UnreadablePattern,
    UnknownRole,
    UnreadablePermissions,
    NoPermissions,
    UnreadableExpiry,
    WrongType,
    CaptainKey,
}

impl Fault {
    /// What is wrong, and what to do about it.
    pub fn cause_and_fix(self) -> (&'static str, &'static str) {
        match self {
            Self::NotARecord => ("it is not a CBOR object", "write the record again"),
            Self::ForeignHold => (
                "`hold` names another account's hold",
                "only a hold's own repo speaks for it: ask its owner to write the record",
            ),
            Self::UnreadableHold => (
                "`hold` is unreadable",
                "write at://<DID>/io.atcr.hold/<name>, or leave it out to cover every hold of the repo",
            ),
            Self::NamesNobody => ("it has neither `member` nor `memberPattern`", "add one of them"),
            Self::NamesBoth => {
                ("it has both `member` and `memberPattern`", "split it into two records")
            }
            Self::MemberNotDid => (
                "`member` is not a DID",
                "write the account's DID, or put a handle in `memberPattern`",
            ),
            Self::UnreadablePattern => (
                "`memberPattern` is unreadable, can match no handle, or is past a size limit",
                "write *, a glob such as *.example.com, regex:…, pds:https://host, group:, list:, follows: or trust-list: with a DID and not a handle, !P, or a list of these",
            ),
            Self::UnknownRole => (
                "`role` is missing or unknown, and there are no `permissions`",
                "set `role` to read, write, admin or owner",
            ),
            Self::UnreadablePermissions => {
                ("`permissions` is not a list", "write a list such as [\"blob:write\"]")
            }
            Self::NoPermissions => (
                "`permissions` gives nothing, and it overrides `role`",
                "list blob:read, blob:write or crew:admin, or remove the field",
            ),
            Self::UnreadableExpiry => {
                ("`expiresAt` is unreadable", "write a time such as 2030-01-31T12:00:00Z")
            }
            Self::WrongType => (
                "`public` or `owner` has the wrong type, and counts as absent",
                "make `public` true or false, and `owner` a DID",
            ),
            Self::CaptainKey => {
                ("a captain record's key is not `self`", "write it under the key `self`")
            }
        }
    }
}

impl Rule {
    /// Reads the record at `path` in `repo`. Every record gives a rule, if only a void one.
    pub fn read(repo: &Did, path: RepoPath, bytes: &[u8]) -> Self {
        let fields = data::from_cbor(bytes);
        let mut reader = Reader { fields: fields.as_ref().ok(), faults: Vec::new() };
        let mut rule = Self {
            path,
            place: Place::Nowhere,
            effect: Effect::Void,
            member: None,
            patterns: Box::default(),
            expires: None,
            faults: Box::default(),
        };
        match rule.path.collection() {
            _ if !is_hold_path(rule.path.as_str()) => {
                read_membership(repo, reader.fields, &mut rule)
            }
            BARRED => reader.bar(repo, &mut rule),
            BINDING => {}
            _ if fields.is_err() => reader.faults.push(Fault::NotARecord),
            CREW => reader.grant(repo, &mut rule),
            _ => reader.declaration(&mut rule),
        }
        Self { faults: reader.faults.into(), ..rule }
    }

    /// Whether it can bear on accounts that it does not name.
    pub fn is_general(&self) -> bool {
        match self.effect {
            Effect::Declare { .. } => true,
            Effect::Grant(_) | Effect::Bar => !self.patterns.is_empty(),
            Effect::Void => false,
        }
    }

    /// The memberships that it names, each with whether being in it admits.
    pub fn references(&self) -> impl Iterator<Item = (&Reference, bool)> {
        let patterns = self.patterns.iter().filter(|_| self.effect != Effect::Void);
        patterns.flat_map(|pattern| {
            let plain = pattern.plain.iter().filter_map(Term::reference);
            let except = pattern.except.iter().filter_map(Term::reference);
            plain.map(|it| (it, self.effect != Effect::Bar)).chain(except.map(|it| (it, false)))
        })
    }

    pub fn expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|end| end <= now)
    }
}

fn text(value: &Ipld) -> Option<&str> {
    match value {
        Ipld::String(text) => Some(tidy(text)),
        _ => None,
    }
}

fn is_blank(value: &Ipld) -> bool {
    matches!(value, Ipld::Null) || text(value) == Some("")
}

struct Reader<'a> {
    fields: Option<&'a Object>,
    faults: Vec<Fault>,
}

impl<'a> Reader<'a> {
    fn field(&self, name: &str) -> Option<&'a Ipld> {
        self.fields?.get(name).filter(|value| !is_blank(value))
    }

    fn or_fault<T>(&mut self, value: Option<T>, fault: Fault) -> Option<T> {
        if value.is_none() {
            self.faults.push(fault);
        }
        value
    }

    fn declaration(&mut self, rule: &mut Rule) {
        let is_captain = rule.path.collection() == CAPTAIN;
        if is_captain && rule.path.key() != "self" {
            return self.faults.push(Fault::CaptainKey);
        }
        let public = self.field("public");
        let owner = self.field("owner").filter(|_| is_captain);
        rule.member = owner.and_then(text).and_then(|did| did.parse().ok());
        if owner.is_some() != rule.member.is_some() || !matches!(public, None | Some(Ipld::Bool(_)))
        {
            self.faults.push(Fault::WrongType);
        }
        let name = if is_captain { HoldName::Itself } else { HoldName::Named(rule.path.clone()) };
        rule.place = Place::Hold(name);
        rule.effect = Effect::Declare { public: public == Some(&Ipld::Bool(true)) };
    }

    fn grant(&mut self, repo: &Did, rule: &mut Rule) {
        rule.place = self.place(repo).unwrap_or(Place::Nowhere);
        rule.expires = self.expiry();
        let (member, pattern) = self.targets();
        if let Some(member) = member {
            rule.member =
                self.or_fault(text(member).and_then(|did| did.parse().ok()), Fault::MemberNotDid);
        }
        rule.patterns = pattern.into_iter().collect();
        let actions = self.actions();
        if let Some(actions) = actions.filter(|_| self.faults.is_empty()) {
            rule.effect = Effect::Grant(actions);
        }
    }

    fn bar(&mut self, repo: &Did, rule: &mut Rule) {
        rule.effect = Effect::Bar;
        rule.place = match self.place(repo) {
            None => Place::EveryHold,
            Some(Place::ByHandle(_, name)) => Place::Hold(name),
            Some(place) => place,
        };
        if self.fields.is_none() {
            rule.patterns = Box::new([Pattern::parse([None])]);
            return self.faults.push(Fault::NotARecord);
        }
        rule.expires = self.expiry();
        let (member, pattern) = self.targets();
        let bare =
            |value| text(value).map(|text| text.trim_start_matches("at://").trim_end_matches('.'));
        let did = |value| bare(value).and_then(|did| Did::from_typed(did).ok());
        rule.member = member.and_then(did);
        let by_handle = member.filter(|_| rule.member.is_none()).map(|member| {
            self.faults.push(Fault::MemberNotDid);
            Pattern::parse([bare(member)])
        });
        rule.member = rule.member.take().or_else(|| self.field("memberPattern").and_then(did));
        rule.patterns = by_handle.into_iter().chain(pattern).collect();
    }

    /// `None` where `hold` is unreadable.
    fn place(&mut self, repo: &Did) -> Option<Place> {
        let Some(hold) = self.field("hold") else { return Some(Place::EveryHold) };
        Some(match self.or_fault(text(hold).and_then(parse_reference), Fault::UnreadableHold)? {
            (Authority::Handle(handle), name) => Place::ByHandle(handle, name),
            (Authority::Did(did), name) if did == *repo => Place::Hold(name),
            (Authority::Did(repo), name) => {
                self.faults.push(Fault::ForeignHold);
                Place::Foreign(Box::new(HoldId { repo, name }))
            }
        })
    }

    fn expiry(&mut self) -> Option<Timestamp> {
        let time =
            text(self.field("expiresAt")?).and_then(|time| time.to_ascii_uppercase().parse().ok());
        self.or_fault(time, Fault::UnreadableExpiry)
    }

    fn targets(&mut self) -> (Option<&'a Ipld>, Option<Pattern>) {
        let pattern = self.field("memberPattern").and_then(|value| match value {
            // An empty list is an empty field. Taken as "no exceptions" it would match everyone.
            Ipld::List(items) if items.iter().all(is_blank) => None,
            Ipld::List(items) => {
                Some(Pattern::parse(items.iter().filter(|i| !is_blank(i)).map(text)))
            }
            single => Some(Pattern::parse([text(single)])),
        });
        let member = self.field("member");
        match (member, &pattern) {
            (None, None) => self.faults.push(Fault::NamesNobody),
            (Some(_), Some(_)) => self.faults.push(Fault::NamesBoth),
            _ => {}
        }
        if pattern.as_ref().is_some_and(|pattern| pattern.unreadable) {
            self.faults.push(Fault::UnreadablePattern);
        }
        (member, pattern)
    }

    fn actions(&mut self) -> Option<Actions> {
        let lower = |value| text(value).unwrap_or_default().to_ascii_lowercase();
        let (actions, fault) = match self.field("permissions") {
            Some(Ipld::List(items)) => {
                let each = items.iter().map(|item| match lower(item).as_str() {
                    "blob:read" => Actions::READ,
                    "blob:write" => Actions::READ_WRITE,
                    "crew:admin" => Actions::ADMIN,
                    _ => Actions::NONE,
                });
                (each.fold(Actions::NONE, Actions::union), Fault::NoPermissions)
            }
            Some(_) => (Actions::NONE, Fault::UnreadablePermissions),
            None => {
                let actions = match self.field("role").map(lower).as_deref() {
                    Some("read") => Actions::READ,
                    Some("write") => Actions::READ_WRITE,
                    Some("admin" | "owner") => Actions::ALL,
                    _ => Actions::NONE,
                };
                (actions, Fault::UnknownRole)
            }
        };
        self.or_fault(Some(actions).filter(|actions| *actions != Actions::NONE), fault)
    }
}
