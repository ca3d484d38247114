//! Who may read or write a space: its bindings, and then `decide`.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    Result, SpaceError,
    format::{
        ClientId, SpaceRef,
        binding::{BindingTerms, SpaceBinding},
    },
};
use crate::{
    acl::{
        Action, BINDING, Question, Reason,
        call::{CallInfo, EntryPoint},
    },
    hold::{AuthenticatedCaller, HoldError, HoldSettings},
    net::pace::KeyedRateLimit,
    node::Node,
    proto::{Did, Tid},
    query::{CurrentRecords, FactSource, Query},
    store,
    store::ViewAt,
    tasks::blocking,
};

/// If a repo has more bindings than this, none of its spaces admits anyone.
const MAX_BINDINGS: usize = 10_000;
/// If a repo's bindings are larger than this in all, none of its spaces admits anyone.
const MAX_BINDING_BYTES: usize = 16 << 20;
/// A space with more bindings than this admits nobody.
const MAX_BINDINGS_PER_SPACE: usize = 8;
/// The cache is emptied once it has more than this many spaces and listed apps together.
const MAX_CACHE_WEIGHT: usize = 50_000;
const CONCURRENT_SEARCHES: usize = 4;

/// What an authority's repo says about which holds decide for one of its spaces.
#[derive(Clone)]
pub(super) enum SpaceBindings {
    /// The repo is current, and has no binding for the space.
    Unbound,
    /// The terms of each binding. All of them must allow an access.
    Bound(Arc<[BindingTerms]>),
    /// A binding is faulty, or our copy of the repo cannot be relied on.
    Closed,
}

impl SpaceBindings {
    /// Whether any binding names `app` as allowed.
    pub fn lists_app(&self, app: &ClientId) -> bool {
        let Self::Bound(all_terms) = self else { return false };
        all_terms
            .iter()
            .filter_map(|terms| terms.allowed_apps.as_ref())
            .any(|allowed| allowed.contains(app))
    }

    /// One for the space, and one for each app that is listed.
    fn cache_weight(&self) -> usize {
        let mut weight = 1;
        if let Self::Bound(all_terms) = self {
            for terms in all_terms.iter() {
                weight += terms.allowed_apps.as_ref().map_or(0, Vec::len) + terms.denied_apps.len();
            }
        }
        weight
    }
}

/// Whether an access to a space is allowed, and why.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SpaceVerdict {
    /// The rules allow this account.
    Member,
    /// Every bound hold allows anyone.
    Public,
    /// A binding does not let this app read.
    WrongApp,
    /// The rules turn the account away.
    Refused,
    /// The account is refused for now, but may be let in with no change to the rules.
    Undecided,
    /// Everyone is refused for now, but may be let in with no change to the rules.
    Closed,
}

impl SpaceVerdict {
    pub fn allows(self) -> bool {
        matches!(self, Self::Member | Self::Public)
    }
}

/// The access to a space that is asked for. Without an account, it is anonymous.
#[derive(Clone, Copy)]
pub(super) enum SpaceAccess<'a> {
    Read { account: Option<&'a Did>, app: Option<&'a ClientId> },
    Write { account: Option<&'a Did> },
}

/// Whether a decision goes into the audit trail.
#[derive(Clone, Copy)]
pub(super) enum TrailRecording<'a> {
    /// The decision is recorded as made for this call.
    Record(&'a CallInfo),
    /// The decision repeats an earlier decision, which is in the trail already.
    Skip,
}

/// The bindings of the spaces that have been asked about lately.
#[derive(Default)]
struct BindingCache {
    spaces: HashMap<SpaceRef, CachedBindings>,
    weight: usize,
}

/// A space's bindings at one revision of its authority's repo.
struct CachedBindings {
    rev: Option<Tid>,
    bindings: SpaceBindings,
}

