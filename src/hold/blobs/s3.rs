//! Blobs in S3. Parts make a temporary object, which no URL can write to. It is read back and
//! hashed, and only then copied to its digest's key.

use std::{collections::BTreeMap, time::Duration};

use aws_config::{
    BehaviorVersion, Region, environment::EnvironmentVariableRegionProvider,
    meta::region::RegionProviderChain, profile::ProfileFileRegionProvider, timeout::TimeoutConfig,
};
use aws_sdk_s3::{
    Client,
    config::{RequestChecksumCalculation, ResponseChecksumValidation, http::HttpResponse},
    error::{ProvideErrorMetadata, SdkError},
    presigning::PresigningConfig,
    primitives::ByteStream,
    types::{CompletedMultipartUpload, CompletedPart},
};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Sealed, Slot, missing, scratch::Received};
use crate::{
    hold::{Digest, Hasher, HoldError, Part, PartNumber, Result, UploadId},
    proto::ServiceUrl,
};

const TEMPORARY: &str = "muster-uploads/";
const COPY_PART_BYTES: u64 = 512 << 20;

#[derive(Clone, Debug)]
pub struct S3Settings {
    pub bucket: String,
    pub endpoint: Option<ServiceUrl>,
    /// Where clients reach the store, if not where we do.
    pub public_endpoint: Option<ServiceUrl>,
    /// A larger blob is copied in parts. `CopyObject` stops at 5 GiB.
    pub copy_threshold: u64,
}

pub struct S3 {
    client: Client,
    /// Only ever signs.
    public: Client,
    bucket: String,
    copy_threshold: u64,
}

fn status<E>(error: &SdkError<E, HttpResponse>) -> Option<u16> {
    error.raw_response().map(|response| response.status().as_u16())
}

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E, HttpResponse>>
    for HoldError
{
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        match (error.code(), status(&error)) {
            (Some("NoSuchUpload"), _) => Self::InvalidUploadId,
            (Some("EntityTooSmall"), _) => Self::Rejected(
                "every part but the last must have 5 MiB or more; send larger ones".into(),
            ),
            (Some("InvalidPart"), _) => {
                Self::MissingParts("a part was not received with that ETag; send it again".into())
            }
            (_, Some(507)) => Self::DiskFull,
            (code, Some(status)) => Self::Storage(
                format!(
                    "HTTP {status} {} {}",
                    code.unwrap_or_default(),
                    error.message().unwrap_or_default()
                )
                .trim()
                .into(),
            ),
            (_, None) => {
                let causes =
                    std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                        (*cause).source()
                    });
                Self::Storage(causes.last().map(ToString::to_string).unwrap_or_default())
            }
        }
    }
}

fn unless_absent<T, E>(
    result: std::result::Result<T, SdkError<E, HttpResponse>>,
) -> Result<Option<T>>
where
    HoldError: From<SdkError<E, HttpResponse>>,
{
    result
        .map(Some)
        .or_else(|error| if status(&error) == Some(404) { Ok(None) } else { Err(error.into()) })
}

fn storage(error: impl ToString) -> HoldError {
    HoldError::Storage(error.to_string())
}

fn temporary(id: &UploadId) -> String {
    format!("{TEMPORARY}{id}")
}

fn bare(etag: Option<&str>) -> String {
    etag.unwrap_or_default().trim_matches('"').into()
}

impl S3 {
    /// Fails unless the bucket can be written to.
    pub async fn open(settings: S3Settings) -> Result<Self> {
        // With an endpoint of one's own there is no instance to ask, and the region seldom matters.
        let configured = RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
            .or_else(ProfileFileRegionProvider::new());
        let region = if settings.endpoint.is_some() {
            configured
        } else {
            RegionProviderChain::default_provider()
        };
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(Duration::from_secs(5))
            .read_timeout(Duration::from_secs(10 * 60))
            .build();
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .region(region.or_else(Region::new("us-east-1")));
        let shared = loader.timeout_config(timeouts).load().await;
        let client = |endpoint: Option<&ServiceUrl>| {
            // Checksums by default break presigned parts, and several stores.
            let config = aws_sdk_s3::config::Builder::from(&shared)
                .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
                .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
            let config = endpoint.into_iter().fold(config, |config, url| {
                config.endpoint_url(url.as_str()).force_path_style(true)
            });
            Client::from_conf(config.build())
        };
        let public = client(settings.public_endpoint.as_ref().or(settings.endpoint.as_ref()));
        let store = Self {
            client: client(settings.endpoint.as_ref()),
            public,
            bucket: settings.bucket,
            copy_threshold: settings.copy_threshold.max(1),
        };
        let probe = async {
            store.slots().await?;
            store.discard(&store.begin("0".repeat(48).parse().map_err(storage)?).await?).await
        };
        tokio::time::timeout(Duration::from_secs(20), probe)
            .await
            .map_err(|_| storage("no answer in 20 s"))??;
        Ok(store)
    }

    pub async fn begin(&self, id: UploadId) -> Result<Slot> {
        let multipart = self.begin_multipart(&temporary(&id)).await?;
        Ok(Slot { id, multipart: Some(multipart) })
    }

