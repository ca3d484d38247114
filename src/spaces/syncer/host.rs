//! Talking to the authority's PDS: getting a credential, and reads whose commits are authenticated.

use std::time::Duration;

use reqwest::header::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{PullError, Result, Syncer};
use crate::{
    client::{Account, Agent, ManageError, SessionFile},
    net::{
        HttpError,
        http::{SMALL_BYTES, field},
    },
    proto::{ServiceUrl, document::Document, key::PublicKey},
    spaces::format::{
        Commit,
        mac::Challenge,
        signature::RequestKey,
        token::{CREDENTIAL, MAX_CREDENTIAL_LIFE, Token},
    },
};

const AUTHORIZE: &str = "com.atproto.space.authorizeSpaceSync";

/// On whose behalf the space is read.
pub enum SignIn {
    /// The authority's own app password.
    Password(String),
    /// Any account that may read it. If there is no session, it is asked for as a public space.
    Stored(Option<SessionFile>),
}

struct Credential {
    text: String,
    key: RequestKey,
    host: ServiceUrl,
    renewal: Instant,
}

pub struct Session {
    sign_in: SignIn,
    agent: Option<Agent>,
    credential: Option<Credential>,
}

impl Session {
    pub fn new(sign_in: SignIn) -> Self {
        Self { sign_in, agent: None, credential: None }
    }

    /// Says whether there was one.
    pub fn forget_credential(&mut self) -> bool {
        self.credential.take().is_some()
    }

    pub fn renewal(&self) -> Option<Instant> {
        self.credential.as_ref().map(|it| it.renewal)
    }
}

/// The authority's PDS, for the length of one pull.
pub struct Host<'a> {
    syncer: &'a Syncer,
    kem: PublicKey,
    credential: &'a Credential,
}

impl Syncer {
    pub(super) async fn connect<'a>(&'a self, session: &'a mut Session) -> Result<Host<'a>> {
        // Each time, so that a host that it has left, or a key that it has retired, stops counting.
        let document = self.resolver.document(&self.space.authority).await;
        let Document { pds, kem, .. } =
            document.map_err(|error| PullError::Call("its authority's DID document", error))?;
        let (pds, kem) = pds.zip(kem).ok_or(PullError::NoHost)?;
        let credential = match session
            .credential
            .take()
            .filter(|it| it.host == pds && it.renewal > Instant::now())
        {
            Some(credential) => credential,
            None => self.authorize(session, pds).await?,
        };
        Ok(Host { syncer: self, kem, credential: session.credential.insert(credential) })
    }

    async fn delegation_token(
        &self,
        session: &mut Session,
        pds: &ServiceUrl,
    ) -> std::result::Result<Value, ManageError> {
        let http = self.resolver.http.clone();
        let mut agent = match (&session.sign_in, session.agent.take()) {
            (SignIn::Password(_), Some(agent)) if agent.pds() == pds => agent,
            (SignIn::Password(password), _) => {
                let account = Account {
                    did: self.space.authority.clone(),
                    handle: None,
                    claimed: None,
                    pds: pds.clone(),
                };
                Agent::with_password(http, &account, password).await?
            }
            (SignIn::Stored(file), _) => {
                Agent::stored(http, file.clone().ok_or(ManageError::SignedOut)?)?
            }
        };
        let answer = agent
            .call(
                "com.atproto.space.getDelegationToken",
                &[("space", &self.space.to_string())],
                None,
            )
            .await;
        session.agent =
            Some(agent).filter(|_| !matches!(answer, Err(ManageError::SessionEnded(_))));
        Ok(answer?["token"].take())
    }

    async fn authorize(&self, session: &mut Session, host: ServiceUrl) -> Result<Credential> {
        let mut address = self.address.as_ref();
        loop {
            let (key, began) = (RequestKey::generate().map_err(ManageError::from)?, Instant::now());
            let mut input = json!({ "space": self.space, "credentialKey": key.public() });
            address.iter().for_each(|(url, token)| {
                input["notify"] = json!({ "endpoint": url, "token": token })
            });
            // Even without a token, the host can say that the space is public, or deleted.
            let signed_in = self
                .delegation_token(session, &host)
                .await
                .map(|token| input["delegationToken"] = token);
            let answer = self
                .resolver
                .http
                .ask(&host.xrpc(AUTHORIZE, &[]), HeaderMap::new(), Some(&input), SMALL_BYTES)
                .await;
            let bytes = match answer {
                Ok((_, bytes)) => bytes,
                Err(error) if error.xrpc_name() == "SpaceDeleted" => {
                    return Err(PullError::Deleted);
                }
                Err(error)
                    if error.xrpc_name() == "RegistrationNotConfirmed"
                        && address.take().is_some() =>
                {
                    tracing::warn!(
                        "{host} cannot reach --hold-url, so {} is only polled",
                        self.space
                    );
                    continue;
                }
                Err(error) => {
                    return Err(
                        signed_in.map_or_else(Into::into, |()| PullError::Call(AUTHORIZE, error))
                    );
                }
            };
            let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
            let text = answer["credential"].as_str().unwrap_or_default();
            let life = Token::of_type(text, CREDENTIAL)
                .map_err(|_| PullError::Wrong("its host gave no credential"))?
                .claims
                .life();
            let life =
                life.end.since(life.start).clamp(Duration::from_secs(1), MAX_CREDENTIAL_LIFE);
            return Ok(Credential {
                text: text.into(),
                key,
                host,
                renewal: began + life.mul_f64(0.8),
            });
        }
    }
}

impl Host<'_> {
    pub fn url(&self) -> &ServiceUrl {
        &self.credential.host
    }

    /// The body of an answer about the authority's repo, and the commit that the authority vouches for.
    pub async fn read(
        &self,
        method: &'static str,
        more: &[(&str, &str)],
        limit: u64,
    ) -> Result<(Commit, Vec<u8>)> {
        let (Syncer { space, resolver, .. }, Credential { text, key, host, .. }) =
            (self.syncer, self.credential);
        let challenge = Challenge::new(&self.kem).ok_or(PullError::NoHost)?;
        let headers = key.present(text, &space.authority).into_iter().chain([challenge.header()]);
        let headers =
            headers.map(|(name, value)| Some((HeaderName::from_static(name), value.parse().ok()?)));
        let headers = headers
            .collect::<Option<_>>()
            .ok_or(PullError::Call(method, HttpError::Malformed("credential".into())))?;
        let url = host.xrpc(
            method,
            &[&[("space", &*space.to_string()), ("repo", space.authority.as_str())], more].concat(),
        );
        let (headers, body) = resolver
            .http
            .ask(&url, headers, None, limit)
            .await
            .map_err(|error| PullError::Call(method, error))?;
        let commit = challenge.verify(&|name| field(&headers, name));
        Ok((
            commit
                .filter(|it| it.space == *space && it.repo == space.authority)
                .ok_or(PullError::Mac)?,
            body,
        ))
    }
}
