//! What the statuses in `#account` events and in `getRepoStatus` mean.

pub const DEACTIVATED: &str = "deactivated";
pub const DELETED: &str = "deleted";

/// Whether a relay's status says only that the relay has stopped carrying the account's repo.
pub fn is_about_relay(status: &str) -> bool {
    matches!(status, "throttled" | "desynchronized")
}

/// Whether the status is the account's own act, which a relay only passes on and may get wrong.
/// The account's current PDS has the last word on such a status.
pub fn is_own_act(status: &str) -> bool {
    matches!(status, DEACTIVATED | DELETED)
}

/// Whether a relay's status stands until that relay withdraws it. Unknown statuses do.
pub fn is_takedown(status: &str) -> bool {
    !is_about_relay(status) && !is_own_act(status)
}
