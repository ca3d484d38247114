//! Blobs in S3. Parts make a temporary object, which no URL can write to. It is read back and
//! hashed, and only then copied to its digest's key.
//!
//! A 200 from a join or a copy says only that the work began. So the result is always looked for.

mod cleanup;
mod error;
mod parts;
mod publish;
mod trial;

use std::time::Duration;

use aws_config::{
    BehaviorVersion, Region, SdkConfig, environment::EnvironmentVariableRegionProvider,
    meta::region::RegionProviderChain, profile::ProfileFileRegionProvider, timeout::TimeoutConfig,
};
use aws_sdk_s3::{
    Client,
    config::{
        RequestChecksumCalculation, ResponseChecksumValidation, StalledStreamProtectionConfig,
    },
    presigning::PresigningConfig,
    types::{CompletedMultipartUpload, CompletedPart},
};

use self::error::{storage, unless_absent};
use super::{DownloadMethod, S3Settings};
use crate::{
    atcr::{Digest, UploadId},
    hold::Result,
    proto::ServiceUrl,
};

const TEMPORARY: &str = "muster-uploads/";
const CONTENT_TYPE: &str = "application/octet-stream";
const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// A join or a copy of a large object can send nothing for minutes, before or after its headers.
const LONGEST_SILENCE: Duration = Duration::from_secs(15 * 60);
/// For every other call.
const USUAL_SILENCE: Duration = Duration::from_secs(60);
const OPEN_WITHIN: Duration = Duration::from_secs(20);

/// A bucket that holds blobs.
pub struct S3 {
    client: Client,
    /// For joins, copies and parts, which may take minutes.
    patient: Client,
    /// Only ever signs.
    public: Client,
    bucket: String,
    copy_threshold: u64,
}

fn temporary_key(id: &UploadId) -> String {
    format!("{TEMPORARY}{id}")
}

/// The key of the object that names an upload's copy in parts, so that a sweep can abort it.
fn copy_marker_key(id: &UploadId) -> String {
    format!("{TEMPORARY}{id}.copy")
}

fn unquoted(etag: Option<&str>) -> String {
    etag.unwrap_or_default().trim_matches('"').into()
}

fn completed_part(number: i32, etag: &str) -> CompletedPart {
    CompletedPart::builder().part_number(number).e_tag(format!("\"{etag}\"")).build()
}

async fn load_config(has_own_endpoint: bool) -> SdkConfig {
    // With an endpoint of one's own there is no instance to ask, and the region seldom matters.
    let region = if has_own_endpoint {
        RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
            .or_else(ProfileFileRegionProvider::new())
    } else {
        RegionProviderChain::default_provider()
    };

    aws_config::defaults(BehaviorVersion::latest())
        .region(region.or_else(Region::new("us-east-1")))
        .load()
        .await
}

fn client(shared: &SdkConfig, endpoint: Option<&ServiceUrl>, silence: Duration) -> Client {
    let timeouts = TimeoutConfig::builder().connect_timeout(CONNECT_WITHIN).read_timeout(silence);
    let stalls = StalledStreamProtectionConfig::enabled().grace_period(silence);
    // Checksums by default break presigned parts, and several stores.
    let mut config = aws_sdk_s3::config::Builder::from(shared)
        .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
        .response_checksum_validation(ResponseChecksumValidation::WhenRequired)
        .timeout_config(timeouts.build())
        .stalled_stream_protection(stalls.build());
    if let Some(url) = endpoint {
        config = config.endpoint_url(url.as_str()).force_path_style(true);
    }
    Client::from_conf(config.build())
}

impl S3 {
    /// Makes no call yet.
    pub async fn new(settings: S3Settings) -> Self {
        let endpoint = settings.endpoint.as_ref();
        let shared = load_config(endpoint.is_some()).await;
        Self {
            client: client(&shared, endpoint, USUAL_SILENCE),
            patient: client(&shared, endpoint, LONGEST_SILENCE),
            public: client(&shared, settings.public_endpoint.as_ref().or(endpoint), USUAL_SILENCE),
            bucket: settings.bucket,
            copy_threshold: settings.copy_threshold.max(1),
        }
    }

    /// Fails unless the bucket can be written to.
    pub async fn open(settings: S3Settings) -> Result<Self> {
        let store = Self::new(settings).await;
        let probe = async {
            store.slots().await?;
            store.discard(&store.begin("0".repeat(48).parse().map_err(storage)?).await?).await
        };
        let answered = tokio::time::timeout(OPEN_WITHIN, probe).await;
        answered.map_err(|_| storage("no answer in 20 s"))??;
        Ok(store)
    }

    /// `None` if there is no such object.
    pub async fn size(&self, key: &str) -> Result<Option<u64>> {
        let request = self.client.head_object().bucket(&self.bucket).key(key);
        let object = unless_absent(request.send().await)?;
        Ok(object.map(|object| object.content_length.unwrap_or(0).unsigned_abs()))
    }

    pub async fn download_url(
        &self,
        digest: &Digest,
        method: DownloadMethod,
        life: Duration,
    ) -> Result<String> {
        let signing = PresigningConfig::expires_in(life).map_err(storage)?;
        if method == DownloadMethod::Head {
            let request = self.public.head_object().bucket(&self.bucket).key(digest.path());
            return Ok(request.presigned(signing).await?.uri().into());
        }

        let request = self
            .public
            .get_object()
            .bucket(&self.bucket)
            .key(digest.path())
            .response_content_type(CONTENT_TYPE)
            .response_content_disposition("attachment");
        Ok(request.presigned(signing).await?.uri().into())
    }

    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        let request = self.client.put_object().bucket(&self.bucket).key(key);
        request.content_type(CONTENT_TYPE).body(bytes.into()).send().await?;
        Ok(())
    }

    /// Gives the store's id for the new multipart upload.
    async fn begin_multipart(&self, key: &str) -> Result<String> {
        let request = self.client.create_multipart_upload().bucket(&self.bucket).key(key);
        let begun = request.content_type(CONTENT_TYPE).send().await?;
        begun.upload_id.ok_or_else(|| storage("it gave no upload id"))
    }

    async fn complete_multipart(
        &self,
        key: &str,
        multipart: &str,
        parts: Vec<CompletedPart>,
    ) -> Result<()> {
        let parts = CompletedMultipartUpload::builder().set_parts(Some(parts)).build();
        let request = self.patient.complete_multipart_upload().bucket(&self.bucket).key(key);
        request.upload_id(multipart).multipart_upload(parts).send().await?;
        Ok(())
    }

    async fn abort_multipart(&self, key: &str, multipart: &str) -> Result<()> {
        let request = self.client.abort_multipart_upload().bucket(&self.bucket).key(key);
        unless_absent(request.upload_id(multipart).send().await).map(drop)
    }
}
