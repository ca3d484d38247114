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

/// What is wrong with a record, and how to put the record right, in words for people.
pub struct FaultAdvice {
    pub cause: &'static str,
    pub fix: &'static str,
}

impl RecordFault {
    /// What is wrong, and what to do about it.
    pub fn cause_and_fix(self) -> FaultAdvice {
        match self {
            Self::NotARecord => {
                FaultAdvice { cause: "it is not a CBOR object", fix: "write the record again" }
            }
            Self::ForeignHold => FaultAdvice {
                cause: "`hold` names another account's hold",
                fix: "only a hold's own repo speaks for it: ask its owner to write the record",
            },
            Self::UnreadableHold => FaultAdvice {
                cause: "`hold` is unreadable",
                fix: "write at://<DID>/io.atcr.hold/<name>, or leave it out to cover every hold of the repo",
            },
            Self::NamesNobody => FaultAdvice {
                cause: "it has neither `member` nor `memberPattern`",
                fix: "add one of them",
            },
            Self::NamesBoth => FaultAdvice {
                cause: "it has both `member` and `memberPattern`",
                fix: "split it into two records",
            },
            Self::MemberNotDid => FaultAdvice {
                cause: "`member` is not a DID",
                fix: "write the account's DID, or put a handle in `memberPattern`",
            },
            Self::UnreadablePattern => FaultAdvice {
                cause: "`memberPattern` is unreadable, can match no handle, or is past a size limit",
                fix: "write *, a glob such as *.example.com, regex:…, pds:https://host, group:, list:, follows: or trust-list: with a DID and not a handle, !P, or a list of these",
            },
            Self::UnknownRole => FaultAdvice {
                cause: "`role` is missing or unknown, and there are no `permissions`",
                fix: "set `role` to read, write, admin or owner",
            },
            Self::UnreadablePermissions => FaultAdvice {
                cause: "`permissions` is not a list",
                fix: "write a list such as [\"blob:write\"]",
            },
            Self::NoPermissions => FaultAdvice {
                cause: "`permissions` gives nothing, and it overrides `role`",
                fix: "list blob:read, blob:write or crew:admin, or remove the field",
            },
            Self::UnreadableExpiry => FaultAdvice {
                cause: "`expiresAt` is unreadable",
                fix: "write a time such as 2030-01-31T12:00:00Z",
            },
            Self::WrongType => FaultAdvice {
                cause: "`public` or `owner` has the wrong type, and counts as absent",
                fix: "make `public` true or false, and `owner` a DID",
            },
            Self::CaptainKey => FaultAdvice {
                cause: "a captain record's key is not `self`",
                fix: "write it under the key `self`",
            },
        }
    }
}
