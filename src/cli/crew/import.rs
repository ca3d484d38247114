//! `muster crew import`. Every row is read and resolved before anything is written.

use std::{collections::HashMap, path::Path};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish};

use super::{
    CONCURRENT_LOOKUPS, EditFlags,
    apply::apply,
    editor::{CrewEdit, CrewEditor, NamedAccount},
};
use crate::{
    acl::CREW,
    cli::{CliError, Result, note, read_text, say},
    client::{
        RecordChange, RepoClientError,
        plan::{HoldRecords, RuleSubject, RuleTerms},
        roster::{self, CrewRoster, RosterFault, RosterRow},
    },
    proto::{Clock, Did, DidOrHandle, text::printable},
};

const MAX_FAULTS_SHOWN: usize = 100;

/// Adds the accounts in `file`. `defaults` has the terms for rows that give none.
pub async fn import(file: &Path, defaults: RuleTerms, flags: EditFlags) -> Result {
    let CrewRoster { rows, mut faults, unused_columns } =
        roster::read(&read_text(file)?, Clock::System.now());
    if rows.is_empty() && faults.is_empty() {
        return Err(CliError::Usage(format!(
            "{file:?} names no account; write a handle or a DID on each line"
        )));
    }
    if !unused_columns.is_empty() {
        let columns = printable(unused_columns.join(", "));
        note(format!("warning: these columns are not used: {columns}"));
    }

    let mut editor = CrewEditor::for_edit(CREW, &flags).await?;
    let accounts = resolve_rows(&editor, &rows).await;

    let mut plan = ImportPlan { defaults, ..ImportPlan::default() };
    for (row, account) in rows.iter().zip(accounts) {
        let planned = match account {
            Ok(account) => plan.add_row(&mut editor, row, account),
            Err(error) => Err(error.to_string()),
        };
        if let Err(problem) = planned {
            faults.push(RosterFault { line: row.line, problem });
        }
    }
    require_no_faults(file, faults)?;

    say(format!(
        "Accounts in the file: {}. On the crew as it says already: {}.",
        plan.first_rows.len(),
        plan.unchanged
    ))?;
    apply(editor, CrewEdit { changes: plan.changes, subjects: Vec::new() }, flags).await
}

/// Resolves each row's account, and keeps the rows' order.
async fn resolve_rows(
    editor: &CrewEditor,
    rows: &[RosterRow],
) -> Vec<std::result::Result<NamedAccount, RepoClientError>> {
    let progress = ProgressBar::new(rows.len() as u64).with_finish(ProgressFinish::AndClear);
    stream::iter(rows)
        .map(|row| editor.resolve_account(&row.account, true))
        .buffered(CONCURRENT_LOOKUPS)
        .inspect(|_| progress.inc(1))
        .collect()
        .await
}

/// Lists the faults in the order of their lines, and fails if there are any.
fn require_no_faults(file: &Path, mut faults: Vec<RosterFault>) -> Result {
    if faults.is_empty() {
        return Ok(());
    }

    faults.sort();
    for RosterFault { line, problem } in faults.iter().take(MAX_FAULTS_SHOWN) {
        note(printable(format!("{}, line {line}: {problem}", file.display())));
    }
    Err(CliError::Usage(format!(
        "nothing was imported; mend the bad rows ({}) and run it again",
        faults.len()
    )))
}

/// The changes for the rows that have been planned so far.
#[derive(Default)]
struct ImportPlan {
    defaults: RuleTerms,
    first_rows: HashMap<Did, FirstImportRow>,
    changes: Vec<RecordChange>,
    /// How many accounts are on the crew already, on the file's terms.
    unchanged: usize,
}

/// The first row that names an account. Any later row for the account must agree with it.
struct FirstImportRow {
    line: usize,
    terms: RuleTerms,
}

impl ImportPlan {
    /// Plans one row. The error says what is wrong with the row.
    fn add_row(
        &mut self,
        editor: &mut CrewEditor,
        row: &RosterRow,
        account: NamedAccount,
    ) -> std::result::Result<(), String> {
        if let Some(other) = row.aliases.iter().find(|alias| !is_name_of(&account, alias)) {
            let did = &account.did;
            return Err(format!("{other} is not {did}, or not any more; keep one of them"));
        }
        let did = editor.remember_handle(account);

        let terms = RuleTerms {
            role: row.terms.role.or(self.defaults.role),
            expires: row.terms.expires.or(self.defaults.expires),
            reason: self.defaults.reason.clone(),
        };
        if let Some(first) = self.first_rows.get(&did) {
            if first.terms == terms {
                return Ok(());
            }
            let line = first.line;
            return Err(format!("line {line} names the same account on other terms; keep one"));
        }
        self.first_rows
            .insert(did.clone(), FirstImportRow { line: row.line, terms: terms.clone() });

        let subject = RuleSubject::Account(did);
        let planned =
            editor.rules.add(&subject, &terms, false).map_err(|error| error.to_string())?;
        if stays_expired(&editor.rules, &subject, &planned) {
            note(format!(
                "warning: line {}: the grant of {} has expired, and stays so; renew it with `muster crew add`",
                row.line,
                editor.display_name(&subject)
            ));
        } else if planned.is_empty() {
            self.unchanged += 1;
        } else {
            self.changes.extend(planned);
        }
        Ok(())
    }
}

fn is_name_of(account: &NamedAccount, name: &DidOrHandle) -> bool {
    match name {
        DidOrHandle::Did(did) => *did == account.did,
        DidOrHandle::Handle(handle) => account.handle.as_ref() == Some(handle),
    }
}

/// Whether the subject has only expired grants, and the planned changes renew none of them.
fn stays_expired(rules: &HoldRecords, subject: &RuleSubject, planned: &[RecordChange]) -> bool {
    let now = Clock::System.now();
    let grants = rules.naming(subject).of_this_hold;

    !grants.is_empty()
        && grants.iter().all(|grant| grant.rule.is_expired(now))
        && planned.iter().all(|change| change.rule(&rules.hold.repo).is_expired(now))
}
