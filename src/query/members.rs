//! `listRules` and `listMembers`.

use serde::Serialize;

use super::{
    Paging, Query, Result,
    describe::RuleInfo,
    excerpt::{Excerpt, Standing},
    fetch::Inquiry,
    moment::{Moment, Page},
};
use crate::{
    acl::{
        Action, Actions, CREW, HoldId, Question, Reason, Reference, Step, Truth,
        identity::Claims,
        record::{Effect, Rule},
    },
    proto::{Did, Handle, text::Choice},
    store::{Past, StoredRecord},
    tasks::blocking,
};

#[derive(Serialize)]
pub struct RuleList {
    #[serde(flatten)]
    moment: Moment,
    #[serde(flatten)]
    standing: Standing,
    rules: Vec<RuleInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<String>,
}

#[derive(Serialize)]
pub struct MemberList {
    #[serde(flatten)]
    moment: Moment,
    #[serde(flatten)]
    standing: Standing,
    pub members: Vec<Member>,
    patterns: Vec<RuleInfo>,
    /// Bars sort before grants, so all come on or before the page of the first pattern.
    bars: Vec<RuleInfo>,
    /// This is the last page, and nobody but those listed has access.
    pub complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    /// Every account that the page's records name, admitted or not.
    #[serde(skip)]
    named: Vec<(Spot, Did)>,
}

/// A place in the list: the hold (0) or one of its groups, and the path of a record there.
type Spot = (usize, String);

#[derive(Serialize)]
pub struct Member {
    pub did: Did,
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<Handle>,
    pub actions: Vec<Action>,
    reason: Reason,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    via: Vec<Step>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    degraded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Only {
    Grants,
    Bars,
    /// Grants and bars that have one.
    Patterns,
}

impl Choice for Only {
    const CHOICES: &[(&str, Self)] =
        &[("grants", Self::Grants), ("bars", Self::Bars), ("patterns", Self::Patterns)];
}

impl std::str::FromStr for Only {
    type Err = String;
    fn from_str(text: &str) -> std::result::Result<Self, String> {
        Self::choose(text)
    }
}

/// Narrows a list of rules.
pub struct Search {
    pub only: Option<Only>,
    /// In lower case.
    pub text: Option<String>,
}

impl Search {
    fn takes(&self, record: &StoredRecord, rule: &Rule) -> bool {
        let has = |text: &String| {
            [record.path.key().as_bytes(), &record.bytes]
                .into_iter()
                .any(|bytes| String::from_utf8_lossy(bytes).to_lowercase().contains(text))
        };
        let is_kind = |only| match only {
            Only::Grants => rule.path.collection() == CREW,
            Only::Bars => rule.effect == Effect::Bar,
            Only::Patterns => !rule.patterns.is_empty(),
        };
        self.only.is_none_or(is_kind) && self.text.as_ref().is_none_or(has)
    }
}

impl Query {
    /// Makes the look-ups and confirmations that checks of these accounts would.
    pub(super) async fn prepare(
        &self,
        hold: &HoldId,
        subjects: impl IntoIterator<Item = Did>,
    ) -> Result<()> {
        if self.running.is_none() {
            return Ok(());
        }
        let subjects = subjects.into_iter().take(super::MAX_CHECKS).map(Some).chain([None]);
        let each = subjects.flat_map(|subject| {
            Actions::ALL.iter().map(move |action| Question {
                hold: hold.clone(),
                subject: subject.clone(),
                action,
            })
        });
        self.prepare_questions(&Vec::from_iter(each)).await
    }

    pub(super) async fn prepare_questions(&self, questions: &[Question]) -> Result<()> {
        self.inquire(Inquiry { is_for_list: true, ..Inquiry::of(questions) }, None).await.map(drop)
    }

    pub async fn list_rules(
        &self,
        hold: HoldId,
        search: Search,
        paging: &Paging,
    ) -> Result<RuleList> {
        if paging.is_live() {
            self.prepare(&hold, []).await?;
        }
        let mut page = self.page("rules", paging).await?;
        blocking(move || {
            let (standing, time) =
                (Excerpt::new(&page.moment, &hold)?.known_standing()?, page.moment.time);
            let mut rules = Vec::new();
            let cursor = scan(&mut page, (0, &own(&hold)), None, |record, rule| {
                let taken = search.takes(record, rule);
                rules.extend(taken.then(|| RuleInfo::new(record, rule, time)));
                Ok(taken)
            })?;
            Ok(RuleList { moment: page.moment, standing, rules, cursor })
        })
        .await
    }

