//! Which scopes of an operator token allow which route.

use super::{EVALUATION, EVALUATIONS};
use crate::acl::admin::TokenScope::{self, Audit, Check, Metrics, Read};

/// Who may call a route. The scope `admin` allows every route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteAccess {
    /// The route takes no token.
    Open,
    /// The route needs one of these scopes, or `admin`.
    AnyOf(&'static [TokenScope]),
}

/// `None` for a route that has been given no scope, which only `admin` may then call.
pub fn access_to(path: &str) -> Option<RouteAccess> {
    let scopes: &[TokenScope] = match path.strip_prefix("/xrpc/io.atcr.acl.").unwrap_or(path) {
        "/healthz" | "/.well-known/authzen-configuration" => return Some(RouteAccess::Open),
        "check" | "checkMany" | EVALUATION | EVALUATIONS | "watch" | "resolveHandle" => {
            &[Check, Read]
        }
        // Anyone may ask `/readyz`, but its details need a scope.
        "/metrics" | "getStatus" | "/readyz" => &[Metrics, Read],
        "explain" | "listRules" | "listMembers" | "listHolds" | "listProblems" | "simulate"
        | "history" | "diff" => &[Read],
        "listDecisions" | "getHead" => &[Audit, Read],
        "exportAudit" => &[Audit],
        "createKey" | "listKeys" | "revokeKey" | "createToken" | "listTokens" | "revokeToken"
        | "getBackup" => &[],
        _ => return None,
    };
    Some(RouteAccess::AnyOf(scopes))
}

/// Refuses a token that has none of the scopes that allow `path`. The error names those scopes.
pub fn require_scope(granted: &[TokenScope], path: &str) -> Result<(), String> {
    let needed = match access_to(path) {
        Some(RouteAccess::Open) => return Ok(()),
        Some(RouteAccess::AnyOf(scopes)) => scopes,
        None => &[],
    };
    let sufficient = || needed.iter().chain([&TokenScope::Admin]);
    if sufficient().any(|scope| granted.contains(scope)) {
        return Ok(());
    }

    let names = Vec::from_iter(sufficient().map(|scope| format!("`{scope}`"))).join(" or ");
    Err(format!("this needs a token with the scope {names}; make one with `muster token create`"))
}
