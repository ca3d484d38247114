//! Finding a request's caller, from its `Authorization` header or its signed URL.

use axum::{
    extract::{Query, rejection::QueryRejection},
    http::{HeaderMap, Uri, header},
};

use super::PublicReply;
use crate::{
    acl::call::CredentialKind,
    api::params::bearer_token,
    hold::{
        AuthenticatedCaller, AuthorizedWriter, CredentialPolicy, Hold, HoldError, HoldRequest,
        SignedUrlParams,
    },
};

/// The extractor of a signed URL's query, which leaves a malformed query to the handler.
pub type SignedUrlQuery = Result<Query<SignedUrlParams>, QueryRejection>;

fn method_of(uri: &Uri) -> &str {
    uri.path().trim_start_matches("/xrpc/")
}

/// The request as the trail of decisions records it.
pub fn request_of(uri: &Uri) -> HoldRequest {
    HoldRequest::of(method_of(uri).to_owned())
}

/// Gives `None` only for a request that offers no credential at all.
pub async fn optional_caller(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
    policy: CredentialPolicy,
) -> PublicReply<Option<AuthenticatedCaller>> {
    if !headers.contains_key(header::AUTHORIZATION) {
        return Ok(None);
    }

    let credential = bearer_token(headers).unwrap_or_default();
    Ok(Some(hold.authenticate(credential, method_of(uri), policy).await?))
}

pub async fn required_caller(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
    policy: CredentialPolicy,
) -> PublicReply<AuthenticatedCaller> {
    let Some(caller) = optional_caller(hold, uri, headers, policy).await? else {
        let message = "send a service token for this method as `Authorization: Bearer <token>`";
        return Err(HoldError::Unauthenticated(message.into()).into());
    };
    Ok(caller)
}

/// The caller of a method that takes only a single-use token or invocation for that very method.
pub async fn single_use_caller(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
) -> PublicReply<AuthenticatedCaller> {
    required_caller(hold, uri, headers, CredentialPolicy::SingleUse).await
}

/// The request's caller, who must be allowed to write.
pub async fn authorized_writer(
    hold: &Hold,
    uri: &Uri,
    headers: &HeaderMap,
) -> PublicReply<AuthorizedWriter> {
    let caller = optional_caller(hold, uri, headers, CredentialPolicy::Standard).await?;
    Ok(hold.authorize_writer(caller, request_of(uri)).await?)
}

/// The account that a signed URL for `path` was made for. `None` if it was made for no account.
pub fn signed_url_caller(
    hold: &Hold,
    path: &str,
    query: SignedUrlQuery,
) -> PublicReply<Option<AuthenticatedCaller>> {
    let Query(params) = query.map_err(|_| {
        HoldError::Unauthenticated("this URL is not signed; ask for a new one".into())
    })?;
    let did = hold.verify_signed_url(path, params)?;
    Ok(did.map(|did| AuthenticatedCaller::new(did, CredentialKind::SignedUrl, None)))
}
