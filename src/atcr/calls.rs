//! A hold's UCAN commands, and the arguments that describe each call. The hold and its clients both
//! build calls here, so that the two agree.

use ipld_core::ipld;

use super::{Digest, DigestHasher, PartNumber, UploadId};
use crate::{
    acl::{
        Action, BARRED,
        record::{Rule, RuleEffect},
    },
    proto::data::{Ipld, IpldMap},
    ucan::{CommandCall, UcanPolicy},
};

/// The `lxm` of a service token that is a registry's password. No method has this name.
pub const USE_REGISTRY: &str = "io.atcr.hold.useRegistry";

const BLOB_READ: &str = "/hold/blob/read";
const BLOB_WRITE: &str = "/hold/blob/write";
const CREW_ADD: &str = "/hold/crew/add";
const CREW_REMOVE: &str = "/hold/crew/remove";
const BAR_ADD: &str = "/hold/bar/add";
const BAR_REMOVE: &str = "/hold/bar/remove";

/// One of the UCAN commands of a hold.
#[derive(PartialEq, Eq)]
pub struct HoldCommand<'a> {
    pub name: &'a str,
    /// The action that the account at the root of a chain must be allowed.
    pub action: Action,
}

/// Every command that a hold has.
pub const COMMANDS: [HoldCommand<'static>; 6] = [
    HoldCommand { name: BLOB_READ, action: Action::Read },
    HoldCommand { name: BLOB_WRITE, action: Action::Write },
    HoldCommand { name: CREW_ADD, action: Action::Admin },
    HoldCommand { name: CREW_REMOVE, action: Action::Admin },
    HoldCommand { name: BAR_ADD, action: Action::Admin },
    HoldCommand { name: BAR_REMOVE, action: Action::Admin },
];

/// Every argument that some call has.
const ARGUMENTS: [&str; 9] = [
    "method",
    "digest",
    "uploadId",
    "partNumber",
    "member",
    "pattern",
    "actions",
    "expiresAt",
    "request",
];

/// Describes the mistake, if `policy` asks about an argument that no call has. Such an argument is
/// always null, so a policy that forbids one of its values would forbid nothing.
pub fn policy_fault(policy: &UcanPolicy) -> Option<String> {
    let field = policy.field_outside(&ARGUMENTS)?;
    Some(format!("no call has the argument {field:.40?}; use {}", ARGUMENTS.join(", ")))
}

/// One thing that a request to a hold does, as a UCAN command and its arguments.
pub struct HoldCall {
    pub command: &'static str,
    /// Every argument but `method`.
    pub args: IpldMap,
}

impl HoldCall {
    /// Arguments that are `None` are left out.
    fn new<const N: usize>(command: &'static str, args: [(&str, Option<Ipld>); N]) -> Self {
        let present = args.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
        Self { command, args: present.collect() }
    }

    pub fn download(digest: &Digest) -> Self {
        Self::new(BLOB_READ, [("digest", Some(digest.to_string().into()))])
    }

    /// A step of an upload, with whichever of the arguments that step has.
    pub fn upload(
        id: Option<&UploadId>,
        part: Option<PartNumber>,
        digest: Option<&Digest>,
    ) -> Self {
        let args = [
            ("uploadId", id.map(|id| id.to_string().into())),
            ("partNumber", part.map(|number| number.0.into())),
            ("digest", digest.map(|digest| digest.to_string().into())),
        ];
        Self::new(BLOB_WRITE, args)
    }

    /// The addition or removal of a record, described by the rule that the record stands for.
    /// `request` is the hash of the request's body.
    pub fn change(rule: &Rule, is_added: bool, request: &Digest) -> Self {
        let is_bar = rule.path.collection() == BARRED;
        let command = match (is_bar, is_added) {
            (false, true) => CREW_ADD,
            (false, false) => CREW_REMOVE,
            (true, true) => BAR_ADD,
            (true, false) => BAR_REMOVE,
        };

        let args = [
            ("member", rule.member.as_ref().map(|did| did.as_str().into())),
            ("pattern", pattern_argument(rule)),
            ("actions", actions_argument(rule)),
            ("expiresAt", expiry_argument(rule)),
            ("request", Some(request.to_string().into())),
        ];
        Self::new(command, args)
    }

    /// The command and the arguments of an invocation that makes this call through the XRPC
    /// `method`.
    pub fn invocation(mut self, method: &str) -> CommandCall {
        self.args.insert("method".into(), method.into());
        CommandCall { command: self.command, args: self.args }
    }

    /// Whether an invocation of `command` with the arguments `given` describes exactly this call.
    pub fn is_described_by(&self, command: &str, given: &IpldMap) -> bool {
        if command != self.command {
            return false;
        }

        // Until its last step an upload has no digest, so a caller may name the digest to come.
        let may_name_digest = command == BLOB_WRITE && !self.args.contains_key("digest");
        let is_ignored = |name: &str| name == "method" || (name == "digest" && may_name_digest);
        let compared =
            given.iter().filter(|(name, value)| !is_ignored(name) && **value != Ipld::Null);
        compared.eq(&self.args)
    }
}

/// The entries of a rule's patterns, with `!` before each exception.
fn pattern_argument(rule: &Rule) -> Option<Ipld> {
    if rule.patterns.is_empty() {
        return None;
    }

    let mut entries = Vec::new();
    for pattern in rule.patterns.iter() {
        entries.extend(pattern.plain.iter().map(|entry| Ipld::String(entry.to_string())));
        entries.extend(pattern.except.iter().map(|entry| Ipld::String(format!("!{entry}"))));
    }
    Some(Ipld::List(entries))
}

/// The actions that a rule grants, if the rule is a grant.
fn actions_argument(rule: &Rule) -> Option<Ipld> {
    let RuleEffect::Grant(actions) = rule.effect else { return None };
    Some(Ipld::List(actions.iter().map(|action| action.as_str().into()).collect()))
}

/// A rule's expiry in seconds. It is rounded up, so that no grant outlasts what a policy saw.
fn expiry_argument(rule: &Rule) -> Option<Ipld> {
    let expires = rule.expires?;
    let has_fraction = expires.micros() % 1_000_000 != 0;
    Some(ipld!(expires.seconds() + i64::from(has_fraction)))
}

/// The digest of a request's body, which ties an invocation to that one request.
pub fn hash_of_request(body: &[u8]) -> Digest {
    let mut hasher = DigestHasher::default();
    hasher.update(body);
    hasher.finish()
}
