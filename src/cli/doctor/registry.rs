//! The probes of a registry: does it send its callers to this muster, and trust this muster's keys?

use std::path::Path;

use super::report::{DoctorReport, ProbeFinding, with_timeout};
use crate::{
    cli::{
        Result,
        registry::challenge::{RegistryChallenge, TOKEN_PATH, trusts_key},
    },
    net::{HttpClient, HttpError},
    proto::ServiceUrl,
    registry::{ISSUER, RegistryKey, RegistryKeys},
};

/// A registry, and what muster's flags expect of it.
pub struct RegistryProbe<'a> {
    pub http: &'a HttpClient,
    pub registry: &'a ServiceUrl,
    pub hold_url: &'a ServiceUrl,
    pub service: &'a str,
    pub key_file: &'a Path,
}

impl RegistryProbe<'_> {
    pub async fn run(&self, report: &mut DoctorReport) -> Result {
        let mut takes_tokens = false;
        report.probe("registry", self.challenge(&mut takes_tokens)).await?;
        if !takes_tokens {
            return Ok(());
        }

        let keys = match RegistryKeys::read(self.key_file) {
            Ok(keys) => keys,
            Err(error) => {
                let fix = "start muster once, and run this as the server's user";
                return report.add("registry", Err(format!("{error}; {fix}")));
            }
        };
        for key in keys.all() {
            report.add("registry", with_timeout(self.trust_in(key)).await)?;
        }
        Ok(())
    }

    /// Checks where the registry sends its callers, and notes whether that is for our tokens.
    async fn challenge(&self, takes_tokens: &mut bool) -> ProbeFinding {
        let Self { registry, hold_url, service, .. } = *self;
        let challenge = RegistryChallenge::fetch(self.http, registry)
            .await
            .map_err(|error| unreachable(registry, error))?;
        let names_us =
            challenge.hold_url().is_some_and(|url| hold_url.has_same_origin(url.as_str()));

        match challenge {
            RegistryChallenge::Open => Err(format!(
                "{registry} asks nobody to sign in, so anyone can push; give it `auth.token`, or a proxy with forward authentication"
            )),
            RegistryChallenge::Password { .. } if names_us => Ok(format!(
                "the proxy of {registry} asks {hold_url} about each request; the registry behind it was not tried"
            )),
            RegistryChallenge::Password { realm } => Err(format!(
                "{registry} asks for a password of the realm {realm:?}; its proxy must ask {hold_url}/registry/auth"
            )),
            RegistryChallenge::Token { realm, .. } if !names_us => Err(format!(
                "{registry} sends callers to {realm:?}; set its `auth.token.realm` to {hold_url}{TOKEN_PATH}"
            )),
            RegistryChallenge::Token { service: theirs, .. } if theirs != service => Err(format!(
                "{registry} calls its service {theirs:?}, but --registry-service is {service:?}; make them agree"
            )),
            RegistryChallenge::Token { .. } => {
                *takes_tokens = true;
                Ok(format!("{registry} sends callers to {hold_url} for tokens"))
            }
        }
    }

    async fn trust_in(&self, key: &RegistryKey) -> ProbeFinding {
        let Self { http, registry, hold_url, service, .. } = *self;
        match trusts_key(http, registry, key, service).await {
            Ok(true) => Ok(format!("it trusts the key {}", key.id)),
            Ok(false) => Err(format!(
                "it refuses a token of the key {}; save {hold_url}/registry/cert.pem as its `rootcertbundle` file and restart it, or check its clock, and that it has {ISSUER:?} as its `issuer`",
                key.id
            )),
            Err(error) => Err(unreachable(registry, error)),
        }
    }
}

fn unreachable(registry: &ServiceUrl, error: HttpError) -> String {
    format!("{registry}: {error}; check that the registry is running, and --registry-url")
}