    /// With `action`, lists only those who may do that.
    pub async fn list_members(
        &self,
        hold: HoldId,
        action: Option<Action>,
        paging: &Paging,
    ) -> Result<MemberList> {
        let list = async |last: Option<Spot>| {
            let (page, hold) = (self.page("members", paging).await?, hold.clone());
            blocking(move || members(page, &hold, action, last.as_ref())).await
        };
        if !paging.is_live() {
            return list(None).await;
        }
        // A trial finds the page's accounts. The real page ends where it did, at the last one looked up.
        self.prepare(&hold, []).await?;
        let MemberList { mut named, cursor, .. } = list(None).await?;
        let more = cursor.is_some() || named.len() > super::MAX_CHECKS;
        named.truncate(super::MAX_CHECKS);
        let last = named.last().filter(|_| more).map(|(path, _)| path.clone());
        self.prepare(&hold, named.into_iter().map(|(_, did)| did)).await?;
        list(last).await
    }
}

fn own(hold: &HoldId) -> Reference {
    Reference { section: crate::acl::Section::holds(&hold.repo), name: hold.name.clone() }
}

/// Visits the records of the hold or of its `number`th group, until the page is full or past
/// `stop_at`. `visit` says whether it listed one.
fn scan(
    page: &mut Page,
    (number, group): (usize, &Reference),
    stop_at: Option<&Spot>,
    mut visit: impl FnMut(&StoredRecord, &Rule) -> Result<bool>,
) -> Result<Option<String>> {
    let mut last =
        if page.after.0 == number.to_string() { page.after.1.clone() } else { String::new() };
    for record in page.moment.past.records_of(&group.section, &last) {
        let record = record?;
        let rule = record.rule();
        if page.is_full()
            || stop_at.is_some_and(|(n, path)| (number, record.path.as_str()) > (*n, path))
        {
            return Ok(Some(page.cursor(&number.to_string(), &last)));
        }
        let listed = rule.place.covers(&group.name) && visit(&record, &rule)?;
        page.spend(record.bytes.len(), listed.into());
        last = record.path.to_string();
    }
    Ok(None)
}

/// Where an account is listed: as the first hold's own, or at the first record that could admit it.
fn spot_of(past: &Past, sources: &[Reference], did: &Did) -> Result<Option<Spot>> {
    for (number, Reference { section, name }) in sources.iter().enumerate() {
        if section.scope.is_holds() && section.repo == *did {
            return Ok(Some((number, String::new())));
        }
        let admits = |rule: &Rule| {
            matches!(rule.effect, Effect::Grant(_) | Effect::Declare { .. })
                && rule.place.covers(name)
                && rule.member.as_ref() == Some(did)
        };
        if let Some(first) =
            past.naming_in(did, section)?.iter().map(StoredRecord::rule).find(admits)
        {
            return Ok(Some((number, first.path.to_string())));
        }
    }
    Ok(None)
}

fn member(excerpt: &mut Excerpt, did: &Did, wanted: Option<Action>) -> Result<Option<Member>> {
    let mut member = None::<Member>;
    for action in Actions::ALL.iter() {
        let answer = excerpt.answer(Some(did), action)?;
        if !answer.allowed {
            continue;
        }
        let mut actions = member.as_ref().map(|member| member.actions.clone()).unwrap_or_default();
        actions.push(action);
        member = Some(match member {
            // The reason shown is that of the wanted action, or else of the strongest.
            Some(member) if wanted.is_some_and(|wanted| wanted != action) => {
                Member { actions, ..member }
            }
            _ => Member {
                did: did.clone(),
                handle: answer.handle,
                actions,
                reason: answer.reason,
                rule: answer.rule,
                via: answer.via,
                degraded: answer.degraded,
            },
        });
    }
    Ok(member.filter(|member| wanted.is_none_or(|wanted| member.actions.contains(&wanted))))
}

fn members(
    mut page: Page,
    hold: &HoldId,
    action: Option<Action>,
    stop_at: Option<&Spot>,
) -> Result<MemberList> {
    let mut excerpt = Excerpt::new(&page.moment, hold)?;
    let (standing, time) = (excerpt.known_standing()?, page.moment.time);
    let is_pattern = |rule: &Rule| {
        let grants = matches!(rule.effect, Effect::Grant(given) if action.is_none_or(|action| given.contains(action)));
        grants && rule.is_general() && !rule.expired(time) && rule.place.covers(&hold.name)
    };
    let open = excerpt.rules().is_some_and(|rules| rules.iter().any(is_pattern))
        || standing.public && action.is_none_or(|action| action == Action::Read);
    let (mut members, mut patterns, mut bars, mut named) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let groups = excerpt.web().groups.into_iter().filter(|group| group.may_admit);
    let sources =
        Vec::from_iter(std::iter::once(own(hold)).chain(groups.map(|it| it.reference.clone())));
    let (past, mut seen) = (page.moment.past.clone(), foldhash::HashSet::default());
    let mut consider = |spot: Spot, did: &Did| -> Result<bool> {
        if seen.contains(did) || spot_of(&past, &sources, did)?.as_ref() != Some(&spot) {
            return Ok(false);
        }
        seen.insert(did.clone());
        named.push((spot, did.clone()));
        let found = member(&mut excerpt, did, action)?;
        Ok(found.map(|found| members.push(found)).is_some())
    };
    let (resumed, mut cursor) = (page.after.0.parse::<usize>().ok(), None);
    for (number, source) in sources.iter().enumerate().skip(resumed.unwrap_or(0)) {
        if Some(number) != resumed {
            let listed = consider((number, String::new()), &source.section.repo)?;
            page.spend(0, listed.into());
        }
        cursor = scan(&mut page, (number, source), stop_at, |record, rule| {
            let is_bar = rule.effect == Effect::Bar && !rule.expired(time);
            if number == 0 && (is_bar || is_pattern(rule)) {
                if is_bar { &mut bars } else { &mut patterns }
                    .push(RuleInfo::new(record, rule, time));
                return Ok(true);
            }
            rule.member
                .as_ref()
                .map_or(Ok(false), |did| consider((number, rule.path.to_string()), did))
        })?;
        if cursor.is_some() {
            break;
        }
    }
    // Grants that name the hold by a handle admit nobody while that handle cannot be checked.
    let unsure = excerpt.decide(None, Action::Read)?.1.repo
        && Claims::of(excerpt.view.identities.get(&hold.repo), time).handle.verified
            == Truth::Unknown;
    let complete =
        !open && !unsure && cursor.is_none() && standing.closed.is_none() && !standing.degraded;
    Ok(MemberList {
        moment: page.moment,
        standing,
        members,
        patterns,
        bars,
        complete,
        cursor,
        named,
    })
}
