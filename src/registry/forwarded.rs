//! Forward authentication: a proxy asks about each request before the registry gets the request.
//!
//! The path is read as Distribution's router reads it, from its end. Whatever a proxy or the
//! registry might decode, tidy or read differently is refused.

use super::{
    Registry, RegistryError, RegistryPermission, RepositoryAction, Result,
    access::{AccessVerdict, RegistryCall},
    names::RepositoryName,
};
use crate::{atcr::Digest, hold::AuthenticatedCaller};

/// An upload's URL, with the registry's state in its query, has under 1 KiB.
const MAX_URI_BYTES: usize = 8 << 10;
/// Each HTTP method of the registry API, with what it does to a repository.
const METHODS: [(&str, RepositoryAction); 6] = [
    ("GET", RepositoryAction::Pull),
    ("HEAD", RepositoryAction::Pull),
    ("POST", RepositoryAction::Push),
    ("PUT", RepositoryAction::Push),
    ("PATCH", RepositoryAction::Push),
    ("DELETE", RepositoryAction::Delete),
];

/// What a request to the registry needs.
#[derive(Debug, PartialEq, Eq)]
pub struct ForwardedRequest {
    method: &'static str,
    /// The blob or manifest that the request names, for the trail of decisions.
    digest: Option<Digest>,
    /// `None` for `/v2/` itself, which needs only a valid credential.
    permission: Option<RegistryPermission>,
    /// The repository that a blob is to be mounted from.
    mount_source: Option<RepositoryName>,
}

/// The repository that a path is about.
struct RepositoryPath {
    name: RepositoryName,
    /// The path is that of an upload, and not of a stored blob or manifest.
    is_upload: bool,
}

fn unreadable(problem: &str) -> RegistryError {
    RegistryError::Unreadable(problem.into())
}

impl ForwardedRequest {
    /// Reads a request's method, its path with any query, and each of its `Content-Type` headers.
    pub fn parse<'a>(
        method: &str,
        uri: &str,
        content_types: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<Self> {
        if uri.len() > MAX_URI_BYTES {
            return Err(unreadable("the request's URL is over 8 KiB"));
        }
        if content_types.into_iter().any(may_be_form) {
            return Err(unreadable(
                "a form is refused, since the registry would take a mount's source from it; send the body as application/octet-stream",
            ));
        }

        let Some(&(method, action)) = METHODS.iter().find(|(known, _)| *known == method) else {
            return Err(unreadable("the registry API does not use that HTTP method"));
        };

        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        let mut digest = None;
        let permission = match path {
            "/v2" | "/v2/" if action == RepositoryAction::Pull => None,
            "/v2/_catalog" if action == RepositoryAction::Pull => Some(RegistryPermission::Catalog),
            _ => {
                let RepositoryPath { name, is_upload } = parse_path(path).ok_or_else(|| {
                    unreadable("the path is not one of the registry API, in its plain spelling")
                })?;
                digest = if is_upload { uploads_digest(method, query) } else { paths_digest(path) };

                // Cancelling an upload deletes no image, and whoever may push may do it.
                let is_cancel = is_upload && action == RepositoryAction::Delete;
                let action = if is_cancel { RepositoryAction::Push } else { action };
                Some(RegistryPermission::Repository { name, action })
            }
        };
        Ok(Self { method, digest, permission, mount_source: parse_mount_source(query)? })
    }
}

/// Whether the registry could take a body of this type for a form. Go folds some letters outside
/// ASCII into ASCII ones, so any such type counts.
fn may_be_form(content_type: &[u8]) -> bool {
    let contains = |word: &[u8]| {
        content_type.windows(word.len()).any(|window| window.eq_ignore_ascii_case(word))
    };
    !content_type.is_ascii() || contains(b"x-www-form-urlencoded") || contains(b"multipart/")
}

/// Whether `text` could be a tag, a digest or an upload's id. None is `.` or `..`, or has an escape.
fn is_reference(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:=+".contains(&byte);
    !text.is_empty() && !text.starts_with('.') && text.bytes().all(is_allowed)
}

