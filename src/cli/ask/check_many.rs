//! `muster check-many`: reading a file of checks, and asking them all at once.

use serde_json::{Value, json};

use super::args::CheckManyArgs;
use crate::{
    acl::Action,
    cli::{
        CliError, Result,
        client::{ApiClient, CallParams},
        read_text,
        typed::{AccountArg, HoldArg},
    },
    proto::SyntaxError,
};

/// Gives the server's response, with the checks that were asked added under `checks`.
pub async fn request(client: &ApiClient, args: CheckManyArgs) -> Result<Value> {
    let CheckManyArgs { file, when } = args;

    let mut checks = Vec::new();
    for (number, line) in (1..).zip(read_text(&file)?.lines()) {
        let fields = split_fields(line);
        let Some(first) = fields.first() else { continue };
        let is_heading = checks.is_empty() && first.eq_ignore_ascii_case("hold");
        if is_heading || first.starts_with('#') {
            continue;
        }

        let check = resolve_check(client, &fields, &when.at).await.map_err(|error| {
            CliError::Usage(format!("{}, line {number}: {error}", file.display()))
        })?;
        checks.push(check);
    }
    if checks.is_empty() {
        return Err(CliError::Usage(format!(
            "{file:?} has no checks; write lines of HOLD SUBJECT [ACTION]"
        )));
    }

    let input = json!({ "checks": checks, "at": when.at });
    let mut body = client.json("checkMany", &CallParams::new(), Some(&input)).await?;
    body["checks"] = checks.into();
    Ok(body)
}

/// Splits at spaces and at the punctuation of CSV, so that a spreadsheet's export serves too.
fn split_fields(line: &str) -> Vec<&str> {
    let is_separator = |c: char| c.is_whitespace() || ",;\"".contains(c);
    line.split(is_separator).filter(|field| !field.is_empty()).collect()
}

/// Turns the fields of one line into a check for the API, with handles resolved as of `at`.
async fn resolve_check(client: &ApiClient, fields: &[&str], at: &Option<String>) -> Result<Value> {
    let [hold, subject, action] = match *fields {
        [hold, subject] => [hold, subject, "write"],
        [hold, subject, action] => [hold, subject, action],
        _ => {
            return Err(CliError::Usage(format!(
                "it has {} fields; give HOLD SUBJECT [ACTION], with - for an anonymous subject",
                fields.len()
            )));
        }
    };

    let invalid = |error: SyntaxError| CliError::Usage(error.to_string());
    let hold: HoldArg = hold.parse().map_err(invalid)?;
    let subject: Option<AccountArg> =
        if subject == "-" { None } else { Some(subject.parse().map_err(invalid)?) };
    let action: Action = action.parse().map_err(invalid)?;

    let hold = client.hold(Some(&hold), at).await?;
    let subject = client.maybe_did(subject.as_ref(), at).await?;
    Ok(json!({ "hold": hold, "subject": subject, "action": action }))
}
