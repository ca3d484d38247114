//! The limit on how much work policies may take.

use super::{Result, UcanError};
use crate::proto::data::Ipld;

const MAX_WORK: usize = 1_000_000;

/// The work left for all the policies of one request. Running out fails the policies, even from
/// inside a `not` statement.
pub struct PolicyBudget(usize);

impl Default for PolicyBudget {
    fn default() -> Self {
        Self(MAX_WORK)
    }
}

impl PolicyBudget {
    pub(super) fn spend(&mut self, work: usize) -> Result<()> {
        let Some(left) = self.0.checked_sub(work) else {
            return Err(UcanError::TooLarge("its policies take too much work"));
        };
        self.0 = left;
        Ok(())
    }

    /// Spends the work of copying or comparing `value`.
    pub(super) fn spend_on(&mut self, value: &Ipld) -> Result<()> {
        for part in value.iter() {
            let bytes = match part {
                Ipld::String(text) => text.len(),
                Ipld::Bytes(bytes) => bytes.len(),
                Ipld::Map(map) => map.keys().map(String::len).sum(),
                _ => 0,
            };
            self.spend(1 + bytes / 16)?;
        }
        Ok(())
    }
}