/// Decides who may read or write a space, by asking the holds that the space is bound to.
pub struct SpaceGate {
    pub(super) query: Arc<Query>,
    fact_source: Arc<dyn FactSource>,
    /// The hold's own DID, whose spaces are the operator's.
    hold_did: Did,
    /// The DIDs of the hold, its owner and its rules' repo. No rate limit applies to these.
    operators: Vec<Did>,
    /// Anyone can be an authority, so each is limited in work that costs more than a check: a
    /// look-up or a search.
    rate_per_stranger: KeyedRateLimit<Did>,
    /// Limits the same work for all strangers together.
    rate_of_all_strangers: KeyedRateLimit<()>,
    warning_rate: KeyedRateLimit<()>,
    cache: Mutex<BindingCache>,
    /// Limits concurrent searches of the disk on behalf of strangers.
    stranger_searches: Semaphore,
    /// The operators have a limit of their own, so that strangers cannot hold them up.
    operator_searches: Semaphore,
}

/// Searches the authority's repo for the bindings of a space.
fn find_bindings(past: &ViewAt, space: &SpaceRef) -> store::Result<SpaceBindings> {
    let mut found = Vec::new();
    let mut bytes = 0;
    for (count, record) in past.collection(&space.authority, BINDING).enumerate() {
        let record = record?;
        bytes += record.bytes.len();
        if let Ok(binding) = SpaceBinding::read(&record.repo, &record.bytes)
            && binding.space == *space
        {
            found.push(binding);
        }
        if count == MAX_BINDINGS
            || bytes > MAX_BINDING_BYTES
            || found.len() > MAX_BINDINGS_PER_SPACE
        {
            return Ok(SpaceBindings::Closed);
        }
    }
    if found.is_empty() {
        return Ok(SpaceBindings::Unbound);
    }

    // One faulty binding closes the space.
    let all_terms: Option<_> = found.into_iter().map(|binding| binding.terms.ok()).collect();
    Ok(all_terms.map_or(SpaceBindings::Closed, SpaceBindings::Bound))
}

impl SpaceGate {
    pub fn new(node: &Node, settings: &HoldSettings, owner: Option<&Did>) -> Arc<Self> {
        Arc::new(Self {
            query: node.query.clone(),
            fact_source: node.fact_source.clone(),
            hold_did: settings.did.clone(),
            operators: [&settings.did, &settings.acl.repo]
                .into_iter()
                .chain(owner)
                .cloned()
                .collect(),
            rate_per_stranger: KeyedRateLimit::new(1_000, Duration::from_millis(100)),
            rate_of_all_strangers: KeyedRateLimit::new(10_000, Duration::from_millis(20)),
            warning_rate: KeyedRateLimit::new(5, Duration::from_secs(60)),
            cache: Mutex::default(),
            stranger_searches: Semaphore::new(CONCURRENT_SEARCHES),
            operator_searches: Semaphore::new(CONCURRENT_SEARCHES),
        })
    }

    /// Tells the caller, who must be the space's authority, whether `account` may read through `app`,
    /// and whether it may write, in that order.
    pub async fn check_access(
        &self,
        caller: &AuthenticatedCaller,
        space: &SpaceRef,
        account: Option<&Did>,
        app: Option<&ClientId>,
    ) -> Result<[bool; 2]> {
        let asker = &caller.did;
        if *asker != space.authority {
            return Err(SpaceError::NotTheAuthority);
        }

        let bindings = self.bindings(space).await?;
        if let Some(account) = account
            && matches!(bindings, SpaceBindings::Bound(_))
            && !self.fact_source.knows(account)?
        {
            self.charge(asker)?;
        }

        let method = "com.atproto.managedspace.checkAccess";
        let call = CallInfo::new(EntryPoint::Space, method, Some(caller.credential.clone()));
        let recording = TrailRecording::Record(&call);
        let read =
            self.judge(space, &bindings, SpaceAccess::Read { account, app }, recording).await?;
        let write = self.judge(space, &bindings, SpaceAccess::Write { account }, recording).await?;
        Ok([read, write].map(SpaceVerdict::allows))
    }

    /// Counts one look-up or search against an authority's rate limit.
    fn charge(&self, authority: &Did) -> Result<()> {
        if self.operators.contains(authority) {
            return Ok(());
        }
        if self.rate_per_stranger.take(authority.clone()) && self.rate_of_all_strangers.take(()) {
            return Ok(());
        }
        let why = "too many new accounts or spaces are being asked about; try again later";
        Err(HoldError::TooMany(why.into()).into())
    }

