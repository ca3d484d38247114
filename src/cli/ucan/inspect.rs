//! `muster ucan inspect`: what a file's tokens say.

use std::path::Path;

use serde_json::{Value, json};

use super::files::{parse_container, read_contents};
use crate::{
    cli::{Result, render, say},
    hold::delegation::ORIGIN_META_KEY,
    proto::{
        Clock, Timestamp,
        data::{Ipld, to_json},
        text::printable_json,
    },
    ucan::{
        Delegation, Invocation, UcanContainer, UcanEnvelope, UcanSigner, UcanToken, UcanVerifier,
    },
};

/// Prints the tokens in a file, or the DID of a key file.
pub fn inspect(path: &Path, as_json: bool) -> Result {
    let bytes = read_contents(path)?;
    if let Some(UcanSigner { did, .. }) = str::from_utf8(&bytes).ok().and_then(UcanSigner::parse) {
        return say(if as_json { json!({ "key": did }).to_string() } else { did.to_string() });
    }

    let container = parse_container(path, &bytes)?;
    let mut tokens = Vec::new();
    tokens.extend(in_chain_order(&container).into_iter().map(describe_delegation));
    tokens.extend(container.invocations.iter().map(describe_invocation));

    let all = json!({ "tokens": tokens });
    say(if as_json { printable_json(all.to_string()) } else { render::tokens(&all) })
}

/// The delegations with each root first. Delegations that no root here leads to come last.
fn in_chain_order(container: &UcanContainer) -> Vec<&UcanToken<Delegation>> {
    let chains = container.chains();
    let mut links: Vec<_> = container.delegations.iter().collect();
    links.sort_by_key(|link| {
        let chain_to_link = chains
            .iter()
            .find(|chain| chain.last().is_some_and(|last| last.envelope.cid == link.envelope.cid));
        chain_to_link.map_or(usize::MAX, Vec::len)
    });
    links
}

fn describe_delegation(token: &UcanToken<Delegation>) -> Value {
    // Only the hold itself, in a root delegation, can say whom a chain comes from.
    let is_root = token.subject.as_ref() == Some(&token.envelope.issuer);
    let origin = match &token.meta {
        Some(meta) if is_root => meta.get(ORIGIN_META_KEY).map(to_json),
        _ => None,
    };

    let fields = json!({
        "audience": token.audience,
        "subject": token.subject,
        "command": token.command.as_str(),
        "policy": to_json(token.policy.written()),
        "notBefore": token.not_before,
        "origin": origin,
    });
    with_common_fields(fields, "delegation", &token.envelope, token.expires)
}

fn describe_invocation(token: &UcanToken<Invocation>) -> Value {
    let fields = json!({
        "subject": token.subject,
        "command": token.command.as_str(),
        "args": to_json(&Ipld::Map(token.args.clone())),
    });
    with_common_fields(fields, "invocation", &token.envelope, token.expires)
}

/// Adds the fields that are shown for both kinds of token.
fn with_common_fields(
    mut fields: Value,
    kind: &str,
    envelope: &UcanEnvelope,
    expires: Option<Timestamp>,
) -> Value {
    let signature = match UcanVerifier::of(&envelope.issuer) {
        Some(key) if envelope.is_signed_by(&key) => "valid",
        None if !envelope.issuer.as_str().starts_with("did:key:") => "unchecked",
        _ => "invalid",
    };

    fields["kind"] = json!(kind);
    fields["cid"] = json!(envelope.cid.to_string());
    fields["issuer"] = json!(envelope.issuer);
    fields["signature"] = json!(signature);
    fields["expiresAt"] = json!(expires);
    fields["expired"] = json!(expires.is_some_and(|end| end <= Clock::System.now()));
    fields
}
