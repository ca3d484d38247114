//! How a value travels: DAG-CBOR in one or more messages, each of which says its format.

use async_nats::{HeaderMap, header::NATS_MESSAGE_ID};
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::{ClusterError, Result};
use crate::store::StoreError;

/// The format of the log's messages, and the newest that this muster reads.
pub const FORMAT: &str = "2";
/// The format of calls and decisions. Nodes of different releases share these during an upgrade.
const FIRST_FORMAT: &str = "1";
pub const PART_BYTES: usize = 512 << 10;
/// Far above a group of the writer's.
pub const MAX_PARTS: usize = 256;

const FORMAT_HEADER: &str = "Muster-Format";
/// `2/3` is the second of three.
const PART_HEADER: &str = "Muster-Part";

pub fn encode(value: &impl Serialize) -> Result<Bytes> {
    let bytes = serde_ipld_dagcbor::to_vec(value);
    Ok(bytes.map_err(|error| StoreError::Disk(error.to_string()))?.into())
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_ipld_dagcbor::from_slice(bytes).ok()
}

pub fn header<'a>(headers: Option<&'a HeaderMap>, name: &str) -> Option<&'a str> {
    Some(headers?.get(name)?.as_str())
}

pub fn id(headers: Option<&HeaderMap>) -> &str {
    headers.and_then(|headers| headers.get(NATS_MESSAGE_ID)).map_or("", |id| id.as_str())
}

/// Whether a message is ours at all. A newer format is an error.
pub fn is_ours(headers: Option<&HeaderMap>) -> Result<bool> {
    match header(headers, FORMAT_HEADER) {
        Some(FORMAT | FIRST_FORMAT) => Ok(true),
        Some(other) => Err(ClusterError::NewerFormat(other.chars().take(20).collect())),
        None => Ok(false),
    }
}

/// The messages of a call, a reply or a batch of decisions.
pub fn split(bytes: &Bytes) -> Vec<(HeaderMap, Bytes)> {
    split_as(FIRST_FORMAT, bytes)
}

/// The messages of a group of the log's writes.
pub fn split_writes(bytes: &Bytes) -> Vec<(HeaderMap, Bytes)> {
    split_as(FORMAT, bytes)
}

fn split_as(format: &str, bytes: &Bytes) -> Vec<(HeaderMap, Bytes)> {
    let count = bytes.len().div_ceil(PART_BYTES);
    let part = |(part, number): (&[u8], usize)| {
        let mut headers = HeaderMap::new();
        headers.insert(FORMAT_HEADER, format);
        headers.insert(PART_HEADER, format!("{number}/{count}"));
        (headers, bytes.slice_ref(part))
    };
    bytes.chunks(PART_BYTES).zip(1..).map(part).collect()
}

pub struct Misplaced;

/// The parts so far. A first part drops them: their sender died, and they never take effect.
#[derive(Default)]
pub struct Parts(Vec<Bytes>);

impl Parts {
    /// Gives the whole at its last part.
    pub fn add(
        &mut self,
        headers: Option<&HeaderMap>,
        part: Bytes,
    ) -> std::result::Result<Option<Bytes>, Misplaced> {
        let place = || {
            let (number, count) = header(headers, PART_HEADER)?.split_once('/')?;
            Some((number.parse::<usize>().ok()?, count.parse::<usize>().ok()?))
        };
        let (number, count) = place().ok_or(Misplaced)?;
        if number == 1 {
            self.0.clear();
        }
        if number != self.0.len() + 1 || number > count || count > MAX_PARTS {
            return Err(Misplaced);
        }
        if count == 1 {
            return Ok(Some(part));
        }
        self.0.push(part);
        Ok((number == count).then(|| std::mem::take(&mut self.0).concat().into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_comes_whole_or_never() {
        let (long, short) = (Bytes::from(vec![7; 2 * PART_BYTES + 1]), Bytes::from_static(b"a"));
        let (mut parts, messages) = (Parts::default(), [split(&long), split(&short)].concat());
        let mut add = |n: usize| parts.add(Some(&messages[n].0), messages[n].1.clone()).ok();
        assert_eq!([0, 1, 3].map(&mut add), [Some(None), Some(None), Some(Some(short))]);
        assert_eq!([2, 0, 2].map(&mut add), [None, Some(None), None]);
        assert_eq!([0, 1, 2].map(&mut add), [Some(None), Some(None), Some(Some(long))]);
    }
}
