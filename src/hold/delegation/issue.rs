//! `requestDelegation`: the root of a chain, for no more than the account may do.

use std::time::Duration;

use super::{ISSUED, ORIGIN};
use crate::{
    acl::{Action, Actions, Question, Reason},
    atcr::calls::COMMANDS,
    hold::{Hold, HoldError, Result},
    proto::{Did, Timestamp},
    store::Table,
    ucan::{Command, Delegation, Policy, Token, UcanError, Verifier},
};

const USUAL_LIFE: Duration = Duration::from_secs(60 * 60);
const LAST_EXPIRY: &str = "last expiry";

pub struct Wish {
    pub audience: Did,
    pub command: Command,
    pub policy: Policy,
    pub life: Option<Duration>,
}

impl Hold {
    fn admin_delegations(&self) -> Table<Timestamp> {
        self.store.table("admin delegation")
    }

    /// Whether anyone may hold a delegation of `admin`. Its holder can pass it on unseen, to any DID.
    pub(in crate::hold) fn may_have_admin_delegates(&self) -> Result<bool> {
        Ok(self.admin_delegations().get(LAST_EXPIRY)? > Some(self.clock.now()))
    }

    pub async fn delegate(
        &self,
        origin: Did,
        Wish { audience, command, policy, life }: Wish,
    ) -> Result<Token<Delegation>> {
        let (authority, longest) = (self.authority()?, self.settings.max_delegation);
        let invalid = |problem: String| Err(HoldError::Invalid(problem));
        let covered = Vec::from_iter(
            COMMANDS.iter().filter(|(name, _)| command.covers(name)).map(|(_, action)| *action),
        );
        let life = life.unwrap_or(USUAL_LIFE.min(longest));
        if covered.is_empty() || command.as_str() == "/" {
            return invalid(format!(
                "`command` must be one of {}, or begin one",
                COMMANDS.map(|it| it.0).join(", ")
            ));
        }
        if Verifier::of(&audience).is_none() {
            return invalid("`audience` must be an Ed25519, P-256 or K-256 did:key, as from `muster ucan keygen`".into());
        }
        if let Some(fault) = crate::atcr::calls::policy_fault(&policy) {
            return invalid(format!("`policy`: {fault}"));
        }
        if life > longest {
            return invalid(format!(
                "a delegation may last {} at most here",
                humantime::format_duration(longest)
            ));
        }
        let mut is_only_public = true;
        for action in Actions::ALL.iter().filter(|action| covered.contains(action)) {
            let question =
                Question { hold: self.settings.acl.clone(), subject: Some(origin.clone()), action };
            let answer = self.query.check(&question).await?;
            if !answer.allowed {
                return Err(HoldError::Denied(answer.public_reason(), action));
            }
            is_only_public &= answer.reason == Reason::Public;
        }
        if is_only_public {
            return invalid("anyone may read this hold, with no delegation".into());
        }
        let now = self.clock.now();
        if covered.contains(&Action::Admin) {
            let later = |last: Option<Timestamp>| Some(now + life).filter(|end| Some(*end) > last);
            self.admin_delegations().update(LAST_EXPIRY, later).await?;
        }

        let delegation = Delegation {
            audience,
            subject: Some(self.settings.did.clone()),
            command,
            policy,
            expires: Some(now + life),
            not_before: None,
            meta: Some(
                [(ORIGIN.into(), origin.as_str().into()), (ISSUED.into(), now.seconds().into())]
                    .into(),
            ),
        };
        delegation.sign(&authority.signer).map_err(|error| match error {
            UcanError::Random(error) => error.into(),
            other => HoldError::Invalid(format!("`policy` is refused: {other}")),
        })
    }
}
