//! Only the owner decides who is an admin. This refuses another's write if it could change that,
//! now or after a change of some handle or group.

use std::collections::BTreeMap;

use super::{Crew, writes::Net};
use crate::{
    acl::{
        Action,
        record::{Effect, Rule},
    },
    hold::{HoldError, Result},
    proto::{Did, RepoPath},
    query::AdminGroups,
};

fn owner_only(deed: String) -> Result<()> {
    Err(HoldError::OwnerOnly(deed))
}

impl Crew {
    /// A record that goes counts as much as one that comes.
    pub(super) async fn require_admins_unchanged(
        &self,
        effects: &BTreeMap<RepoPath, Net>,
        owners: &[Did],
    ) -> Result<()> {
        let (query, acl) = (&self.hold.query, &self.hold.settings.acl);
        let groups = query.admin_groups(acl).await?;

        let mut barred = Vec::new();
        let mut unbarred = Vec::new();
        for (path, Net { before, after }) in effects {
            let read = |bytes: &Vec<u8>| Rule::read(&self.actor.did, path.clone(), bytes);
            if let Some(added) = after.as_ref().map(read) {
                require_harmless(&added, groups)?;
                barred.extend(added.member.filter(|_| added.effect == Effect::Bar));
            }
            if let Some(removed) = before.as_ref().map(read) {
                require_harmless(&removed, groups)?;
                if removed.effect == Effect::Bar {
                    self.require_no_delegate_freed(path, owners)?;
                    unbarred.extend(removed.member);
                }
            }
        }
        if barred.is_empty() && unbarred.is_empty() {
            return Ok(());
        }

        let admin = match barred.iter().chain(&unbarred).find(|did| owners.contains(did)) {
            Some(owner) => Some(owner.clone()),
            None => query.admin_among(acl, barred, unbarred).await?,
        };
        match admin {
            Some(did) => owner_only(format!("bar or unbar {did}, who is or may be an admin")),
            None => Ok(()),
        }
    }

    /// The owner's bar on an account may be all that stops it from using a delegation of `admin`.
    fn require_no_delegate_freed(&self, bar: &RepoPath, owners: &[Did]) -> Result<()> {
        if !self.hold.may_have_admin_delegates()? {
            return Ok(());
        }

        let store = &self.hold.store;
        let seq = store.view().seq;
        let Some(record) = store.at(seq).record(&self.actor.did, bar)? else { return Ok(()) };
        let author = store.log().entry(record.seq)?.0.actor;
        if author.is_none_or(|author| owners.contains(&author)) {
            return owner_only(format!(
                "lift the owner's bar at {bar} while a delegation of admin is in force"
            ));
        }
        Ok(())
    }
}

/// Refuses a rule that bears on admins whatever account it names.
fn require_harmless(rule: &Rule, groups: AdminGroups) -> Result<()> {
    let path = &rule.path;
    let names_key = rule.member.as_ref().is_some_and(|did| did.as_str().starts_with("did:key:"));
    match rule.effect {
        Effect::Grant(actions) if actions.contains(Action::Admin) => {
            owner_only(format!("add, change or remove an admin's grant, as at {path}"))
        }
        // It could match an admin, now or after a change of handle.
        Effect::Bar if !rule.patterns.is_empty() => {
            owner_only(format!("write or delete a pattern bar, as at {path}"))
        }
        Effect::Bar if names_key => owner_only(format!(
            "bar or unbar a did:key, as at {path}, since it may hold an admin's delegation"
        )),
        _ if groups == AdminGroups::IncludingOwnCrew => owner_only(format!(
            "change {path}, since an admin's grant or a bar names a group that includes this crew"
        )),
        // All of a hold's groups share its limits, and any group can grow until it fills them.
        Effect::Grant(_) if groups == AdminGroups::Others && rule.references().next().is_some() => {
            owner_only(format!(
                "write or delete a grant to a group or list, as at {path}, while an admin's grant or a bar names one"
            ))
        }
        _ => Ok(()),
    }
}