    async fn begin_multipart(&self, key: &str) -> Result<String> {
        let begun = self
            .client
            .create_multipart_upload()
            .bucket(&self.bucket)
            .key(key)
            .content_type("application/octet-stream")
            .send()
            .await?;
        begun.upload_id.ok_or_else(|| storage("it gave no upload id"))
    }

    /// An upload that was begun on a folder is unknown here.
    fn multipart(slot: &Slot) -> Result<&str> {
        slot.multipart.as_deref().ok_or(HoldError::InvalidUploadId)
    }

    pub async fn part_url(
        &self,
        slot: &Slot,
        number: PartNumber,
        life: Duration,
    ) -> Result<String> {
        let part = self
            .public
            .upload_part()
            .bucket(&self.bucket)
            .key(temporary(&slot.id))
            .upload_id(Self::multipart(slot)?)
            .part_number(number.0.into());
        Ok(part.presigned(PresigningConfig::expires_in(life).map_err(storage)?).await?.uri().into())
    }

    pub async fn put_part(
        &self,
        slot: &Slot,
        number: PartNumber,
        part: Received,
    ) -> Result<String> {
        let request = self
            .client
            .upload_part()
            .bucket(&self.bucket)
            .key(temporary(&slot.id))
            .upload_id(Self::multipart(slot)?)
            .part_number(number.0.into());
        Ok(bare(
            request
                .body(ByteStream::from_path(&part.file).await.map_err(storage)?)
                .send()
                .await?
                .e_tag(),
        ))
    }

    /// Each part's ETag and size.
    async fn parts(&self, slot: &Slot) -> Result<BTreeMap<PartNumber, (String, u64)>> {
        let list = self
            .client
            .list_parts()
            .bucket(&self.bucket)
            .key(temporary(&slot.id))
            .upload_id(Self::multipart(slot)?);
        let parts = list.into_paginator().items().send().try_collect().await?;
        let entry = |part: &aws_sdk_s3::types::Part| {
            Some((
                PartNumber(part.part_number?.try_into().ok()?),
                (bare(part.e_tag()), part.size?.try_into().ok()?),
            ))
        };
        Ok(parts.iter().filter_map(entry).collect())
    }

    pub async fn part_sizes(&self, slot: &Slot) -> Result<BTreeMap<PartNumber, u64>> {
        Ok(self.parts(slot).await?.into_iter().map(|(number, (_, size))| (number, size)).collect())
    }

    async fn complete_multipart(
        &self,
        key: &str,
        multipart: &str,
        parts: impl Iterator<Item = (i32, String)>,
    ) -> Result<()> {
        let parts = parts.map(|(number, etag)| {
            CompletedPart::builder().part_number(number).e_tag(format!("\"{etag}\"")).build()
        });
        let list = CompletedMultipartUpload::builder().set_parts(Some(parts.collect())).build();
        self.client
            .complete_multipart_upload()
            .bucket(&self.bucket)
            .key(key)
            .upload_id(multipart)
            .multipart_upload(list)
            .send()
            .await?;
        Ok(())
    }

