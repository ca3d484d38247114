//! Who may change the hold's own repo, and how.
//!
//! Start reading at `writes`, which has admins' writes. `admins` keeps an admin from changing who
//! is an admin, and `sign_on` lets accounts add themselves.

mod admins;
mod sign_on;
mod writes;

use std::sync::Arc;

pub use writes::{MAX_WRITES, RecordPrecondition, RecordWrite, WriteRequest, WrittenRecord};

use self::sign_on::SignOnLimits;
use super::{Hold, repo::HoldRepo};
use crate::proto::Did;

/// A check of a record that binds a space, given its repo and bytes. It gives the fault, if any.
type BindingCheck = fn(&Did, &[u8]) -> Option<&'static str>;

/// The service that checks and makes changes to the rules in the hold's own repo.
pub struct CrewService {
    pub hold: Arc<Hold>,
    pub repo: Arc<HoldRepo>,
    sign_on_limits: SignOnLimits,
    binding_fault: BindingCheck,
}

impl CrewService {
    pub fn new(hold: Arc<Hold>, repo: Arc<HoldRepo>, binding_fault: BindingCheck) -> Arc<Self> {
        Arc::new(Self { hold, repo, sign_on_limits: SignOnLimits::default(), binding_fault })
    }
}

/// The net effect of one request's writes on one path. `None` means that no record is there.
struct RecordEffect {
    before: Option<Vec<u8>>,
    after: Option<Vec<u8>>,
}
