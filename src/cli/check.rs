//! `muster check`.

use std::process::ExitCode;

use super::{
    CliError, Result,
    args::{Check, DEFAULT_LISTEN},
    say,
};
use crate::{
    acl::Question,
    api::CHECK,
    identity::http::{Http, HttpError, SMALL_BYTES, WireOptions},
    node::Node,
    proto::ServiceUrl,
    query::Answer,
    store::StoreError,
};

pub async fn check(args: Check) -> Result<ExitCode> {
    let question = Question { hold: args.hold, subject: args.subject, action: args.action };
    let answer = match (args.server, args.data) {
        (None, Some(data)) => match Node::stopped(&data) {
            Err(StoreError::Locked(_)) => {
                return Err(CliError::Usage(format!(
                    "a muster is running on {data:?}; ask it with --server URL"
                )));
            }
            query => query?.check(&question).await?,
        },
        (server, _) => {
            let local = || {
                format!("http://{DEFAULT_LISTEN}")
                    .parse()
                    .map_err(|error| CliError::Usage(format!("{error}")))
            };
            let server = server.map_or_else(local, Ok)?;
            let token = args.token.api_token.as_deref().map(str::trim);
            ask(&server, token, &question).await.map_err(|error| CliError::Server(server, error))?
        }
    };
    say(if args.json { serde_json::to_string(&answer)? } else { describe(&answer) })?;
    Ok(ExitCode::from(u8::from(!answer.allowed)))
}

async fn ask(
    server: &ServiceUrl,
    token: Option<&str>,
    question: &Question,
) -> std::result::Result<Answer, HttpError> {
    let hold = question.hold.to_string();
    let mut params = vec![("hold", hold.as_str()), ("action", question.action.as_str())];
    params.extend(question.subject.as_ref().map(|did| ("subject", did.as_str())));
    let http =
        Http::live(WireOptions { trusted: vec![server.clone()], ..WireOptions::default() }, None)?;
    let body = http.bytes(&server.xrpc(CHECK, &params), SMALL_BYTES, token).await?;
    serde_json::from_slice(&body).map_err(|_| HttpError::Malformed("answer".into()))
}

/// What to do about a failed request to a server.
pub fn hint(error: &HttpError) -> &'static str {
    match error {
        HttpError::Status { code: 401, .. } => "; here, pass --api-token",
        HttpError::Status { name, .. } if !name.is_empty() => "",
        _ => "; start `muster serve`, or give --server URL or --data DIR",
    }
}

fn describe(answer: &Answer) -> String {
    let verdict = if answer.allowed { "allowed" } else { "denied" };
    let mut lines = vec![format!(
        "{verdict}: {}{}",
        answer.reason,
        if answer.degraded { " (degraded)" } else { "" }
    )];
    lines.extend(answer.rule.as_ref().map(|rule| format!("rule    {}", rule.escape_debug())));
    lines.extend(answer.handle.as_ref().map(|handle| format!("handle  {handle}")));
    lines.push(format!("seq     {}", answer.seq));
    lines.join("\n")
}
