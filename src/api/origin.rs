//! Telling requests from this machine from the requests that another site makes a browser send.

use std::net::IpAddr;

use axum::{
    http::{Request, StatusCode, header},
    response::{IntoResponse, Response},
};

use super::error::ApiError;

/// Whether a `Host` header is `localhost` or a loopback address. No other name is trusted, because
/// a stranger can make a name of their own resolve to loopback.
fn is_loopback(authority: &str) -> bool {
    let host = match authority.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => authority.split(':').next(),
    };
    host.is_some_and(|host| {
        host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

/// Whether a request names another host, or was caused by another site's page.
pub fn is_foreign<B>(request: &Request<B>) -> bool {
    let header_text =
        |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());

    let host = header_text(header::HOST);
    if host.is_some_and(|host| !is_loopback(host)) {
        return true;
    }
    if header_text(header::ORIGIN).is_some_and(|origin| !is_own_origin(origin, host)) {
        return true;
    }

    // A link from elsewhere may open the console, which then asks from our own origin.
    let fetch_site = header_text(const { header::HeaderName::from_static("sec-fetch-site") });
    fetch_site == Some("cross-site") && request.uri().path() != "/"
}

/// Whether an `Origin` header names the host that the request was sent to.
fn is_own_origin(origin: &str, host: Option<&str>) -> bool {
    match (origin.strip_prefix("http://"), host) {
        (Some(origin_host), Some(host)) => origin_host.eq_ignore_ascii_case(host),
        _ => false,
    }
}

/// The response to a foreign request.
pub fn refusal() -> Response {
    let message = "with no --api-token, muster answers only at localhost or a loopback address, and no other site's pages; set one to use another name";
    ApiError::new(StatusCode::FORBIDDEN, "Forbidden", message).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machines_names_and_our_own_pages_pass() {
        for (host, other, foreign) in [
            ("127.0.0.1:7410", ("origin", "http://127.0.0.1:7410"), false),
            ("LocalHost", ("sec-fetch-site", "same-origin"), false),
            ("[::1]:7410", ("accept", "*/*"), false),
            ("localhost.evil.test:7410", ("accept", "*/*"), true),
            ("127.0.0.1.evil.test", ("origin", "http://127.0.0.1.evil.test"), true),
            ("localhost:7410", ("origin", "http://localhost:3000"), true),
            ("localhost:7410", ("origin", "null"), true),
            ("localhost:7410", ("sec-fetch-site", "cross-site"), true),
        ] {
            let request = Request::get("/metrics").header("host", host).header(other.0, other.1);
            assert_eq!(is_foreign(&request.body(()).unwrap()), foreign, "{host} {other:?}");
        }
    }
}
