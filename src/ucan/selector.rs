//! A policy's selectors, such as `.to[0]?.name`.

use std::borrow::Cow;

use super::{Budget, Result};
use crate::proto::data::Ipld;

#[derive(Clone, Debug)]
enum Segment {
    Key(String),
    Index(i64),
    Slice(Option<i64>, Option<i64>),
    Values,
}

/// Each segment with whether its failure gives null.
#[derive(Clone, Debug)]
pub struct Selector(Vec<(Segment, bool)>);

/// What is inside brackets, and what follows them.
fn bracketed(text: &str) -> Option<(Segment, &str)> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let key = strings.next()?.ok()?;
        return Some((Segment::Key(key), text.get(strings.byte_offset()..)?.strip_prefix(']')?));
    }
    let (inner, rest) = text.split_once(']')?;
    let bound = |text: &str| if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) };
    let segment = match inner.split_once(':') {
        Some((from, to)) => Segment::Slice(bound(from)?, bound(to)?),
        None => bound(inner)?.map_or(Segment::Values, Segment::Index),
    };
    Some((segment, rest))
}

impl Selector {
    pub fn parse(text: &str) -> Option<Self> {
        let mut segments = Vec::new();
        let mut rest =
            if text.strip_prefix('.')?.trim_start_matches('?').is_empty() { "" } else { text };
        while !rest.is_empty() {
            let (segment, after) = match rest.strip_prefix(".[").or(rest.strip_prefix('[')) {
                Some(inner) => bracketed(inner)?,
                None => {
                    let name = rest.strip_prefix('.')?;
                    let end = name
                        .find(|c: char| !c.is_alphanumeric() && !"_-$".contains(c))
                        .unwrap_or(name.len());
                    (end > 0).then(|| (Segment::Key(name[..end].into()), &name[end..]))?
                }
            };
            rest = after.trim_start_matches('?');
            segments.push((segment, rest.len() < after.len()));
        }
        Some(Self(segments))
    }

    /// The field that it starts at.
    pub fn field(&self) -> Option<&str> {
        if let (Segment::Key(key), _) = self.0.first()? { Some(key) } else { None }
    }

    /// `None` if it fails.
    pub fn select<'a>(&self, from: &'a Ipld, budget: &mut Budget) -> Result<Option<Cow<'a, Ipld>>> {
        let mut value = Cow::Borrowed(from);
        for (segment, is_optional) in &self.0 {
            let next = match value {
                Cow::Borrowed(value) => segment.apply(value),
                Cow::Owned(value) => {
                    segment.apply(&value).map(|next| Cow::Owned(next.into_owned()))
                }
            };
            value = match next {
                Some(next) => next,
                None if *is_optional => Cow::Owned(Ipld::Null),
                None => return Ok(None),
            };
            budget.spend_on(if let Cow::Owned(copy) = &value { copy } else { &Ipld::Null })?;
        }
        Ok(Some(value))
    }
}

impl Segment {
    fn apply<'a>(&self, value: &'a Ipld) -> Option<Cow<'a, Ipld>> {
        let from_start =
            |at: i64, length: usize| if at < 0 { at.saturating_add(length as i64) } else { at };
        let index = |at, length| usize::try_from(from_start(at, length)).ok();
        let range = |from: Option<i64>, to: Option<i64>, length: usize| {
            let within = |at| index(at, length).unwrap_or(0).min(length);
            let start = from.map_or(0, within);
            start..to.map_or(length, within).max(start)
        };
        let numbers = |bytes: &[u8]| Ipld::List(bytes.iter().copied().map(Ipld::from).collect());
        Some(match (self, value) {
            (Self::Key(key), Ipld::Map(map)) => {
                map.get(key).map_or(Cow::Owned(Ipld::Null), Cow::Borrowed)
            }
            (Self::Index(at), Ipld::List(items)) => {
                Cow::Borrowed(items.get(index(*at, items.len())?)?)
            }
            (Self::Index(at), Ipld::Bytes(bytes)) => {
                Cow::Owned((*bytes.get(index(*at, bytes.len())?)?).into())
            }
            (Self::Slice(from, to), Ipld::List(items)) => {
                Cow::Owned(Ipld::List(items[range(*from, *to, items.len())].into()))
            }
            (Self::Slice(from, to), Ipld::Bytes(bytes)) => {
                Cow::Owned(numbers(&bytes[range(*from, *to, bytes.len())]))
            }
            (Self::Values, Ipld::List(_)) => Cow::Borrowed(value),
            (Self::Values, Ipld::Map(map)) => {
                Cow::Owned(Ipld::List(map.values().cloned().collect()))
            }
            (Self::Values, Ipld::Bytes(bytes)) => Cow::Owned(numbers(bytes)),
            _ => return None,
        })
    }
}
