//! Talking to the authority's PDS: getting a credential, and reads whose commits are authenticated.

use std::time::Duration;

use reqwest::header::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{PullError, Result, SpaceSyncer};
use crate::{
    client::{PdsAgent, RepoClientError, ResolvedAccount, SessionFile},
    net::{
        HttpError, UntrustedResponse,
        http::{SMALL_BYTES, joined_header},
    },
    proto::{ServiceUrl, document::DidDocument, key::PublicKey},
    spaces::format::{
        SpaceCommit,
        mac::MacChallenge,
        signature::RequestKey,
        token::{CREDENTIAL, MAX_CREDENTIAL_LIFE, SpaceToken},
    },
};

const AUTHORIZE: &str = "com.atproto.space.authorizeSpaceSync";

/// On whose behalf the space is read.
pub enum SyncSignIn {
    /// The authority's own app password.
    Password(String),
    /// The session of any account that may read the space. With no session, the space is asked for
    /// as a public space.
    Stored(Option<SessionFile>),
}

/// A credential that the space's host has given us, and the key that must sign its use.
struct HeldCredential {
    text: String,
    key: RequestKey,
    host: ServiceUrl,
    renew_at: Instant,
}

/// What a syncer keeps between pulls: its sign-in, and its credential for the space.
pub struct SyncSession {
    sign_in: SyncSignIn,
    agent: Option<PdsAgent>,
    credential: Option<HeldCredential>,
}

impl SyncSession {
    pub fn new(sign_in: SyncSignIn) -> Self {
        Self { sign_in, agent: None, credential: None }
    }

    /// Drops the credential, and says whether there was one.
    pub fn forget_credential(&mut self) -> bool {
        self.credential.take().is_some()
    }

    /// When the credential should be replaced, if there is one.
    pub fn renewal_time(&self) -> Option<Instant> {
        self.credential.as_ref().map(|credential| credential.renew_at)
    }
}

/// The authority's PDS, for the length of one pull.
pub struct SpaceHost<'a> {
    syncer: &'a SpaceSyncer,
    /// The authority's `#atproto_kem` key, from which the secret for each MAC is derived.
    kem: PublicKey,
    credential: &'a HeldCredential,
}

/// The body of a host's answer, and the commit that the authority vouches for in its headers.
pub struct AuthenticatedAnswer {
    pub commit: SpaceCommit,
    pub body: Vec<u8>,
}

impl HeldCredential {
    /// Reads the answer to a request for a credential that was begun at `asked_at`.
    fn from_answer(
        answer: &[u8],
        key: RequestKey,
        host: ServiceUrl,
        asked_at: Instant,
    ) -> Result<Self> {
        let answer: Value = serde_json::from_slice(answer).unwrap_or_default();
        let text = answer["credential"].as_str().unwrap_or_default();
        let token = SpaceToken::of_type(text, CREDENTIAL)
            .map_err(|_| PullError::Wrong("its host gave no credential"))?;

        let life = token.claims.life();
        let lifetime =
            life.end.since(life.start).clamp(Duration::from_secs(1), MAX_CREDENTIAL_LIFE);
        Ok(Self { text: text.into(), key, host, renew_at: asked_at + lifetime.mul_f64(0.8) })
    }
}

