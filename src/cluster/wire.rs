//! How a value travels: DAG-CBOR in one or more messages, each of which says its format.

use async_nats::{HeaderMap, header::NATS_MESSAGE_ID};
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::{ClusterError, Result};
use crate::store::StoreError;

/// The format of the log's messages, and the newest that this muster reads.
pub const FORMAT: &str = "2";
/// The format of calls and decisions. Nodes of different releases share that traffic
/// during an upgrade.
const FIRST_FORMAT: &str = "1";
/// The most bytes of a value that one message carries.
pub const PART_BYTES: usize = 512 << 10;
/// The most messages that one value may take, which is far more than any group of writes needs.
pub const MAX_PARTS: usize = 256;

const FORMAT_HEADER: &str = "Muster-Format";
/// The header that numbers a value's messages: `2/3` is the second of three.
const PART_HEADER: &str = "Muster-Part";

/// One message of an encoded value.
pub struct MessagePart {
    pub headers: HeaderMap,
    pub payload: Bytes,
}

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

/// A message's id, which is empty if it has none.
pub fn message_id(headers: Option<&HeaderMap>) -> &str {
    headers.and_then(|headers| headers.get(NATS_MESSAGE_ID)).map_or("", |id| id.as_str())
}

/// Whether muster sent a message. A message in a newer format is an error.
pub fn is_muster_message(headers: Option<&HeaderMap>) -> Result<bool> {
    match header(headers, FORMAT_HEADER) {
        Some(FORMAT | FIRST_FORMAT) => Ok(true),
        Some(other) => Err(ClusterError::NewerFormat(other.chars().take(20).collect())),
        None => Ok(false),
    }
}

/// The messages of a call, a reply or a batch of decisions.
pub fn split(bytes: &Bytes) -> Vec<MessagePart> {
    split_as(FIRST_FORMAT, bytes)
}

/// The messages of a group of the log's writes.
pub fn split_writes(bytes: &Bytes) -> Vec<MessagePart> {
    split_as(FORMAT, bytes)
}

fn split_as(format: &str, bytes: &Bytes) -> Vec<MessagePart> {
    let count = bytes.len().div_ceil(PART_BYTES);
    let mut parts = Vec::with_capacity(count);
    for (index, chunk) in bytes.chunks(PART_BYTES).enumerate() {
        let mut headers = HeaderMap::new();
        headers.insert(FORMAT_HEADER, format);
        headers.insert(PART_HEADER, format!("{}/{count}", index + 1));
        parts.push(MessagePart { headers, payload: bytes.slice_ref(chunk) });
    }
    parts
}

/// The error for a part that is out of order, or whose number is missing or wrong.
pub struct MisplacedPart;

/// Puts a value together from its messages. A first part drops any earlier parts: their sender
/// died, and they never take effect.
#[derive(Default)]
pub struct PartAssembler(Vec<Bytes>);

impl PartAssembler {
    /// Takes the next part, and gives the whole value at its last part.
    pub fn add(
        &mut self,
        headers: Option<&HeaderMap>,
        part: Bytes,
    ) -> std::result::Result<Option<Bytes>, MisplacedPart> {
        let numbering = || {
            let (number, count) = header(headers, PART_HEADER)?.split_once('/')?;
            Some((number.parse::<usize>().ok()?, count.parse::<usize>().ok()?))
        };
        let (number, count) = numbering().ok_or(MisplacedPart)?;

        if number == 1 {
            self.0.clear();
        }
        if number != self.0.len() + 1 || number > count || count > MAX_PARTS {
            return Err(MisplacedPart);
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

    fn three_parts_long() -> Bytes {
        Bytes::from(vec![7; 2 * PART_BYTES + 1])
    }

    /// `None` if the part is refused.
    fn add(assembler: &mut PartAssembler, part: &MessagePart) -> Option<Option<Bytes>> {
        assembler.add(Some(&part.headers), part.payload.clone()).ok()
    }

    #[test]
    fn a_new_value_drops_an_unfinished_one() {
        let long = split(&three_parts_long());
        let short = Bytes::from_static(b"a");
        let mut assembler = PartAssembler::default();

        assert_eq!(add(&mut assembler, &long[0]), Some(None));
        assert_eq!(add(&mut assembler, &long[1]), Some(None));
        assert_eq!(add(&mut assembler, &split(&short)[0]), Some(Some(short)));
        assert_eq!(add(&mut assembler, &long[2]), None);
    }

    #[test]
    fn a_value_comes_whole_only_from_all_its_parts_in_order() {
        let parts = split(&three_parts_long());
        let mut assembler = PartAssembler::default();

        assert_eq!(add(&mut assembler, &parts[0]), Some(None));
        assert_eq!(add(&mut assembler, &parts[2]), None);

        assert_eq!(add(&mut assembler, &parts[0]), Some(None));
        assert_eq!(add(&mut assembler, &parts[1]), Some(None));
        assert_eq!(add(&mut assembler, &parts[2]), Some(Some(three_parts_long())));
    }
}
