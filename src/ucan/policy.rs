//! The policy language: statements about an invocation's arguments.

use std::cmp::Ordering;

use super::{Result, UcanError, malformed, selector::Selector};
use crate::proto::data::{Ipld, to_json};

const MAX_DEPTH: usize = 32;
const MAX_WORK: usize = 1_000_000;

/// The work left for all the policies of one request. Running out fails them, also under `not`.
pub struct Budget(usize);

impl Default for Budget {
    fn default() -> Self {
        Self(MAX_WORK)
    }
}

impl Budget {
    fn spend(&mut self, work: usize) -> Result<()> {
        let left =
            self.0.checked_sub(work).ok_or(UcanError::TooLarge("its policies take too much work"));
        left.map(|left| self.0 = left)
    }

    /// For copying or comparing a value.
    pub(super) fn spend_on(&mut self, value: &Ipld) -> Result<()> {
        value.iter().try_for_each(|part| match part {
            Ipld::String(text) => self.spend(1 + text.len() / 16),
            Ipld::Bytes(bytes) => self.spend(1 + bytes.len() / 16),
            Ipld::Map(map) => self.spend(1 + map.keys().map(String::len).sum::<usize>() / 16),
            _ => self.spend(1),
        })
    }
}

#[derive(Clone, Debug)]
enum Test {
    Equals(Ipld),
    Differs(Ipld),
    /// The orderings that pass.
    Compares(Ipld, [Ordering; 2]),
    /// The literal parts between stars.
    Like(Vec<String>),
    All(Box<Statement>),
    Any(Box<Statement>),
}

#[derive(Clone, Debug)]
enum Statement {
    Of(Selector, Test),
    Not(Box<Statement>),
    And(Vec<Statement>),
    Or(Vec<Statement>),
}

fn order(a: &Ipld, b: &Ipld) -> Option<Ordering> {
    match (a, b) {
        (Ipld::Integer(a), Ipld::Integer(b)) => Some(a.cmp(b)),
        (Ipld::Float(a), Ipld::Float(b)) => a.partial_cmp(b),
        // A large integer does not survive being made a float.
        (Ipld::Integer(a), Ipld::Float(b)) => {
            Some(a.cmp(&(*b as i128)).then(0.0.partial_cmp(&b.fract())?))
        }
        (Ipld::Float(_), Ipld::Integer(_)) => order(b, a).map(Ordering::reverse),
        _ => None,
    }
}

fn equal(a: &Ipld, b: &Ipld) -> bool {
    match (a, b) {
        (Ipld::List(a), Ipld::List(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b))
        }
        (Ipld::Map(a), Ipld::Map(b)) => {
            a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| equal(a, b))
        }
        _ => order(a, b).map_or_else(|| a == b, Ordering::is_eq),
    }
}

fn glob_parts(glob: &str) -> Vec<String> {
    let mut parts = Vec::<String>::new();
    for piece in glob.split('*') {
        match parts.last_mut().filter(|last| last.ends_with('\\')) {
            Some(last) => last.replace_range(last.len() - 1.., &format!("*{piece}")),
            None => parts.push(piece.into()),
        }
    }
    parts
}

fn is_like(parts: &[String], text: &str) -> bool {
    let [first, middle @ .., last] = parts else { return parts == [text] };
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inner
        .and_then(|inner| {
            middle.iter().try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))
        })
        .is_some()
}

impl Statement {
    fn parse(written: &Ipld, depth: usize) -> Option<Self> {
        let Ipld::List(parts) = Some(written).filter(|_| depth <= MAX_DEPTH)? else { return None };
        let inner = |written| Self::parse(written, depth + 1);
        let (Ipld::String(operator), operands) = parts.split_first()? else { return None };
        let (selector, value) = match (operator.as_str(), operands) {
            ("not", [statement]) => return Some(Self::Not(inner(statement)?.into())),
            ("and", [Ipld::List(all)]) => {
                return all.iter().map(inner).collect::<Option<_>>().map(Self::And);
            }
            ("or", [Ipld::List(all)]) => {
                return all.iter().map(inner).collect::<Option<_>>().map(Self::Or);
            }
            (_, [Ipld::String(selector), value]) => (Selector::parse(selector)?, value),
            _ => return None,
        };
        let compares =
            |passing| order(value, value).map(|_| Test::Compares(value.clone(), passing));
        let test = match (operator.as_str(), value) {
            ("==", _) => Test::Equals(value.clone()),
            ("!=", _) => Test::Differs(value.clone()),
            ("<", _) => compares([Ordering::Less; 2])?,
            ("<=", _) => compares([Ordering::Less, Ordering::Equal])?,
            (">", _) => compares([Ordering::Greater; 2])?,
            (">=", _) => compares([Ordering::Greater, Ordering::Equal])?,
            ("like", Ipld::String(glob)) => Test::Like(glob_parts(glob)),
            ("all", _) => Test::All(inner(value)?.into()),
            ("any", _) => Test::Any(inner(value)?.into()),
            _ => return None,
        };
        Some(Self::Of(selector, test))
    }

