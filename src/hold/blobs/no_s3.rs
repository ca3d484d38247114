//! What stands in for `s3` in a build without that feature.

use std::time::Duration;

use super::{S3Settings, UploadSlot};
use crate::{
    atcr::{Digest, PartNumber},
    hold::{HoldError, Result},
};

/// A bucket that cannot exist. The type has no values, since this build can open no bucket.
pub enum S3 {}

impl S3 {
    pub async fn open(_: S3Settings) -> Result<Self> {
        Err(HoldError::Storage("this build lacks the `s3` feature".into()))
    }

    pub async fn part_url(&self, _: &UploadSlot, _: PartNumber, _: Duration) -> Result<String> {
        match *self {}
    }

    pub async fn download_url(
        &self,
        _: &Digest,
        _: super::DownloadMethod,
        _: Duration,
    ) -> Result<String> {
        match *self {}
    }
}
