//! `regex:` patterns: measured when read, compiled when first used.

use std::sync::OnceLock;

use regex_automata::meta::Regex;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use super::Truth;

/// Roughly the states of the automaton, with counted repeats written out.
const MAX_SIZE: usize = 2_000;
const MIN_COST: usize = 200;
const MAX_NESTING: u32 = 32;

#[derive(Debug)]
pub struct Expression {
    pub source: Box<str>,
    pub cost: usize,
    compiled: OnceLock<Option<Regex>>,
}

impl Expression {
    /// `None` for a syntax error, or past the size limit.
    pub fn parse(source: &str) -> Option<Self> {
        let cost = size(&tree(source)?).max(MIN_COST);
        Some(Self { source: source.into(), cost, compiled: OnceLock::new() })
    }

    pub fn matches(&self, handle: &str) -> Truth {
        let compile = || {
            // Anchoring the tree, not the text, leaves `a)|(b` no way out.
            let whole = [Hir::look(Look::Start), tree(&self.source)?, Hir::look(Look::End)];
            let limits = Regex::config()
                .utf8_empty(false)
                .which_captures(regex_automata::nfa::thompson::WhichCaptures::Implicit)
                .nfa_size_limit(Some(256 << 10))
                .hybrid_cache_capacity(32 << 10)
                .dfa(false)
                .onepass(false)
                .backtrack(false);
            Regex::builder().configure(limits).build_from_hir(&Hir::concat(whole.into())).ok()
        };
        let regex = self.compiled.get_or_init(compile).as_ref();
        regex.map_or(Truth::Unknown, |regex| regex.is_match(handle).into())
    }
}

fn tree(source: &str) -> Option<Hir> {
    // Handles are ASCII, and Unicode classes are costly to build.
    let unicode_flag = source
        .split("(?")
        .skip(1)
        .any(|group| group.chars().take_while(char::is_ascii_lowercase).any(|flag| flag == 'u'));
    let mut parser = regex_syntax::ParserBuilder::new()
        .unicode(false)
        .utf8(false)
        .case_insensitive(true)
        .nest_limit(MAX_NESTING)
        .build();
    let readable = !source.is_empty() && !unicode_flag;
    readable.then(|| parser.parse(source).ok())?.filter(|hir| size(hir) <= MAX_SIZE)
}

fn size(hir: &Hir) -> usize {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => 1,
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Class(Class::Bytes(class)) => 1 + class.ranges().len() / 8,
        HirKind::Class(Class::Unicode(class)) => 1 + class.ranges().len(),
        HirKind::Capture(group) => size(&group.sub),
        HirKind::Repetition(repeat) => {
            let copies = repeat.max.unwrap_or(repeat.min).max(1) as usize;
            size(&repeat.sub).saturating_add(1).saturating_mul(copies)
        }
        HirKind::Concat(parts) | HirKind::Alternation(parts) => {
            parts.iter().map(size).fold(1, usize::saturating_add)
        }
    }
}
