//! The ways in which a record can be faulty, and the advice for each.

/// One thing that is wrong with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordFault {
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

impl RecordFault {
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
