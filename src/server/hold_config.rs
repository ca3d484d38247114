//! The settings that make a server a hold, and whether they agree with each other.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use super::{Result, ServerError};
use crate::{
    acl::{HoldId, HoldName},
    client::HoldRegistration,
    hold::{
        HoldSettings,
        blobs::S3Settings,
        repo::{Captain, key},
    },
    proto::{Did, ServiceUrl, key::SigningKey},
};

/// S3 signs no URL for longer than this.
const MAX_URL_TTL: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// The hold's flags, as plain values. With no `listen`, the server is not a hold.
pub struct HoldConfig {
    pub listen: Option<SocketAddr>,
    pub url: Option<ServiceUrl>,
    pub did: Option<Did>,
    pub acl: Option<HoldId>,
    pub owner: Option<Did>,
    pub key_file: Option<PathBuf>,
    pub rotate_hold_key: bool,
    pub public: bool,
    pub allow_all_crew: bool,
    pub region: Option<String>,
    pub provider: Option<String>,
    pub request_crawl: Vec<ServiceUrl>,
    pub no_manage_allow_all: bool,
    pub strict_service_auth: bool,
    pub s3_bucket: Option<String>,
    pub s3_endpoint: Option<ServiceUrl>,
    pub s3_public_endpoint: Option<ServiceUrl>,
    pub s3_copy_threshold: u64,
    pub max_part_size: u64,
    pub max_blob_size: u64,
    pub max_open_uploads: usize,
    pub upload_ttl: Duration,
    pub url_ttl: Duration,
    pub max_delegation: Duration,
    pub min_free_space: u64,
}

/// Where a hold's rules are kept.
pub enum RulesLocation<'a> {
    /// The rules are in the hold's own repo, which this muster keeps.
    Own(Captain),
    /// The rules are in the repo of the hold's owner.
    Owners(HoldRegistration<'a>),
    /// The rules are in the hold's own repo, at another server.
    Elsewhere,
}

fn config_error(problem: &str) -> ServerError {
    ServerError::Config(problem.into())
}

/// The URL of a listener that only this machine can reach. `None` for any other listener.
fn loopback_url(bound: SocketAddr) -> Option<ServiceUrl> {
    if !bound.ip().is_loopback() {
        return None;
    }
    format!("http://localhost:{}", bound.port()).parse().ok()
}

/// A flag's text without surrounding space, unless nothing is left.
fn non_blank(given: Option<&str>) -> Option<String> {
    given.map(str::trim).filter(|text| !text.is_empty()).map(String::from)
}

impl HoldConfig {
    /// Refuses flags that would do nothing, since their author expects them to.
    pub fn check(&self, in_cluster: bool) -> Result {
        let has_bucket = self.s3_bucket.is_some();
        if has_bucket && !cfg!(feature = "s3") {
            return Err(ServerError::MissingFeature { flag: "--s3-bucket", feature: "s3" });
        }
        if in_cluster && self.listen.is_some() && !has_bucket {
            return Err(config_error(
                "a hold in a cluster needs --s3-bucket NAME, so that every node has every blob",
            ));
        }

        let has_hold_flags = self.acl.is_some() || self.owner.is_some() || has_bucket;
        if has_hold_flags && self.listen.is_none() {
            return Err(config_error(
                "--hold-acl, --hold-owner and --s3-bucket need --hold-listen ADDR",
            ));
        }

        let has_endpoint = self.s3_endpoint.is_some() || self.s3_public_endpoint.is_some();
        if has_endpoint && !has_bucket {
            return Err(config_error("an S3 endpoint needs --s3-bucket NAME"));
        }
        Ok(())
    }

    /// The hold's settings, with defaults filled in. `bound` is where the hold really listens.
    pub fn settings(&self, bound: SocketAddr) -> Result<HoldSettings> {
        let url = self.url.clone().or_else(|| loopback_url(bound)).ok_or_else(|| {
            config_error("give --hold-url, the URL at which clients reach --hold-listen")
        })?;
        let did: Did = self
            .did
            .clone()
            .or_else(|| url.did_web())
            .ok_or_else(|| config_error("--hold-url makes no did:web; give --hold-did"))?;

        Ok(HoldSettings {
            acl: self.acl.clone().unwrap_or(HoldId { repo: did.clone(), name: HoldName::Itself }),
            registry_holds: Vec::new(),
            url,
            did,
            strict_auth: self.strict_service_auth,
            max_part_bytes: self.max_part_size,
            max_blob_bytes: self.max_blob_size,
            max_open_uploads: self.max_open_uploads,
            upload_ttl: self.upload_ttl,
            max_delegation: self.max_delegation,
            url_ttl: self.url_ttl.clamp(Duration::from_secs(1), MAX_URL_TTL),
        })
    }

