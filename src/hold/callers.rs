//! Who is calling: the one check of service tokens, API keys and invocations.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use data_encoding::HEXLOWER;
use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::{Hold, HoldError, Result, delegation::Warrant, keys, keys::Keys};
use crate::{
    acl::{
        Action, Actions, Question, Reason, Truth,
        fact::Delegated,
        freshness::{LOOKUP_WAIT, LookupDepth},
        identity::Proof,
    },
    atcr::calls::Call,
    identity::Resolver,
    net::pace::{Allowance, Pace},
    proto::{Did, Timestamp, block::sha256, jwt::Jwt, key::PublicKey},
    query::{Need, QueryError},
    store,
    store::{Store, Table},
    ucan::Container,
};

/// ATCR asks for this method whatever it calls.
const ATCR_METHOD: &str = "com.atproto.repo.getRecord";
pub const MANAGING_APP: &str = "#muster";
const AUDIENCE_FRAGMENTS: [&str; 3] = ["", "#atcr_hold", "#atproto_pds"];
/// The reference PDS issues none for over an hour.
const MAX_LIFE: Duration = Duration::from_secs(65 * 60);
const MAX_REMEMBERED: usize = 100_000;
const SCREENING_INTERVAL: Duration = Duration::from_secs(2);

/// Whether a token bears that key's signature.
type SignedBy<'a> = &'a (dyn Fn(&PublicKey) -> bool + Sync);

/// The account that a credential speaks for.
#[derive(Clone)]
pub struct Bearer {
    pub did: Did,
    /// Present if someone else calls on its behalf.
    pub(super) warrant: Option<Arc<Warrant>>,
}

impl From<Did> for Bearer {
    fn from(did: Did) -> Self {
        Self { did, warrant: None }
    }
}

impl Bearer {
    /// For a method that no delegation reaches.
    pub fn in_person(self) -> Result<Did> {
        self.warrant.map_or(Ok(self.did), |_| {
            Err(refused("this method takes no invocation; send a service token"))
        })
    }

    /// That an invocation, if it came by one, was for just this.
    pub fn require(&self, call: impl FnOnce() -> Call) -> Result<()> {
        self.warrant.as_ref().map_or(Ok(()), |warrant| warrant.require(&call()))
    }

    pub(super) fn chain(&self) -> &[Delegated] {
        self.warrant.as_ref().map_or(&[], |warrant| &warrant.chain)
    }
}

/// One who has just been allowed to write.
#[derive(Clone)]
pub struct Caller(pub(super) Bearer);

/// What a method asks of a credential.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// As the hold's settings say.
    Usual,
    /// A service token or an invocation for exactly that method, used once.
    Exact,
    /// A service token for exactly that method, which may be used again.
    Reusable,
    /// The same, addressed to the hold as a managing app.
    Managing,
}

#[derive(Serialize, Deserialize)]
struct Spent {
    until: Timestamp,
}

pub struct Callers {
    keys: Keys,
    /// By the token's hash: the key that verified it, and its expiry.
    verified: Mutex<HashMap<[u8; 32], (PublicKey, Timestamp)>>,
    spent: Table<Spent>,
    /// At the last sweep, and by this node since.
    spent_count: AtomicUsize,
    /// A token from before this may have been spent, and forgotten.
    restored: Option<Timestamp>,
    /// For tokens that no key known to us has signed.
    screening: Semaphore,
    /// With the key that the last failure was judged by.
    failures: Mutex<HashMap<Did, (Allowance, Option<PublicKey>)>>,
}

pub(super) fn refused(why: impl std::fmt::Display) -> HoldError {
    HoldError::Unauthenticated(format!("the token is refused: {why}"))
}

pub(super) fn require_canonical(did: &Did) -> Result<()> {
    if did.is_canonical() {
        return Ok(());
    }
    Err(refused(format!("{did} is not how that account is spelled; its DID must be in lower case")))
}

fn bad_signature() -> HoldError {
    refused("it is not signed by its issuer's current key; get a new one")
}

impl Callers {
    pub fn new(store: &Store) -> store::Result<Self> {
        Ok(Self {
            keys: Keys::of(store),
            verified: Mutex::default(),
            spent: store.table("spent token"),
            spent_count: AtomicUsize::new(0),
            restored: store.notes().last_restored()?,
            screening: Semaphore::new(64),
            failures: Mutex::default(),
        })
    }

