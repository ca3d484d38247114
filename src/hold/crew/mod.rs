//! Who may change the hold's own repo, and how: admins' writes, and accounts signing themselves on.

mod admins;
mod sign_on;
mod writes;

use std::sync::Arc;

pub use writes::{Expect, MAX_WRITES, Wanted};

use self::sign_on::Limits;
use super::{Hold, repo::Actor};
use crate::proto::Did;

/// What is wrong with the bytes of a repo's binding of a space, if anything.
type BindingFault = fn(&Did, &[u8]) -> Option<&'static str>;

pub struct Crew {
    pub hold: Arc<Hold>,
    pub actor: Arc<Actor>,
    rates: Limits,
    binding_fault: BindingFault,
}

impl Crew {
    pub fn new(hold: Arc<Hold>, actor: Arc<Actor>, binding_fault: BindingFault) -> Arc<Self> {
        Arc::new(Self { hold, actor, rates: Limits::default(), binding_fault })
    }
}