    pub async fn seal(
        &self,
        slot: &Slot,
        parts: &[Part],
        mut hasher: Hasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<Sealed> {
        let (key, mut size) = (temporary(&slot.id), 0);
        // An earlier attempt may have joined the parts already.
        if self.size(&key).await?.is_none() {
            let stored = self.parts(slot).await?;
            let size = |part: &Part| {
                stored
                    .get(&part.number)
                    .filter(|(etag, _)| *etag == part.etag)
                    .map(|(_, size)| *size)
                    .ok_or_else(|| missing(part))
            };
            let sizes = parts.iter().map(size).collect::<Result<Vec<_>>>()?;
            limits(sizes.iter().copied().max().unwrap_or(0), sizes.iter().sum())?;
            if sizes.iter().all(|size| *size == 0) {
                return Ok(Sealed { digest: hasher.finish(), size: 0, file: None, etag: None });
            }
            let listed = parts.iter().map(|part| (part.number.0.into(), part.etag.clone()));
            self.complete_multipart(&key, Self::multipart(slot)?, listed).await?;
        }
        let mut object = self.client.get_object().bucket(&self.bucket).key(key).send().await?;
        limits(0, object.content_length.unwrap_or(0).unsigned_abs())?;
        while let Some(chunk) = object.body.try_next().await.map_err(storage)? {
            hasher.update(&chunk);
            size += chunk.len() as u64;
        }
        Ok(Sealed { digest: hasher.finish(), size, file: None, etag: object.e_tag })
    }

    pub async fn publish(&self, slot: &Slot, sealed: Sealed) -> Result<()> {
        let (key, source) =
            (sealed.digest.path(), format!("{}/{}", self.bucket, temporary(&slot.id)));
        if self.size(&key).await?.is_some() {
            return Ok(());
        }
        if sealed.size == 0 {
            self.client
                .put_object()
                .bucket(&self.bucket)
                .key(key)
                .content_type("application/octet-stream")
                .send()
                .await?;
            return Ok(());
        }
        if sealed.size <= self.copy_threshold {
            self.client
                .copy_object()
                .bucket(&self.bucket)
                .key(key)
                .copy_source(source)
                .set_copy_source_if_match(sealed.etag)
                .send()
                .await?;
            return Ok(());
        }
        // Its key is in no upload's record, so a marker lets the sweep find it after a crash.
        let multipart = self.begin_multipart(&key).await?;
        let marker = self
            .client
            .put_object()
            .bucket(&self.bucket)
            .key(format!("{}.copy", temporary(&slot.id)));
        let copy = async {
            marker.body(format!("{key} {multipart}").into_bytes().into()).send().await?;
            let step = COPY_PART_BYTES
                .min(self.copy_threshold)
                .max(5 << 20)
                .max(sealed.size.div_ceil(10_000));
            let copies = (0..sealed.size.div_ceil(step)).map(|index| {
                let range =
                    format!("bytes={}-{}", index * step, sealed.size.min((index + 1) * step) - 1);
                let part = self
                    .client
                    .upload_part_copy()
                    .bucket(&self.bucket)
                    .key(&key)
                    .upload_id(&multipart)
                    .part_number(index as i32 + 1);
                part.copy_source(&source)
                    .copy_source_range(range)
                    .set_copy_source_if_match(sealed.etag.clone())
            });
            let copied: Vec<_> = stream::iter(copies.collect::<Vec<_>>())
                .map(|copy| copy.send())
                .buffered(4)
                .try_collect()
                .await?;
            let etags: Vec<_> = copied
                .iter()
                .map(|part| bare(part.copy_part_result().and_then(|result| result.e_tag())))
                .collect();
            self.complete_multipart(&key, &multipart, (1..).zip(etags)).await
        };
        match copy.await {
            Ok(()) => Ok(()),
            Err(error) => self.abort(&key, &multipart).await.and(Err(storage(error))),
        }
    }

    async fn abort(&self, key: &str, multipart: &str) -> Result<()> {
        unless_absent(
            self.client
                .abort_multipart_upload()
                .bucket(&self.bucket)
                .key(key)
                .upload_id(multipart)
                .send()
                .await,
        )
        .map(drop)
    }

    async fn delete(&self, key: &str) -> Result<()> {
        unless_absent(self.client.delete_object().bucket(&self.bucket).key(key).send().await)
            .map(drop)
    }

    pub async fn discard(&self, slot: &Slot) -> Result<()> {
        let (key, marker) = (temporary(&slot.id), format!("{}.copy", temporary(&slot.id)));
        if let Some(multipart) = &slot.multipart {
            self.abort(&key, multipart).await?;
        }
        if let Some(object) =
            unless_absent(self.client.get_object().bucket(&self.bucket).key(&marker).send().await)?
        {
            let text = object.body.collect().await.map_err(storage)?.to_vec();
            if let Some((key, multipart)) = String::from_utf8_lossy(&text).split_once(' ') {
                self.abort(key, multipart).await?;
            }
            self.delete(&marker).await?;
        }
        self.delete(&key).await
    }

    pub async fn slots(&self) -> Result<Vec<Slot>> {
        let slot = |key: Option<&str>, multipart: Option<&str>| {
            Some(Slot {
                id: key?.strip_prefix(TEMPORARY)?.trim_end_matches(".copy").parse().ok()?,
                multipart: multipart.map(String::from),
            })
        };
        let objects = self
            .client
            .list_objects_v2()
            .bucket(&self.bucket)
            .prefix(TEMPORARY)
            .into_paginator()
            .send()
            .try_collect()
            .await?;
        let mut slots: Vec<_> = objects
            .iter()
            .flat_map(|page| page.contents())
            .filter_map(|object| slot(object.key(), None))
            .collect();
        let mut from = (None, None);
        loop {
            let list = self.client.list_multipart_uploads().bucket(&self.bucket).prefix(TEMPORARY);
            let page = list
                .set_key_marker(from.0.clone())
                .set_upload_id_marker(from.1.clone())
                .send()
                .await?;
            slots.extend(
                page.uploads().iter().filter_map(|upload| slot(upload.key(), upload.upload_id())),
            );
            let next = (page.next_key_marker, page.next_upload_id_marker);
            if page.is_truncated != Some(true) || next == from {
                return Ok(slots);
            }
            from = next;
        }
    }

    pub async fn size(&self, key: &str) -> Result<Option<u64>> {
        let object =
            unless_absent(self.client.head_object().bucket(&self.bucket).key(key).send().await)?;
        Ok(object.map(|object| object.content_length.unwrap_or(0).unsigned_abs()))
    }

    pub async fn download_url(&self, digest: &Digest, life: Duration) -> Result<String> {
        let get = self.public.get_object().bucket(&self.bucket).key(digest.path());
        let get = get
            .response_content_type("application/octet-stream")
            .response_content_disposition("attachment");
        Ok(get.presigned(PresigningConfig::expires_in(life).map_err(storage)?).await?.uri().into())
    }
}
