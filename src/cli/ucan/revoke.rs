//! `muster ucan revoke`: as an account, or as a key in the chain.

use serde_json::json;

use super::{Delegated, Remote, files, usage};
use crate::{
    acl::fact::TokenCid,
    cli::{CliError, Result, note, say},
    hold::delegation::ORIGIN,
    proto::{Cid, Clock, data::Ipld, text::printable},
    ucan::{Chain, Container, Delegation, Invocation, REVOKE, Token, Wallet, require_linked},
};

/// The one delegation from which no other in the file was made.
fn last_link(container: &Container) -> Result<Cid> {
    let all = &container.delegations;
    let leads_on = |link: &&Token<Delegation>| {
        all.iter().any(|next| {
            next.envelope.issuer == link.audience && next.envelope.cid != link.envelope.cid
        })
    };
    match Vec::from_iter(all.iter().filter(|link| !leads_on(link)))[..] {
        [last] => Ok(last.envelope.cid),
        _ => Err(usage(
            "that file does not end in one delegation; give the CID, as `muster ucan inspect` shows it",
        )),
    }
}

pub async fn revoke(target: &str, from: &Delegated, hold: &Remote) -> Result {
    let mut held = from.held()?;
    let cid = match target.parse() {
        Ok(TokenCid(cid)) => cid,
        Err(_) => {
            let file = files::container(target.as_ref(), &files::contents(target.as_ref())?)?;
            held.delegations.extend(file.delegations.clone());
            last_link(&file)?
        }
    };
    let (now, chains) = (Clock::System.now(), held.chains());
    // The hold cannot tell whether a revocation will bite, but a chain that we can see does.
    let known = Vec::from_iter(
        chains.iter().filter(|chain| chain.last().is_some_and(|last| last.envelope.cid == cid)),
    );
    let origins = known.iter().filter_map(|chain| chain[0].meta.as_ref()?.get(ORIGIN));
    let origins =
        Vec::from_iter(origins.filter_map(|origin| String::try_from(origin.clone()).ok()));
    let subjects = Vec::from_iter(known.iter().map(|chain| chain[0].envelope.issuer.to_string()));
    let Some(key) = from.key()? else {
        let answer = hold.call("revokeDelegation", None, json!({ "cid": TokenCid(cid) })).await;
        let answer = answer.map_err(|error| match &error {
            CliError::Hold(_, cause) if cause.xrpc_name() == "Forbidden" => usage(format!(
                "it is not revoked, since you have no access now; ask the hold's owner ({error})"
            )),
            _ => error,
        })?;
        let by = answer["by"].as_str().unwrap_or_default().to_owned();
        if !origins.is_empty() && !origins.contains(&by) && !subjects.contains(&by) {
            return Err(usage(format!(
                "it still works: it comes from {}, and you are signed in as {by}; ask that account or the hold's owner",
                origins[0]
            )));
        }
        if origins.is_empty() {
            note(
                "warning: a CID does not say whom it comes from. If that is another account, it still works, unless you own the hold",
            );
        }
        return say(printable(format!("Revoked {cid}, in every chain that comes from {by}.")));
    };
    let is_ours = |chain: &&Chain| chain.iter().any(|link| link.envelope.issuer == key.did);
    if !known.is_empty() && !known.iter().copied().any(|chain| is_ours(&chain)) {
        return Err(usage(format!(
            "{} did not delegate that, nor anything before it; to revoke it as the account that it comes from, leave out --ucan-key",
            key.did
        )));
    }
    let wallet = Wallet { key, held: held.clone() };
    let (path, ()) =
        wallet.chain_for(|chain| require_linked(chain, &chain[0].envelope.issuer, now))?;
    let links = Ipld::List(path.iter().map(|link| link.envelope.cid.into()).collect());
    let invocation = Invocation {
        subject: wallet.key.did.clone(),
        audience: path[0].subject.clone(),
        command: REVOKE.parse().map_err(|_| usage(REVOKE))?,
        args: [("revoke".into(), cid.into()), ("path".into(), links)].into(),
        proofs: Vec::new(),
        expires: None,
        not_before: None,
    };
    let container = Container {
        delegations: path.into_iter().cloned().collect(),
        invocations: vec![invocation.sign(&wallet.key)?],
    };
    hold.call("revokeDelegation", Some(container.text()), json!({ "cid": TokenCid(cid) })).await?;
    say(format!("Revoked {cid}, in every chain that reaches it through {}.", wallet.key.did))
}
