//! The atproto data model and its JSON form.

use std::collections::BTreeMap;

use data_encoding::BASE64_NOPAD;
pub use ipld_core::ipld::Ipld;
use serde_json::{Map, Value, json};

use super::Cid;

/// Deeper records are not shown as JSON, which many parsers would refuse.
const MAX_DEPTH: usize = 32;

/// A map of the data model, such as the fields of a record.
pub type IpldMap = BTreeMap<String, Ipld>;

/// Why some bytes or JSON are not a value of the data model.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DataError(&'static str);

/// Reads a record's bytes. This accepts more than the data model allows, since a bar with a stray
/// float must still bar.
pub fn from_cbor(bytes: &[u8]) -> Result<IpldMap, DataError> {
    match serde_ipld_dagcbor::from_slice(bytes) {
        Ok(Ipld::Map(object)) => Ok(object),
        _ => Err(DataError("not a CBOR object")),
    }
}

/// Reads a top-level object from its JSON form.
pub fn from_json(json: Value) -> Result<Ipld, DataError> {
    match value_from_json(json)? {
        object @ Ipld::Map(_) => Ok(object),
        _ => Err(DataError("not an object")),
    }
}

/// A record's bytes as atproto's JSON, unless the record is unreadable or very deep.
pub fn record_to_json(bytes: &[u8]) -> Option<Value> {
    let record = Ipld::Map(from_cbor(bytes).ok()?);
    if nesting_depth(&record) > MAX_DEPTH {
        return None;
    }
    Some(to_json(&record))
}

fn nesting_depth(value: &Ipld) -> usize {
    match value {
        Ipld::List(items) => 1 + items.iter().map(nesting_depth).max().unwrap_or(0),
        Ipld::Map(fields) => 1 + fields.values().map(nesting_depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// A value in atproto's JSON form, where bytes and links are objects with one special key.
pub fn to_json(data: &Ipld) -> Value {
    match data {
        Ipld::Null => Value::Null,
        Ipld::Bool(flag) => json!(flag),
        Ipld::Integer(number) => {
            serde_json::Number::from_i128(*number).map_or(Value::Null, Into::into)
        }
        Ipld::Float(number) => json!(number),
        Ipld::String(text) => json!(text),
        Ipld::Bytes(bytes) => json!({ "$bytes": BASE64_NOPAD.encode(bytes) }),
        Ipld::Link(cid) => json!({ "$link": cid.to_string() }),
        Ipld::List(items) => items.iter().map(to_json).collect(),
        Ipld::Map(object) => {
            object.iter().map(|(key, item)| (key.clone(), to_json(item))).collect()
        }
    }
}

fn value_from_json(json: Value) -> Result<Ipld, DataError> {
    match json {
        Value::Null => Ok(Ipld::Null),
        Value::Bool(flag) => Ok(Ipld::Bool(flag)),
        Value::String(text) => Ok(Ipld::String(text)),
        Value::Number(number) => {
            let integer = exact_integer(&number).ok_or(DataError("numbers must be integers"))?;
            Ok(Ipld::Integer(integer.into()))
        }
        Value::Array(items) => {
            items.into_iter().map(value_from_json).collect::<Result<_, _>>().map(Ipld::List)
        }
        Value::Object(fields) => object_from_json(fields),
    }
}

/// The integer that a number stands for. A float such as `1.0` counts, as far as floats are exact.
fn exact_integer(number: &serde_json::Number) -> Option<i64> {
    if let Some(integer) = number.as_i64() {
        return Some(integer);
    }

    let float = number.as_f64()?;
    let is_exact = float.fract() == 0.0 && float.abs() < 2f64.powi(53);
    is_exact.then_some(float as i64)
}

/// Reads a JSON object, which stands for a link, for bytes, or for a map.
fn object_from_json(fields: Map<String, Value>) -> Result<Ipld, DataError> {
    if fields.contains_key("$link") {
        let cid = sole_string(&fields).and_then(parse_cid);
        return cid.map(Ipld::Link).ok_or(DataError("$link must be a CID, alone in its object"));
    }
    if fields.contains_key("$bytes") {
        let bytes = sole_string(&fields).and_then(decode_base64);
        return bytes
            .map(Ipld::Bytes)
            .ok_or(DataError("$bytes must be base64, alone in its object"));
    }

    let object: IpldMap = fields
        .into_iter()
        .map(|(key, item)| Ok((key, value_from_json(item)?)))
        .collect::<Result<_, _>>()?;
    require_valid_type(&object)?;
    Ok(Ipld::Map(object))
}

/// The value of an object that has exactly one field, if that value is a string.
fn sole_string(fields: &Map<String, Value>) -> Option<&str> {
    if fields.len() != 1 {
        return None;
    }
    fields.values().next()?.as_str()
}

fn decode_base64(text: &str) -> Option<Vec<u8>> {
    BASE64_NOPAD.decode(text.trim_end_matches('=').as_bytes()).ok()
}

/// Checks an object's `$type`, if it has one, and the fields that a blob must have.
fn require_valid_type(object: &IpldMap) -> Result<(), DataError> {
    match object.get("$type") {
        Some(Ipld::String(kind)) if kind == "blob" => {
            match (object.get("ref"), object.get("mimeType"), object.get("size")) {
                (Some(Ipld::Link(_)), Some(Ipld::String(_)), Some(Ipld::Integer(_))) => Ok(()),
                _ => Err(DataError("a blob needs ref, mimeType and size")),
            }
        }
        Some(Ipld::String(kind)) if !kind.is_empty() => Ok(()),
        Some(_) => Err(DataError("$type must be a non-empty string")),
        None => Ok(()),
    }
}

/// Whether `text` has the string syntax of a CID, which admits more than can be decoded.
pub fn is_cid_syntax(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+=".contains(&byte);
    (8..=256).contains(&text.len()) && text.bytes().all(allowed) && !text.starts_with("Qm")
}

fn parse_cid(text: &str) -> Option<Cid> {
    if !is_cid_syntax(text) {
        return None;
    }
    text.parse().ok()
}
