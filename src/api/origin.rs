//! Telling requests from this machine from those that another site makes a browser send.

use std::net::IpAddr;

use axum::{
    http::{Request, StatusCode, header},
    response::{IntoResponse, Response},
};

use super::error::ApiError;

/// A name that a stranger controls can be made to resolve to loopback, so only these are ours.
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

pub fn is_foreign<B>(request: &Request<B>) -> bool {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST);
    // A link from elsewhere may open the console, which then asks from our own origin.
    let is_embedded = |site| site == "cross-site" && request.uri().path() != "/";
    host.is_some_and(|host| !is_loopback(host))
        || text(header::ORIGIN).is_some_and(|origin| {
            origin
                .strip_prefix("http://")
                .zip(host)
                .is_none_or(|(origin, host)| !origin.eq_ignore_ascii_case(host))
        })
        || text(const { header::HeaderName::from_static("sec-fetch-site") })
            .is_some_and(is_embedded)
}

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