impl SpaceSyncer {
    /// Finds the authority's PDS, and gets a credential unless the session has a good one.
    pub(super) async fn connect<'a>(
        &'a self,
        session: &'a mut SyncSession,
    ) -> Result<SpaceHost<'a>> {
        // The document is fetched each time, so that a host that the authority has left, or a key that
        // it has retired, stops counting.
        let document = self.resolver.document(&self.space.authority).await;
        let DidDocument { pds, kem, .. } =
            document.map_err(|error| PullError::Call("its authority's DID document", error))?;
        let (pds, kem) = pds.zip(kem).ok_or(PullError::NoHost)?;

        let credential = match session.credential.take() {
            Some(held) if held.host == pds && held.renew_at > Instant::now() => held,
            _ => self.authorize(session, pds).await?,
        };
        Ok(SpaceHost { syncer: self, kem, credential: session.credential.insert(credential) })
    }

    /// Signs in, and asks that account's PDS for a token that lets us read the space on its behalf.
    async fn delegation_token(
        &self,
        session: &mut SyncSession,
        pds: &ServiceUrl,
    ) -> std::result::Result<Value, RepoClientError> {
        let http = self.resolver.http.clone();
        let mut agent = match (&session.sign_in, session.agent.take()) {
            (SyncSignIn::Password(_), Some(agent)) if agent.pds() == pds => agent,
            (SyncSignIn::Password(password), _) => {
                let account = ResolvedAccount {
                    did: self.space.authority.clone(),
                    handle: None,
                    claimed: None,
                    pds: pds.clone(),
                };
                PdsAgent::with_password(http, &account, password).await?
            }
            (SyncSignIn::Stored(file), _) => {
                PdsAgent::from_session_file(http, file.clone().ok_or(RepoClientError::SignedOut)?)?
            }
        };

        let method = "com.atproto.space.getDelegationToken";
        let answer = agent.call(method, &[("space", &self.space.to_string())], None).await;
        if !matches!(answer, Err(RepoClientError::SessionEnded(_))) {
            session.agent = Some(agent);
        }
        Ok(answer?["token"].take())
    }

    /// Gets a new credential from the space's host, and registers for notifications if possible.
    async fn authorize(
        &self,
        session: &mut SyncSession,
        host: ServiceUrl,
    ) -> Result<HeldCredential> {
        let mut notify_target = self.notify_target.as_ref();
        loop {
            let key = RequestKey::generate().map_err(RepoClientError::from)?;
            let began = Instant::now();
            let mut input = json!({ "space": self.space, "credentialKey": key.public() });
            if let Some(target) = notify_target {
                input["notify"] = json!({ "endpoint": target.url, "token": target.token });
            }

            // Even without a token, the host can say that the space is public, or deleted.
            let mut sign_in_error = None;
            match self.delegation_token(session, &host).await {
                Ok(token) => input["delegationToken"] = token,
                Err(error) => sign_in_error = Some(error),
            }

            let url = host.xrpc(AUTHORIZE, &[]);
            let error = match self
                .resolver
                .http
                .request_untrusted(&url, HeaderMap::new(), Some(&input), SMALL_BYTES)
                .await
            {
                Ok(answer) => return HeldCredential::from_answer(&answer.body, key, host, began),
                Err(error) => error,
            };

            if error.xrpc_name() == "SpaceDeleted" {
                return Err(PullError::Deleted);
            }
            if error.xrpc_name() == "RegistrationNotConfirmed" && notify_target.is_some() {
                tracing::warn!("{host} cannot reach --hold-url, so {} is only polled", self.space);
                notify_target = None;
                continue;
            }
            return Err(match sign_in_error {
                Some(cause) => cause.into(),
                None => PullError::Call(AUTHORIZE, error),
            });
        }
    }
}

impl SpaceHost<'_> {
    pub fn url(&self) -> &ServiceUrl {
        &self.credential.host
    }

    /// Calls `method` about the authority's repo, and checks the MAC of the answer's commit.
    pub async fn read(
        &self,
        method: &'static str,
        more_params: &[(&str, &str)],
        max_bytes: u64,
    ) -> Result<AuthenticatedAnswer> {
        let SpaceSyncer { space, resolver, .. } = self.syncer;
        let HeldCredential { text, key, host, .. } = self.credential;
        let challenge = MacChallenge::new(&self.kem).ok_or(PullError::NoHost)?;

        let mut headers = HeaderMap::new();
        for (name, value) in
            key.present(text, &space.authority).into_iter().chain([challenge.header()])
        {
            let Ok(value) = value.parse() else {
                return Err(PullError::Call(method, HttpError::Malformed("credential".into())));
            };
            headers.append(HeaderName::from_static(name), value);
        }

        let space_name = space.to_string();
        let params = [("space", space_name.as_str()), ("repo", space.authority.as_str())];
        let url = host.xrpc(method, &[&params, more_params].concat());
        let answer = resolver.http.request_untrusted(&url, headers, None, max_bytes).await;
        let UntrustedResponse { headers, body } =
            answer.map_err(|error| PullError::Call(method, error))?;

        let commit =
            challenge.verify(&|name| joined_header(&headers, name)).ok_or(PullError::Mac)?;
        if commit.space != *space || commit.repo != space.authority {
            return Err(PullError::Mac);
        }
        Ok(AuthenticatedAnswer { commit, body })
    }
}
