//! A hold's commands, and the arguments that stand for each call. Clients make the same.

use ipld_core::ipld;

use super::{Digest, Hasher, PartNumber, UploadId};
use crate::{
    acl::{
        Action, BARRED,
        record::{Effect, Rule},
    },
    proto::data::{Ipld, Object},
    ucan::Policy,
};

const BLOB_READ: &str = "/hold/blob/read";
const BLOB_WRITE: &str = "/hold/blob/write";
/// Each with what its origin must be allowed.
pub const COMMANDS: [(&str, Action); 6] = [
    (BLOB_READ, Action::Read),
    (BLOB_WRITE, Action::Write),
    ("/hold/crew/add", Action::Admin),
    ("/hold/crew/remove", Action::Admin),
    ("/hold/bar/add", Action::Admin),
    ("/hold/bar/remove", Action::Admin),
];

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

/// An argument that no call has is null, so a policy that forbids a value of it would forbid nothing.
pub fn policy_fault(policy: &Policy) -> Option<String> {
    let field = policy.field_outside(&ARGUMENTS)?;
    Some(format!("no call has the argument {field:.40?}; use {}", ARGUMENTS.join(", ")))
}

/// One thing that a request does.
pub struct Call {
    pub command: &'static str,
    /// All but `method`.
    pub args: Object,
}

impl Call {
    fn new<const N: usize>(command: &'static str, args: [(&str, Option<Ipld>); N]) -> Self {
        Self {
            command,
            args: args
                .into_iter()
                .filter_map(|(name, value)| Some((name.into(), value?)))
                .collect(),
        }
    }

    pub fn download(digest: &Digest) -> Self {
        Self::new(BLOB_READ, [("digest", Some(digest.to_string().into()))])
    }

    /// A step of an upload, with as much as that step has.
    pub fn upload(
        id: Option<&UploadId>,
        part: Option<PartNumber>,
        digest: Option<&Digest>,
    ) -> Self {
        let (id, digest) =
            (id.map(|id| id.to_string().into()), digest.map(|it| it.to_string().into()));
        Self::new(
            BLOB_WRITE,
            [("uploadId", id), ("partNumber", part.map(|it| it.0.into())), ("digest", digest)],
        )
    }

    /// A record that comes or goes, by what it means. `request` is the hash of the request's body.
    pub fn change(rule: &Rule, is_added: bool, request: &Digest) -> Self {
        let command = COMMANDS
            [2 + 2 * usize::from(rule.path.collection() == BARRED) + usize::from(!is_added)]
        .0;
        let entries = rule.patterns.iter().flat_map(|pattern| {
            pattern
                .plain
                .iter()
                .map(ToString::to_string)
                .chain(pattern.except.iter().map(|it| format!("!{it}")))
        });
        let actions = match rule.effect {
            Effect::Grant(actions) => {
                Some(Ipld::List(actions.iter().map(|it| it.as_str().into()).collect()))
            }
            _ => None,
        };
        let args = [
            ("member", rule.member.as_ref().map(|did| did.as_str().into())),
            (
                "pattern",
                (!rule.patterns.is_empty()).then(|| Ipld::List(entries.map(Ipld::from).collect())),
            ),
            ("actions", actions),
            // Rounded up, so that no grant outlasts what a policy saw.
            (
                "expiresAt",
                rule.expires
                    .map(|end| ipld!(end.seconds() + i64::from(end.micros() % 1_000_000 != 0))),
            ),
            ("request", Some(request.to_string().into())),
        ];
        Self::new(command, args)
    }

    /// What an invocation for it says.
    pub fn invocation(mut self, method: &str) -> (&'static str, Object) {
        self.args.insert("method".into(), method.into());
        (self.command, self.args)
    }

    /// Until its last step an upload has no digest, so there a caller may name the one to come.
    pub fn is_meant_by(&self, command: &str, given: &Object) -> bool {
        let is_free = |name: &str| {
            name == "method"
                || name == "digest" && command == BLOB_WRITE && !self.args.contains_key(name)
        };
        command == self.command
            && given
                .iter()
                .filter(|(name, value)| !is_free(name) && **value != Ipld::Null)
                .eq(&self.args)
    }
}

pub fn hash_of_request(body: &[u8]) -> Digest {
    let mut hasher = Hasher::default();
    hasher.update(body);
    hasher.finish()
}