/// A name may have parts such as `blobs` and `manifests`, so only the path's end tells its route.
fn parse_path(path: &str) -> Option<RepositoryPath> {
    let (rest, last) = path.strip_prefix("/v2/")?.rsplit_once('/')?;
    let (rest, route) = rest.rsplit_once('/')?;

    let name = match route {
        "tags" if last == "list" => rest,
        "manifests" | "referrers" if is_reference(last) => rest,
        "blobs" if is_reference(last) && last.contains(':') => rest,
        "uploads" if last.is_empty() || is_reference(last) => rest.strip_suffix("/blobs")?,
        _ => return None,
    };
    Some(RepositoryPath { name: name.parse().ok()?, is_upload: route == "uploads" })
}

/// The digest at the end of a path, if it ends with one and not with a tag.
fn paths_digest(path: &str) -> Option<Digest> {
    path.rsplit_once('/').filter(|(_, last)| last.contains(':'))?.1.parse().ok()
}

/// The digest in the query that completes or mounts an upload.
fn uploads_digest(method: &str, query: &str) -> Option<Digest> {
    let wanted = match method {
        "PUT" => "digest",
        "POST" => "mount",
        _ => return None,
    };
    url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted)?.1.parse().ok()
}

/// Reads `from`, which names the repository that a `mount` takes its blob from.
fn parse_mount_source(query: &str) -> Result<Option<RepositoryName>> {
    // Older versions of Go also divide a query at a semicolon.
    if query.contains([';', '#']) {
        return Err(unreadable("the query has a `;` or a `#`, which servers read differently"));
    }

    let mut has_mount = false;
    let mut source = None;
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        if name == "mount" {
            has_mount = true;
        } else if name == "from" {
            let repository = value.parse().map_err(|_| unreadable("`from` is not a name"))?;
            if source.replace(repository).is_some() {
                return Err(unreadable("`from` is given twice"));
            }
        }
    }

    // Some registries would then look for the blob in every repository.
    if has_mount && source.is_none() {
        return Err(unreadable("a `mount` must name its source with `from`"));
    }
    Ok(source)
}

