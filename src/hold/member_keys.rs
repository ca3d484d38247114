//! Who may make, list and revoke API keys without the operator.

use std::time::Duration;

use super::{
    Hold, HoldError, Result,
    keys::{ApiKeyInfo, ApiKeyPage, CreatedKey, KeyTerms},
};
use crate::{
    acl::{Action, Question, Reason, admin::Requester},
    proto::Did,
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const DEFAULT_LIFE: Duration = DAY.saturating_mul(90);
const MAX_LIFE: Duration = DAY.saturating_mul(366);

impl Hold {
    /// Makes a key for an account that this hold, or one of its registry's holds, admits.
    pub async fn create_own_key(&self, account: Did, mut terms: KeyTerms) -> Result<CreatedKey> {
        let now = self.clock.now();
        if terms.name.as_ref().is_none_or(|name| name.trim().is_empty()) {
            return Err(HoldError::Invalid(
                "give the key a `name` that says what it is for".into(),
            ));
        }
        if *terms.expires_at.get_or_insert(now + DEFAULT_LIFE) > now + MAX_LIFE {
            return Err(HoldError::Invalid(
                "a key may last up to 366 days; ask the hold's operator for a longer one".into(),
            ));
        }

        // Members who use up the room for keys must not lock the owner out.
        if self.require_admitted(&account).await? != Reason::Owner {
            self.auth.api_keys.require_room_for_member()?;
        }
        self.require_turn_to_log(&account)?;
        self.auth.api_keys.create(account.clone(), terms, Requester::Account(account), now).await
    }

    /// Gives the reason for which a hold admits the account. Being able to read a public hold does
    /// not count, since everyone can.
    async fn require_admitted(&self, account: &Did) -> Result<Reason> {
        let mut denial = Reason::NoGrant;
        for hold in std::iter::once(&self.settings.acl).chain(&self.settings.registry_holds) {
            for action in [Action::Write, Action::Read, Action::Admin] {
                let question =
                    Question { hold: hold.clone(), subject: Some(account.clone()), action };
                let mut answer = self.query.recheck(&question).await?;
                if answer.reason == Reason::Public {
                    answer = self.query.answer_if_private(hold, account).await?;
                }

                let reason = answer.public_reason();
                if reason.allows() && reason != Reason::Public {
                    return Ok(reason);
                }
                if !reason.allows() && denial == Reason::NoGrant {
                    denial = reason;
                }
            }
        }
        Err(HoldError::NotAdmitted(denial))
    }

    /// An account's keys. It may list and revoke them even when it has lost its access.
    pub async fn own_keys(&self, account: &Did) -> Result<Vec<ApiKeyInfo>> {
        self.store.catch_up().await?;
        Ok(self.auth.api_keys.of_account(account)?)
    }

    /// One page of everyone's keys, for the hold's owner.
    pub async fn all_keys(
        &self,
        account: &Did,
        cursor: Option<&str>,
        limit: usize,
    ) -> Result<ApiKeyPage> {
        if !self.is_owner(account).await? {
            return Err(HoldError::OwnerOnly("list everyone's keys".into()));
        }
        self.store.catch_up().await?;
        Ok(self.auth.api_keys.page(cursor, limit)?)
    }

    /// Revokes one of the account's keys, or any key if the account is the hold's owner.
    pub async fn revoke_key_as(&self, account: &Did, id: &str) -> Result<ApiKeyInfo> {
        // Another account's key is treated as a key that does not exist.
        let no_such_key =
            || HoldError::Invalid("you have no key with that id; see `muster my-key list`".into());

        self.store.catch_up().await?;
        let key = self.auth.api_keys.info(id)?.ok_or_else(no_such_key)?;
        if key.did != *account && !self.is_owner(account).await? {
            return Err(no_such_key());
        }
        let by = Requester::Account(account.clone());
        self.auth.api_keys.revoke(&key.id, by, self.clock.now()).await?.ok_or_else(no_such_key)
    }
}
