//! `memberPattern`: reading one, and matching it against an account's claims.

use std::fmt;

use smallvec::SmallVec;

use super::{
    Truth, expression::Expression, identity::Claims, reference::Reference, section::Scope,
};
use crate::proto::{Handle, ServiceUrl, tidy};

pub const MAX_ENTRIES: usize = 1_000;
const MAX_ENTRY_BYTES: usize = 1_000;

/// One entry of a pattern, without its `!`.
#[derive(Debug)]
pub enum Term {
    Everyone,
    /// In lower case, with `*` for any run of characters.
    Glob(Box<str>),
    Regex(Box<Expression>),
    Pds(ServiceUrl),
    Reference(Box<Reference>),
}

pub(super) fn strip_label<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(label.len())?;
    head.eq_ignore_ascii_case(label).then(|| rest.trim())
}

impl Term {
    fn parse(text: &str) -> Option<Self> {
        let text = Some(tidy(text)).filter(|text| (1..=MAX_ENTRY_BYTES).contains(&text.len()))?;
        if text == "*" {
            return Some(Self::Everyone);
        }
        if let Some(source) = strip_label(text, "regex:") {
            return Expression::parse(source).map(|regex| Self::Regex(Box::new(regex)));
        }
        if let Some(url) = strip_label(text, "pds:") {
            return Self::host(url).map(Self::Pds);
        }
        if let Some(reference) = Reference::parse(text) {
            return Some(Self::Reference(Box::new(reference)));
        }
        // A glob that no handle could match is a slip, or a kind of pattern that we do not know.
        // Were it read, a bar with it would bar nobody and say nothing.
        let possible = text.replace('*', "a.a").parse::<Handle>().is_ok();
        possible.then(|| Self::Glob(text.to_ascii_lowercase().into()))
    }

    pub(super) fn host(text: &str) -> Option<ServiceUrl> {
        text.parse::<ServiceUrl>().ok().filter(|url| !url.has_path() && !text.contains('*'))
    }

    pub fn reference(&self) -> Option<&Reference> {
        if let Self::Reference(reference) = self { Some(reference) } else { None }
    }

    /// About how many bytes it takes in memory, once indexed or compiled.
    pub fn weight(&self) -> usize {
        match self {
            Self::Glob(glob) => 200 + 2 * glob.len(),
            Self::Regex(regex) => 160 * regex.cost,
            Self::Everyone | Self::Pds(_) | Self::Reference(_) => 200,
        }
    }

    /// The work of matching it once, compiling included.
    pub fn cost(&self) -> usize {
        if let Self::Regex(regex) = self { regex.cost } else { 10 }
    }

    fn on_handle(&self, handle: &Handle) -> Truth {
        match self {
            Self::Glob(glob) => glob_matches(glob, handle.as_str()).into(),
            Self::Regex(regex) => regex.matches(handle.as_str()),
            Self::Everyone | Self::Pds(_) | Self::Reference(_) => Truth::No,
        }
    }

    fn claimed_by(&self, who: &Claims) -> Truth {
        match self {
            Self::Everyone => Truth::Yes,
            Self::Pds(url) => who.pds.claims(|pds| (pds == url).into()),
            Self::Reference(reference) => who.membership(reference).excludes,
            _ => who.handle.claims(|handle| self.on_handle(handle)),
        }
    }

    fn admits(&self, who: &Claims) -> Truth {
        self.reference().map_or_else(|| self.claimed_by(who), |it| who.membership(it).admits)
    }

    fn proven_by(&self, who: &Claims) -> Truth {
        match self {
            Self::Everyone => Truth::Yes,
            Self::Pds(url) => who.pds.proves(|pds| (pds == url).into()),
            Self::Reference(reference) => who.membership(reference).spares,
            _ => who.handle.proves(|handle| self.on_handle(handle)),
        }
    }
}

/// In one spelling, however it was written.
impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everyone => f.write_str("*"),
            Self::Glob(glob) => f.write_str(glob),
            Self::Regex(regex) => write!(f, "regex:{}", regex.source),
            Self::Pds(url) => write!(f, "pds:{url}"),
            Self::Reference(reference) => reference.fmt(f),
        }
    }
}

fn glob_matches(glob: &str, handle: &str) -> bool {
    let Some((first, rest)) = glob.split_once('*') else { return glob == handle };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = handle.strip_prefix(first).and_then(|handle| handle.strip_suffix(last));
    // The leftmost place for each part leaves the most room for the next.
    // On text this short, `find` takes longer to set up than this takes to search.
    let place = |rest: &str, part: &str| {
        let (part, mut windows) = (part.as_bytes(), rest.as_bytes().windows(part.len()));
        windows.position(|window| window[0] == part[0] && window == part).map(|at| at + part.len())
    };
    inner.is_some_and(|inner| {
        let mut parts = middle.split('*').filter(|part| !part.is_empty());
        parts.try_fold(inner, |rest, part| Some(&rest[place(rest, part)?..])).is_some()
    })
}

/// Some plain entry matches, and no exception does.
#[derive(Debug, Default)]
pub struct Pattern {
    pub plain: SmallVec<[Term; 1]>,
    pub except: SmallVec<[Term; 1]>,
    /// Some entry could not be read, and was left out.
    pub unreadable: bool,
}

