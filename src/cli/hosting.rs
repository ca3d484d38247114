//! The flags that make `muster serve` a hold.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;

use super::{
    CliError, Result,
    args::{address, server, size, span},
    login::Credentials,
};
use crate::{
    acl::{HoldId, HoldName},
    hold::{
        Settings,
        actor::{Captain, key},
        blobs::S3Settings,
    },
    manage::Registration,
    proto::{Did, ServiceUrl, key::SigningKey},
};

/// S3 signs no URL for longer.
const MAX_URL_TTL: Duration = Duration::from_secs(7 * 24 * 60 * 60);

#[derive(Args)]
#[command(next_help_heading = "Hold")]
pub struct Hosting {
    /// Serve uploads and downloads here, to the public
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub hold_listen: Option<SocketAddr>,
    /// The URL at which clients reach --hold-listen (on loopback: http://localhost:<port>)
    #[arg(long, value_name = "URL", value_parser = server)]
    hold_url: Option<ServiceUrl>,
    /// The audience of service tokens (without this: the did:web of --hold-url)
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    hold_did: Option<Did>,
    /// The hold whose rules decide (without this: --hold-did)
    #[arg(long, value_name = "HOLD")]
    hold_acl: Option<HoldId>,
    /// The hold's owner; muster then keeps the hold's own repo, or registers an at:// hold
    #[arg(long, value_name = "DID", value_parser = Did::from_typed)]
    hold_owner: Option<Did>,
    /// The key that signs the hold's repo and delegations, in hex (without this: hold.key in the data folder)
    #[arg(long, value_name = "FILE")]
    pub hold_key_file: Option<PathBuf>,
    /// In a cluster, sign the repo again if --hold-key-file is a new key
    #[arg(long)]
    pub rotate_hold_key: bool,
    /// Let anyone read
    #[arg(long)]
    hold_public: bool,
    /// Let any account join the crew
    #[arg(long)]
    hold_allow_all_crew: bool,
    /// Where the hold is, for its captain record
    #[arg(long, value_name = "TEXT")]
    hold_region: Option<String>,
    /// Who runs its servers, for its captain record
    #[arg(long, value_name = "TEXT")]
    hold_provider: Option<String>,
    /// Ask this relay to follow the hold's own repo (repeatable)
    #[arg(long, value_name = "URL")]
    pub request_crawl: Vec<ServiceUrl>,
    /// Leave the allow-all record of an at:// hold alone
    #[arg(long)]
    no_manage_allow_all: bool,
    #[command(flatten)]
    pub credentials: Credentials,
    /// Take a service token only for exactly the method called, and only once
    #[arg(long)]
    strict_service_auth: bool,
    /// Keep blobs in this bucket, with the usual AWS credentials, rather than in the data folder
    #[arg(long, value_name = "NAME")]
    s3_bucket: Option<String>,
    /// An S3 server other than AWS
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<ServiceUrl>,
    /// Where clients reach the S3 server, if not at --s3-endpoint
    #[arg(long, value_name = "URL")]
    s3_public_endpoint: Option<ServiceUrl>,
    /// A larger blob is copied into place in parts
    #[arg(long, value_name = "SIZE", default_value = "5GiB", value_parser = size)]
    s3_copy_threshold: u64,
    /// The largest part
    #[arg(long, value_name = "SIZE", default_value = "5GiB", value_parser = size)]
    max_part_size: u64,
    /// The largest blob
    #[arg(long, value_name = "SIZE", default_value = "100GiB", value_parser = size)]
    max_blob_size: u64,
    /// The most uploads that one account may have open
    #[arg(long, value_name = "COUNT", default_value = "200")]
    max_open_uploads: usize,
    /// Sweep an upload once it has been idle this long
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = span)]
    upload_ttl: Duration,
    /// How long a signed or presigned URL lasts
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = span)]
    url_ttl: Duration,
    /// The longest that a delegation from the hold may last
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = span)]
    max_delegation: Duration,
    /// Refuse uploads that would leave less than this free in the data folder
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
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

