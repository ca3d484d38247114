//! Filing the rules that have patterns.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;

use super::{
    RuleBucket,
    literals::{GlobIndex, has_literal},
    remove_from_bucket,
};
use crate::{
    acl::{
        identity::AccountClaims,
        pattern::{Pattern, PatternTerm},
        record::Rule,
    },
    proto::{RepoPath, ServiceUrl},
};

/// The pattern rules of one index, filed by what an account must claim in order to match them.
#[derive(Debug, Default)]
pub(super) struct PatternIndex {
    pub all: BTreeMap<RepoPath, Arc<Rule>>,
    by_glob: GlobIndex,
    by_host: HashMap<ServiceUrl, RuleBucket>,
    /// The rules with no key to be filed under, which every check reads.
    pub unfiled: BTreeMap<RepoPath, Arc<Rule>>,
    /// The rules that name a group.
    pub naming_groups: BTreeMap<RepoPath, Arc<Rule>>,
    pub rules_about_handles: usize,
    pub rules_about_hosts: usize,
}

impl PatternIndex {
    pub fn insert(&mut self, rule: &Arc<Rule>) {
        self.all.insert(rule.path.clone(), rule.clone());
        self.rules_about_handles +=
            usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.rules_about_hosts += usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));
        if rule.named_groups().next().is_some() {
            self.naming_groups.insert(rule.path.clone(), rule.clone());
        }

        if !rule.patterns.iter().all(can_be_filed) {
            self.unfiled.insert(rule.path.clone(), rule.clone());
            return;
        }

        for term in rule.patterns.iter().flat_map(|pattern| &pattern.plain) {
            let bucket = match term {
                PatternTerm::Pds(url) => Some(self.by_host.entry(url.clone()).or_default()),
                PatternTerm::Glob(glob) => self.by_glob.bucket_for(glob),
                PatternTerm::Everyone | PatternTerm::Regex(_) | PatternTerm::Reference(_) => None,
            };
            // Several entries of one rule may lead to the same bucket.
            if let Some(bucket) = bucket
                && bucket.last().is_none_or(|last| !Arc::ptr_eq(last, rule))
            {
                bucket.push(rule.clone());
            }
        }
    }

    pub fn remove(&mut self, rule: &Arc<Rule>) {
        self.all.remove(&rule.path);
        self.unfiled.remove(&rule.path);
        self.naming_groups.remove(&rule.path);
        self.rules_about_handles -=
            usize::from(rule.patterns.iter().any(Pattern::mentions_handles));
        self.rules_about_hosts -= usize::from(rule.patterns.iter().any(Pattern::mentions_hosts));

        for term in rule.patterns.iter().flat_map(|pattern| &pattern.plain) {
            match term {
                PatternTerm::Pds(url) => remove_from_bucket(&mut self.by_host, url, rule),
                PatternTerm::Glob(glob) => self.by_glob.remove(glob, rule),
                PatternTerm::Everyone | PatternTerm::Regex(_) | PatternTerm::Reference(_) => {}
            }
        }
    }

    /// Visits the unfiled rules, and then the rules filed under the claimed PDS and handle.
    pub fn visit_candidates<'a>(&'a self, claims: &AccountClaims, mut visit: impl FnMut(&'a Rule)) {
        for rule in self.unfiled.values() {
            visit(rule);
        }

        if let Some(bucket) = claims.pds.value.and_then(|pds| self.by_host.get(pds)) {
            for rule in bucket {
                visit(rule);
            }
        }

        if let Some(handle) = claims.handle.value {
            self.by_glob.visit_candidates(handle.as_str().as_bytes(), visit);
        }
    }
}

/// Whether every account that the pattern could match can be found by a key.
fn can_be_filed(pattern: &Pattern) -> bool {
    let has_key = |term: &PatternTerm| match term {
        PatternTerm::Glob(glob) => has_literal(glob),
        PatternTerm::Pds(_) => true,
        PatternTerm::Everyone | PatternTerm::Regex(_) | PatternTerm::Reference(_) => false,
    };
    !pattern.unreadable && pattern.plain.iter().all(has_key)
}
