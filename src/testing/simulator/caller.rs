//! A caller that caches allows while it watches, as `docs/api.md` says that one may.

use serde_json::{Value, json};

use crate::{
    acl::Question,
    proto::Timestamp,
    query::{AdvancedFeed, Answer, ChangeFeed, HoldSubjectFilter, Query},
};

/// A client that caches allows, and drops them when the feed of changes tells it to.
pub struct CachingCaller {
    filter: HoldSubjectFilter,
    /// `None` only while the feed is being read.
    feed: Option<ChangeFeed>,
    allows: Vec<(Question, Answer)>,
}

impl CachingCaller {
    /// Starts to watch the changes that pass `filter`.
    pub async fn watch(query: &Query, filter: HoldSubjectFilter) -> Self {
        let feed = query.feed(filter.clone(), None).await.unwrap();
        Self { filter, feed: Some(feed), allows: Vec::new() }
    }

    /// Caches an allow. Call before the stream is next read, or the answer may be kept past an
    /// event.
    pub fn remember(&mut self, question: &Question, answer: &Answer) {
        let HoldSubjectFilter { hold, subject } = &self.filter;
        let is_watched = hold.as_ref().is_none_or(|hold| *hold == question.hold)
            && (subject.is_none() || *subject == question.subject);
        if is_watched && answer.allowed {
            self.allows.push((question.clone(), answer.clone()));
        }
    }

    /// The allows that the caller would still give from its cache.
    pub fn allows(&mut self, now: Timestamp) -> &[(Question, Answer)] {
        self.allows.retain(|(_, answer)| answer.valid_until.is_none_or(|end| now < end));
        &self.allows
    }

    /// Reads events until the caller has all of the log.
    pub async fn drain(&mut self, node: &crate::node::Node) {
        let query = &node.query;
        loop {
            let end = node.store.view().seq;
            let AdvancedFeed { feed, changes, .. } =
                query.advance_feed(self.feed.take().unwrap()).await.unwrap();
            self.feed = Some(feed);
            for change in &changes {
                let event = json!(change);
                self.allows.retain(|(question, answer)| !invalidates(&event, question, answer));
            }
            if changes.is_empty() && node.store.view().seq == end {
                return;
            }
        }
    }
}

/// Whether an event makes the caller drop a cached answer.
fn invalidates(event: &Value, question: &Question, answer: &Answer) -> bool {
    if event["kind"] != "expiry" && event["seq"].as_u64() <= Some(answer.seq) {
        return false;
    }
    match event["kind"].as_str() {
        // Any owner's repo may be a group's, but nobody else's is.
        Some("identity" | "account") => {
            event["did"] == json!(question.subject) || super::world::is_owner(&event["did"])
        }
        _ => true,
    }
}
