//! Reading the scopes that a client asks a token for, such as `repository:team/app:pull,push`.

use super::{RegistryError, RegistryPermission, RepositoryAction, Result, names::RepositoryName};

/// A client asks for one repository, and for a few more that it might mount blobs from.
const MAX_PERMISSIONS: usize = 100;

/// A permission that a client has asked for.
#[derive(Debug, PartialEq, Eq)]
pub struct RequestedPermission {
    pub permission: RegistryPermission,
    /// The client named `push` or `delete` itself, and did not merely ask for `*`.
    pub is_named_write: bool,
}

/// All that a client has asked a token for.
#[derive(Debug, Default)]
pub struct RequestedScopes {
    pub permissions: Vec<RequestedPermission>,
    /// What is wrong with the first scope that could not be read. Such a scope gets nothing.
    pub unreadable: Option<String>,
}

impl RequestedScopes {
    /// Reads the values of `scope` parameters, each of which may have several scopes.
    pub fn parse(values: &[String]) -> Result<Self> {
        let mut requested = Self::default();
        for scope in values.iter().flat_map(|value| value.split_whitespace()) {
            if let Err(problem) = requested.add_scope(scope) {
                requested.unreadable.get_or_insert(problem);
            }
            if requested.permissions.len() > MAX_PERMISSIONS {
                return Err(RegistryError::Unreadable(format!(
                    "the scopes ask for over {MAX_PERMISSIONS} permissions; ask for fewer at once"
                )));
            }
        }
        Ok(requested)
    }

    fn add_scope(&mut self, scope: &str) -> std::result::Result<(), String> {
        let unknown = || format!("{:?} is not a scope of a repository", format!("{scope:.100}"));
        if scope == "registry:catalog:*" {
            self.add(RegistryPermission::Catalog, false);
            return Ok(());
        }

        // A name may have a colon, so the first and the last colon divide a scope.
        let (kind, rest) = scope.split_once(':').ok_or_else(unknown)?;
        let (name, actions) = rest.rsplit_once(':').ok_or_else(unknown)?;
        // A class, as in `repository(plugin)`, changes nothing about who may use the repository.
        if kind.split('(').next() != Some("repository") {
            return Err(unknown());
        }
        let name: RepositoryName = name.parse().map_err(|error| format!("{error}"))?;

        for action in RepositoryAction::ALL {
            let is_named = actions.split(',').any(|asked| asked == action.name());
            if is_named || actions.split(',').any(|asked| asked == "*") {
                let permission = RegistryPermission::Repository { name: name.clone(), action };
                self.add(permission, is_named && action != RepositoryAction::Pull);
            }
        }
        Ok(())
    }

    fn add(&mut self, permission: RegistryPermission, is_named_write: bool) {
        match self.permissions.iter_mut().find(|asked| asked.permission == permission) {
            Some(repeated) => repeated.is_named_write |= is_named_write,
            None => self.permissions.push(RequestedPermission { permission, is_named_write }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each permission in words, with `!` after a named write.
    fn read(scopes: &[&str]) -> Vec<String> {
        let values = Vec::from_iter(scopes.iter().map(ToString::to_string));
        let describe = |asked: RequestedPermission| match asked.permission {
            RegistryPermission::Catalog => "catalog".into(),
            RegistryPermission::Repository { name, action } => {
                format!("{} {name}{}", action.name(), if asked.is_named_write { "!" } else { "" })
            }
        };
        RequestedScopes::parse(&values).unwrap().permissions.into_iter().map(describe).collect()
    }

    #[test]
    fn repeated_and_joined_scopes_give_each_permission_once() {
        let scopes = ["repository:a:push,pull  repository(plugin):b/c:pull", "repository:a:pull"];
        assert_eq!(read(&scopes), ["pull a", "push a!", "pull b/c"]);
    }

    #[test]
    fn a_star_asks_for_each_action_by_name() {
        assert_eq!(read(&["repository:a:*"]), ["pull a", "push a", "delete a"]);
        assert_eq!(
            read(&["repository:a:*", "repository:a:delete"]),
            ["pull a", "push a", "delete a!"]
        );
    }

    #[test]
    fn a_scope_that_cannot_be_read_asks_for_nothing() {
        for scope in [
            "repository:a",
            "repository:*:pull",
            "repository:a/../b:pull",
            "repository:host:5000/a:pull",
            "repositoryx:a:pull",
            "registry:catalog:pull",
            "registry:a:*",
        ] {
            let requested = RequestedScopes::parse(&[scope.into()]).unwrap();
            assert!(requested.permissions.is_empty() && requested.unreadable.is_some(), "{scope}");
        }
    }

    #[test]
    fn too_many_scopes_are_refused() {
        let scopes = Vec::from_iter((0..=100).map(|n| format!("repository:r{n}:pull")));
        assert!(RequestedScopes::parse(&scopes[1..]).is_ok());
        assert!(RequestedScopes::parse(&scopes).is_err());
    }
}