impl Registry {
    /// Decides one request that a proxy asks about.
    pub async fn authorize_forwarded(
        &self,
        caller: Option<&AuthenticatedCaller>,
        request: ForwardedRequest,
    ) -> Result<()> {
        let Some(permission) = request.permission else {
            // Clients send credentials only if `/v2/` has asked for them.
            return match caller {
                Some(_) => Ok(()),
                None => Err(self.ask_to_sign_in("use this registry")),
            };
        };
        let digest = request.digest.as_ref().map(Digest::to_string);
        let mut call = RegistryCall { caller, method: request.method, digest };

        // A mount's source is decided first, so that the trail does not say that a blob went to the
        // target when its source was refused.
        let mut mount_denial = None;
        if let Some(name) = request.mount_source {
            let source = RegistryPermission::Repository { name, action: RepositoryAction::Pull };
            if let AccessVerdict::Denied(cause) = self.authorize(&call, &source).await? {
                mount_denial = Some(self.denial(caller, &source, &cause));
                call.digest = None;
            }
        }

        if let AccessVerdict::Denied(cause) = self.authorize(&call, &permission).await? {
            return Err(self.denial(caller, &permission, &cause));
        }
        match mount_denial {
            Some(denial) => Err(RegistryError::MountDenied(denial.to_string())),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a request such as `GET /v2/` needs, in words.
    fn needs(request: &str) -> Option<String> {
        let (method, uri) = request.split_once(' ').unwrap();
        let parsed = ForwardedRequest::parse(method, uri, []).ok()?;

        let needed = match parsed.permission {
            None => "a credential".into(),
            Some(RegistryPermission::Catalog) => "the catalog".into(),
            Some(RegistryPermission::Repository { name, action }) => {
                format!("{} {name}", action.name())
            }
        };
        Some(match parsed.mount_source {
            Some(source) => format!("{needed} from {source}"),
            None => needed,
        })
    }

    #[test]
    fn each_route_needs_what_the_registry_would_ask_for() {
        for (request, expected) in [
            ("GET /v2/", "a credential"),
            ("GET /v2/_catalog?n=10", "the catalog"),
            ("GET /v2/a/b/tags/list", "pull a/b"),
            ("HEAD /v2/a/manifests/v1.0", "pull a"),
            ("GET /v2/a/referrers/sha256:00", "pull a"),
            ("PUT /v2/a/manifests/sha256:00", "push a"),
            ("DELETE /v2/a/manifests/sha256:00", "delete a"),
            ("DELETE /v2/a/blobs/sha256:00", "delete a"),
            ("POST /v2/a/blobs/uploads/", "push a"),
            ("PATCH /v2/a/blobs/uploads/4f-2c?_state=e30%3D", "push a"),
            ("DELETE /v2/a/blobs/uploads/4f-2c", "push a"),
            ("POST /v2/a/blobs/uploads/?mount=sha256%3A00&from=b%2Fc", "push a from b/c"),
            ("POST /v2/a/blobs/uploads/?m%6Funt=sha256:00&fr%6Fm=b", "push a from b"),
        ] {
            assert_eq!(needs(request).as_deref(), Some(expected), "{request}");
        }
    }

    #[test]
    fn a_name_that_looks_like_a_route_is_read_from_the_end() {
        for (request, expected) in [
            ("GET /v2/a/manifests/b/manifests/c", "pull a/manifests/b"),
            ("GET /v2/a/blobs/uploads/tags/list", "pull a/blobs/uploads"),
            ("DELETE /v2/a/blobs/uploads/manifests/c", "delete a/blobs/uploads"),
            ("DELETE /v2/a/blobs/uploads/blobs/sha256:00", "delete a/blobs/uploads"),
            ("DELETE /v2/a/manifests/blobs/uploads/c", "push a/manifests"),
        ] {
            assert_eq!(needs(request).as_deref(), Some(expected), "{request}");
        }
    }

    #[test]
    fn whatever_could_be_read_in_two_ways_is_refused() {
        for request in [
            "GET /v2/a/../b/manifests/c",
            "GET /v2/a/manifests/..",
            "GET /v2/a/%2e%2e/b/manifests/c",
            "GET /v2/a%2Fb/manifests/c",
            "GET /v2/a/manifests/b%2Fmanifests%2Fc",
            "GET /v2//a/manifests/c",
            "GET //v2/a/manifests/c",
            "GET /v2/a/manifests/c/",
            "GET /v2/a\\b/manifests/c",
            "GET /v2/a;b/manifests/c",
            "GET /v2/A/manifests/c",
            "GET /v2/b/manifests/c#/../../../a/manifests/c",
            "GET http://registry.test/v2/a/manifests/c",
            "GET /v2/manifests/c",
            "GET /debug/vars",
            "POST /v2/",
            "DELETE /v2/_catalog",
            "get /v2/a/manifests/c",
            "OPTIONS /v2/a/manifests/c",
            "POST /v2/a/blobs/uploads",
            "POST /v2/a/uploads/",
            "POST /v2/a/blobs/uploads/?mount=sha256:00",
            "POST /v2/a/blobs/uploads/?mount=sha256:00&from=",
            "POST /v2/a/blobs/uploads/?mount=sha256:00&from=a&from=b",
            "POST /v2/a/blobs/uploads/?mount=sha256:00&from=a/../b",
            "POST /v2/a/blobs/uploads/?x=1;mount=sha256:00;from=b",
        ] {
            assert_eq!(needs(request), None, "{request}");
        }
    }

    #[test]
    fn a_form_is_refused_however_its_type_is_spelled() {
        let parse = |types: &[&str]| {
            let types = types.iter().map(|text| text.as_bytes());
            ForwardedRequest::parse("POST", "/v2/a/blobs/uploads/", types)
        };
        assert!(parse(&["application/octet-stream"]).is_ok());

        for form in [
            "application/x-www-form-urlencoded",
            " Application/X-WWW-Form-Urlencoded; charset=utf-8",
            "multipart/form-data; boundary=x",
            "mult\u{130}part/form-data; boundary=x",
        ] {
            assert!(parse(&[form]).is_err() && parse(&["text/plain", form]).is_err(), "{form}");
        }
    }
}
