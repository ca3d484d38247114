//! `listRules`, and the steps that the other lists of a hold share with it.

use serde::{Deserialize, Serialize};

use super::{
    MAX_CHECKS, PageRequest, Query, Result,
    describe::RuleInfo,
    fetch::QuestionBatch,
    hold_snapshot::{HoldSnapshot, HoldStanding, own_crew},
    moment::MomentInfo,
    paging::PageBuilder,
};
use crate::{
    acl::{
        ActionSet, CREW, GroupReference, HoldId, Question,
        record::{Rule, RuleEffect},
    },
    proto::{Did, text::WordChoice},
    store::StoredRecord,
    tasks::blocking,
};

/// The response of `listRules`.
#[derive(Serialize, Deserialize)]
pub struct RuleList {
    #[serde(flatten)]
    pub moment: MomentInfo,
    #[serde(flatten)]
    pub standing: HoldStanding,
    pub rules: Vec<RuleInfo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// The kind of rule that a list is narrowed to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RuleKindFilter {
    Grants,
    Bars,
    /// Grants and bars that have a pattern.
    Patterns,
}

impl WordChoice for RuleKindFilter {
    const CHOICES: &[(&str, Self)] =
        &[("grants", Self::Grants), ("bars", Self::Bars), ("patterns", Self::Patterns)];
}

impl std::str::FromStr for RuleKindFilter {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

/// What a list of rules is narrowed to.
pub struct RuleSearch {
    pub only: Option<RuleKindFilter>,
    /// Text, in lower case, that must be in the record or in its key.
    pub text: Option<String>,
}

impl RuleSearch {
    fn matches(&self, record: &StoredRecord, rule: &Rule) -> bool {
        let is_of_kind = |kind| match kind {
            RuleKindFilter::Grants => rule.path.collection() == CREW,
            RuleKindFilter::Bars => rule.effect == RuleEffect::Bar,
            RuleKindFilter::Patterns => !rule.patterns.is_empty(),
        };
        let has_text = |text: &String| {
            [record.path.key().as_bytes(), &record.bytes]
                .into_iter()
                .any(|bytes| String::from_utf8_lossy(bytes).to_lowercase().contains(text))
        };
        self.only.is_none_or(is_of_kind) && self.text.as_ref().is_none_or(has_text)
    }
}

/// A position among the records of a hold and of its groups.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct RecordPosition {
    /// 0 for the hold itself, and otherwise the number of one of its groups.
    pub group_number: usize,
    /// The path of a record there. The empty path comes before every record.
    pub path: String,
}

impl Query {
    pub async fn list_rules(
        &self,
        hold: HoldId,
        search: RuleSearch,
        paging: &PageRequest,
    ) -> Result<RuleList> {
        if paging.is_live() {
            self.prefetch(&hold, []).await?;
        }
        let mut page = self.start_page("rules", paging).await?;

        blocking(move || {
            let standing = HoldSnapshot::new(&page.moment, &hold)?.known_standing()?;
            let time = page.moment.time;

            let mut rules = Vec::new();
            let cursor = scan_group(&mut page, 0, &own_crew(&hold), None, |record, rule| {
                let is_listed = search.matches(record, rule);
                if is_listed {
                    rules.push(RuleInfo::new(record, rule, time));
                }
                Ok(is_listed)
            })?;
            Ok(RuleList { moment: page.moment.info(), standing, rules, cursor })
        })
        .await
    }

    /// Makes the look-ups and confirmations that checks of these accounts, and of an anonymous
    /// caller, would make.
    pub(super) async fn prefetch(
        &self,
        hold: &HoldId,
        subjects: impl IntoIterator<Item = Did>,
    ) -> Result<()> {
        if self.running.is_none() {
            return Ok(());
        }

        let mut questions = Vec::new();
        for subject in subjects.into_iter().take(MAX_CHECKS).map(Some).chain([None]) {
            for action in ActionSet::ALL.iter() {
                questions.push(Question { hold: hold.clone(), subject: subject.clone(), action });
            }
        }
        self.prefetch_for(&questions).await
    }

    /// Makes the look-ups and confirmations that these questions need, and discards the answers.
    pub(super) async fn prefetch_for(&self, questions: &[Question]) -> Result<()> {
        let batch = QuestionBatch { is_for_list: true, ..QuestionBatch::of(questions) };
        self.answer_batch(batch, None).await.map(drop)
    }
}

/// Visits the records of a hold or of one of its groups. `visit` says whether it listed an item.
/// Gives the next page's cursor if the page fills up, or passes `stop_at`, before the records end.
pub(super) fn scan_group(
    page: &mut PageBuilder,
    group_number: usize,
    group: &GroupReference,
    stop_at: Option<&RecordPosition>,
    mut visit: impl FnMut(&StoredRecord, &Rule) -> Result<bool>,
) -> Result<Option<String>> {
    let resumes_here = page.after.major == group_number.to_string();
    let mut last_path = if resumes_here { page.after.minor.clone() } else { String::new() };

    for record in page.moment.past.records_of(&group.section, &last_path) {
        let record = record?;
        let rule = record.rule();
        let is_past_stop = stop_at.is_some_and(|stop| {
            (group_number, record.path.as_str()) > (stop.group_number, stop.path.as_str())
        });
        if page.is_full() || is_past_stop {
            return Ok(Some(page.cursor_after(&group_number.to_string(), &last_path)));
        }

        let is_listed = rule.place.covers(&group.name) && visit(&record, &rule)?;
        page.count_record(record.bytes.len(), is_listed.into());
        last_path = record.path.to_string();
    }
    Ok(None)
}
