//! What a look-up and the sources' notices change about an account.

use super::resolver::Status;
use crate::{
    acl::{Truth, fact::Service, identity::Found},
    proto::ServiceUrl,
    store::notes::Notice,
};

/// A look-up's results so far.
#[derive(Clone, Debug)]
pub struct Findings {
    pub found: Found,
    /// What each service that answered says of the account.
    pub statuses: Vec<(Service, Status)>,
}

impl Findings {
    pub const NOTHING: Self = Self { found: Found::NOTHING, statuses: Vec::new() };

    pub fn is_complete(&self) -> bool {
        self.found.document.is_some()
            && self.found.handle != Truth::Unknown
            && self.found.hosted != Truth::Unknown
    }
}

/// All that bears on whether an account is inactive.
pub struct Standing<'a> {
    pub marks: &'a [(Service, String)],
    pub notices: &'a [Notice],
    pub statuses: &'a [(Service, Status)],
    /// Whether `statuses` were asked for after the last notice of inactivity.
    pub may_lift: bool,
    pub pds: Option<&'a ServiceUrl>,
    pub relays: &'a [ServiceUrl],
}

impl Standing<'_> {
    /// The marks that the account should now carry.
    pub fn marks(&self) -> Vec<(Service, String)> {
        let mut marks = self.marks.to_vec();
        let mut mark =
            |by: &Service, status: &String| match marks.iter_mut().find(|(other, _)| other == by) {
                // Other changes of wording alter nothing, and would let a source fill the log.
                Some((_, old)) if old == "deactivated" => old.clone_from(status),
                Some(_) => {}
                None => marks.push((by.clone(), status.clone())),
            };
        for notice in self.notices.iter().filter(|notice| self.trusts(&notice.by)) {
            notice.inactive.iter().for_each(|status| mark(&notice.by, status));
        }
        for (by, status) in self.statuses {
            if let Status::Inactive(status) = status {
                mark(by, status);
            }
        }
        let pds_agrees =
            self.statuses.iter().any(|said| matches!(said, (Service::Pds(_), Status::Active)));
        if self.may_lift && pds_agrees {
            marks.retain(|(by, status)| !self.withdrawn(by, status));
        }
        marks
    }

    fn trusts(&self, service: &Service) -> bool {
        match service {
            Service::Relay(url) => self.relays.contains(url),
            Service::Pds(url) => self.pds.is_some_and(|pds| url.serves(pds.as_str())),
        }
    }

    /// Given that the PDS says active. A relay's takedown is for that relay alone to lift.
    fn withdrawn(&self, by: &Service, status: &str) -> bool {
        if matches!(by, Service::Pds(_)) || !self.trusts(by) {
            return true;
        }
        match self.statuses.iter().find(|(other, _)| other == by) {
            Some((_, Status::Active)) => true,
            Some((_, Status::Inactive(_))) => false,
            // A deactivation is the account's own act, which the relay only passed on.
            _ => {
                status == "deactivated"
                    || self.notices.iter().any(|n| n.by == *by && n.inactive.is_none())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_source_of_a_takedown_lifts_it_and_only_with_the_pds() {
        let url = |text: &str| text.parse::<ServiceUrl>().unwrap();
        let (one, two) = (Service::Relay(url("one.test")), Service::Relay(url("two.test")));
        let (pds, other_pds) = (Service::Pds(url("pds.test")), Service::Pds(url("other.test")));
        let inactive = |marks: &[(&Service, &str)],
                        notices: &[(&Service, bool)],
                        active: &[&Service],
                        may_lift| {
            let marks: Vec<_> = marks.iter().map(|&(by, why)| (by.clone(), why.into())).collect();
            let notice = |&(by, active): &(&Service, bool)| Notice {
                by: by.clone(),
                inactive: (!active).then(String::new),
            };
            let notices: Vec<_> = notices.iter().map(notice).collect();
            let statuses: Vec<_> = active.iter().map(|&by| (by.clone(), Status::Active)).collect();
            let relays = [url("one.test"), url("two.test")];
            let standing = Standing {
                marks: &marks,
                notices: &notices,
                statuses: &statuses,
                may_lift,
                pds: Some(pds.url()),
                relays: &relays,
            };
            !standing.marks().is_empty()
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
}
