//! What a look-up and the sources' notices change about an account.

use super::resolver::ReportedStatus;
use crate::{
    acl::{
        Truth,
        fact::Service,
        identity::LookupFindings,
        status::{DEACTIVATED, DELETED, is_about_relay, is_own_act, is_takedown},
    },
    proto::ServiceUrl,
    store::notes::AccountNotice,
};

/// A look-up's results so far.
#[derive(Clone, Debug)]
pub struct AttemptFindings {
    pub found: LookupFindings,
    /// What each service that answered says of the account.
    pub statuses: Vec<(Service, ReportedStatus)>,
}

impl AttemptFindings {
    pub const NOTHING: Self = Self { found: LookupFindings::NOTHING, statuses: Vec::new() };

    /// Whether the document, the handle and the PDS have all given a definite answer.
    pub fn is_complete(&self) -> bool {
        self.found.document.is_some()
            && self.found.handle != Truth::Unknown
            && self.found.hosted != Truth::Unknown
    }
}

/// All that bears on whether an account is inactive.
pub struct StatusEvidence<'a> {
    /// The account's marks so far. A mark is a service's word that the account is inactive, and
    /// why.
    pub marks: &'a [(Service, String)],
    /// The `#account` events that have not yet become facts.
    pub notices: &'a [AccountNotice],
    /// What each service has answered in this look-up.
    pub statuses: &'a [(Service, ReportedStatus)],
    /// Whether `statuses` were asked for after the last notice of inactivity.
    pub may_lift: bool,
    /// Whether the account's PDS has answered, failed or run out of time.
    pub pds_has_had_its_say: bool,
    pub pds: Option<&'a ServiceUrl>,
    pub relays: &'a [ServiceUrl],
}

impl StatusEvidence<'_> {
    /// The marks that the account should now carry.
    pub fn new_marks(&self) -> Vec<(Service, String)> {
        let mut marks = self.marks.to_vec();
        for notice in self.notices {
            if let Some(status) = &notice.inactive
                && self.trusts(&notice.by)
                && !is_only_about_relay(&notice.by, status)
            {
                add_mark(&mut marks, &notice.by, status);
            }
        }
        for (by, status) in self.statuses {
            if let ReportedStatus::Inactive(status) = status
                && self.believes_status(by, status)
            {
                add_mark(&mut marks, by, status);
            }
        }

        if self.may_lift && self.pds_says_active() {
            marks.retain(|(by, status)| !self.is_withdrawn(by, status));
        }
        marks
    }

    fn pds_says_active(&self) -> bool {
        self.statuses.iter().any(|said| matches!(said, (Service::Pds(_), ReportedStatus::Active)))
    }

    /// Whether a service may speak for this account: a configured relay, its own PDS, or its
    /// directory.
    fn trusts(&self, service: &Service) -> bool {
        match service {
            Service::Relay(url) => self.relays.contains(url),
            Service::Pds(url) => self.pds.is_some_and(|pds| url.has_same_origin(pds.as_str())),
            Service::Directory(_) => true,
        }
    }

    /// Whether a service's answer that the account is inactive should become a mark.
    fn believes_status(&self, by: &Service, status: &str) -> bool {
        if matches!(by, Service::Relay(_)) && is_own_act(status) {
            // A relay can stay on `deactivated` for good, so its word waits for the PDS's.
            return self.pds_has_had_its_say && !self.pds_says_active();
        }
        !is_only_about_relay(by, status)
    }

    /// Whether a mark can be lifted, given that the PDS says active. A relay's takedown is for that
    /// relay alone to lift.
    fn is_withdrawn(&self, by: &Service, status: &str) -> bool {
        if !matches!(by, Service::Relay(_)) || !self.trusts(by) || !is_takedown(status) {
            return true;
        }
        match self.statuses.iter().find(|(other, _)| other == by) {
            Some((_, ReportedStatus::Active)) => true,
            Some((_, ReportedStatus::Inactive(now))) if is_takedown(now) => false,
            _ => self.notices.iter().any(|notice| notice.by == *by && notice.inactive.is_none()),
        }
    }
}

fn is_only_about_relay(by: &Service, status: &str) -> bool {
    matches!(by, Service::Relay(_)) && is_about_relay(status)
}

