//! The delegations that the hold has issued, so that one can be found and revoked before it is used.

use serde::{Deserialize, Serialize};

use crate::{
    acl::{
        admin::{AdminAct, Requester},
        fact::TokenCid,
    },
    hold::{Hold, Result},
    proto::{Did, Timestamp},
    store::{StateTable, StoreWrite},
    ucan::{Delegation, UcanToken},
};

/// A page ends after reading this many rows, even if it is not full.
const MAX_ROWS_READ: usize = 10_000;

/// The root of a chain, without the token itself.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IssuedDelegation {
    pub cid: TokenCid,
    /// The account that asked for it, and that its calls are decided for.
    pub origin: Did,
    pub audience: Did,
    pub command: String,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

/// The stored row of a delegation that has not expired.
#[derive(Serialize, Deserialize)]
struct DelegationRow {
    issued: IssuedDelegation,
    /// Every CID by which a revocation could name the delegation.
    cids: Vec<TokenCid>,
    /// The `did:key` of the hold's key that signed it.
    signer: String,
}

/// The answer of `listDelegations`.
#[derive(Default, Serialize, Deserialize)]
pub struct DelegationPage {
    pub delegations: Vec<IssuedDelegation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

impl Hold {
    /// Each row's id is its origin, a space and its CID.
    fn delegation_rows(&self) -> StateTable<DelegationRow> {
        self.store.table("delegation")
    }

    /// Logs and lists a delegation. It must not be handed out unless this succeeds.
    pub(super) async fn record_delegation(
        &self,
        root: &UcanToken<Delegation>,
        issued: IssuedDelegation,
    ) -> Result<()> {
        let IssuedDelegation { cid, origin, audience, command, expires_at, .. } = &issued;
        let id = format!("{origin} {cid}");
        let by = Requester::Account(origin.clone());
        let act = AdminAct::DelegationIssued {
            cid: cid.to_string(),
            origin: origin.clone(),
            audience: audience.clone(),
            command: command.clone(),
            expires_at: *expires_at,
        };

        let cids = root.envelope.cids().map(TokenCid).collect();
        let signer = self.require_authority()?.key_name.clone();
        let mut write = StoreWrite::default();
        self.delegation_rows().put_in(&mut write, &id, &DelegationRow { issued, cids, signer })?;
        Ok(self.store.commit_admin_act(write, act, by).await?)
    }

    /// The live delegations that come from `account`, or all of them if `account` is the owner.
    pub async fn live_delegations(
        &self,
        account: &Did,
        cursor: Option<String>,
        limit: usize,
    ) -> Result<DelegationPage> {
        self.store.catch_up().await?;
        let mut prefix = format!("{account} ");
        if self.is_owner(account).await? {
            prefix.clear();
        }

        let mut page = DelegationPage::default();
        let mut from = cursor.unwrap_or_default().max(prefix.clone());
        let mut rows_read = 0;
        while let Some((id, row)) = self.delegation_rows().at_or_after(&from)?
            && id.starts_with(&prefix)
        {
            if page.delegations.len() == limit || rows_read == MAX_ROWS_READ {
                page.cursor = Some(id);
                break;
            }
            if self.is_live(&row)? {
                page.delegations.push(row.issued);
            }
            rows_read += 1;
            // All CIDs have one length, so this sorts before the next id.
            from = id + "0";
        }
        Ok(page)
    }

    /// Whether a call with the delegation would get as far as a decision.
    fn is_live(&self, DelegationRow { issued, cids, signer }: &DelegationRow) -> Result<bool> {
        let present = self.store.at(self.store.view().seq);
        for cid in cids {
            for revoker in [&issued.origin, &self.settings.did] {
                if present.is_revoked(*cid, revoker)? {
                    return Ok(false);
                }
            }
        }

        Ok(self.clock.now() < issued.expires_at
            && *signer == self.require_authority()?.key_name
            && self.auth.spent_tokens.require_issued_since_restore(issued.issued_at).is_ok())
    }

    /// Removes the rows of expired delegations. The log still has each.
    pub(in crate::hold) async fn sweep_delegations(&self) -> Result<()> {
        let now = self.clock.now();
        let mut expired = Vec::new();
        for row in self.delegation_rows().with_prefix("") {
            let (id, row) = row?;
            if row.issued.expires_at <= now {
                expired.push(id);
            }
        }
        Ok(self.delegation_rows().discard(&expired).await?)
    }
}
