//! Only the owner decides who is an admin. Anyone else's write is refused if it could change who
//! is an admin, now or after a change of some handle or group.

use std::collections::BTreeMap;

use super::{CrewService, RecordEffect};
use crate::{
    acl::{
        Action,
        record::{Rule, RuleEffect},
    },
    hold::{HoldError, Result},
    proto::{Did, RepoPath},
    query::AdminGroups,
};

/// Refuses `deed`, which completes the sentence "only the hold's owner may".
fn owner_only(deed: String) -> Result<()> {
    Err(HoldError::OwnerOnly(deed))
}

impl CrewService {
    /// Refuses effects that could make or unmake an admin. A removed record counts as much as an
    /// added record.
    pub(super) async fn require_admins_unchanged(
        &self,
        effects: &BTreeMap<RepoPath, RecordEffect>,
        owners: &[Did],
    ) -> Result<()> {
        let query = &self.hold.query;
        let acl = &self.hold.settings.acl;
        let groups = query.admin_groups(acl).await?;

        let mut barred = Vec::new();
        let mut unbarred = Vec::new();
        for (path, RecordEffect { before, after }) in effects {
            let read = |bytes: &Vec<u8>| Rule::read(&self.repo.did, path.clone(), bytes);
            if let Some(added) = after.as_ref().map(read) {
                require_no_bearing_on_admins(&added, groups)?;
                if added.effect == RuleEffect::Bar {
                    barred.extend(added.member);
                }
            }
            if let Some(removed) = before.as_ref().map(read) {
                require_no_bearing_on_admins(&removed, groups)?;
                if removed.effect == RuleEffect::Bar {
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
        let Some(record) = store.at(seq).record(&self.repo.did, bar)? else { return Ok(()) };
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
fn require_no_bearing_on_admins(rule: &Rule, groups: AdminGroups) -> Result<()> {
    let path = &rule.path;
    let names_key = rule.member.as_ref().is_some_and(|did| did.as_str().starts_with("did:key:"));
    match rule.effect {
        RuleEffect::Grant(actions) if actions.contains(Action::Admin) => {
            owner_only(format!("add, change or remove an admin's grant, as at {path}"))
        }
        // A pattern could match an admin, now or after a change of handle.
        RuleEffect::Bar if !rule.patterns.is_empty() => {
            owner_only(format!("write or delete a pattern bar, as at {path}"))
        }
        RuleEffect::Bar if names_key => owner_only(format!(
            "bar or unbar a did:key, as at {path}, since it may hold an admin's delegation"
        )),
        _ if groups == AdminGroups::IncludingOwnCrew => owner_only(format!(
            "change {path}, since an admin's grant or a bar names a group that includes this crew"
        )),
        // All of a hold's groups share its limits, and any group can grow until it fills them.
        RuleEffect::Grant(_)
            if groups == AdminGroups::Others && rule.named_groups().next().is_some() =>
        {
            owner_only(format!(
                "write or delete a grant to a group or list, as at {path}, while an admin's grant or a bar names one"
            ))
        }
        _ => Ok(()),
    }
}
