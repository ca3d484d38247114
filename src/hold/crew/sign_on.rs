//! `requestCrew`: an account signs itself on.

use std::{sync::Arc, time::Duration};

use ipld_core::{ipld, ipld::Ipld};
use parking_lot::Mutex;

use super::Crew;
use crate::{
    acl::{Action, Actions, CREW},
    hold::{
        HoldError, Result,
        repo::{Author, until_saved},
        to_the_end,
    },
    net::pace::{Allowance, Pace, Rates},
    proto::{Cid, Did, RepoPath, block::cid_of, emit::cbor, tidy},
    query::{Edit, Newcomer, QueryError},
};

const INTERVAL: Duration = Duration::from_secs(1);
const CALLS_AT_ONCE: u32 = 20;
const NEWCOMERS_AT_ONCE: u32 = 200;

pub struct Limits {
    calls: Rates<Did>,
    /// Shared, since accounts cost nothing to make.
    newcomers: Mutex<Allowance>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls: Rates::new(CALLS_AT_ONCE, INTERVAL),
            newcomers: Mutex::new(Allowance::bursting(NEWCOMERS_AT_ONCE, INTERVAL, Pace::Live)),
        }
    }
}

pub struct SignedOn {
    pub created: bool,
    pub record: Option<(RepoPath, Cid)>,
    pub message: &'static str,
}

/// What is left of a request without admin. As in a record, `permissions` alone decides if present.
fn granted(role: Option<&str>, permissions: Option<&[String]>) -> Result<Actions> {
    let is = |text: &str, name| tidy(text).eq_ignore_ascii_case(name);
    let asks =
        |name| permissions.is_some_and(|all| all.iter().any(|permission| is(permission, name)));
    match permissions {
        None if role.is_some_and(|role| is(role, "read")) => Ok(Actions::READ),
        None => Ok(Actions::READ_WRITE),
        _ if asks("blob:write") => Ok(Actions::READ_WRITE),
        _ if asks("blob:read") => Ok(Actions::READ),
        _ => Err(HoldError::Invalid(
            "ask for blob:read or blob:write; only the owner makes admins".into(),
        )),
    }
}

impl Crew {
    pub async fn sign_on(
        self: Arc<Self>,
        did: Did,
        role: Option<&str>,
        permissions: Option<&[String]>,
    ) -> Result<SignedOn> {
        // A node that is cut off can still tell a member so. Adding one needs the leader anyway.
        let _ = self.actor.catch_up().await;
        let charter = self.actor.charter().await?;
        if charter.owners.contains(&did) {
            return Ok(SignedOn { created: false, record: None, message: "you own this hold" });
        }
        if !charter.allow_all_crew {
            return Err(HoldError::RegistrationDisabled);
        }
        if !self.rates.calls.take(did.clone()) {
            return Err(HoldError::TooMany("you are asking too often; wait a few seconds".into()));
        }
        let actions = granted(role, permissions)?;
        // First with no turn, so that no look-up and no refusal holds up the admins' writes.
        if let Some(member) = self.existing(&did).await? {
            return Ok(member);
        }
        to_the_end(async move { until_saved(|| self.add(did.clone(), actions)).await }).await
    }

    /// `None` for an account that may be added.
    async fn existing(&self, did: &Did) -> Result<Option<SignedOn>> {
        let Newcomer { reason, grants } =
            self.hold.query.newcomer(&self.hold.settings.acl, did).await?;
        if !reason.allows() {
            return Err(HoldError::Denied(reason, Action::Write));
        }
        let now = self.hold.clock.now();
        let grant = grants
            .into_iter()
            .map(|grant| (grant.rule().expired(now), grant.path, grant.cid))
            .min();
        Ok(grant.map(|(expired, path, cid)| SignedOn {
            created: false,
            record: Some((path, cid)),
            message: if expired {
                "your grant has expired; only an admin can renew it"
            } else {
                "your grant is as it was"
            },
        }))
    }

    async fn add(&self, did: Did, actions: Actions) -> Result<SignedOn> {
        let writing = self.actor.writing().await?;
        if !self.actor.charter().await?.allow_all_crew {
            return Err(HoldError::RegistrationDisabled);
        }
        if let Some(member) = self.existing(&did).await? {
            return Ok(member);
        }
        if !self.rates.newcomers.lock().take() {
            return Err(HoldError::TooMany(
                "too many accounts are signing on; try again in a minute".into(),
            ));
        }
        let path = writing
            .fresh_keys()
            .find_map(|key| format!("{CREW}/{key}").parse::<RepoPath>().ok())
            .ok_or(HoldError::NoRecord)?;
        // An admin may have chosen this very key ahead of time.
        if self.actor.records(vec![path.clone()]).await?.iter().any(Option::is_some) {
            return Err(QueryError::Busy.into());
        }
        let bytes = cbor(&ipld!({
            "$type": CREW,
            "member": did.as_str(),
            "role": "member",
            "permissions": Ipld::List(actions.permissions().into_iter().map(Ipld::from).collect()),
            "addedAt": self.hold.clock.now().to_string(),
        }));
        let record = Some((path.clone(), cid_of(&bytes)));
        writing
            .commit(vec![Edit { path, bytes: Some(bytes) }], Some(did.into()), Author::Newcomer)
            .await?;
        Ok(SignedOn { created: true, record, message: "you are on the crew" })
    }
}