impl Pattern {
    /// Reads the entries of a list; `None` stands for one that is not text.
    pub fn parse<'a>(entries: impl IntoIterator<Item = Option<&'a str>>) -> Self {
        let mut pattern = Self::default();
        for (count, entry) in entries.into_iter().enumerate().take(MAX_ENTRIES + 1) {
            let entry = entry.filter(|_| count < MAX_ENTRIES).map_or("", tidy);
            let (list, text) = match entry.strip_prefix('!') {
                Some(text) => (&mut pattern.except, text),
                None => (&mut pattern.plain, entry),
            };
            match Term::parse(text) {
                Some(term) => list.push(term),
                None => pattern.unreadable = true,
            }
        }
        if pattern.plain.is_empty() && !pattern.unreadable {
            pattern.plain.push(Term::Everyone);
        }
        pattern
    }

    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.plain.iter().chain(&self.except)
    }

    pub fn mentions_handles(&self) -> bool {
        self.terms().any(|term| matches!(term, Term::Glob(_) | Term::Regex(_)))
    }

    pub fn mentions_hosts(&self) -> bool {
        let is_trust_list = |it: &Reference| matches!(it.section.scope, Scope::TrustLists(_));
        self.terms()
            .any(|term| matches!(term, Term::Pds(_)) || term.reference().is_some_and(is_trust_list))
    }

    /// Whether the last known claims match a plain entry, and whether they match an exception.
    pub fn touches(&self, who: &Claims) -> (bool, bool) {
        let claimed = |terms: &[Term]| terms.iter().any(|term| term.claimed_by(who) == Truth::Yes);
        (claimed(&self.plain), claimed(&self.except))
    }

    /// As a grant: only verified facts can admit.
    pub fn admits(&self, who: &Claims) -> Truth {
        let claimed = |terms: &[Term]| Truth::any(terms.iter().map(|term| term.claimed_by(who)));
        let needed = |mentioned, verified| if mentioned { verified } else { Truth::Yes };
        Truth::any(self.plain.iter().map(|term| term.admits(who)))
            .and(!claimed(&self.except))
            .and(needed(self.mentions_handles(), who.handle.verified))
            .and(needed(self.mentions_hosts(), who.pds.verified))
    }

    /// As a bar: a claim is enough to be barred, but not to be spared.
    pub fn bars(&self, who: &Claims) -> Truth {
        let spared = Truth::any(self.except.iter().map(|term| term.proven_by(who)));
        let read = Truth::any(self.plain.iter().map(|term| term.claimed_by(who))).and(!spared);
        if self.unreadable { read.max(Truth::Unknown) } else { read }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_matches_as_a_backtracking_matcher_does() {
        fn naive(glob: &[u8], text: &[u8]) -> bool {
            match glob.split_first() {
                None => text.is_empty(),
                Some((b'*', rest)) => (0..=text.len()).any(|skip| naive(rest, &text[skip..])),
                Some((byte, rest)) => text.first() == Some(byte) && naive(rest, &text[1..]),
            }
        }
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = |letters: &[char]| -> String {
            (0..rng.usize(..7)).map(|_| letters[rng.usize(..letters.len())]).collect()
        };
        for _ in 0..20_000 {
            let (glob, text) = (word(&['a', 'b', '.', '*', '*']), word(&['a', 'b', '.']));
            assert_eq!(
                glob_matches(&glob, &text),
                naive(glob.as_bytes(), text.as_bytes()),
                "{glob} {text}"
            );
        }
    }

    #[test]
    fn a_regex_matches_the_whole_handle_in_any_case() {
        let matches = |source: &str, handle| Expression::parse(source).unwrap().matches(handle);
        assert_eq!(matches(r"[A-Z]+\.Test", "bob.test"), Truth::Yes);
        assert_eq!(matches(r"^bot\d{1,63}\.\w+$", "bot7.test"), Truth::Yes);
        assert_eq!(matches(r"a\.test|b", "a.test.evil"), Truth::No);
        assert_eq!(matches("ob", "bob.test"), Truth::No);
        assert_eq!(matches(r"[a-z0-9.-]{1,900}", "bob.test"), Truth::Yes);
    }

    #[test]
    fn what_cannot_be_read_is_marked() {
        let long = "a".repeat(MAX_ENTRY_BYTES + 1);
        for text in [
            "regex:(",
            "regex:",
            "regex:a)|(b",
            "regex:(a{99}){99}",
            r"regex:(?u)\w+",
            "!",
            "!!a.test",
            "group:x",
            "group:at://a.test/io.atcr.hold/x",
            "follows:a.test",
            "list:at://did:web:a.test/app.bsky.graph.listitem/x",
            "list:at://did:web:a.test",
            "trust-list:at://did:web:a.test/io.atcr.hold.crew/x",
            "pds:",
            "pds:https://*.test",
            "*.a.test, *.b.test",
            "é.test",
            "b?b.test",
            "*.a.test.",
            ".a.test",
            r"^.*\.test$",
            "bob",
            &long,
        ] {
            assert!(Pattern::parse([Some(text)]).unreadable, "{text}");
        }
        assert!(!Pattern::parse(vec![Some("a.test"); MAX_ENTRIES]).unreadable);
        assert!(Pattern::parse(vec![Some("a.test"); MAX_ENTRIES + 1]).unreadable);
    }
}
