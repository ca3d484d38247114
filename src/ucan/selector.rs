//! A policy's selectors, such as `.to[0]?.name`.

use std::{borrow::Cow, ops::Range};

use super::{PolicyBudget, Result};
use crate::proto::data::Ipld;

/// A path that picks one value out of an invocation's arguments.
#[derive(Clone, Debug)]
pub struct PolicySelector(Vec<SelectorSegment>);

/// One step of a selector.
#[derive(Clone, Debug)]
struct SelectorSegment {
    accessor: Accessor,
    /// The segment ends with `?`, so its failure gives null.
    is_optional: bool,
}

/// The part of a value that a segment picks. A negative position counts from the end.
#[derive(Clone, Debug)]
enum Accessor {
    /// `.name` or `["name"]`.
    Key(String),
    /// `[2]`.
    Index(i64),
    /// `[1:3]`, where either bound may be left out.
    Slice(Option<i64>, Option<i64>),
    /// `[]`, which gives the values of a collection as a list.
    Values,
}

impl PolicySelector {
    pub fn parse(text: &str) -> Option<Self> {
        let mut segments = Vec::new();
        let selects_whole_value = text.strip_prefix('.')?.trim_start_matches('?').is_empty();
        if selects_whole_value {
            return Some(Self(segments));
        }

        let mut rest = text;
        while !rest.is_empty() {
            let (accessor, after) = match rest.strip_prefix(".[").or(rest.strip_prefix('[')) {
                Some(inner) => parse_bracketed(inner)?,
                None => parse_name(rest.strip_prefix('.')?)?,
            };
            segments.push(SelectorSegment { accessor, is_optional: after.starts_with('?') });
            rest = after.trim_start_matches('?');
        }
        Some(Self(segments))
    }

    /// The field that the selector starts at, if it starts with a key.
    pub fn field(&self) -> Option<&str> {
        match &self.0.first()?.accessor {
            Accessor::Key(key) => Some(key),
            _ => None,
        }
    }

    /// The value that the selector picks, or `None` if a segment that is not optional fails.
    pub fn select<'a>(
        &self,
        from: &'a Ipld,
        budget: &mut PolicyBudget,
    ) -> Result<Option<Cow<'a, Ipld>>> {
        let mut value = Cow::Borrowed(from);
        for SelectorSegment { accessor, is_optional } in &self.0 {
            let next = match value {
                Cow::Borrowed(value) => accessor.apply(value),
                Cow::Owned(value) => {
                    accessor.apply(&value).map(|next| Cow::Owned(next.into_owned()))
                }
            };
            value = match next {
                Some(next) => next,
                None if *is_optional => Cow::Owned(Ipld::Null),
                None => return Ok(None),
            };

            match &value {
                Cow::Owned(copy) => budget.spend_on(copy)?,
                Cow::Borrowed(_) => budget.spend(1)?,
            }
        }
        Ok(Some(value))
    }
}

/// Reads the key that follows a dot. Also gives the text after the key.
fn parse_name(text: &str) -> Option<(Accessor, &str)> {
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_-$".contains(c)).unwrap_or(text.len());
    if end == 0 {
        return None;
    }

    let (name, rest) = text.split_at(end);
    Some((Accessor::Key(name.into()), rest))
}

/// Reads what follows an opening bracket. Also gives the text after the closing bracket.
fn parse_bracketed(text: &str) -> Option<(Accessor, &str)> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let key = strings.next()?.ok()?;
        let rest = text.get(strings.byte_offset()..)?.strip_prefix(']')?;
        return Some((Accessor::Key(key), rest));
    }

    let (inner, rest) = text.split_once(']')?;
    let bound = |text: &str| if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) };
    let accessor = match inner.split_once(':') {
        Some((from, to)) => Accessor::Slice(bound(from)?, bound(to)?),
        None if inner.is_empty() => Accessor::Values,
        None => Accessor::Index(inner.parse().ok()?),
    };
    Some((accessor, rest))
}

impl Accessor {
    /// The picked part of `value`. A missing key gives null, but a value of the wrong kind or an
    /// index out of range gives `None`.
    fn apply<'a>(&self, value: &'a Ipld) -> Option<Cow<'a, Ipld>> {
        Some(match (self, value) {
            (Self::Key(key), Ipld::Map(map)) => {
                map.get(key).map_or(Cow::Owned(Ipld::Null), Cow::Borrowed)
            }
            (Self::Index(at), Ipld::List(items)) => {
                Cow::Borrowed(items.get(index_from_start(*at, items.len())?)?)
            }
            (Self::Index(at), Ipld::Bytes(bytes)) => {
                let byte = *bytes.get(index_from_start(*at, bytes.len())?)?;
                Cow::Owned(byte.into())
            }
            (Self::Slice(from, to), Ipld::List(items)) => {
                Cow::Owned(Ipld::List(items[clamped_range(*from, *to, items.len())].into()))
            }
            (Self::Slice(from, to), Ipld::Bytes(bytes)) => {
                Cow::Owned(list_of_numbers(&bytes[clamped_range(*from, *to, bytes.len())]))
            }
            (Self::Values, Ipld::List(_)) => Cow::Borrowed(value),
            (Self::Values, Ipld::Map(map)) => {
                Cow::Owned(Ipld::List(map.values().cloned().collect()))
            }
            (Self::Values, Ipld::Bytes(bytes)) => Cow::Owned(list_of_numbers(bytes)),
            _ => return None,
        })
    }
}

/// The index that a position stands for, or `None` if the position lies before the start.
fn index_from_start(position: i64, length: usize) -> Option<usize> {
    let index = if position < 0 { position.saturating_add(length as i64) } else { position };
    usize::try_from(index).ok()
}

/// The indexes of a slice, cut down to those that exist.
fn clamped_range(from: Option<i64>, to: Option<i64>, length: usize) -> Range<usize> {
    let clamp = |position| index_from_start(position, length).unwrap_or(0).min(length);
    let start = from.map_or(0, clamp);
    let end = to.map_or(length, clamp);
    start..end.max(start)
}

fn list_of_numbers(bytes: &[u8]) -> Ipld {
    Ipld::List(bytes.iter().copied().map(Ipld::from).collect())
}