    /// Only the node that `leads` forgets spent tokens.
    pub async fn sweep(&self, now: Timestamp, leads: bool) -> store::Result<()> {
        self.verified.lock().retain(|_, (_, until)| *until > now);
        self.failures.lock().retain(|_, (allowance, _)| !allowance.wait().is_zero());
        let (mut over, mut count) = (Vec::new(), 0);
        for row in self.spent.starting("") {
            let (id, Spent { until }) = row?;
            if until <= now { over.push(id) } else { count += 1 }
        }
        self.spent_count.store(count, Ordering::Relaxed);
        if leads { self.spent.discard(&over).await } else { Ok(()) }
    }

    pub(super) fn require_since_restore(&self, issued: Timestamp) -> Result<()> {
        match self.restored.is_some_and(|restored| issued <= restored) {
            true => Err(refused("it is from before the hold was restored; get a new one")),
            false => Ok(()),
        }
    }

    /// `id` must be the same under both forms of a token's signature.
    pub(super) async fn spend(&self, id: String, expires: Timestamp) -> Result<()> {
        // Kept past its expiry, for the check that is under way at that moment.
        let until = expires + Duration::from_secs(60);
        if !self.spent.update(&id, |spent| spent.is_none().then_some(Spent { until })).await? {
            return Err(refused("it has been used; get a new one for each call"));
        }
        self.spent_count.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// Anyone can name any issuer, so nothing is logged or looked up for one until a signature holds.
    async fn screen(
        &self,
        resolver: &Resolver,
        issuer: &Did,
        is_signed_by: SignedBy<'_>,
    ) -> Result<()> {
        let judge = |key: Option<&PublicKey>| match key {
            Some(key) if is_signed_by(key) => Ok(()),
            Some(_) => Err(bad_signature()),
            None => Err(unresolved()),
        };
        // Forgeries in an account's name must not keep its own tokens out.
        let recent = self
            .failures
            .lock()
            .get(issuer)
            .filter(|(allowance, _)| !allowance.wait().is_zero())
            .map(|(_, key)| key.clone());
        if let Some(key) = recent {
            return judge(key.as_ref());
        }
        let _place =
            timeout(LOOKUP_WAIT, self.screening.acquire()).await.map_err(|_| QueryError::Busy)?;
        let document =
            timeout(LOOKUP_WAIT, resolver.document(issuer)).await.ok().and_then(|found| found.ok());
        let verdict = match &document {
            Some(document) if document.key.is_none() => Err(bad_signature()),
            document => judge(document.as_ref().and_then(|document| document.key.as_ref())),
        };
        if verdict.is_err() {
            let mut failures = self.failures.lock();
            if failures.len() >= MAX_REMEMBERED {
                failures.clear();
            }
            let (allowance, key) = failures
                .entry(issuer.clone())
                .or_insert_with(|| (Allowance::new(SCREENING_INTERVAL, Pace::Live), None));
            allowance.take();
            *key = document.and_then(|document| document.key);
        }
        verdict
    }
}

/// The cause stays in our log: it could tell a stranger what our network looks like.
fn unresolved() -> HoldError {
    HoldError::KeyUnavailable("the issuer's DID document cannot be had".into())
}

impl Hold {
    /// Whose credential this is, for a call of `method`. It decides nothing.
    pub async fn authenticate(
        &self,
        credential: &str,
        method: &str,
        demand: Demand,
    ) -> Result<Bearer> {
        let is_reusable = matches!(demand, Demand::Reusable | Demand::Managing);
        if Container::is_text(credential) && !is_reusable {
            return self.redeem(credential, method).await;
        }
        let strict =
            demand == Demand::Exact || demand == Demand::Usual && self.settings.strict_auth;
        let now = self.clock.now();
        if credential.starts_with(keys::PREFIX) && !is_reusable {
            if demand == Demand::Exact {
                return Err(refused(
                    "an API key cannot change the crew or delegate; send a service token",
                ));
            }
            // Another node may have made it a moment ago.
            if !self.callers.keys.has(credential)? {
                self.store.catch_up().await?;
            }
            return self.callers.keys.owner(credential, now).map(Bearer::from);
        }
        let jwt = Jwt::parse(credential).map_err(refused)?;
        let (claims, ours) = (&jwt.claims, &self.settings.did);
        let lxm = claims.lxm.as_deref();
        if claims.expires() <= now {
            return Err(refused("it has expired; get a new one"));
        }
        if claims.expires() > now + MAX_LIFE
            || claims.not_before().is_some_and(|start| start > now + Duration::from_secs(60))
        {
            return Err(refused("it is not valid yet, or lasts over an hour"));
        }
        let fragments: &[&str] =
            if demand == Demand::Managing { &[MANAGING_APP] } else { &AUDIENCE_FRAGMENTS };
        if !claims.aud.strip_prefix(ours.as_str()).is_some_and(|it| fragments.contains(&it)) {
            return Err(refused(format!("its `aud` is not {ours}{}", fragments[0])));
        }
        if lxm != Some(method)
            && (strict || is_reusable || lxm.is_some_and(|lxm| lxm != ATCR_METHOD))
        {
            return Err(refused(format!("its `lxm` is not {method}")));
        }
        // A token that is spent needs a cluster's leader anyway. A download goes on without one.
        let need = if strict { Need::Settled } else { Need::LatelySettled };
        let remembered = (sha256(credential.as_bytes()), claims.expires());
        self.verify(&claims.iss, &|key| jwt.is_signed_by(key), remembered, need).await?;
        if strict {
            let jti = claims.jti.as_ref().ok_or_else(|| refused("it has no `jti`"))?;
            let issued = claims.issued().unwrap_or(claims.expires().minus(MAX_LIFE));
            self.use_once(Some(&claims.iss), (claims.iss.as_str(), jti), issued..claims.expires())
                .await?;
        }
        Ok(jwt.claims.iss.into())
    }

