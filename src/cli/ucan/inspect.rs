//! `muster ucan inspect`: what a file's tokens say.

use std::path::Path;

use serde_json::{Value, json};

use super::files::{container, contents};
use crate::{
    cli::{Result, render, say},
    hold::delegation::ORIGIN,
    proto::{
        Clock, Timestamp,
        data::{Ipld, to_json},
        text::printable_json,
    },
    ucan::{Envelope, Signer, Verifier},
};

fn describe(kind: &str, envelope: &Envelope, expires: Option<Timestamp>, mut more: Value) -> Value {
    let signature = match Verifier::of(&envelope.issuer) {
        Some(key) if envelope.is_signed_by(&key) => "valid",
        None if !envelope.issuer.as_str().starts_with("did:key:") => "unchecked",
        _ => "invalid",
    };
    let common = [
        ("kind", json!(kind)),
        ("cid", json!(envelope.cid.to_string())),
        ("issuer", json!(envelope.issuer)),
        ("signature", json!(signature)),
        ("expiresAt", json!(expires)),
        ("expired", json!(expires.is_some_and(|end| end <= Clock::System.now()))),
    ];
    common.into_iter().for_each(|(name, value)| more[name] = value);
    more
}

pub fn inspect(path: &Path, as_json: bool) -> Result {
    let bytes = contents(path)?;
    if let Some(Signer { did, .. }) = str::from_utf8(&bytes).ok().and_then(Signer::parse) {
        return say(if as_json { json!({ "key": did }).to_string() } else { did.to_string() });
    }
    let container = container(path, &bytes)?;
    let (chains, mut links) = (container.chains(), Vec::from_iter(&container.delegations));
    // Root first, and last those that no root here leads to.
    links.sort_by_key(|link| {
        let ends_at_it = chains
            .iter()
            .find(|chain| chain.last().is_some_and(|last| last.envelope.cid == link.envelope.cid));
        ends_at_it.map_or(usize::MAX, Vec::len)
    });
    let delegations = links.into_iter().map(|it| {
        let origin = it.meta.as_ref().and_then(|meta| meta.get(ORIGIN)).filter(|_| it.subject.as_ref() == Some(&it.envelope.issuer));
        let (policy, origin) = (to_json(it.policy.written()), origin.map(to_json));
        let more = json!({ "audience": it.audience, "subject": it.subject, "command": it.command.as_str(), "policy": policy, "notBefore": it.not_before, "origin": origin });
        describe("delegation", &it.envelope, it.expires, more)
    });
    let invocations = container.invocations.iter().map(|it| {
        let args = to_json(&Ipld::Map(it.args.clone()));
        describe(
            "invocation",
            &it.envelope,
            it.expires,
            json!({ "subject": it.subject, "command": it.command.as_str(), "args": args }),
        )
    });
    let all = json!({ "tokens": Vec::from_iter(delegations.chain(invocations)) });
    say(if as_json { printable_json(all.to_string()) } else { render::tokens(&all) })
}
