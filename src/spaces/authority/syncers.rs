//! The syncers that have asked to be told of a space's updates.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use futures_util::{StreamExt, stream};
use metrics::counter;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Authority, Space, credentials::Issued, outbox::Ending, row, too_many};
use crate::{
    hold::HoldError,
    net::{HttpError, http::SMALL_BYTES},
    proto::{ServiceUrl, Timestamp, block::sha256},
    secrets::random_hex,
    spaces::{Result, SpaceError, format::SpaceRef},
    store,
    store::{StoreError, Write},
};

const MAX_REGISTRATIONS: usize = 1_000;
const MAX_TOKEN_BYTES: usize = 512;
const RELAYED_AT_ONCE: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Address {
    endpoint: ServiceUrl,
    token: String,
}

impl Address {
    pub fn id(&self, space: &SpaceRef) -> String {
        row(space, HEXLOWER.encode(&sha256(format!("{} {}", self.endpoint, self.token).as_bytes())))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Registration {
    pub address: Address,
    /// Of its latest credential, with which it lapses.
    pub jti: String,
    expires: Timestamp,
    /// The notice that it has lapsed has been posted.
    pub told: bool,
}

impl Authority {
    pub(super) fn registrations_of(&self, space: &SpaceRef) -> store::Result<Vec<Registration>> {
        self.registrations.starting(&row(space, "")).map(|it| Ok(it?.1)).collect()
    }

    async fn call(
        &self,
        space: &SpaceRef,
        to: &Address,
        method: &str,
        mut input: Value,
    ) -> std::result::Result<Vec<u8>, HttpError> {
        (input["space"], input["token"]) = (json!(space), json!(to.token));
        let url = to.endpoint.xrpc(&format!("com.atproto.space.{method}"), &[]);
        Ok(self.resolver.http.ask(&url, Default::default(), Some(&input), SMALL_BYTES).await?.1)
    }

    pub(super) async fn tell(
        &self,
        space: &SpaceRef,
        to: &Address,
        update: &Value,
    ) -> std::result::Result<(), HttpError> {
        self.call(space, to, "notifySpaceUpdate", json!({ "update": update })).await.map(drop)
    }

    /// A new address must show that it wants this, or anyone could aim our requests at anyone.
    pub(super) async fn confirm(&self, space: &SpaceRef, address: &Address) -> Result<()> {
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
            .call(space, address, "confirmRegistration", json!({ "challenge": challenge }))
            .await;
        let answer: Value =
            answer.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        if answer["challenge"] == challenge { Ok(()) } else { Err(SpaceError::Unconfirmed) }
    }

    pub(super) fn register(
        &self,
        space: &SpaceRef,
        address: &Address,
        by: &Issued,
        write: &mut Write,
    ) -> crate::hold::Result<()> {
        let id = address.id(space);
        if self.registrations.get(&id)?.is_none() {
            let all = self.registrations_of(space)?;
            if all.len() >= MAX_REGISTRATIONS {
                let lapsed =
                    all.iter().filter(|it| it.expires <= self.now()).min_by_key(|it| it.expires);
                self.forget(
                    space,
                    &lapsed.ok_or_else(|| too_many("the space has too many syncers"))?.address,
                    write,
                );
            }
        }
        self.withdraw_notices(space, address, write);
        let registration = Registration {
            address: address.clone(),
            jti: by.jti.clone(),
            expires: by.expires,
            told: false,
        };
        Ok(self.registrations.put_in(write, &id, &registration)?)
    }

    pub(super) fn forget(&self, space: &SpaceRef, address: &Address, write: &mut Write) {
        self.registrations.discard_in(write, &address.id(space));
        self.withdraw_notices(space, address, write);
    }

    pub(super) async fn unregister(
        self: &Arc<Self>,
        space: &SpaceRef,
        address: &Address,
        only_if: fn(&Registration) -> bool,
    ) -> Result<()> {
        let (id, address) = (address.id(space), address.clone());
        // Anyone can bring this about, so nothing is written for an address that is not there.
        if self.registrations.get(&id)?.is_none() {
            return Ok(());
        }
        self.edit(space, move |this, space, _, write| {
            this.registrations
                .get(&id)?
                .filter(only_if)
                .into_iter()
                .for_each(|_| this.forget(space, &address, write));
            Ok(())
        })
        .await
    }

    /// Who is to be told of an update. Those that have lapsed are told that instead, once.
    pub(super) fn audience(
        &self,
        space: &SpaceRef,
        state: &Space,
        write: &mut Write,
    ) -> store::Result<Vec<Address>> {
        let (live, lapsed): (Vec<_>, Vec<_>) =
            self.registrations_of(space)?.into_iter().partition(|it| it.expires > self.now());
        for registration in lapsed.into_iter().filter(|it| !it.told) {
            self.post_ending(space, &registration.address, Ending::Expired(state.rev), write)?;
            self.registrations.put_in(
                write,
                &registration.address.id(space),
                &Registration { told: true, ..registration },
            )?;
        }
        Ok(live.into_iter().map(|it| it.address).collect())
    }

    /// Each is tried once. A syncer that misses one sees the gap in the next.
    pub(super) fn relay(
        self: &Arc<Self>,
        space: &SpaceRef,
        audience: Vec<Address>,
        updates: Vec<Value>,
    ) {
        let count = |outcome: &'static str, count: usize| {
            counter!("muster_space_notices_total", "outcome" => outcome).increment(count as u64)
        };
        let Ok(place) = self.relays.clone().try_acquire_owned() else {
            return count("dropped", audience.len() * updates.len());
        };
        let (this, space) = (self.clone(), space.clone());
        self.tasks.spawn::<StoreError>(async move {
            let (this, space, updates) = (&this, &space, &updates);
            let tell_all = |to: Address| async move {
                for update in updates {
                    if this.tell(space, &to, update).await.is_err() {
                        return count("failed", 1);
                    }
                    count("delivered", 1);
                }
            };
            stream::iter(audience).for_each_concurrent(RELAYED_AT_ONCE, tell_all).await;
            drop(place);
            Ok(())
        });
    }
}
