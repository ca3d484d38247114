//! Who may read or write a space: its bindings, and then `decide`.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    Result, SpaceError,
    format::{
        ClientId, SpaceRef,
        binding::{Binding, Terms},
    },
};
use crate::{
    acl::{Action, BINDING, Question, Reason},
    hold::{HoldError, Settings},
    net::pace::Rates,
    node::Node,
    proto::{Did, Tid},
    query::{Current, Keeper, Query},
    store,
    store::Past,
    tasks::blocking,
};

/// Past any of these, none of a repo's spaces, or not that one, admits anyone.
const MAX_BINDINGS: usize = 10_000;
const MAX_BINDING_BYTES: usize = 16 << 20;
const MAX_FOR_A_SPACE: usize = 8;
/// Of the spaces that are remembered, counted with the apps that they list.
const CACHE_WEIGHT: usize = 50_000;

#[derive(Clone)]
pub(super) enum Bound {
    /// The authority's repo is current, and has no binding for it.
    Not,
    /// All of these must agree.
    To(Arc<[Terms]>),
    /// A binding is faulty, or the repo cannot be gone by.
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Member,
    Public,
    WrongApp,
    /// The rules turn it away.
    Refused,
    /// It may be let in again with no change to the rules.
    Undecided,
    /// The same, for everyone.
    Closed,
}

impl Verdict {
    pub fn allows(self) -> bool {
        matches!(self, Self::Member | Self::Public)
    }
}

/// Who asks, and for what.
#[derive(Clone, Copy)]
pub(super) enum Asking<'a> {
    ToRead(Option<&'a Did>, Option<&'a ClientId>),
    ToWrite(Option<&'a Did>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trail {
    Record,
    /// It is there already.
    Skip,
}

#[derive(Default)]
struct Cache {
    spaces: HashMap<SpaceRef, (Option<Tid>, Bound)>,
    weight: usize,
}

pub struct Gate {
    pub(super) query: Arc<Query>,
    keeper: Arc<dyn Keeper>,
    /// The hold's own DID, whose spaces are the operator's.
    ours: Did,
    /// The same, with its owner and its rules' repo. They have no allowances.
    operators: Vec<Did>,
    /// Anyone can be an authority. These are for what costs more than a check: a look-up or a search.
    each_stranger: Rates<Did>,
    all_strangers: Rates<()>,
    warnings: Rates<()>,
    cache: Mutex<Cache>,
    /// For strangers, and for operators.
    readers: [Semaphore; 2],
}

fn find(past: &Past, space: &SpaceRef) -> store::Result<Bound> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for (count, record) in past.collection(&space.authority, BINDING).enumerate() {
        let record = record?;
        bytes += record.bytes.len();
        found.extend(
            Binding::read(&record.repo, &record.bytes).ok().filter(|it| it.space == *space),
        );
        if count == MAX_BINDINGS || bytes > MAX_BINDING_BYTES || found.len() > MAX_FOR_A_SPACE {
            return Ok(Bound::Closed);
        }
    }
    Ok(match found.is_empty() {
        true => Bound::Not,
        false => found
            .into_iter()
            .map(|it| it.terms.ok())
            .collect::<Option<_>>()
            .map_or(Bound::Closed, Bound::To),
    })
}

impl Gate {
    pub fn new(node: &Node, settings: &Settings, owner: Option<&Did>) -> Arc<Self> {
        Arc::new(Self {
            query: node.query.clone(),
            keeper: node.keeper.clone(),
            ours: settings.did.clone(),
            operators: [&settings.did, &settings.acl.repo]
                .into_iter()
                .chain(owner)
                .cloned()
                .collect(),
            each_stranger: Rates::new(1_000, Duration::from_millis(100)),
            all_strangers: Rates::new(10_000, Duration::from_millis(20)),
            warnings: Rates::new(5, Duration::from_secs(60)),
            cache: Mutex::default(),
            readers: [(); 2].map(|()| Semaphore::new(4)),
        })
    }