fn usage(problem: &str) -> CliError {
    CliError::Usage(problem.into())
}

impl Hosting {
    /// The flags' defaults, for the hold `acl`.
    pub fn for_hold(acl: HoldId) -> Result<Self> {
        let flags = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        let defaults: Self = clap::FromArgMatches::from_arg_matches(&flags)
            .map_err(|error| usage(&error.to_string()))?;
        Ok(Self { hold_acl: Some(acl), ..defaults })
    }

    /// Refuses flags that would do nothing, since their author expects them to.
    pub fn check(&self, in_cluster: bool) -> Result {
        if in_cluster && self.hold_listen.is_some() && self.s3_bucket.is_none() {
            return Err(usage(
                "a hold in a cluster needs --s3-bucket NAME, so that every node has every blob",
            ));
        }
        if self.hold_listen.is_none()
            && (self.hold_acl.is_some() || self.hold_owner.is_some() || self.s3_bucket.is_some())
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
        let url: ServiceUrl = self.hold_url.clone().or_else(local).ok_or_else(|| {
            usage("give --hold-url, the URL at which clients reach --hold-listen")
        })?;
        let did: Did = self
            .hold_did
            .clone()
            .or_else(|| url.did_web())
            .ok_or_else(|| usage("--hold-url makes no did:web; give --hold-did"))?;
        Ok(Settings {
            acl: self
                .hold_acl
                .clone()
                .unwrap_or(HoldId { repo: did.clone(), name: HoldName::Itself }),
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
        match &self.hold_key_file {
            None if is_needed => Err(usage(
                "a cluster needs the same --hold-key-file on every node; copy hold.key from an imported folder, or make one with `openssl rand -hex 32`",
            )),
            file => Ok(file.as_deref().map(key::given).transpose()?),
        }
    }

    pub fn key_file(&self, data: &Path) -> PathBuf {
        self.hold_key_file.clone().unwrap_or_else(|| data.join(crate::store::HOLD_KEY))
    }

    pub fn owner(&self) -> Option<&Did> {
        self.hold_owner.as_ref()
    }

    /// The account in whose repo an at:// hold is registered.
    pub fn registrant(&self) -> Option<&Did> {
        self.hold_acl.as_ref().filter(|acl| acl.name != HoldName::Itself).map(|acl| &acl.repo)
    }

    pub fn names_acl(&self) -> bool {
        self.hold_acl.is_some()
    }

    /// Where the rules of the hold with these settings are kept.
    pub fn home<'a>(&self, Settings { acl, did, .. }: &'a Settings) -> Result<Home<'a>> {
        let text = |given: &Option<String>| {
            given.as_deref().map(str::trim).filter(|text| !text.is_empty()).map(String::from)
        };
        let home = match (&self.hold_owner, &acl.name) {
            (Some(owner), HoldName::Named(_)) if *owner != acl.repo => {
                return Err(usage(&format!(
                    "--hold-owner (HOLD_OWNER) is {owner}, but {acl} is in the repo of {}; make them agree",
                    acl.repo
                )));
            }
            (owner, HoldName::Named(_)) => Home::Owners(Registration {
                hold: acl,
                declare: owner.is_some().then_some(self.hold_public),
                allow_all: (!self.no_manage_allow_all).then_some(self.hold_allow_all_crew),
            }),
            (Some(_), HoldName::Itself) if acl.repo != *did => {
                return Err(usage(&format!(
                    "--hold-owner would keep the repo of {did}, but --hold-acl decides by {acl}; drop one of them"
                )));
            }
            (Some(owner), HoldName::Itself) => Home::Own(Captain {
                owner: owner.clone(),
                public: self.hold_public,
                allow_all_crew: self.hold_allow_all_crew,
                region: text(&self.hold_region),
                provider: text(&self.hold_provider),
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
        if self.hold_owner.is_none() && self.hold_public
            || self.hold_allow_all_crew && matches!(home, Home::Elsewhere)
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
