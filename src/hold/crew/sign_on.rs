//! `requestCrew`: an account signs itself on.

use std::{sync::Arc, time::Duration};

use ipld_core::{ipld, ipld::Ipld};
use parking_lot::Mutex;

use super::CrewService;
use crate::{
    acl::{Action, ActionSet, CREW},
    hold::{
        AuthenticatedCaller, HoldError, Result,
        repo::{AuthorRank, retry_on_conflict},
        run_uncancelled,
    },
    net::pace::{KeyedRateLimit, RateLimit, RunMode},
    proto::{Cid, Did, RepoPath, block::cid_of, emit::to_cbor, trim_pasted},
    query::{NewcomerStanding, QueryError, RecordEdit},
};

/// Each limit allows a burst, and then one more call in each interval.
const INTERVAL: Duration = Duration::from_secs(1);
const CALLS_AT_ONCE: u32 = 20;
const NEWCOMERS_AT_ONCE: u32 = 200;

/// The limits on the rate of `requestCrew`.
pub struct SignOnLimits {
    /// Each account has its own limit on calls.
    calls: KeyedRateLimit<Did>,
    /// All accounts share the limit on new members, since accounts cost nothing to make.
    newcomers: Mutex<RateLimit>,
}

impl Default for SignOnLimits {
    fn default() -> Self {
        Self {
            calls: KeyedRateLimit::new(CALLS_AT_ONCE, INTERVAL),
            newcomers: Mutex::new(RateLimit::with_burst(
                NEWCOMERS_AT_ONCE,
                INTERVAL,
                RunMode::Live,
            )),
        }
    }
}

/// The answer to an account that asked to join the crew.
pub struct SignOnOutcome {
    /// Whether this call added the account.
    pub created: bool,
    /// The account's grant. An owner needs none.
    pub record: Option<(RepoPath, Cid)>,
    pub message: &'static str,
}

/// The actions that a request asks for, less `admin`. As in a crew record, `permissions` alone
/// decides if it is present.
fn actions_to_grant(role: Option<&str>, permissions: Option<&[String]>) -> Result<ActionSet> {
    let is_named = |text: &str, name| trim_pasted(text).eq_ignore_ascii_case(name);
    let Some(permissions) = permissions else {
        let is_reader = role.is_some_and(|role| is_named(role, "read"));
        return Ok(if is_reader { ActionSet::READ } else { ActionSet::READ_WRITE });
    };

    let asks_for = |name| permissions.iter().any(|permission| is_named(permission, name));
    if asks_for("blob:write") {
        Ok(ActionSet::READ_WRITE)
    } else if asks_for("blob:read") {
        Ok(ActionSet::READ)
    } else {
        Err(HoldError::Invalid(
            "ask for blob:read or blob:write; only the owner makes admins".into(),
        ))
    }
}

impl CrewService {
    /// Adds `did` to the crew, if the hold lets anyone sign on and the account has no grant yet.
    pub async fn sign_on(
        self: Arc<Self>,
        caller: AuthenticatedCaller,
        role: Option<&str>,
        permissions: Option<&[String]>,
    ) -> Result<SignOnOutcome> {
        let did = caller.did.clone();

        // A node that is cut off can still tell a member that they are a member. Adding a member
        // needs the leader anyway.
        let _ = self.repo.catch_up().await;
        let terms = self.repo.captain_terms().await?;
        if terms.owners.contains(&did) {
            return Ok(SignOnOutcome {
                created: false,
                record: None,
                message: "you own this hold",
            });
        }
        if !terms.allow_all_crew {
            return Err(HoldError::RegistrationDisabled);
        }

        if !self.sign_on_limits.calls.take(did.clone()) {
            return Err(HoldError::TooMany("you are asking too often; wait a few seconds".into()));
        }
        let actions = actions_to_grant(role, permissions)?;

        // The first look is made outside the turn to commit, so that no look-up and no refusal
        // holds up the admins' writes.
        if let Some(member) = self.existing_grant(&did).await? {
            return Ok(member);
        }
        run_uncancelled(async move {
            retry_on_conflict(|| self.add_member(caller.clone(), actions)).await
        })
        .await
    }

    /// The outcome for an account that has a grant already, or `None` for an account that may be
    /// added. Refuses an account that the rules keep out.
    async fn existing_grant(&self, did: &Did) -> Result<Option<SignOnOutcome>> {
        let NewcomerStanding { reason, grants } =
            self.hold.query.newcomer(&self.hold.settings.acl, did).await?;
        if !reason.allows() {
            return Err(HoldError::Denied(reason, Action::Write));
        }

        // A grant in force sorts before an expired grant.
        let now = self.hold.clock.now();
        let grant = grants
            .into_iter()
            .map(|grant| (grant.rule().is_expired(now), grant.path, grant.cid))
            .min();
        Ok(grant.map(|(expired, path, cid)| SignOnOutcome {
            created: false,
            record: Some((path, cid)),
            message: if expired {
                "your grant has expired; only an admin can renew it"
            } else {
                "your grant is as it was"
            },
        }))
    }

    /// Takes the turn to commit, repeats the checks within the turn, and writes the grant.
    async fn add_member(
        &self,
        caller: AuthenticatedCaller,
        actions: ActionSet,
    ) -> Result<SignOnOutcome> {
        let did = caller.did.clone();
        let turn = self.repo.commit_turn().await?;
        if !self.repo.captain_terms().await?.allow_all_crew {
            return Err(HoldError::RegistrationDisabled);
        }
        if let Some(member) = self.existing_grant(&did).await? {
            return Ok(member);
        }
        if !self.sign_on_limits.newcomers.lock().take() {
            return Err(HoldError::TooMany(
                "too many accounts are signing on; try again in a minute".into(),
            ));
        }

        let path = turn
            .fresh_record_keys()
            .find_map(|key| format!("{CREW}/{key}").parse::<RepoPath>().ok())
            .ok_or(HoldError::NoRecord)?;
        // An admin may have chosen this very key ahead of time.
        if self.repo.records(vec![path.clone()]).await?.iter().any(Option::is_some) {
            return Err(QueryError::Busy.into());
        }

        let bytes = to_cbor(&ipld!({
            "$type": CREW,
            "member": did.as_str(),
            "role": "member",
            "permissions": Ipld::List(actions.permissions().into_iter().map(Ipld::from).collect()),
            "addedAt": self.hold.clock.now().to_string(),
        }));
        let record = Some((path.clone(), cid_of(&bytes)));
        turn.commit(
            vec![RecordEdit { path, bytes: Some(bytes) }],
            Some(caller),
            AuthorRank::Newcomer,
        )
        .await?;
        Ok(SignOnOutcome { created: true, record, message: "you are on the crew" })
    }
}