/// A mark's status can only become graver. Otherwise a source could fill the log by rewording it.
fn add_mark(marks: &mut Vec<(Service, String)>, by: &Service, status: &str) {
    let gravity = |status: &str| match status {
        DEACTIVATED => 1,
        DELETED => 2,
        _ if is_takedown(status) => 3,
        _ => 0,
    };
    match marks.iter_mut().find(|(other, _)| other == by) {
        Some((_, old)) if gravity(status) > gravity(old) => *old = status.into(),
        Some(_) => {}
        None => marks.push((by.clone(), status.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_source_of_a_takedown_lifts_it_and_only_with_the_pds() {
        let url = |text: &str| text.parse::<ServiceUrl>().unwrap();
        let one = Service::Relay(url("one.test"));
        let two = Service::Relay(url("two.test"));
        let pds = Service::Pds(url("pds.test"));
        let other_pds = Service::Pds(url("other.test"));
        let inactive = |marks: &[(&Service, &str)],
                        notices: &[(&Service, bool)],
                        active: &[&Service],
                        may_lift| {
            let marks: Vec<_> = marks.iter().map(|&(by, why)| (by.clone(), why.into())).collect();
            let notice = |&(by, active): &(&Service, bool)| AccountNotice {
                by: by.clone(),
                inactive: (!active).then(|| "takendown".into()),
            };
            let notices: Vec<_> = notices.iter().map(notice).collect();
            let statuses: Vec<_> =
                active.iter().map(|&by| (by.clone(), ReportedStatus::Active)).collect();
            let relays = [url("one.test"), url("two.test")];
            let evidence = StatusEvidence {
                marks: &marks,
                notices: &notices,
                statuses: &statuses,
                may_lift,
                pds_has_had_its_say: true,
                pds: Some(pds.url()),
                relays: &relays,
            };
            !evidence.new_marks().is_empty()
        };

        let taken = [(&one, "takendown")];
        assert!(inactive(&taken, &[(&two, true), (&pds, true)], &[&two, &pds], true));
        assert!(inactive(&taken, &[(&one, true)], &[&one], true));
        assert!(inactive(&taken, &[], &[&one, &pds], false));
        assert!(!inactive(&taken, &[(&one, true)], &[&pds], true));
        assert!(!inactive(&taken, &[], &[&one, &pds], true));
        assert!(!inactive(&[(&one, "deactivated")], &[], &[&pds], true));
        assert!(inactive(&[(&pds, "takendown")], &[(&one, true)], &[&one], true));
        assert!(inactive(&[], &[(&one, false)], &[&pds], true));
        assert!(inactive(&[], &[(&pds, false)], &[], true));
        assert!(!inactive(&[], &[(&other_pds, false)], &[], true));
    }

    #[test]
    fn each_status_of_a_relay_means_what_the_manual_says() {
        let relay = Service::Relay("relay.test".parse().unwrap());
        let pds = Service::Pds("pds.test".parse().unwrap());
        // The mark so far, what the relay says now, whether the PDS says active, and the result.
        for (old_mark, relay_says, pds_is_active, expected) in [
            (None, "throttled", false, None),
            (None, "desynchronized", false, None),
            (None, "deactivated", true, None),
            (None, "deactivated", false, Some("deactivated")),
            (Some("deleted"), "deleted", true, None),
            (None, "suspended", true, Some("suspended")),
            (None, "quarantined", true, Some("quarantined")),
            (Some("takendown"), "throttled", true, Some("takendown")),
            (Some("takendown"), "deactivated", true, Some("takendown")),
            (Some("deleted"), "takendown", true, Some("takendown")),
            // The first release logged `throttled` as a mark.
            (Some("throttled"), "throttled", true, None),
            (Some("throttled"), "takendown", true, Some("takendown")),
        ] {
            let marks = Vec::from_iter(old_mark.map(|mark| (relay.clone(), mark.to_owned())));
            let mut statuses = vec![(relay.clone(), ReportedStatus::Inactive(relay_says.into()))];
            if pds_is_active {
                statuses.push((pds.clone(), ReportedStatus::Active));
            }
            let evidence = StatusEvidence {
                marks: &marks,
                notices: &[],
                statuses: &statuses,
                may_lift: true,
                pds_has_had_its_say: true,
                pds: Some(pds.url()),
                relays: &[relay.url().clone()],
            };
            let marks = evidence.new_marks();
            let mark = marks.first().map(|(_, status)| status.as_str());
            assert_eq!(mark, expected, "{old_mark:?} {relay_says} {pds_is_active}");
        }
    }
}
