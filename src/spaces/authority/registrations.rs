//! The syncers that have asked to be told of a space's updates.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use metrics::counter;
use serde_json::{Value, json};

use super::{
    SpaceAuthority,
    rows::{
        HostedSpace, IssuedCredential, RegistrationEnding, SyncerAddress, SyncerRegistration,
        row_id,
    },
    too_many,
};
use crate::{
    hold::HoldError,
    net::{HttpError, http::SMALL_BYTES},
    secrets::random_hex,
    spaces::{Result, SpaceError, format::SpaceRef},
    store,
    store::{StoreError, StoreWrite},
};

const MAX_REGISTRATIONS: usize = 1_000;
const MAX_TOKEN_BYTES: usize = 512;
const RELAYED_AT_ONCE: usize = 16;

impl SpaceAuthority {
    pub(super) fn registrations_of(
        &self,
        space: &SpaceRef,
    ) -> store::Result<Vec<SyncerRegistration>> {
        self.registrations.with_prefix(&row_id(space, "")).map(|row| Ok(row?.1)).collect()
    }

    /// Calls a method of a syncer, with the space and the syncer's token added to `input`.
    async fn call_syncer(
        &self,
        space: &SpaceRef,
        to: &SyncerAddress,
        method: &str,
        mut input: Value,
    ) -> std::result::Result<Vec<u8>, HttpError> {
        input["space"] = json!(space);
        input["token"] = json!(to.token);
        let url = to.endpoint.xrpc(&format!("com.atproto.space.{method}"), &[]);
        Ok(self
            .resolver
            .http
            .request_untrusted(&url, Default::default(), Some(&input), SMALL_BYTES)
            .await?
            .body)
    }

    pub(super) async fn notify_syncer(
        &self,
        space: &SpaceRef,
        to: &SyncerAddress,
        update: &Value,
    ) -> std::result::Result<(), HttpError> {
        self.call_syncer(space, to, "notifySpaceUpdate", json!({ "update": update }))
            .await
            .map(drop)
    }

    /// Has a new address show that it wants notifications, or anyone could aim our requests at anyone.
    pub(super) async fn confirm_address(
        &self,
        space: &SpaceRef,
        address: &SyncerAddress,
    ) -> Result<()> {
        if !(1..=MAX_TOKEN_BYTES).contains(&address.token.len()) {
            return Err(HoldError::Invalid(format!(
                "`notify.token` must have 1 to {MAX_TOKEN_BYTES} bytes"
            ))
            .into());
        }
        if self.registrations.get(&address.id(space))?.is_some() {
            return Ok(());
        }

        let challenge = random_hex(16).map_err(HoldError::from)?;
        let answer = self
            .call_syncer(space, address, "confirmRegistration", json!({ "challenge": challenge }))
            .await;
        let answer: Value =
            answer.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        if answer["challenge"] == challenge { Ok(()) } else { Err(SpaceError::Unconfirmed) }
    }

    /// Registers an address until `credential` expires. A full space drops the registration that
    /// lapsed first, if any has.
    pub(super) fn register(
        &self,
        space: &SpaceRef,
        address: &SyncerAddress,
        credential: &IssuedCredential,
        write: &mut StoreWrite,
    ) -> crate::hold::Result<()> {
        let id = address.id(space);
        if self.registrations.get(&id)?.is_none() {
            let all = self.registrations_of(space)?;
            if all.len() >= MAX_REGISTRATIONS {
                let lapsed = all
                    .iter()
                    .filter(|registration| registration.expires <= self.now())
                    .min_by_key(|registration| registration.expires);
                let lapsed = lapsed.ok_or_else(|| too_many("the space has too many syncers"))?;
                self.discard_registration(space, &lapsed.address, write);
            }
        }

        self.withdraw_notices(space, address, write);
        let registration = SyncerRegistration {
            address: address.clone(),
            jti: credential.jti.clone(),
            expires: credential.expires,
            told: false,
        };
        Ok(self.registrations.put_in(write, &id, &registration)?)
    }

    pub(super) fn discard_registration(
        &self,
        space: &SpaceRef,
        address: &SyncerAddress,
        write: &mut StoreWrite,
    ) {
        self.registrations.discard_in(write, &address.id(space));
        self.withdraw_notices(space, address, write);
    }

    /// Removes an address's registration, if `only_if` holds for it.
    pub(super) async fn unregister(
        self: &Arc<Self>,
        space: &SpaceRef,
        address: &SyncerAddress,
        only_if: fn(&SyncerRegistration) -> bool,
    ) -> Result<()> {
        let id = address.id(space);
        let address = address.clone();
        // Anyone can bring this about, so nothing is written for an address that is not there.
        if self.registrations.get(&id)?.is_none() {
            return Ok(());
        }

        self.edit_space(space, move |this, space, _, write| {
            if this.registrations.get(&id)?.as_ref().is_some_and(only_if) {
                this.discard_registration(space, &address, write);
            }
            Ok(())
        })
        .await
    }

    /// The syncers to tell of an update. A syncer whose registration has lapsed is told that instead,
    /// once.
    pub(super) fn audience(
        &self,
        space: &SpaceRef,
        state: &HostedSpace,
        write: &mut StoreWrite,
    ) -> store::Result<Vec<SyncerAddress>> {
        let (live, lapsed): (Vec<_>, Vec<_>) = self
            .registrations_of(space)?
            .into_iter()
            .partition(|registration| registration.expires > self.now());

        for registration in lapsed {
            if registration.told {
                continue;
            }
            self.post_ending(
                space,
                &registration.address,
                RegistrationEnding::Expired(state.rev),
                write,
            )?;
            let id = registration.address.id(space);
            self.registrations.put_in(
                write,
                &id,
                &SyncerRegistration { told: true, ..registration },
            )?;
        }
        Ok(live.into_iter().map(|registration| registration.address).collect())
    }

    /// Sends updates to syncers in the background. Each update is tried once, since a syncer that
    /// misses an update sees the gap in the next.
    pub(super) fn relay(
        self: &Arc<Self>,
        space: &SpaceRef,
        audience: Vec<SyncerAddress>,
        updates: Vec<Value>,
    ) {
        let count = |outcome: &'static str, count: usize| {
            counter!("muster_space_notices_total", "outcome" => outcome).increment(count as u64)
        };
        let Ok(permit) = self.relay_permits.clone().try_acquire_owned() else {
            return count("dropped", audience.len() * updates.len());
        };

        let this = self.clone();
        let space = space.clone();
        self.tasks.spawn::<StoreError>(async move {
            let tell_all = async |to: SyncerAddress| {
                for update in &updates {
                    if this.notify_syncer(&space, &to, update).await.is_err() {
                        return count("failed", 1);
                    }
                    count("delivered", 1);
                }
            };
            stream::iter(audience).for_each_concurrent(RELAYED_AT_ONCE, tell_all).await;
            drop(permit);
            Ok(())
        });
    }
}