    /// The hold's key, if a file is given for it. A cluster that keeps a repo needs that file,
    /// since its nodes cannot each make a key.
    pub fn given_key(&self, is_needed: bool) -> Result<Option<SigningKey>> {
        match &self.key_file {
            None if is_needed => Err(config_error(
                "a cluster needs the same --hold-key-file on every node; copy hold.key from an imported folder, or make one with `openssl rand -hex 32`",
            )),
            file => Ok(file.as_deref().map(key::read_key_file).transpose()?),
        }
    }

    /// The file with the hold's key: as given, or else in the folder `data`.
    pub fn key_file(&self, data: &Path) -> PathBuf {
        self.key_file.clone().unwrap_or_else(|| data.join(crate::store::HOLD_KEY))
    }

    pub fn owner(&self) -> Option<&Did> {
        self.owner.as_ref()
    }

    /// The account in whose repo an at:// hold is registered.
    pub fn registrant(&self) -> Option<&Did> {
        self.acl.as_ref().filter(|acl| acl.name != HoldName::Itself).map(|acl| &acl.repo)
    }

    /// Whether `--hold-acl` was given.
    pub fn names_acl(&self) -> bool {
        self.acl.is_some()
    }

    /// Where the rules of the hold with these settings are kept.
    pub fn rules_location<'a>(
        &self,
        HoldSettings { acl, did, .. }: &'a HoldSettings,
    ) -> Result<RulesLocation<'a>> {
        let home = match (&self.owner, &acl.name) {
            (Some(owner), HoldName::Named(_)) if *owner != acl.repo => {
                return Err(config_error(&format!(
                    "--hold-owner (HOLD_OWNER) is {owner}, but {acl} is in the repo of {}; make them agree",
                    acl.repo
                )));
            }
            (owner, HoldName::Named(_)) => RulesLocation::Owners(HoldRegistration {
                hold: acl,
                declare: owner.is_some().then_some(self.public),
                allow_all: (!self.no_manage_allow_all).then_some(self.allow_all_crew),
            }),
            (Some(_), HoldName::Itself) if acl.repo != *did => {
                return Err(config_error(&format!(
                    "--hold-owner would keep the repo of {did}, but --hold-acl decides by {acl}; drop one of them"
                )));
            }
            (Some(owner), HoldName::Itself) => RulesLocation::Own(Captain {
                owner: owner.clone(),
                public: self.public,
                allow_all_crew: self.allow_all_crew,
                region: non_blank(self.region.as_deref()),
                provider: non_blank(self.provider.as_deref()),
            }),
            (None, HoldName::Itself) => RulesLocation::Elsewhere,
        };

        self.check_flags_suit(&home)?;
        Ok(home)
    }

    /// Refuses, or warns of, flags that do nothing when the rules are kept at `home`.
    fn check_flags_suit(&self, home: &RulesLocation) -> Result {
        let keeps_own_repo = matches!(home, RulesLocation::Own(_));
        if !self.request_crawl.is_empty() && !keeps_own_repo {
            return Err(config_error(
                "--request-crawl is for a hold that keeps its own repo, with --hold-owner",
            ));
        }
        if self.rotate_hold_key && !keeps_own_repo {
            return Err(config_error(
                "--rotate-hold-key is for a hold that keeps its own repo, with --hold-owner",
            ));
        }

        if (self.owner.is_none() && self.public)
            || (self.allow_all_crew && matches!(home, RulesLocation::Elsewhere))
        {
            tracing::warn!(
                "without --hold-owner, the hold's own records say whether it is public or open"
            );
        }
        Ok(())
    }

    /// The bucket's settings, or `None` if blobs are kept on disk.
    pub fn s3(&self) -> Option<S3Settings> {
        Some(S3Settings {
            bucket: self.s3_bucket.as_ref()?.trim().into(),
            endpoint: self.s3_endpoint.clone(),
            public_endpoint: self.s3_public_endpoint.clone(),
            copy_threshold: self.s3_copy_threshold.min(5 << 30),
        })
    }
}
