//! The atproto data model and its JSON form.

use std::collections::BTreeMap;

use data_encoding::BASE64_NOPAD;
pub use ipld_core::ipld::Ipld;
use serde_json::{Map, Value, json};

use super::Cid;

/// Deeper records are not shown as JSON, which many parsers would refuse.
const MAX_DEPTH: usize = 32;

pub type Object = BTreeMap<String, Ipld>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DataError(&'static str);

/// Reads a record's bytes. It takes more than the data model allows: a bar with a stray float
/// must still bar.
pub fn from_cbor(bytes: &[u8]) -> Result<Object, DataError> {
    match serde_ipld_dagcbor::from_slice(bytes) {
        Ok(Ipld::Map(object)) => Ok(object),
        _ => Err(DataError("not a CBOR object")),
    }
}

/// Reads a top-level object from its JSON form.
pub fn from_json(json: Value) -> Result<Ipld, DataError> {
    match value(json)? {
        object @ Ipld::Map(_) => Ok(object),
        _ => Err(DataError("not an object")),
    }
}

/// A record in atproto's JSON, unless it is unreadable or very deep.
pub fn as_json(bytes: &[u8]) -> Option<serde_json::Value> {
    fn depth(value: &Ipld) -> usize {
        match value {
            Ipld::List(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
            Ipld::Map(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }
    from_cbor(bytes)
        .ok()
        .map(Ipld::Map)
        .filter(|record| depth(record) <= MAX_DEPTH)
        .map(|record| to_json(&record))
}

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

fn value(json: Value) -> Result<Ipld, DataError> {
    Ok(match json {
        Value::Null => Ipld::Null,
        Value::Bool(flag) => Ipld::Bool(flag),
        Value::String(text) => Ipld::String(text),
        Value::Number(number) => {
            let whole = |float: &f64| float.fract() == 0.0 && float.abs() < 2f64.powi(53);
            let integer = number.as_i64().or(number.as_f64().filter(whole).map(|f| f as i64));
            Ipld::Integer(integer.ok_or(DataError("numbers must be integers"))?.into())
        }
        Value::Array(items) => Ipld::List(items.into_iter().map(value).collect::<Result<_, _>>()?),
        Value::Object(fields) => object(fields)?,
    })
}

fn object(fields: Map<String, Value>) -> Result<Ipld, DataError> {
    let alone = |field: &'_ Value| field.as_str().filter(|_| fields.len() == 1).map(str::to_owned);
    if let Some(field) = fields.get("$link") {
        let cid = alone(field).and_then(|text| parse_cid(&text));
        return cid.map(Ipld::Link).ok_or(DataError("$link must be a CID, alone in its object"));
    }
    if let Some(field) = fields.get("$bytes") {
        let decode = |text: String| BASE64_NOPAD.decode(text.trim_end_matches('=').as_bytes()).ok();
        let bytes = alone(field).and_then(decode);
        return bytes
            .map(Ipld::Bytes)
            .ok_or(DataError("$bytes must be base64, alone in its object"));
    }
    let object: Object =
        fields.into_iter().map(|(key, item)| Ok((key, value(item)?))).collect::<Result<_, _>>()?;
    match object.get("$type") {
        Some(Ipld::String(kind)) if kind == "blob" => {
            match (object.get("ref"), object.get("mimeType"), object.get("size")) {
                (Some(Ipld::Link(_)), Some(Ipld::String(_)), Some(Ipld::Integer(_))) => {}
                _ => return Err(DataError("a blob needs ref, mimeType and size")),
            }
        }
        Some(Ipld::String(kind)) if !kind.is_empty() => {}
        Some(_) => return Err(DataError("$type must be a non-empty string")),
        None => {}
    }
    Ok(Ipld::Map(object))
}

/// The string syntax of a CID, which admits more than can be decoded.
pub fn is_cid_syntax(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+=".contains(&byte);
    (8..=256).contains(&text.len()) && text.bytes().all(allowed) && !text.starts_with("Qm")
}

fn parse_cid(text: &str) -> Option<Cid> {
    is_cid_syntax(text).then(|| text.parse().ok())?
}
