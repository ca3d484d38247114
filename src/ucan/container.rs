//! Several tokens in one string.

use std::io::Read;

use data_encoding::{BASE64_NOPAD, BASE64URL_NOPAD};
use flate2::{
    Compression,
    bufread::{GzDecoder, GzEncoder},
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Delegation, Invocation, Result, Token, UcanError, malformed,
    token::{self, Either},
};
use crate::proto::{Cid, emit::cbor};

const MAX_BYTES: usize = 64 << 10;
const MAX_TOKENS: usize = 128;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wire {
    #[serde(rename = "ctn-v1")]
    tokens: Vec<ByteBuf>,
}

/// It has no order, and no token twice.
#[derive(Clone, Debug, Default)]
pub struct Container {
    pub delegations: Vec<Token<Delegation>>,
    pub invocations: Vec<Token<Invocation>>,
}

/// Either alphabet, padded or not, on any number of lines.
fn base64(text: &[u8]) -> Result<Vec<u8>> {
    let digits = Vec::from_iter(
        text.iter().copied().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'='),
    );
    BASE64URL_NOPAD
        .decode(&digits)
        .or_else(|_| BASE64_NOPAD.decode(&digits))
        .map_err(|_| malformed("it is cut short, or is not base 64"))
}

impl Container {
    /// Whether a bearer token is in one of a container's text forms.
    pub fn is_text(text: &str) -> bool {
        text.starts_with(['B', 'C', 'O', 'P'])
    }

    /// Reads any of the six forms, or one token in base 64.
    pub fn parse(input: &[u8]) -> Result<Self> {
        let too_large = || UcanError::TooLarge("a container may have 128 tokens and 64 KiB");
        let (form, body) =
            input.trim_ascii_start().split_first().ok_or_else(|| malformed("it is empty"))?;
        let mut bytes = match form {
            _ if input.len() > 2 * MAX_BYTES => return Err(too_large()),
            b'@' | b'M' => body.into(),
            b'B' | b'C' | b'O' | b'P' => base64(body)?,
            b'g' => cbor(&Wire { tokens: vec![base64(input)?.into()] }),
            _ => return Err(malformed("it does not begin as a container does")),
        };
        if b"MOP".contains(form) {
            let packed = std::mem::take(&mut bytes);
            let unpacked =
                GzDecoder::new(&packed[..]).take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
            unpacked.map_err(|_| malformed("it is cut short, or is not gzip"))?;
        }
        if bytes.len() > MAX_BYTES {
            return Err(too_large());
        }
        let Wire { mut tokens } = serde_ipld_dagcbor::from_slice(&bytes)
            .map_err(|_| malformed("it is cut short, or is not a ctn-v1 container"))?;
        if tokens.len() > MAX_TOKENS {
            return Err(too_large());
        }
        tokens.sort_unstable();
        tokens.dedup();
        let mut container = Self::default();
        for bytes in tokens {
            match token::read(&bytes)? {
                Either::Delegation(token) => container.delegations.push(token),
                Either::Invocation(token) => container.invocations.push(token),
            }
        }
        Ok(container)
    }

    /// In base64url, and with gzip if it is long, since it goes in a header.
    pub fn text(&self) -> String {
        let envelopes = self
            .delegations
            .iter()
            .map(|it| &it.envelope)
            .chain(self.invocations.iter().map(|it| &it.envelope));
        let mut tokens = Vec::from_iter(envelopes.map(|it| ByteBuf::from(it.bytes.clone())));
        tokens.sort_unstable();
        tokens.dedup();
        let (plain, mut packed) = (cbor(&Wire { tokens }), Vec::new());
        match plain.len() > 3_000
            && GzEncoder::new(&plain[..], Compression::default()).read_to_end(&mut packed).is_ok()
        {
            true => format!("P{}", BASE64URL_NOPAD.encode(&packed)),
            false => format!("C{}", BASE64URL_NOPAD.encode(&plain)),
        }
    }

    pub fn find(&self, cid: &Cid) -> Result<&Token<Delegation>> {
        let found = self.delegations.iter().find(|token| token.envelope.cid == *cid);
        found.ok_or_else(|| UcanError::UnavailableProof(cid.to_string()))
    }
}
