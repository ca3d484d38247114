//! Several tokens in one string.
//!
//! The first byte of a container names the form of the rest:
//!
//! | | Raw | Base 64 | Base64url |
//! |---|---|---|---|
//! | Plain | `@` | `B` | `C` |
//! | Gzip | `M` | `O` | `P` |

use std::io::Read;

use data_encoding::{BASE64_NOPAD, BASE64URL_NOPAD};
use flate2::{
    Compression,
    bufread::{GzDecoder, GzEncoder},
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Delegation, Invocation, Result, UcanError, UcanToken, malformed, token::AnyToken};
use crate::proto::{Cid, emit::to_cbor};

const MAX_BYTES: usize = 64 << 10;
const MAX_TOKENS: usize = 128;
/// A container of more bytes than this is written with gzip.
const GZIP_ABOVE_BYTES: usize = 3_000;

/// A container as CBOR encodes it: the bytes of each token.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct EncodedContainer {
    #[serde(rename = "ctn-v1")]
    tokens: Vec<ByteBuf>,
}

/// A set of tokens that travel together. It has no order, and no token twice.
#[derive(Clone, Debug, Default)]
pub struct UcanContainer {
    pub delegations: Vec<UcanToken<Delegation>>,
    pub invocations: Vec<UcanToken<Invocation>>,
}

/// Decodes either alphabet, padded or not, on any number of lines.
fn decode_base64(text: &[u8]) -> Result<Vec<u8>> {
    let digits = Vec::from_iter(
        text.iter().copied().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'='),
    );
    BASE64URL_NOPAD
        .decode(&digits)
        .or_else(|_| BASE64_NOPAD.decode(&digits))
        .map_err(|_| malformed("it is cut short, or is not base 64"))
}

fn too_large() -> UcanError {
    UcanError::TooLarge("a container may have 128 tokens and 64 KiB")
}

impl UcanContainer {
    /// Whether a bearer token is in one of a container's text forms.
    pub fn is_text(text: &str) -> bool {
        text.starts_with(['B', 'C', 'O', 'P'])
    }

    /// Reads any of the six forms, or one token in base 64.
    pub fn parse(input: &[u8]) -> Result<Self> {
        let bytes = Self::unwrap_to_cbor(input)?;
        let EncodedContainer { mut tokens } = serde_ipld_dagcbor::from_slice(&bytes)
            .map_err(|_| malformed("it is cut short, or is not a ctn-v1 container"))?;
        if tokens.len() > MAX_TOKENS {
            return Err(too_large());
        }
        tokens.sort_unstable();
        tokens.dedup();

        let mut container = Self::default();
        for bytes in tokens {
            match AnyToken::decode(&bytes)? {
                AnyToken::Delegation(token) => container.delegations.push(token),
                AnyToken::Invocation(token) => container.invocations.push(token),
            }
        }
        Ok(container)
    }

    /// Undoes the base 64 and the gzip that the first byte names.
    fn unwrap_to_cbor(input: &[u8]) -> Result<Vec<u8>> {
        let (form, body) =
            input.trim_ascii_start().split_first().ok_or_else(|| malformed("it is empty"))?;
        if input.len() > 2 * MAX_BYTES {
            return Err(too_large());
        }

        let mut bytes = match form {
            b'@' | b'M' => body.into(),
            b'B' | b'C' | b'O' | b'P' => decode_base64(body)?,
            // A lone token is a CBOR list of two items, which in base 64 begins with `g`.
            b'g' => to_cbor(&EncodedContainer { tokens: vec![decode_base64(input)?.into()] }),
            _ => return Err(malformed("it does not begin as a container does")),
        };

        if b"MOP".contains(form) {
            let packed = std::mem::take(&mut bytes);
            GzDecoder::new(&packed[..])
                .take(MAX_BYTES as u64 + 1)
                .read_to_end(&mut bytes)
                .map_err(|_| malformed("it is cut short, or is not gzip"))?;
        }
        if bytes.len() > MAX_BYTES {
            return Err(too_large());
        }
        Ok(bytes)
    }

    /// The container in base64url, and with gzip if it is long, since the text goes in a header.
    pub fn text(&self) -> String {
        let delegations = self.delegations.iter().map(|token| &token.envelope);
        let invocations = self.invocations.iter().map(|token| &token.envelope);
        let mut tokens = Vec::from_iter(
            delegations.chain(invocations).map(|envelope| ByteBuf::from(envelope.bytes.clone())),
        );
        tokens.sort_unstable();
        tokens.dedup();
        let plain = to_cbor(&EncodedContainer { tokens });

        let mut packed = Vec::new();
        if plain.len() > GZIP_ABOVE_BYTES
            && GzEncoder::new(&plain[..], Compression::default()).read_to_end(&mut packed).is_ok()
        {
            return format!("P{}", BASE64URL_NOPAD.encode(&packed));
        }
        format!("C{}", BASE64URL_NOPAD.encode(&plain))
    }

    /// The delegation with this CID.
    pub fn find(&self, cid: &Cid) -> Result<&UcanToken<Delegation>> {
        let found = self.delegations.iter().find(|token| token.envelope.cid == *cid);
        found.ok_or_else(|| UcanError::UnavailableProof(cid.to_string()))
    }
}
