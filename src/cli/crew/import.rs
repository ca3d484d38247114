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
    manage::{
        plan::{Terms, Who},
        roster::{self, Roster, Row},
    },
    proto::text::printable,
};

const MAX_FAULTS_SHOWN: usize = 100;

pub async fn import(file: &Path, defaults: Terms, edit: Edit) -> Result {
    let Roster { rows, mut faults, unused_columns } = roster::read(&read_text(file)?);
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
    for (Row { line, terms, .. }, account) in rows.into_iter().zip(resolved) {
        let terms = Terms {
            role: terms.role.or(defaults.role),
            expires: terms.expires.or(defaults.expires),
            ..defaults.clone()
        };
        let planned = account.map_err(|error| error.to_string()).and_then(|(did, handle)| {
            desk.handles.extend(handle.map(|handle| (did.clone(), handle)));
            match seen.get(&did) {
                Some((_, earlier)) if *earlier == terms => Ok(None),
                Some((earlier, _)) => {
                    Err(format!("line {earlier} names the same account on other terms; keep one"))
                }
                None => {
                    seen.insert(did.clone(), (line, terms.clone()));
                    desk.book
                        .add(&Who::Account(did), &terms, false)
                        .map(Some)
                        .map_err(|error| error.to_string())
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
