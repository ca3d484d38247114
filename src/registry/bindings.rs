//! Tying the images under a handle to the account that first pushed there.
//!
//! A handle can pass to another account, which must not then be able to overwrite those images.
//! Each change is a fact in the log. It is written together with a row, which has the present
//! state and lets only one of two simultaneous claims succeed.

use std::sync::Arc;

use super::Registry;
use crate::{
    acl::{Action, Question, Reason, fact::Fact},
    activity::log_admin_act,
    hold::{self, HoldError},
    proto::{Did, Handle},
    store::{
        DraftEntry, FactOrigin, HANDLE_BINDINGS, Result, StateTable, Store, StoreError, StoreWrite,
    },
};

/// The account that each handle is bound to.
pub struct HandleBindings {
    store: Arc<Store>,
    table: StateTable<Did>,
}

impl HandleBindings {
    pub fn of(store: &Arc<Store>) -> Self {
        Self { store: store.clone(), table: store.table(HANDLE_BINDINGS) }
    }

    pub fn account_of(&self, handle: &Handle) -> Result<Option<Did>> {
        self.table.get(handle.as_str())
    }

    /// Binds `handle` to `did`, unless it is bound already. Says whether it is now bound to `did`.
    pub async fn claim(&self, handle: &Handle, did: &Did) -> Result<bool> {
        loop {
            let (bound, as_read) = self.table.read(handle.as_str())?;
            if let Some(bound) = bound {
                return Ok(bound == *did);
            }

            let mut write = StoreWrite::default();
            write.unless_changed = Some(as_read);
            self.table.put_in(&mut write, handle.as_str(), did)?;
            let fact = Fact::Binding { handle: handle.clone(), did: did.clone(), released: false };
            if self.commit(write, fact, did).await? {
                return Ok(true);
            }
        }
    }

    /// Frees `handle`, and gives the account that it was bound to.
    async fn release(&self, handle: &Handle, actor: &Did) -> Result<Option<Did>> {
        self.store.catch_up().await?;
        loop {
            let (bound, as_read) = self.table.read(handle.as_str())?;
            let Some(did) = bound else { return Ok(None) };

            let mut write = StoreWrite::default();
            write.unless_changed = Some(as_read);
            self.table.discard_in(&mut write, handle.as_str());
            let fact = Fact::Binding { handle: handle.clone(), did: did.clone(), released: true };
            if self.commit(write, fact, actor).await? {
                return Ok(Some(did));
            }
        }
    }

    /// Commits `write` together with `fact`. Gives false if another write changed the row first.
    async fn commit(&self, mut write: StoreWrite, fact: Fact, actor: &Did) -> Result<bool> {
        let entry = DraftEntry::new(FactOrigin::Muster, fact, None);
        write.facts.push(DraftEntry { actor: Some(actor.clone()), ..entry });

        match self.store.commit(write).await {
            Ok(_) => Ok(true),
            Err(StoreError::Conflict) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl Registry {
    /// Frees a handle for its present holder, and gives the account that the handle was bound to.
    pub async fn release_handle(&self, caller: &Did, handle: &Handle) -> hold::Result<Did> {
        let Some(hold) = self.routes.hold_of_handles() else {
            let problem = "this registry has no `{handle}/*` names, and so binds no handles";
            return Err(HoldError::Invalid(problem.into()));
        };

        let question =
            Question { hold: hold.clone(), subject: Some(caller.clone()), action: Action::Admin };
        if self.query.recheck(&question).await?.reason != Reason::Owner {
            return Err(HoldError::OwnerOnly("release a handle".into()));
        }

        let released = self.bindings.release(handle, caller).await?;
        let did = released
            .ok_or_else(|| HoldError::Invalid(format!("{handle} is bound to no account")))?;
        log_admin_act(format_args!("{caller} released {handle} from {did}"));
        Ok(did)
    }
}
