//! The notices that must get through: revocations to repo hosts, and the last word to a syncer.
//!
//! Each notice is posted in the same write as its cause. `delivery` then sends it.

use std::time::Duration;

use foldhash::HashMap;

use super::{
    SpaceAuthority,
    rows::{
        HostedSpace, NoticeBody, OutboxNotice, RegistrationEnding, SpaceWriter, SyncerAddress,
        row_id,
    },
};
use crate::{
    acl::Truth,
    proto::{Did, ServiceUrl},
    spaces::format::{SpaceRef, token::MAX_CREDENTIAL_LIFE},
    store::{self, StoreWrite},
};

const SYNCERS_ARE_TRIED_FOR: Duration = Duration::from_secs(73 * 60 * 60);

/// Whom a notice is for. Each class is delivered apart, so that no syncer's slow server holds up a
/// revocation.
#[derive(Clone, Copy)]
pub enum NoticeClass {
    Hosts,
    Syncers,
}

impl NoticeClass {
    pub const ALL: [Self; 2] = [Self::Hosts, Self::Syncers];

    /// The id of a notice of this class. With an empty `name`, it is the prefix of all their ids.
    pub fn notice_id(self, name: &str) -> String {
        match self {
            Self::Hosts => format!("host {name}"),
            Self::Syncers => format!("syncer {name}"),
        }
    }

    pub fn longest_backoff(self) -> Duration {
        match self {
            Self::Hosts => Duration::from_secs(10),
            Self::Syncers => Duration::from_secs(30 * 60),
        }
    }
}

fn ending_id(space: &SpaceRef, to: &SyncerAddress, ending: RegistrationEnding) -> String {
    let kind = match ending {
        RegistrationEnding::Expired(_) => "expired",
        RegistrationEnding::Deleted => "deleted",
    };
    NoticeClass::Syncers.notice_id(&format!("{} {kind}", to.id(space)))
}

impl SpaceAuthority {
    /// Posts the notice that a syncer's registration has ended.
    pub(super) fn post_ending(
        &self,
        space: &SpaceRef,
        to: &SyncerAddress,
        ending: RegistrationEnding,
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        let notice = OutboxNotice {
            space: space.clone(),
            until: self.now() + SYNCERS_ARE_TRIED_FOR,
            message: NoticeBody::Ending { to: to.clone(), ending },
        };
        self.outbox.put_in(write, &ending_id(space, to, ending), &notice)
    }

    /// Removes any notices that are waiting for a syncer.
    pub(super) fn withdraw_notices(
        &self,
        space: &SpaceRef,
        to: &SyncerAddress,
        write: &mut StoreWrite,
    ) {
        for ending in [RegistrationEnding::Expired(None), RegistrationEnding::Deleted] {
            self.outbox.discard_in(write, &ending_id(space, to, ending));
        }
    }

    /// Posts one revocation for each verified host of the writers, in place of any earlier notice.
    ///
    /// A writer's mere claim to a host does not count, nor does one writer speak for a host: either
    /// would let a writer keep that host from being told.
    pub(super) fn post_revocations(
        &self,
        space: &SpaceRef,
        state: &HostedSpace,
        writers: &[SpaceWriter],
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        let present = self.store.at(self.store.view().seq);
        let mut repos_by_host = HashMap::<_, Vec<Did>>::default();
        for SpaceWriter { repo, .. } in writers {
            let verified = present
                .identity(repo)?
                .filter(|identity| identity.pds_proof.at(self.now()) == Truth::Yes);
            match verified.and_then(|identity| identity.pds) {
                Some(host) => repos_by_host.entry(host).or_default().push(repo.clone()),
                None => self.post_revocation(space, state, None, vec![repo.clone()], write)?,
            }
        }

        for (host, repos) in repos_by_host {
            self.post_revocation(space, state, Some(host), repos, write)?;
        }
        Ok(())
    }

    fn post_revocation(
        &self,
        space: &SpaceRef,
        state: &HostedSpace,
        host: Option<ServiceUrl>,
        repos: Vec<Did>,
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        let recipient = host.as_ref().map_or(repos[0].as_str(), ServiceUrl::as_str);
        let id = NoticeClass::Hosts.notice_id(&row_id(space, recipient));
        let notice = OutboxNotice {
            space: space.clone(),
            until: self.now() + MAX_CREDENTIAL_LIFE,
            message: NoticeBody::Revocation { host, repos, turn: state.turn },
        };
        self.outbox.put_in(write, &id, &notice)
    }

    /// Posts the standing revocations for a new writer. Its host has not heard of them, and so the
    /// revoked credentials would still open its repo.
    pub(super) fn repeat_revocations(
        &self,
        space: &SpaceRef,
        state: &HostedSpace,
        repo: &Did,
        write: &mut StoreWrite,
    ) -> store::Result<()> {
        if self.revoked_credentials(space)?.is_empty() {
            return Ok(());
        }
        self.post_revocation(space, state, None, vec![repo.clone()], write)
    }

    /// The ids of a space's credentials that are revoked, and have not expired yet.
    pub(super) fn revoked_credentials(&self, space: &SpaceRef) -> store::Result<Vec<String>> {
        let all = self.credentials_of(space)?.into_iter();
        let revoked = all.filter(|issued| issued.revoked && issued.expires > self.now());
        Ok(revoked.map(|issued| issued.jti).collect())
    }
}
