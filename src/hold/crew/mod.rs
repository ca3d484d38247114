//! Who may change the hold's own repo, and how: admins' writes, and accounts signing themselves on.

mod sign_on;
mod writes;

use std::sync::Arc;

pub use writes::{Expect, MAX_WRITES, Wanted};

use self::sign_on::Limits;
use super::{Hold, actor::Actor};

pub struct Crew {
    pub hold: Arc<Hold>,
    pub actor: Arc<Actor>,
    rates: Limits,
}

impl Crew {
    pub fn new(hold: Arc<Hold>, actor: Arc<Actor>) -> Arc<Self> {
        Arc::new(Self { hold, actor, rates: Limits::default() })
    }
}
