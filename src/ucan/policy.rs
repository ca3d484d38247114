//! The policy language: statements about an invocation's arguments.

use std::cmp::Ordering;

use super::{PolicyBudget, Result, UcanError, malformed, selector::PolicySelector};
use crate::proto::data::{Ipld, to_json};

const MAX_DEPTH: usize = 32;

/// What a statement requires of the value that its selector picks.
#[derive(Clone, Debug)]
enum ValueTest {
    Equals(Ipld),
    Differs(Ipld),
    /// A number to compare with, and the orderings that pass.
    Compares(Ipld, [Ordering; 2]),
    /// A glob, as the literal parts between its stars.
    Like(Vec<String>),
    /// The statement holds for every item of a list or a map.
    All(Box<PolicyStatement>),
    /// The statement holds for some item of a list or a map.
    Any(Box<PolicyStatement>),
}

/// One condition of a policy, such as `["==", ".name", 1]`.
#[derive(Clone, Debug)]
enum PolicyStatement {
    Selected(PolicySelector, ValueTest),
    Not(Box<PolicyStatement>),
    And(Vec<PolicyStatement>),
    Or(Vec<PolicyStatement>),
}

/// Orders two numbers exactly, or gives `None` unless both values are numbers.
fn compare_numbers(a: &Ipld, b: &Ipld) -> Option<Ordering> {
    match (a, b) {
        (Ipld::Integer(a), Ipld::Integer(b)) => Some(a.cmp(b)),
        (Ipld::Float(a), Ipld::Float(b)) => a.partial_cmp(b),
        // A large integer does not survive being made a float.
        (Ipld::Integer(a), Ipld::Float(b)) => {
            Some(a.cmp(&(*b as i128)).then(0.0.partial_cmp(&b.fract())?))
        }
        (Ipld::Float(_), Ipld::Integer(_)) => compare_numbers(b, a).map(Ordering::reverse),
        _ => None,
    }
}

/// Deep equality, in which an integer equals a float of the same value.
fn are_equal(a: &Ipld, b: &Ipld) -> bool {
    match (a, b) {
        (Ipld::List(a), Ipld::List(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_equal(a, b))
        }
        (Ipld::Map(a), Ipld::Map(b)) => {
            a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| are_equal(a, b))
        }
        _ => compare_numbers(a, b).map_or_else(|| a == b, Ordering::is_eq),
    }
}

/// Splits a glob at its stars. A star after a backslash is literal.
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