    /// Spends a JWT that has been verified, by its issuer and `jti`, in the room that `account` has.
    pub async fn use_once(
        &self,
        account: Option<&Did>,
        (issuer, jti): (&str, &str),
        life: Range<Timestamp>,
    ) -> Result<()> {
        self.require_room(account).await?;
        self.callers.require_since_restore(life.start)?;
        self.callers
            .spend(HEXLOWER.encode(&sha256(format!("{issuer} {jti}").as_bytes())), life.end)
            .await
    }

    /// Strangers, crew and admins may each fill only a part of the room for spent tokens.
    pub(super) async fn require_room(&self, issuer: Option<&Did>) -> Result<()> {
        let used = self.callers.spent_count.load(Ordering::Relaxed) / MAX_REMEMBERED;
        if used == 0 {
            return Ok(());
        }
        for action in Actions::ALL.iter() {
            let question =
                Question { hold: self.settings.acl.clone(), subject: issuer.cloned(), action };
            let answer = self.query.recheck(&question).await?;
            let share = if action == Action::Admin { 10 } else { 5 };
            if answer.reason == Reason::Owner
                || answer.allowed && answer.reason != Reason::Public && used < share
            {
                return Ok(());
            }
        }
        Err(QueryError::Busy.into())
    }

    pub async fn writer(&self, bearer: Option<Bearer>) -> Result<Caller> {
        self.allow(bearer.as_ref(), Action::Write).await?;
        bearer.map(Caller).ok_or_else(|| refused("there is none"))
    }

    /// That a token is signed by its issuer's current key. The outcome is kept under `hash`.
    pub async fn verify(
        &self,
        issuer: &Did,
        is_signed_by: SignedBy<'_>,
        (hash, until): ([u8; 32], Timestamp),
        need: Need,
    ) -> Result<()> {
        require_canonical(issuer)?;
        let clock = &self.clock;
        let Self { keeper, resolver, .. } = self;
        for second_try in [false, true] {
            if second_try || !keeper.knows(issuer)? {
                self.callers.screen(resolver, issuer, is_signed_by).await?;
            }
            // The first waits for the look-up that an `#identity` event has asked for, so a retired
            // key is refused even for a token that it once verified.
            let need = if second_try { Need::Refreshed } else { need };
            let fresh = keeper
                .identify(issuer, need, LookupDepth::Status, Instant::now() + LOOKUP_WAIT)
                .await?;
            let identity = self.store.view().identities.get(issuer).cloned().unwrap_or_default();
            if !fresh || identity.document.at(clock.now()) != Truth::Yes {
                return Err(unresolved());
            }
            let known = self
                .callers
                .verified
                .lock()
                .get(&hash)
                .is_some_and(|(key, _)| Some(key) == identity.key.as_ref());
            if let Some(key) = identity.key.filter(|key| known || is_signed_by(key)) {
                let mut verified = self.callers.verified.lock();
                if verified.len() < MAX_REMEMBERED {
                    verified.insert(hash, (key, until));
                }
                return Ok(());
            }
            if identity.document != Proof::Holds && second_try {
                return Err(unresolved());
            }
        }
        Err(bad_signature())
    }
}
