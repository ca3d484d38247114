//! The flags that make `muster serve` a hold.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;

use super::{
    CliError, Result,
    flags::{address, server, size, span},
    login::SignInFlags,
};
use crate::{
    acl::HoldId,
    proto::{Did, ServiceUrl},
    server::HoldConfig,
};

/// The flags for a hold's listener, identity, blob store and limits.
#[derive(Args)]
#[command(next_help_heading = "Hold")]
#[command(about = None, long_about = None)]
pub struct HoldFlags {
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
    pub credentials: SignInFlags,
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

impl HoldFlags {
    /// The flags' defaults, for the hold `acl`.
    pub fn for_hold(acl: HoldId) -> Result<Self> {
        let flags = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        let defaults: Self = clap::FromArgMatches::from_arg_matches(&flags)
            .map_err(|error| CliError::Usage(error.to_string()))?;
        Ok(Self { hold_acl: Some(acl), ..defaults })
    }

    pub fn config(&self) -> HoldConfig {
        HoldConfig {
            listen: self.hold_listen,
            url: self.hold_url.clone(),
            did: self.hold_did.clone(),
            acl: self.hold_acl.clone(),
            owner: self.hold_owner.clone(),
            key_file: self.hold_key_file.clone(),
            rotate_hold_key: self.rotate_hold_key,
            public: self.hold_public,
            allow_all_crew: self.hold_allow_all_crew,
            region: self.hold_region.clone(),
            provider: self.hold_provider.clone(),
            request_crawl: self.request_crawl.clone(),
            no_manage_allow_all: self.no_manage_allow_all,
            strict_service_auth: self.strict_service_auth,
            s3_bucket: self.s3_bucket.clone(),
            s3_endpoint: self.s3_endpoint.clone(),
            s3_public_endpoint: self.s3_public_endpoint.clone(),
            s3_copy_threshold: self.s3_copy_threshold,
            max_part_size: self.max_part_size,
            max_blob_size: self.max_blob_size,
            max_open_uploads: self.max_open_uploads,
            upload_ttl: self.upload_ttl,
            url_ttl: self.url_ttl,
            max_delegation: self.max_delegation,
            min_free_space: self.min_free_space,
        }
    }
}
