//! The settings that make a server a hold, and whether they agree with each other.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use super::{Result, ServerError};
use crate::{
    acl::{HoldId, HoldName},
    client::Registration,
    hold::{
        Settings,
        blobs::S3Settings,
        repo::{Captain, key},
    },
    proto::{Did, ServiceUrl, key::SigningKey},
};

/// S3 signs no URL for longer.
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

pub enum Home<'a> {
    /// In the hold's own repo, which this muster keeps.
    Own(Captain),
    /// In its owner's repo.
    Owners(Registration<'a>),
    /// In the hold's own repo, at another server.
    Elsewhere,
}

fn usage(problem: &str) -> ServerError {
    ServerError::Config(problem.into())
}

impl HoldConfig {
    /// Refuses flags that would do nothing, since their author expects them to.
    pub fn check(&self, in_cluster: bool) -> Result {
        if self.s3_bucket.is_some() && !cfg!(feature = "s3") {
            return Err(ServerError::MissingFeature { flag: "--s3-bucket", feature: "s3" });
        }
        if in_cluster && self.listen.is_some() && self.s3_bucket.is_none() {
            return Err(usage(
                "a hold in a cluster needs --s3-bucket NAME, so that every node has every blob",
            ));
        }
        if self.listen.is_none()
            && (self.acl.is_some() || self.owner.is_some() || self.s3_bucket.is_some())
        {
            return Err(usage("--hold-acl, --hold-owner and --s3-bucket need --hold-listen ADDR"));
        }
        if self.s3_bucket.is_none()
            && self.s3_endpoint.as_ref().or(self.s3_public_endpoint.as_ref()).is_some()
        {
            return Err(usage("an S3 endpoint needs --s3-bucket NAME"));
        }
        Ok(())
    }

    /// `bound` is where the hold really listens.
    pub fn settings(&self, bound: SocketAddr) -> Result<Settings> {
        let local = || {
            format!("http://localhost:{}", bound.port())
                .parse()
                .ok()
                .filter(|_| bound.ip().is_loopback())
        };
        let url: ServiceUrl = self.url.clone().or_else(local).ok_or_else(|| {
            usage("give --hold-url, the URL at which clients reach --hold-listen")
        })?;
        let did: Did = self
            .did
            .clone()
            .or_else(|| url.did_web())
            .ok_or_else(|| usage("--hold-url makes no did:web; give --hold-did"))?;
        Ok(Settings {
            acl: self.acl.clone().unwrap_or(HoldId { repo: did.clone(), name: HoldName::Itself }),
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

    /// The hold's key, if it is given. A cluster that keeps a repo needs it, since its nodes cannot each make one.
    pub fn given_key(&self, is_needed: bool) -> Result<Option<SigningKey>> {
        match &self.key_file {
            None if is_needed => Err(usage(
                "a cluster needs the same --hold-key-file on every node; copy hold.key from an imported folder, or make one with `openssl rand -hex 32`",
            )),
            file => Ok(file.as_deref().map(key::given).transpose()?),
        }
    }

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

    pub fn names_acl(&self) -> bool {
        self.acl.is_some()
    }

    /// Where the rules of the hold with these settings are kept.
    pub fn home<'a>(&self, Settings { acl, did, .. }: &'a Settings) -> Result<Home<'a>> {
        let text = |given: &Option<String>| {
            given.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(String::from)
        };
        let home = match (&self.owner, &acl.name) {
            (Some(owner), HoldName::Named(_)) if *owner != acl.repo => {
                return Err(usage(&format!(
                    "--hold-owner (HOLD_OWNER) is {owner}, but {acl} is in the repo of {}; make them agree",
                    acl.repo
                )));
            }
            (owner, HoldName::Named(_)) => Home::Owners(Registration {
                hold: acl,
                declare: owner.is_some().then_some(self.public),
                allow_all: (!self.no_manage_allow_all).then_some(self.allow_all_crew),
            }),
            (Some(_), HoldName::Itself) if acl.repo != *did => {
                return Err(usage(&format!(
                    "--hold-owner would keep the repo of {did}, but --hold-acl decides by {acl}; drop one of them"
                )));
            }
            (Some(owner), HoldName::Itself) => Home::Own(Captain {
                owner: owner.clone(),
                public: self.public,
                allow_all_crew: self.allow_all_crew,
                region: text(&self.region),
                provider: text(&self.provider),
            }),
            (None, HoldName::Itself) => Home::Elsewhere,
        };
        if !self.request_crawl.is_empty() && !matches!(home, Home::Own(_)) {
            return Err(usage(
                "--request-crawl is for a hold that keeps its own repo, with --hold-owner",
            ));
        }
        if self.rotate_hold_key && !matches!(home, Home::Own(_)) {
            return Err(usage(
                "--rotate-hold-key is for a hold that keeps its own repo, with --hold-owner",
            ));
        }
        if self.owner.is_none() && self.public
            || self.allow_all_crew && matches!(home, Home::Elsewhere)
        {
            tracing::warn!(
                "without --hold-owner, the hold's own records say whether it is public or open"
            );
        }
        Ok(home)
    }

    pub fn s3(&self) -> Option<S3Settings> {
        Some(S3Settings {
            bucket: self.s3_bucket.as_ref()?.trim().into(),
            endpoint: self.s3_endpoint.clone(),
            public_endpoint: self.s3_public_endpoint.clone(),
            copy_threshold: self.s3_copy_threshold.min(5 << 30),
        })
    }
}