    /// Whether `account` may read through `app`, and whether it may write, for `asker`.
    pub async fn check_access(
        &self,
        asker: &Did,
        space: &SpaceRef,
        account: Option<&Did>,
        app: Option<&ClientId>,
    ) -> Result<[bool; 2]> {
        if *asker != space.authority {
            return Err(SpaceError::NotTheAuthority);
        }
        let bound = self.bound(space).await?;
        if let Some(account) = account
            && matches!(bound, Bound::To(_))
            && !self.keeper.knows(account)?
        {
            self.charge(asker)?;
        }
        let read = self.judge(space, &bound, Asking::ToRead(account, app), Trail::Record).await?;
        let write = self.judge(space, &bound, Asking::ToWrite(account), Trail::Record).await?;
        Ok([read, write].map(Verdict::allows))
    }

    fn charge(&self, authority: &Did) -> Result<()> {
        match self.operators.contains(authority)
            || self.each_stranger.take(authority.clone()) && self.all_strangers.take(())
        {
            true => Ok(()),
            false => Err(HoldError::TooMany(
                "too many new accounts or spaces are being asked about; try again later".into(),
            )
            .into()),
        }
    }

    /// The caller is told nothing, so the operator must be.
    fn warn(&self, space: &SpaceRef, repo: &Did, reason: Reason) {
        if reason == Reason::UnknownHold && self.warnings.take(()) {
            tracing::warn!(
                "{space} admits nobody: its hold or its binding is not known in {repo}; check that muster follows that repo, as with --track"
            );
        }
    }

    pub(super) async fn bound(&self, space: &SpaceRef) -> Result<Bound> {
        let current = self.query.current(&space.authority).await;
        let Ok(Current { rev, past }) =
            current.inspect_err(|reason| self.warn(space, &space.authority, *reason))
        else {
            return Ok(Bound::Closed);
        };
        if let Some((_, bound)) = self.cache.lock().spaces.get(space).filter(|(at, _)| *at == rev) {
            return Ok(bound.clone());
        }
        self.charge(&space.authority)?;
        let readers = &self.readers[usize::from(self.operators.contains(&space.authority))];
        let (_turn, wanted) = (readers.acquire().await, space.clone());
        let bound = blocking(move || find(&past, &wanted)).await?;
        let apps =
            |terms: &Terms| terms.allowed_apps.iter().flatten().chain(&terms.denied_apps).count();
        let mut cache = self.cache.lock();
        if cache.weight > CACHE_WEIGHT {
            *cache = Cache::default();
        }
        cache.weight +=
            1 + if let Bound::To(all) = &bound { all.iter().map(apps).sum() } else { 0 };
        cache.spaces.insert(space.clone(), (rev, bound.clone()));
        Ok(bound)
    }

    pub(super) async fn judge(
        &self,
        space: &SpaceRef,
        bound: &Bound,
        asking: Asking<'_>,
        trail: Trail,
    ) -> Result<Verdict> {
        let (all, subject, action) = match (bound, asking) {
            (Bound::Not, _) | (_, Asking::ToWrite(None)) => return Ok(Verdict::Refused),
            (Bound::Closed, _) => return Ok(Verdict::Closed),
            (Bound::To(all), Asking::ToRead(_, app)) if !all.iter().all(|it| it.lets_read(app)) => {
                return Ok(Verdict::WrongApp);
            }
            (Bound::To(all), Asking::ToRead(subject, _)) => (all, subject, Action::Read),
            (Bound::To(all), Asking::ToWrite(subject)) => (all, subject, Action::Write),
        };
        let mut verdict = Verdict::Public;
        for Terms { hold, .. } in all.iter() {
            let question = Question { hold: hold.clone(), subject: subject.cloned(), action };
            let answer = match trail {
                Trail::Record => self.query.check(&question).await?,
                Trail::Skip => self.query.recheck(&question).await?,
            };
            // Anyone can bind a space to any hold, and could so find out who is in its private rules.
            if space.authority != self.ours
                && self
                    .query
                    .would_disclose(hold, answer.seq, &space.authority, &self.readers[0])
                    .await?
            {
                return Ok(Verdict::Closed);
            }
            self.warn(space, &hold.repo, answer.reason);
            match answer.reason {
                Reason::Public => {}
                _ if answer.allowed => verdict = Verdict::Member,
                Reason::Barred | Reason::Expired | Reason::NoGrant => return Ok(Verdict::Refused),
                Reason::UnknownHold | Reason::HoldInactive | Reason::Stale => {
                    return Ok(Verdict::Closed);
                }
                _ => return Ok(Verdict::Undecided),
            }
        }
        Ok(verdict)
    }
}
