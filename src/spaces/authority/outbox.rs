//! What must get through: revocations to repo hosts, and the last word to a syncer. Each notice is
//! written together with its cause, and tried until it is taken or too old.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures_util::{StreamExt, stream::FuturesUnordered};
use metrics::counter;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::{
    Authority, Space, credentials::Issued, review::survive, row, syncers::Address, writers::Writer,
};
use crate::{
    acl::Truth,
    net::{
        HttpError,
        http::{SMALL_BYTES, authorization},
        pace::backoff,
    },
    proto::{Did, ServiceUrl, Tid, Timestamp, jwt},
    secrets::random_hex,
    spaces::{
        Result,
        format::{SpaceRef, token::MAX_CREDENTIAL_LIFE},
    },
    store,
    store::Write,
};

const REVOKE: &str = "com.atproto.space.notifyCredentialsRevoked";
const REVOKED_IN_A_CALL: usize = 100;
const SYNCERS_ARE_TRIED_FOR: Duration = Duration::from_secs(73 * 60 * 60);
const AT_ONCE: usize = 64;
/// How soon a notice that another node has posted is seen.
const TICK: Duration = Duration::from_millis(500);

/// Apart, so that no syncer's slow server holds up a revocation.
#[derive(Clone, Copy)]
pub enum Lane {
    Hosts,
    Syncers,
}

impl Lane {
    pub const ALL: [Self; 2] = [Self::Hosts, Self::Syncers];

    fn id(self, name: &str) -> String {
        format!("{} {name}", ["host", "syncer"][self as usize])
    }

