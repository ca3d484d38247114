//! `requestDelegation`: the root of a chain, for no more than the account may do.

use std::time::Duration;

use super::{ISSUED_AT, ORIGIN_META_KEY, list::IssuedDelegation};
use crate::{
    acl::{Action, ActionSet, Reason, fact::TokenCid},
    atcr::calls::{COMMANDS, policy_fault},
    hold::{AuthenticatedCaller, Hold, HoldError, HoldRequest, Result},
    proto::{Did, Timestamp},
    store::StateTable,
    ucan::{CommandPath, Delegation, UcanError, UcanPolicy, UcanToken, UcanVerifier},
};

const DEFAULT_LIFE: Duration = Duration::from_secs(60 * 60);
/// The id of the row that says when the last delegation of `admin` expires.
const LAST_EXPIRY: &str = "last expiry";

/// The delegation that an account asks the hold to issue.
pub struct DelegationRequest {
    /// The `did:key` that will hold the delegation.
    pub audience: Did,
    pub command: CommandPath,
    pub policy: UcanPolicy,
    pub life: Option<Duration>,
}

impl DelegationRequest {
    /// The actions of the hold's commands that the requested command covers.
    fn covered_actions(&self) -> Vec<Action> {
        let covered = COMMANDS.iter().filter(|known| self.command.covers(known.name));
        covered.map(|known| known.action).collect()
    }

    /// Checks the command, the audience and the policy, whoever asks.
    fn require_well_formed(&self, covered: &[Action]) -> Result<()> {
        if covered.is_empty() || self.command.as_str() == "/" {
            return Err(HoldError::Invalid(format!(
                "`command` must be one of {}, or begin one",
                COMMANDS.map(|known| known.name).join(", ")
            )));
        }
        if UcanVerifier::of(&self.audience).is_none() {
            return Err(HoldError::Invalid(
                "`audience` must be an Ed25519, P-256 or K-256 did:key, as from `muster ucan keygen`".into(),
            ));
        }
        if let Some(fault) = policy_fault(&self.policy) {
            return Err(HoldError::Invalid(format!("`policy`: {fault}")));
        }
        Ok(())
    }
}

impl Hold {
    fn admin_delegations(&self) -> StateTable<Timestamp> {
        self.store.table("admin delegation")
    }

    /// Whether anyone may hold a delegation of `admin`. A holder can pass the delegation on unseen,
    /// to any DID, so the hold cannot know who has it.
    pub(in crate::hold) fn may_have_admin_delegates(&self) -> Result<bool> {
        Ok(self.admin_delegations().get(LAST_EXPIRY)? > Some(self.clock.now()))
    }

    /// Signs the root of a chain whose calls will be decided for the caller.
    pub async fn issue_delegation(
        &self,
        caller: &AuthenticatedCaller,
        request: DelegationRequest,
    ) -> Result<UcanToken<Delegation>> {
        let origin = &caller.did;
        let authority = self.require_authority()?;
        let covered = request.covered_actions();
        request.require_well_formed(&covered)?;

        let max_life = self.settings.max_delegation;
        let life = request.life.unwrap_or(DEFAULT_LIFE.min(max_life));
        if life > max_life {
            return Err(HoldError::Invalid(format!(
                "a delegation may last {} at most here",
                humantime::format_duration(max_life)
            )));
        }
        self.require_may_delegate(caller, &covered).await?;
        self.require_turn_to_log(origin)?;

        let now = self.clock.now();
        let expires = now + life;
        if covered.contains(&Action::Admin) {
            let extend = |last: Option<Timestamp>| (Some(expires) > last).then_some(expires);
            self.admin_delegations().update(LAST_EXPIRY, extend).await?;
        }

        let meta = [
            (ORIGIN_META_KEY.into(), origin.as_str().into()),
            (ISSUED_AT.into(), now.seconds().into()),
        ];
        let delegation = Delegation {
            audience: request.audience,
            subject: Some(self.settings.did.clone()),
            command: request.command,
            policy: request.policy,
            expires: Some(expires),
            not_before: None,
            meta: Some(meta.into()),
        };
        let root = delegation.sign(&authority.signer).map_err(|error| match error {
            UcanError::Random(error) => error.into(),
            other => HoldError::Invalid(format!("`policy` is refused: {other}")),
        })?;

        let issued = IssuedDelegation {
            cid: TokenCid(root.envelope.cid),
            origin: origin.clone(),
            audience: root.audience.clone(),
            command: root.command.to_string(),
            issued_at: Timestamp::from_seconds(now.seconds()),
            expires_at: expires,
        };
        self.record_delegation(&root, issued).await?;
        Ok(root)
    }

    /// Requires that the caller may do every covered action, and that some action is not public.
    async fn require_may_delegate(
        &self,
        caller: &AuthenticatedCaller,
        covered: &[Action],
    ) -> Result<()> {
        let mut is_only_public = true;
        for action in ActionSet::ALL.iter().filter(|action| covered.contains(action)) {
            let decision = self.decide(Some(caller), action).await?;
            is_only_public &= decision.answer.reason == Reason::Public;
            self.conclude(
                Some(caller),
                decision,
                HoldRequest::of("io.atcr.hold.requestDelegation"),
            )?;
        }

        if is_only_public {
            return Err(HoldError::Invalid("anyone may read this hold, with no delegation".into()));
        }
        Ok(())
    }
}
