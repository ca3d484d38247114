//! `muster ucan delegate`: passing a delegation on, with no network.

use std::time::Duration;

use super::{DelegationTermFlags, files::DelegationFlags};
use crate::{
    atcr::calls::policy_fault,
    cli::{Result, note, say, usage},
    proto::{Clock, Did, Timestamp, text::printable},
    ucan::{
        CommandPath, Delegation, DelegationChain, UcanContainer, UcanError, UcanWallet,
        require_linked,
    },
};

/// How long a powerline lasts without `--expires`.
const POWERLINE_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// The authority from which a new delegation is made.
struct DelegationBasis {
    /// The delegations that the audience needs beside the new one.
    proofs: UcanContainer,
    /// The hold that the delegation is for. A powerline names none.
    subject: Option<Did>,
    command: CommandPath,
    /// When the first of the proofs expires.
    ends_by: Option<Timestamp>,
}

/// Signs a new delegation, and prints it with its proofs.
pub fn delegate(terms: DelegationTermFlags, is_powerline: bool, from: &DelegationFlags) -> Result {
    let key = from.key()?.ok_or_else(|| usage("give --ucan-key, the key that passes it on"))?;
    let wallet = UcanWallet { key, held: from.delegations()? };
    let now = Clock::System.now();

    let DelegationBasis { proofs: mut container, subject, command, ends_by } = if is_powerline {
        powerline_basis(&wallet, terms.command)?
    } else {
        chain_basis(&wallet, terms.command.as_ref(), now)?
    };

    let lifetime = terms.expires.or(is_powerline.then_some(POWERLINE_LIFETIME));
    let requested_end = lifetime.map(|lifetime| now + lifetime);
    let expires = [requested_end, ends_by].into_iter().flatten().min();

    let policy = terms.policy.unwrap_or_default();
    if command.as_str().starts_with("/hold")
        && let Some(fault) = policy_fault(&policy)
    {
        return Err(usage(format!("--policy: {fault}")));
    }

    let audience = terms.audience;
    let delegation =
        Delegation { audience, subject, command, policy, expires, not_before: None, meta: None };
    let token = delegation.sign(&wallet.key)?;
    let cid = token.envelope.cid;
    let until = token.expires.map_or("revoked".into(), |end| end.to_string());
    note(printable(format!("{cid} gives {} until {until}.", token.command)));

    // `chains` leaves out a chain that is too long.
    container.delegations.push(token);
    if !is_powerline && !container.chains().iter().flatten().any(|link| link.envelope.cid == cid) {
        return Err(UcanError::TooLarge("a chain may have 8 delegations").into());
    }
    say(container.text())
}

/// A powerline forwards whatever the key holds, now or later.
fn powerline_basis(wallet: &UcanWallet, requested: Option<CommandPath>) -> Result<DelegationBasis> {
    let everything = "/hold".parse().map_err(|_| usage("give --command"))?;
    Ok(DelegationBasis {
        proofs: wallet.held.clone(),
        subject: None,
        command: requested.unwrap_or(everything),
        ends_by: None,
    })
}

/// Finds a chain in the wallet that gives the requested command.
fn chain_basis(
    wallet: &UcanWallet,
    requested: Option<&CommandPath>,
    now: Timestamp,
) -> Result<DelegationBasis> {
    let (chain, command) = wallet.chain_for(|chain| command_to_pass_on(chain, requested, now))?;
    let subject = chain[0].subject.clone();
    let ends_by = chain.iter().filter_map(|link| link.expires).min();

    let delegations = chain.into_iter().cloned().collect();
    let proofs = UcanContainer { delegations, ..UcanContainer::default() };
    Ok(DelegationBasis { proofs, subject, command, ends_by })
}

/// The requested command if the chain gives it. With no request, all that the chain gives.
fn command_to_pass_on(
    chain: &DelegationChain,
    requested: Option<&CommandPath>,
    now: Timestamp,
) -> std::result::Result<CommandPath, UcanError> {
    require_linked(chain, &chain[0].envelope.issuer, now)?;

    // What a chain really gives is the narrowest of its links' commands.
    let commands = chain.iter().map(|link| &link.command);
    let narrowest = commands.max_by_key(|command| command.as_str().len());
    let wanted = requested.or(narrowest).unwrap_or(&chain[0].command);

    match chain.iter().find(|link| !link.command.covers(wanted.as_str())) {
        Some(link) => Err(UcanError::InvalidCommand {
            delegated: link.command.clone(),
            wanted: wanted.clone(),
        }),
        None => Ok(wanted.clone()),
    }
}
