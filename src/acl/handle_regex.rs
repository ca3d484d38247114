//! `regex:` patterns: measured when read, compiled when first used.

use std::sync::OnceLock;

use regex_automata::{meta::Regex, nfa::thompson::WhichCaptures};
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::Truth;

/// The limit on [`automaton_size`].
const MAX_SIZE: usize = 2_000;
/// The least work that matching a regex counts for.
const MIN_COST: usize = 200;
const MAX_NESTING: u32 = 32;

/// A regular expression that must match the whole of a handle, in any case.
#[derive(Debug)]
pub struct HandleRegex {
    pub source: Box<str>,
    /// The work that one match counts for, compiling included.
    pub cost: usize,
    /// Holds `None` if compiling has failed.
    compiled: OnceLock<Option<Regex>>,
}

impl HandleRegex {
    /// Gives `None` for a syntax error, or for a regex that is past the size limit.
    pub fn parse(source: &str) -> Option<Self> {
        let cost = automaton_size(&parse_tree(source)?).max(MIN_COST);
        Some(Self { source: source.into(), cost, compiled: OnceLock::new() })
    }

    /// Whether the handle matches. That is unknown if the regex cannot be compiled.
    pub fn matches(&self, handle: &str) -> Truth {
        match self.compiled.get_or_init(|| self.compile()) {
            Some(regex) => regex.is_match(handle).into(),
            None => Truth::Unknown,
        }
    }

    fn compile(&self) -> Option<Regex> {
        // The tree is anchored, and not the text, which `a)|(b` could break out of.
        let anchored = [Hir::look(Look::Start), parse_tree(&self.source)?, Hir::look(Look::End)];

        let limits = Regex::config()
            .utf8_empty(false)
            .which_captures(WhichCaptures::Implicit)
            .nfa_size_limit(Some(256 << 10))
            .hybrid_cache_capacity(32 << 10)
            .dfa(false)
            .onepass(false)
            .backtrack(false);
        Regex::builder().configure(limits).build_from_hir(&Hir::concat(anchored.into())).ok()
    }
}

/// The syntax tree of a regex that is readable and within the limits.
fn parse_tree(source: &str) -> Option<Hir> {
    // Handles are ASCII, and Unicode classes are costly to build.
    if source.is_empty() || has_unicode_flag(source) {
        return None;
    }

    let mut parser = regex_syntax::ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .case_insensitive(true)
        .nest_limit(MAX_NESTING)
        .build();
    parser.parse(source).ok().filter(|hir| automaton_size(hir) <= MAX_SIZE)
}

/// Whether the regex turns Unicode on, as `(?u)` and `(?iu:…)` do.
fn has_unicode_flag(source: &str) -> bool {
    let mut groups = source.split("(?").skip(1);
    groups.any(|group| group.chars().take_while(char::is_ascii_lowercase).any(|flag| flag == 'u'))
}

/// Roughly the number of states in the regex's automaton, with counted repeats written out.
fn automaton_size(hir: &Hir) -> usize {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => 1,
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Class(Class::Bytes(class)) => 1 + class.ranges().len() / 8,
        HirKind::Class(Class::Unicode(class)) => 1 + class.ranges().len(),
        HirKind::Capture(group) => automaton_size(&group.sub),
        HirKind::Repetition(repeat) => {
            let copies = repeat.max.unwrap_or(repeat.min).max(1) as usize;
            automaton_size(&repeat.sub).saturating_add(1).saturating_mul(copies)
        }
        HirKind::Concat(parts) | HirKind::Alternation(parts) => {
            parts.iter().map(automaton_size).fold(1, usize::saturating_add)
        }
    }
}
