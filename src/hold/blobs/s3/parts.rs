//! Taking an upload's parts, and joining them into its temporary object.

use std::{collections::BTreeMap, time::Duration};

use aws_sdk_s3::{
    Client, operation::upload_part::builders::UploadPartFluentBuilder,
    presigning::PresigningConfig, primitives::ByteStream,
};

use super::{
    S3, completed_part,
    error::{storage, unless_absent},
    temporary_key, unquoted,
};
use crate::{
    atcr::{DigestHasher, PartNumber, UploadId, UploadedPart},
    hold::{
        HoldError, Result,
        blobs::{SealedBlob, UploadSlot, part_not_received, scratch::ReceivedPart},
    },
};

/// The MD5 of no bytes, which most stores give for an empty part. Garage gives nothing.
const EMPTY_ETAG: &str = "d41d8cd98f00b204e9800998ecf8427e";

/// A part as the store lists it.
#[derive(PartialEq, Eq)]
pub(super) struct StoredPart {
    etag: String,
    size: u64,
}

/// An upload that was begun on a folder is unknown here.
pub(super) fn multipart_id(slot: &UploadSlot) -> Result<&str> {
    slot.multipart.as_deref().ok_or(HoldError::InvalidUploadId)
}

fn size_of(part: &UploadedPart, stored: &BTreeMap<PartNumber, StoredPart>) -> Result<u64> {
    let is_said_to_be_empty = part.etag.is_empty() || part.etag == EMPTY_ETAG;
    match stored.get(&part.number) {
        Some(stored) if stored.etag == part.etag => Ok(stored.size),
        None | Some(StoredPart { size: 0, .. }) if is_said_to_be_empty => Ok(0),
        _ => Err(part_not_received(part)),
    }
}

impl S3 {
    pub async fn begin(&self, id: UploadId) -> Result<UploadSlot> {
        let multipart = self.begin_multipart(&temporary_key(&id)).await?;
        Ok(UploadSlot { id, multipart: Some(multipart) })
    }

    pub(super) fn part_request(
        &self,
        client: &Client,
        slot: &UploadSlot,
        number: PartNumber,
    ) -> Result<UploadPartFluentBuilder> {
        let request = client.upload_part().bucket(&self.bucket).key(temporary_key(&slot.id));
        Ok(request.upload_id(multipart_id(slot)?).part_number(number.0.into()))
    }

    pub async fn part_url(
        &self,
        slot: &UploadSlot,
        number: PartNumber,
        life: Duration,
    ) -> Result<String> {
        let signing = PresigningConfig::expires_in(life).map_err(storage)?;
        Ok(self.part_request(&self.public, slot, number)?.presigned(signing).await?.uri().into())
    }

    /// Gives the part's ETag.
    pub async fn put_part(
        &self,
        slot: &UploadSlot,
        number: PartNumber,
        part: ReceivedPart,
    ) -> Result<String> {
        let body = ByteStream::from_path(&part.file).await.map_err(storage)?;
        let stored = self.part_request(&self.patient, slot, number)?.body(body).send().await?;
        match unquoted(stored.e_tag()) {
            etag if !etag.is_empty() => Ok(etag),
            _ if part.size == 0 => Ok(EMPTY_ETAG.into()),
            _ => Err(storage("it gave no ETag for a part")),
        }
    }

    pub(super) async fn parts(
        &self,
        slot: &UploadSlot,
    ) -> Result<BTreeMap<PartNumber, StoredPart>> {
        let request = self.client.list_parts().bucket(&self.bucket).key(temporary_key(&slot.id));
        let pages = request.upload_id(multipart_id(slot)?).into_paginator();

        let mut parts = BTreeMap::new();
        for part in pages.items().send().try_collect().await? {
            if let Some(Ok(number)) = part.part_number.map(TryInto::try_into) {
                let size = part.size.unwrap_or(0).unsigned_abs();
                parts.insert(PartNumber(number), StoredPart { etag: unquoted(part.e_tag()), size });
            }
        }
        Ok(parts)
    }

    pub async fn part_sizes(&self, slot: &UploadSlot) -> Result<BTreeMap<PartNumber, u64>> {
        Ok(self.parts(slot).await?.into_iter().map(|(number, part)| (number, part.size)).collect())
    }

    pub async fn seal(
        &self,
        slot: &UploadSlot,
        parts: &[UploadedPart],
        mut hasher: DigestHasher,
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<SealedBlob> {
        let key = temporary_key(&slot.id);
        // An earlier attempt may have joined the parts already.
        if self.size(&key).await?.is_none() && self.join(slot, parts, &limits).await? == 0 {
            return Ok(SealedBlob { digest: hasher.finish(), size: 0, file: None, etag: None });
        }

        let request = self.client.get_object().bucket(&self.bucket).key(key);
        let mut object = unless_absent(request.send().await)?
            .ok_or_else(|| storage("it took the join of the parts, but made no object"))?;
        limits(0, object.content_length.unwrap_or(0).unsigned_abs())?;

        let mut size = 0;
        while let Some(chunk) = object.body.try_next().await.map_err(storage)? {
            hasher.update(&chunk);
            size += chunk.len() as u64;
        }
        Ok(SealedBlob { digest: hasher.finish(), size, file: None, etag: object.e_tag })
    }

    /// Gives the size of all the parts. If that is 0, no object is made.
    async fn join(
        &self,
        slot: &UploadSlot,
        parts: &[UploadedPart],
        limits: impl Fn(u64, u64) -> Result<()>,
    ) -> Result<u64> {
        let stored = self.parts(slot).await?;
        let mut sizes = Vec::new();
        let mut listed = Vec::new();
        for part in parts {
            // An empty part adds nothing, and may have no ETag to be listed by.
            if let size @ 1.. = size_of(part, &stored)? {
                sizes.push(size);
                listed.push(completed_part(part.number.0.into(), &part.etag));
            }
        }
        let total = sizes.iter().sum();
        limits(sizes.iter().copied().max().unwrap_or(0), total)?;
        if total == 0 {
            return Ok(0);
        }

        match self.complete_multipart(&temporary_key(&slot.id), multipart_id(slot)?, listed).await {
            // R2 gives the same error for uneven parts as for one that it does not have.
            Err(HoldError::MissingParts(_))
                if !are_even(&sizes) && self.parts(slot).await? == stored =>
            {
                Err(HoldError::Rejected(
                    "this hold's store needs parts of one size, of which only the last may be smaller; abort this upload, and send equal parts".into(),
                ))
            }
            joined => joined.map(|()| total),
        }
    }
}

fn are_even(sizes: &[u64]) -> bool {
    match sizes {
        [first, middle @ .., last] => middle.iter().all(|size| size == first) && last <= first,
        _ => true,
    }
}