    fn field_outside(&self, known: &[&str]) -> Option<&str> {
        match self {
            Self::Of(selector, _) => selector.field().filter(|field| !known.contains(field)),
            Self::Not(statement) => statement.field_outside(known),
            Self::And(all) | Self::Or(all) => all.iter().find_map(|it| it.field_outside(known)),
        }
    }

    fn holds(&self, args: &Ipld, budget: &mut Budget) -> Result<bool> {
        budget.spend(1)?;
        match self {
            Self::Not(statement) => Ok(!statement.holds(args, budget)?),
            Self::And(all) => Ok(!some(all.iter().map(|it| Ok(!it.holds(args, budget)?)))?),
            Self::Or(all) => {
                Ok(all.is_empty() || some(all.iter().map(|it| it.holds(args, budget)))?)
            }
            Self::Of(selector, test) => selector
                .select(args, budget)?
                .map_or(Ok(false), |value| test.passes(&value, budget)),
        }
    }
}

fn some(mut outcomes: impl Iterator<Item = Result<bool>>) -> Result<bool> {
    outcomes.find(|outcome| !matches!(outcome, Ok(false))).unwrap_or(Ok(false))
}

impl Test {
    fn passes(&self, value: &Ipld, budget: &mut Budget) -> Result<bool> {
        let items = || -> Option<Box<dyn Iterator<Item = &Ipld>>> {
            match value {
                Ipld::List(items) => Some(Box::new(items.iter())),
                Ipld::Map(map) => Some(Box::new(map.values())),
                _ => None,
            }
        };
        match (self, value) {
            (Self::Equals(other), _) => budget.spend_on(other).map(|()| equal(value, other)),
            (Self::Differs(other), _) => budget.spend_on(other).map(|()| !equal(value, other)),
            (Self::Compares(other, passing), _) => {
                Ok(order(value, other).is_some_and(|it| passing.contains(&it)))
            }
            (Self::Like(parts), Ipld::String(text)) => {
                budget.spend(
                    text.len() / 4 + parts.iter().map(|part| 1 + part.len() / 4).sum::<usize>(),
                )?;
                Ok(is_like(parts, text))
            }
            (Self::Like(_), _) => Ok(false),
            (Self::All(statement), _) => items().map_or(Ok(false), |items| {
                Ok(!some(items.map(|item| Ok(!statement.holds(item, budget)?)))?)
            }),
            (Self::Any(statement), _) => items()
                .map_or(Ok(false), |items| some(items.map(|item| statement.holds(item, budget)))),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    written: Ipld,
    statements: Vec<Statement>,
}

impl Default for Policy {
    fn default() -> Self {
        Self { written: Ipld::List(Vec::new()), statements: Vec::new() }
    }
}

impl Policy {
    pub(super) fn parse(written: Ipld) -> Result<Self> {
        let Ipld::List(list) = &written else {
            return Err(malformed("a policy is a list of statements"));
        };
        let statement = |it| {
            let refuse = || {
                malformed(format!(
                    "{:.100} is not a statement such as [\"==\", \".name\", 1], or is over {MAX_DEPTH} deep; < and > take only numbers",
                    to_json(it).to_string()
                ))
            };
            Statement::parse(it, 1).ok_or_else(refuse)
        };
        Ok(Self { statements: list.iter().map(statement).collect::<Result<_>>()?, written })
    }

    /// A list of statements, or one by itself.
    pub fn from_json(json: &serde_json::Value) -> Result<Self> {
        let written = serde_json::from_value(json.clone()).map_err(malformed)?;
        Self::parse(if json[0].is_string() { Ipld::List(vec![written]) } else { written })
    }

    /// An argument that it asks about, other than those.
    pub fn field_outside(&self, known: &[&str]) -> Option<&str> {
        self.statements.iter().find_map(|it| it.field_outside(known))
    }

    pub fn written(&self) -> &Ipld {
        &self.written
    }

    pub fn require(&self, args: &Ipld, budget: &mut Budget) -> Result<()> {
        for (place, statement) in self.statements.iter().enumerate() {
            if !statement.holds(args, budget)? {
                return Err(UcanError::MatchError(format!(
                    "{:.200}",
                    to_json(&self.written)[place].to_string()
                )));
            }
        }
        Ok(())
    }
}