/// Whether `text` consists of the literal `parts` in order, with any text between the parts.
fn matches_glob(parts: &[String], text: &str) -> bool {
    let [first, middle @ .., last] = parts else { return parts == [text] };
    let Some(mut rest) = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else {
        return false;
    };

    for part in middle {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    true
}

impl PolicyStatement {
    /// Reads a statement that is nested `depth` deep, or gives `None` if it is not well formed.
    fn parse(written: &Ipld, depth: usize) -> Option<Self> {
        if depth > MAX_DEPTH {
            return None;
        }
        let Ipld::List(parts) = written else { return None };
        let (Ipld::String(operator), operands) = parts.split_first()? else { return None };

        let nested = |written| Self::parse(written, depth + 1);
        match (operator.as_str(), operands) {
            ("not", [statement]) => Some(Self::Not(nested(statement)?.into())),
            ("and", [Ipld::List(all)]) => {
                all.iter().map(nested).collect::<Option<_>>().map(Self::And)
            }
            ("or", [Ipld::List(all)]) => {
                all.iter().map(nested).collect::<Option<_>>().map(Self::Or)
            }
            (_, [Ipld::String(selector), operand]) => {
                let selector = PolicySelector::parse(selector)?;
                Some(Self::Selected(selector, ValueTest::parse(operator, operand, depth)?))
            }
            _ => None,
        }
    }

    /// The first argument that the statement selects and that is not among `known`.
    fn field_outside(&self, known: &[&str]) -> Option<&str> {
        match self {
            Self::Selected(selector, _) => selector.field().filter(|field| !known.contains(field)),
            Self::Not(statement) => statement.field_outside(known),
            Self::And(all) | Self::Or(all) => {
                all.iter().find_map(|statement| statement.field_outside(known))
            }
        }
    }

    /// Whether the statement is true of `args`.
    fn holds(&self, args: &Ipld, budget: &mut PolicyBudget) -> Result<bool> {
        budget.spend(1)?;

        match self {
            Self::Not(statement) => Ok(!statement.holds(args, budget)?),
            Self::And(statements) => try_all(statements, |statement| statement.holds(args, budget)),
            // The specification says that an empty `or` is true.
            Self::Or(statements) if statements.is_empty() => Ok(true),
            Self::Or(statements) => try_any(statements, |statement| statement.holds(args, budget)),
            Self::Selected(selector, test) => match selector.select(args, budget)? {
                Some(value) => test.passes(&value, budget),
                None => Ok(false),
            },
        }
    }
}

/// [`Iterator::all`], for a test that can fail.
fn try_all<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool>,
) -> Result<bool> {
    for item in items {
        if !test(item)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// [`Iterator::any`], for a test that can fail.
fn try_any<T>(
    items: impl IntoIterator<Item = T>,
    mut test: impl FnMut(T) -> Result<bool>,
) -> Result<bool> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

impl ValueTest {
    /// Reads the operator and the operand of a statement that is nested `depth` deep.
    fn parse(operator: &str, operand: &Ipld, depth: usize) -> Option<Self> {
        let comparison = |passing| {
            let is_number = compare_numbers(operand, operand).is_some();
            is_number.then(|| Self::Compares(operand.clone(), passing))
        };

        match (operator, operand) {
            ("==", _) => Some(Self::Equals(operand.clone())),
            ("!=", _) => Some(Self::Differs(operand.clone())),
            ("<", _) => comparison([Ordering::Less; 2]),
            ("<=", _) => comparison([Ordering::Less, Ordering::Equal]),
            (">", _) => comparison([Ordering::Greater; 2]),
            (">=", _) => comparison([Ordering::Greater, Ordering::Equal]),
            ("like", Ipld::String(glob)) => Some(Self::Like(glob_parts(glob))),
            ("all", _) => Some(Self::All(PolicyStatement::parse(operand, depth + 1)?.into())),
            ("any", _) => Some(Self::Any(PolicyStatement::parse(operand, depth + 1)?.into())),
            _ => None,
        }
    }

    fn passes(&self, value: &Ipld, budget: &mut PolicyBudget) -> Result<bool> {
        match self {
            Self::Equals(other) => {
                budget.spend_on(other)?;
                Ok(are_equal(value, other))
            }
            Self::Differs(other) => {
                budget.spend_on(other)?;
                Ok(!are_equal(value, other))
            }
            Self::Compares(other, passing) => {
                Ok(compare_numbers(value, other).is_some_and(|order| passing.contains(&order)))
            }
            Self::Like(parts) => {
                let Ipld::String(text) = value else { return Ok(false) };
                let glob_work: usize = parts.iter().map(|part| 1 + part.len() / 4).sum();
                budget.spend(text.len() / 4 + glob_work)?;
                Ok(matches_glob(parts, text))
            }
            Self::All(statement) => match value {
                Ipld::List(items) => try_all(items, |item| statement.holds(item, budget)),
                Ipld::Map(map) => try_all(map.values(), |item| statement.holds(item, budget)),
                _ => Ok(false),
            },
            Self::Any(statement) => match value {
                Ipld::List(items) => try_any(items, |item| statement.holds(item, budget)),
                Ipld::Map(map) => try_any(map.values(), |item| statement.holds(item, budget)),
                _ => Ok(false),
            },
        }
    }
}

/// The conditions that a delegation puts on the arguments of an invocation. All must hold.
#[derive(Clone, Debug)]
pub struct UcanPolicy {
    /// The policy as a token carries it.
    written: Ipld,
    statements: Vec<PolicyStatement>,
}

impl Default for UcanPolicy {
    fn default() -> Self {
        Self { written: Ipld::List(Vec::new()), statements: Vec::new() }
    }
}

impl UcanPolicy {
    pub(super) fn parse(written: Ipld) -> Result<Self> {
        let Ipld::List(list) = &written else {
            return Err(malformed("a policy is a list of statements"));
        };

        let mut statements = Vec::new();
        for item in list {
            let Some(statement) = PolicyStatement::parse(item, 1) else {
                return Err(malformed(format!(
                    "{:.100} is not a statement such as [\"==\", \".name\", 1], or is over {MAX_DEPTH} deep; < and > take only numbers",
                    to_json(item).to_string()
                )));
            };
            statements.push(statement);
        }
        Ok(Self { written, statements })
    }

    /// Reads a list of statements, or one statement by itself.
    pub fn from_json(json: &serde_json::Value) -> Result<Self> {
        let written = serde_json::from_value(json.clone()).map_err(malformed)?;
        Self::parse(if json[0].is_string() { Ipld::List(vec![written]) } else { written })
    }

    /// The first argument that the policy asks about and that is not among `known`.
    pub fn field_outside(&self, known: &[&str]) -> Option<&str> {
        self.statements.iter().find_map(|statement| statement.field_outside(known))
    }

    /// The policy as a token carries it.
    pub fn written(&self) -> &Ipld {
        &self.written
    }

    /// Fails unless every statement holds for `args`. The error quotes the first statement that
    /// fails.
    pub fn require(&self, args: &Ipld, budget: &mut PolicyBudget) -> Result<()> {
        for (place, statement) in self.statements.iter().enumerate() {
            if !statement.holds(args, budget)? {
                let failed = to_json(&self.written)[place].to_string();
                return Err(UcanError::MatchError(format!("{failed:.200}")));
            }
        }
        Ok(())
    }
}
