//! `muster crew import`. Every row is read and resolved before anything is written.

use std::{collections::HashMap, path::Path};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish};

use super::{
    Edit,
    desk::{Desk, LOOKUPS_AT_ONCE},
};
use crate::{
    acl::CREW,
    cli::{CliError, Result, note, read_text, say},
    client::{
        plan::{Terms, Who},
        roster,
        roster::{Roster, Row},
    },
    proto::{Authority, Clock, text::printable},
};

const MAX_FAULTS_SHOWN: usize = 100;

pub async fn import(file: &Path, defaults: Terms, edit: Edit) -> Result {
    let Roster { rows, mut faults, unused_columns } =
        roster::read(&read_text(file)?, Clock::System.now());
    if rows.is_empty() && faults.is_empty() {
        return Err(CliError::Usage(format!(
            "{file:?} names no account; write a handle or a DID on each line"
        )));
    }
    if !unused_columns.is_empty() {
        note(format!(
            "warning: these columns are not used: {}",
            printable(unused_columns.join(", "))
        ));
    }
    let mut desk = Desk::for_edit(CREW, &edit).await?;
    let bar = ProgressBar::new(rows.len() as u64).with_finish(ProgressFinish::AndClear);
    let resolved =
        stream::iter(&rows).map(|row| desk.account(&row.account, true)).buffered(LOOKUPS_AT_ONCE);
    let resolved: Vec<_> = resolved.inspect(|_| bar.inc(1)).collect().await;
    drop(bar);

    let (mut seen, mut changes, mut unchanged) = (HashMap::new(), Vec::new(), 0);
    for (Row { line, terms, aliases, .. }, account) in rows.into_iter().zip(resolved) {
        let terms = Terms {
            role: terms.role.or(defaults.role),
            expires: terms.expires.or(defaults.expires),
            ..defaults.clone()
        };
        let planned = account.map_err(|error| error.to_string()).and_then(|(did, handle)| {
            let names = [Some(Authority::Did(did.clone())), handle.clone().map(Authority::Handle)];
            if let Some(other) = aliases.into_iter().find(|alias| !names.contains(&Some(alias.clone()))) {
                return Err(format!("{other} is not {did}, or not any more; keep one of them"));
            }
            desk.handles.extend(handle.map(|handle| (did.clone(), handle)));
            match seen.get(&did) {
                Some((_, earlier)) if *earlier == terms => Ok(None),
                Some((earlier, _)) => {
                    Err(format!("line {earlier} names the same account on other terms; keep one"))
                }
                None => {
                    seen.insert(did.clone(), (line, terms.clone()));
                    let who = Who::Account(did);
                    let planned = desk.book.add(&who, &terms, false).map_err(|error| error.to_string())?;
                    let grants = desk.book.naming(&who).0;
                    let has_expired = !grants.is_empty() && grants.iter().all(|grant| grant.rule.expired(Clock::System.now()));
                    if has_expired && planned.iter().all(|change| change.rule(&desk.book.hold.repo).expired(Clock::System.now())) {
                        note(format!("warning: line {line}: the grant of {} has expired, and stays so; renew it with `muster crew add`", desk.name(&who)));
                        return Ok(None);
                    }
                    Ok(Some(planned))
                }
            }
        });
        match planned {
            Ok(Some(planned)) if planned.is_empty() => unchanged += 1,
            Ok(planned) => changes.extend(planned.into_iter().flatten()),
            Err(fault) => faults.push((line, fault)),
        }
    }
    if !faults.is_empty() {
        faults.sort();
        for (line, fault) in faults.iter().take(MAX_FAULTS_SHOWN) {
            note(printable(format!("{}, line {line}: {fault}", file.display())));
        }
        return Err(CliError::Usage(format!(
            "nothing was imported; mend the bad rows ({}) and run it again",
            faults.len()
        )));
    }
    say(format!(
        "Accounts in the file: {}. On the crew as it says already: {unchanged}.",
        seen.len()
    ))?;
    desk.finish(changes, &[], edit).await
}