    /// Tells the operator that a repo is not followed, since the caller is told nothing.
    fn warn_if_unknown(&self, space: &SpaceRef, repo: &Did, reason: Reason) {
        if reason == Reason::UnknownHold && self.warning_rate.take(()) {
            tracing::warn!(
                "{space} admits nobody: its hold or its binding is not known in {repo}; check that muster follows that repo, as with --track"
            );
        }
    }

    /// A space's bindings, as its authority's repo has them now.
    pub(super) async fn bindings(&self, space: &SpaceRef) -> Result<SpaceBindings> {
        let CurrentRecords { rev, past } = match self.query.current_records(&space.authority).await
        {
            Ok(current) => current,
            Err(reason) => {
                self.warn_if_unknown(space, &space.authority, reason);
                return Ok(SpaceBindings::Closed);
            }
        };
        if let Some(cached) = self.cache.lock().spaces.get(space)
            && cached.rev == rev
        {
            return Ok(cached.bindings.clone());
        }

        self.charge(&space.authority)?;
        let searches = if self.operators.contains(&space.authority) {
            &self.operator_searches
        } else {
            &self.stranger_searches
        };
        let _permit = searches.acquire().await;
        let wanted = space.clone();
        let bindings = blocking(move || find_bindings(&past, &wanted)).await?;

        let mut cache = self.cache.lock();
        if cache.weight > MAX_CACHE_WEIGHT {
            *cache = BindingCache::default();
        }
        cache.weight += bindings.cache_weight();
        cache.spaces.insert(space.clone(), CachedBindings { rev, bindings: bindings.clone() });
        Ok(bindings)
    }

    /// Decides an access. Every binding must admit the app, and every bound hold the account.
    pub(super) async fn judge(
        &self,
        space: &SpaceRef,
        bindings: &SpaceBindings,
        access: SpaceAccess<'_>,
        trail: TrailRecording<'_>,
    ) -> Result<SpaceVerdict> {
        let all_terms = match (bindings, access) {
            (SpaceBindings::Unbound, _) | (_, SpaceAccess::Write { account: None }) => {
                return Ok(SpaceVerdict::Refused);
            }
            (SpaceBindings::Closed, _) => return Ok(SpaceVerdict::Closed),
            (SpaceBindings::Bound(all_terms), _) => all_terms,
        };
        if let SpaceAccess::Read { app, .. } = access
            && !all_terms.iter().all(|terms| terms.lets_read(app))
        {
            return Ok(SpaceVerdict::WrongApp);
        }

        let (subject, action) = match access {
            SpaceAccess::Read { account, .. } => (account, Action::Read),
            SpaceAccess::Write { account } => (account, Action::Write),
        };
        let mut verdict = SpaceVerdict::Public;
        for BindingTerms { hold, .. } in all_terms.iter() {
            let question = Question { hold: hold.clone(), subject: subject.cloned(), action };
            let answer = match trail {
                TrailRecording::Record(call) => {
                    let call = CallInfo { space: Some(space.to_string()), ..call.clone() };
                    self.query.check(&question, call).await?
                }
                TrailRecording::Skip => self.query.recheck(&question).await?,
            };

            // Anyone can bind a space to any hold, and could so find out who is in its private rules.
            if space.authority != self.hold_did
                && self
                    .query
                    .would_disclose(hold, answer.seq, &space.authority, &self.stranger_searches)
                    .await?
            {
                return Ok(SpaceVerdict::Closed);
            }

            self.warn_if_unknown(space, &hold.repo, answer.reason);
            match answer.reason {
                Reason::Public => {}
                _ if answer.allowed => verdict = SpaceVerdict::Member,
                Reason::Barred | Reason::Expired | Reason::NoGrant => {
                    return Ok(SpaceVerdict::Refused);
                }
                Reason::UnknownHold | Reason::HoldInactive | Reason::Stale => {
                    return Ok(SpaceVerdict::Closed);
                }
                _ => return Ok(SpaceVerdict::Undecided),
            }
        }
        Ok(verdict)
    }
}