    fn longest_wait(self) -> Duration {
        Duration::from_secs([10, 30 * 60][self as usize])
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Ending {
    Expired(Option<Tid>),
    Deleted,
}

impl Ending {
    fn id(self, space: &SpaceRef, to: &Address) -> String {
        Lane::Syncers.id(&format!(
            "{} {}",
            to.id(space),
            if let Self::Deleted = self { "deleted" } else { "expired" }
        ))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Message {
    /// Of all the space's credentials that are revoked when it is sent. Without a `host`, to that of its one repo.
    Revocation {
        host: Option<ServiceUrl>,
        repos: Vec<Did>,
        turn: u64,
    },
    Ending {
        to: Address,
        ending: Ending,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Notice {
    space: SpaceRef,
    until: Timestamp,
    message: Message,
}

fn is_final(error: &HttpError) -> bool {
    matches!(error, HttpError::Refused(_) | HttpError::Status { code: 300..=407 | 409..=428 | 430..=499 | 501, .. })
}

impl Authority {
    pub(super) fn post_ending(
        &self,
        space: &SpaceRef,
        to: &Address,
        ending: Ending,
        write: &mut Write,
    ) -> store::Result<()> {
        let (until, message) =
            (self.now() + SYNCERS_ARE_TRIED_FOR, Message::Ending { to: to.clone(), ending });
        self.outbox.put_in(
            write,
            &ending.id(space, to),
            &Notice { space: space.clone(), until, message },
        )
    }

    pub(super) fn withdraw_notices(&self, space: &SpaceRef, to: &Address, write: &mut Write) {
        [Ending::Expired(None), Ending::Deleted]
            .into_iter()
            .for_each(|it| self.outbox.discard_in(write, &it.id(space, to)));
    }

    /// One for each verified host, in place of any earlier one. A claim to a host does not count, nor
    /// does one writer speak for it: either would let a writer keep that host from being told.
    pub(super) fn post_revocations(
        &self,
        (space, state): (&SpaceRef, &Space),
        writers: &[Writer],
        write: &mut Write,
    ) -> store::Result<()> {
        let store = &self.store;
        let (present, mut hosts) = (store.at(store.view().seq), HashMap::<_, Vec<Did>>::default());
        for Writer { repo, .. } in writers {
            let identity =
                present.identity(repo)?.filter(|it| it.pds_proof.at(self.now()) == Truth::Yes);
            match identity.and_then(|it| it.pds) {
                Some(host) => hosts.entry(host).or_default().push(repo.clone()),
                None => self.post_revocation((space, state), None, vec![repo.clone()], write)?,
            }
        }
        hosts.into_iter().try_for_each(|(host, repos)| {
            self.post_revocation((space, state), Some(host), repos, write)
        })
    }

    fn post_revocation(
        &self,
        (space, state): (&SpaceRef, &Space),
        host: Option<ServiceUrl>,
        repos: Vec<Did>,
        write: &mut Write,
    ) -> store::Result<()> {
        let id = Lane::Hosts
            .id(&row(space, host.as_ref().map_or(repos[0].as_str(), ServiceUrl::as_str)));
        let message = Message::Revocation { host, repos, turn: state.turn };
        self.outbox.put_in(
            write,
            &id,
            &Notice { space: space.clone(), until: self.now() + MAX_CREDENTIAL_LIFE, message },
        )
    }

    /// A new writer's host has not heard of them, and they would still open its repo.
    pub(super) fn repeat_revocations(
        &self,
        (space, state): (&SpaceRef, &Space),
        repo: &Did,
        write: &mut Write,
    ) -> store::Result<()> {
        match self.revoked(space)?.is_empty() {
            true => Ok(()),
            false => self.post_revocation((space, state), None, vec![repo.clone()], write),
        }
    }

    fn revoked(&self, space: &SpaceRef) -> store::Result<Vec<String>> {
        let all = self.credentials_of(space)?.into_iter();
        Ok(all.filter(|it| it.revoked && it.expires > self.now()).map(|it| it.jti).collect())
    }

    pub(super) fn credentials_of(&self, space: &SpaceRef) -> store::Result<Vec<Issued>> {
        self.credentials.starting(&row(space, "")).map(|it| Ok(it?.1)).collect()
    }

    async fn send_revocation(
        &self,
        space: &SpaceRef,
        (host, repo): (Option<&ServiceUrl>, &Did),
        credentials: &[String],
    ) -> std::result::Result<(), HttpError> {
        for credentials in credentials.chunks(REVOKED_IN_A_CALL) {
            let host = match host {
                Some(host) => host.clone(),
                None => self.resolver.document(repo).await?.pds.ok_or(HttpError::NoSuchHost)?,
            };
            let (now, jti) = (
                self.now().seconds(),
                random_hex(16).map_err(|it| HttpError::Transport(it.to_string()))?,
            );
            let claims = json!({ "iss": self.did(), "aud": repo, "lxm": REVOKE, "iat": now, "exp": now + 60, "jti": jti });
            let headers = authorization(Some(&jwt::sign("JWT", &claims, &self.key)))?;
            let input = json!({ "space": space, "credentials": credentials });
            self.resolver
                .http
                .ask(&host.xrpc(REVOKE, &[]), headers, Some(&input), SMALL_BYTES)
                .await?;
        }
        Ok(())
    }

    /// Says whether the notice is done with.
    async fn attempt(self: &Arc<Self>, id: &str, is_first: bool) -> Result<bool> {
        let (Some(Notice { space, until, message }), as_read) = self.outbox.read(id)? else {
            return Ok(true);
        };
        let sent = match &message {
            Message::Revocation { host, repos, .. } => {
                let (Some(repo), wanted) = (fastrand::choice(repos), space.clone()) else {
                    return Ok(true);
                };
                let credentials = self.read(move |this| this.revoked(&wanted)).await?;
                let sent = self.send_revocation(&space, (host.as_ref(), repo), &credentials).await;
                if let Some(error) = sent.as_ref().err().filter(|_| is_first) {
                    tracing::warn!(
                        "cannot tell the host of {repo} of a revocation in {space}, yet: {error}"
                    );
                }
                // A host that refuses us may only have an old key of ours, or no longer have that repo.
                sent.map_err(|_| false)
            }
            Message::Ending { to, ending } => {
                let update = match ending {
                    Ending::Deleted => {
                        json!({ "$type": "com.atproto.space.notifySpaceUpdate#spaceDeleted" })
                    }
                    Ending::Expired(rev) => {
                        json!({ "$type": "com.atproto.space.notifySpaceUpdate#registrationExpired", "spaceRev": rev })
                    }
                };
                self.tell(&space, to, &update).await.map_err(|error| is_final(&error))
            }
        };
        let is_given_up = sent.is_err_and(|is_final| is_final || self.now() >= until);
        let outcome = if sent.is_ok() {
            "delivered"
        } else if is_given_up {
            "dropped"
        } else {
            "failed"
        };
        counter!("muster_space_notices_total", "outcome" => outcome).increment(1);
        if let Message::Ending { to, .. } = &message
            && is_given_up
        {
            self.unregister(&space, to, |registration| registration.told).await?;
        }
        if sent.is_ok() || is_given_up {
            // One that has been posted again meanwhile has more to say.
            let mut write = Write::default();
            self.outbox.discard_in(&mut write, id);
            write.unless_changed = Some(as_read);
            self.store.commit(write).await?;
        }
        Ok(sent.is_ok() || is_given_up)
    }

    pub(super) async fn deliver(self: Arc<Self>, lane: Lane) -> store::Result<()> {
        // Each notice's failures, and when it is due: `None` while it is queued or under way.
        let mut tries = HashMap::<String, (u32, Option<Instant>)>::default();
        let (mut queue, mut flying, this) =
            (VecDeque::<(String, bool)>::new(), FuturesUnordered::new(), &self);
        loop {
            while flying.len() < AT_ONCE
                && let Some((id, is_first)) = queue.pop_front()
            {
                flying.push(async move { (this.attempt(&id, is_first).await, id) });
            }
            tokio::select! {
                Some((outcome, id)) = flying.next() => {
                    let (failures, _) = tries.remove(&id).unwrap_or_default();
                    if survive(outcome)? != Some(true) {
                        tries.insert(id, (failures + 1, Some(Instant::now() + backoff(failures + 1, lane.longest_wait()))));
                    }
                }
                _ = timeout(TICK, self.posted[lane as usize].notified()), if queue.is_empty() => {
                    let waiting = self.outbox.starting(&lane.id("")).take_while(|_| self.keeper.leads());
                    for id in waiting.map(|notice| notice.map(|(id, _)| id)) {
                        let id: String = id?;
                        let (failures, due) = tries.entry(id.clone()).or_insert((0, Some(Instant::now())));
                        queue.extend(due.take_if(|due| *due <= Instant::now()).map(|_| (id, *failures == 0)));
                    }
                    // Those that were withdrawn are never tried again.
                    tries.retain(|_, (_, due)| due.is_none_or(|due| due.elapsed() < TICK));
                }
            }
        }
    }
}
