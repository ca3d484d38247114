//! `muster ucan revoke`: as an account, or as a key in the chain.

use std::path::Path;

use serde::Deserialize;
use serde_json::json;

use super::{
    RemoteHoldFlags,
    files::{DelegationFlags, parse_container, read_contents},
};
use crate::{
    acl::fact::TokenCid,
    cli::{CliError, Result, note, say, usage},
    hold::delegation::ORIGIN_META_KEY,
    proto::{Cid, Clock, data::Ipld, text::printable},
    ucan::{
        Delegation, DelegationChain, Invocation, REVOKE, UcanContainer, UcanSigner, UcanToken,
        UcanWallet, require_linked,
    },
};

/// The answer of `revokeDelegation`.
#[derive(Default, Deserialize)]
struct RevocationReceipt {
    /// The DID in whose name the delegation was revoked.
    by: String,
}

/// Revokes `target`, which is a delegation's CID or a file whose chain ends with the delegation.
pub async fn revoke(target: &str, from: &DelegationFlags, hold: &RemoteHoldFlags) -> Result {
    let mut held = from.delegations()?;
    let cid = match target.parse() {
        Ok(TokenCid(cid)) => cid,
        Err(_) => {
            let path = Path::new(target);
            let file = parse_container(path, &read_contents(path)?)?;
            held.delegations.extend(file.delegations.clone());
            last_link(&file)?
        }
    };

    // The hold cannot tell whether a revocation will have any effect, but the delegation's chains
    // can, if the files hold them.
    let mut chains = held.chains();
    chains.retain(|chain| chain.last().is_some_and(|last| last.envelope.cid == cid));

    match from.key()? {
        Some(key) => revoke_as_key(cid, &chains, key, &held, hold).await,
        None => revoke_as_account(cid, &chains, hold).await,
    }
}

/// The one delegation from which no other delegation in the file was made.
fn last_link(container: &UcanContainer) -> Result<Cid> {
    let all = &container.delegations;
    let is_passed_on = |link: &UcanToken<Delegation>| {
        all.iter().any(|next| {
            next.envelope.issuer == link.audience && next.envelope.cid != link.envelope.cid
        })
    };

    let ends: Vec<_> = all.iter().filter(|link| !is_passed_on(link)).collect();
    match ends[..] {
        [last] => Ok(last.envelope.cid),
        _ => Err(usage(
            "that file does not end in one delegation; give the CID, as `muster ucan inspect` shows it",
        )),
    }
}

/// The account that asked the hold for a chain's first delegation.
fn origin_of(chain: &DelegationChain) -> Option<String> {
    let origin = chain[0].meta.as_ref()?.get(ORIGIN_META_KEY)?;
    String::try_from(origin.clone()).ok()
}

/// Revokes as the signed-in account. `chains` are the known chains that end with `cid`.
async fn revoke_as_account(
    cid: Cid,
    chains: &[DelegationChain<'_>],
    hold: &RemoteHoldFlags,
) -> Result {
    let answer = hold.call("revokeDelegation", None, json!({ "cid": TokenCid(cid) })).await;
    let answer = answer.map_err(|error| match &error {
        CliError::Hold(_, cause) if cause.xrpc_name() == "Forbidden" => usage(format!(
            "it is not revoked, since you have no access now; ask the hold's owner ({error})"
        )),
        _ => error,
    })?;
    let RevocationReceipt { by } = serde_json::from_value(answer).unwrap_or_default();

    let origins: Vec<String> = chains.iter().filter_map(origin_of).collect();
    let is_by_the_hold = chains.iter().any(|chain| chain[0].envelope.issuer.as_str() == by);
    match origins.first() {
        None => note(
            "warning: a CID does not say whom it comes from. If that is another account, it still works, unless you own the hold",
        ),
        Some(origin) if !origins.contains(&by) && !is_by_the_hold => {
            return Err(usage(format!(
                "it still works: it comes from {origin}, and you are signed in as {by}; ask that account or the hold's owner"
            )));
        }
        Some(_) => {}
    }
    say(printable(format!("Revoked {cid}, in every chain that comes from {by}.")))
}

/// Revokes by an invocation that `key` signs. `chains` are the known chains that end with `cid`.
async fn revoke_as_key(
    cid: Cid,
    chains: &[DelegationChain<'_>],
    key: UcanSigner,
    held: &UcanContainer,
    hold: &RemoteHoldFlags,
) -> Result {
    let is_in_a_chain = chains.iter().flatten().any(|link| link.envelope.issuer == key.did);
    if !chains.is_empty() && !is_in_a_chain {
        return Err(usage(format!(
            "{} did not delegate that, nor anything before it; to revoke it as the account that it comes from, leave out --ucan-key",
            key.did
        )));
    }

    // The chain that leads to the key shows the hold that the key has a say.
    let wallet = UcanWallet { key, held: held.clone() };
    let now = Clock::System.now();
    let (own_chain, ()) =
        wallet.chain_for(|chain| require_linked(chain, &chain[0].envelope.issuer, now))?;

    let links = Ipld::List(own_chain.iter().map(|link| link.envelope.cid.into()).collect());
    let invocation = Invocation {
        subject: wallet.key.did.clone(),
        audience: own_chain[0].subject.clone(),
        command: REVOKE.parse().map_err(|_| usage(REVOKE))?,
        args: [("revoke".into(), cid.into()), ("path".into(), links)].into(),
        proofs: Vec::new(),
        expires: None,
        not_before: None,
    };
    let container = UcanContainer {
        delegations: own_chain.into_iter().cloned().collect(),
        invocations: vec![invocation.sign(&wallet.key)?],
    };

    hold.call("revokeDelegation", Some(container.text()), json!({ "cid": TokenCid(cid) })).await?;
    say(format!("Revoked {cid}, in every chain that reaches it through {}.", wallet.key.did))
}
