//! Single-use tokens. Each is stored from its first use until it expires, so a replay is refused.

use std::{
    ops::Range,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::{
    acl::{Action, ActionSet, Reason},
    hold::{Hold, Result, error::token_refused},
    proto::{Did, Timestamp, block::sha256},
    query::QueryError,
    store::{self, StateTable, Store},
};

/// Anyone may spend a token while fewer than this many are stored.
const STRANGER_CAPACITY: usize = 100_000;
/// The same limit for crew.
const CREW_CAPACITY: usize = 5 * STRANGER_CAPACITY;
/// The same limit for admins. The owner has no limit.
const ADMIN_CAPACITY: usize = 10 * STRANGER_CAPACITY;
/// A token is kept past its expiry, for a check that is under way at that moment.
const KEEP_AFTER_EXPIRY: Duration = Duration::from_secs(60);

/// The claims of a verified JWT that make the JWT usable only once.
pub struct SingleUseJwt<'a> {
    pub issuer: &'a str,
    pub jti: &'a str,
    /// From when the JWT was issued until it expires.
    pub life: Range<Timestamp>,
}

/// The stored row of a token that has been used.
#[derive(Serialize, Deserialize)]
struct SpentToken {
    /// When the row may be removed.
    until: Timestamp,
}

/// The single-use tokens that have been used, on any node.
pub struct SpentTokens {
    table: StateTable<SpentToken>,
    /// The rows at the last sweep, plus the rows that this node has added since.
    count: AtomicUsize,
    /// A token from before the last restore may have been spent, and then forgotten.
    restored_at: Option<Timestamp>,
}

impl SpentTokens {
    pub(super) fn new(store: &Store) -> store::Result<Self> {
        Ok(Self {
            table: store.table("spent token"),
            count: AtomicUsize::new(0),
            restored_at: store.notes().last_restored()?,
        })
    }

    /// Counts the rows again. Only the leader removes the expired rows.
    pub(super) async fn sweep(&self, now: Timestamp, is_leader: bool) -> store::Result<()> {
        let mut expired = Vec::new();
        let mut count = 0;
        for row in self.table.with_prefix("") {
            let (id, SpentToken { until }) = row?;
            if until <= now {
                expired.push(id);
            } else {
                count += 1;
            }
        }
        self.count.store(count, Ordering::Relaxed);

        if is_leader {
            self.table.discard(&expired).await?;
        }
        Ok(())
    }

    pub fn require_issued_since_restore(&self, issued: Timestamp) -> Result<()> {
        if self.restored_at.is_some_and(|restored_at| issued <= restored_at) {
            return Err(token_refused("it is from before the hold was restored; get a new one"));
        }
        Ok(())
    }

    /// Marks a token as used, or refuses a token that was used before. An ECDSA signature has two
    /// valid forms, and `id` must be the same under both.
    pub async fn spend(&self, id: String, expires: Timestamp) -> Result<()> {
        let until = expires + KEEP_AFTER_EXPIRY;
        let is_first_use =
            self.table.update(&id, |spent| spent.is_none().then_some(SpentToken { until })).await?;
        if !is_first_use {
            return Err(token_refused("it has been used; get a new one for each call"));
        }

        self.count.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}

impl Hold {
    /// Spends a JWT that has been verified, by its issuer and `jti`. The standing of `account`
    /// decides whether there is room to store the JWT.
    pub async fn spend_jwt(&self, account: Option<&Did>, jwt: SingleUseJwt<'_>) -> Result<()> {
        let SingleUseJwt { issuer, jti, life } = jwt;
        self.require_room_to_spend(account).await?;
        self.auth.spent_tokens.require_issued_since_restore(life.start)?;

        let id = HEXLOWER.encode(&sha256(format!("{issuer} {jti}").as_bytes()));
        self.auth.spent_tokens.spend(id, life.end).await
    }

    /// Strangers, crew and admins may each fill only a part of the room for spent tokens.
    pub(in crate::hold) async fn require_room_to_spend(&self, account: Option<&Did>) -> Result<()> {
        let stored = self.auth.spent_tokens.count.load(Ordering::Relaxed);
        if stored < STRANGER_CAPACITY {
            return Ok(());
        }

        for action in ActionSet::ALL.iter() {
            let answer = self.query.recheck(&self.question(account, action)).await?;
            let is_granted = answer.allowed && answer.reason != Reason::Public;
            let capacity = if action == Action::Admin { ADMIN_CAPACITY } else { CREW_CAPACITY };
            if answer.reason == Reason::Owner || (is_granted && stored < capacity) {
                return Ok(());
            }
        }
        Err(QueryError::Busy.into())
    }
}
