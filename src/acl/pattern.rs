//! `memberPattern`: reading a pattern, and matching it against an account's claims.

use std::fmt;

use smallvec::SmallVec;

use super::{
    Truth,
    handle_regex::HandleRegex,
    identity::AccountClaims,
    reference::{GroupReference, strip_label},
    section::SectionScope,
};
use crate::proto::{Handle, ServiceUrl, trim_pasted};

/// The most entries that are read in one pattern or trust list.
pub const MAX_ENTRIES: usize = 1_000;
const MAX_ENTRY_BYTES: usize = 1_000;

/// One entry of a pattern, without its `!`.
#[derive(Debug)]
pub enum PatternTerm {
    /// `*`, which matches every account, with or without a handle.
    Everyone,
    /// A handle in lower case, with `*` for any run of characters.
    Glob(Box<str>),
    /// `regex:`, which matches handles.
    Regex(Box<HandleRegex>),
    /// `pds:`, which matches the accounts hosted there.
    Pds(ServiceUrl),
    /// The members of a group.
    Reference(Box<GroupReference>),
}

impl PatternTerm {
    fn parse(text: &str) -> Option<Self> {
        let text = trim_pasted(text);
        if text.is_empty() || text.len() > MAX_ENTRY_BYTES {
            return None;
        }

        if text == "*" {
            return Some(Self::Everyone);
        }
        if let Some(source) = strip_label(text, "regex:") {
            return HandleRegex::parse(source).map(|regex| Self::Regex(Box::new(regex)));
        }
        if let Some(url) = strip_label(text, "pds:") {
            return Self::parse_host(url).map(Self::Pds);
        }
        if let Some(reference) = GroupReference::parse(text) {
            return Some(Self::Reference(Box::new(reference)));
        }

        // A glob that no handle could match is a slip, or a kind of pattern that we do not know.
        // If such a glob were accepted, a bar with it would bar nobody and say nothing.
        let could_match = text.replace('*', "a.a").parse::<Handle>().is_ok();
        could_match.then(|| Self::Glob(text.to_ascii_lowercase().into()))
    }

    /// Reads the URL of a PDS, which may have no path and no wildcard.
    pub(super) fn parse_host(text: &str) -> Option<ServiceUrl> {
        text.parse::<ServiceUrl>().ok().filter(|url| !url.has_path() && !text.contains('*'))
    }

    /// The group that this entry names, if it names a group.
    pub fn reference(&self) -> Option<&GroupReference> {
        if let Self::Reference(reference) = self { Some(reference) } else { None }
    }

    /// About how many bytes the entry takes in memory, once indexed or compiled.
    pub fn weight(&self) -> usize {
        match self {
            Self::Glob(glob) => 200 + 2 * glob.len(),
            Self::Regex(regex) => 160 * regex.cost,
            Self::Everyone | Self::Pds(_) | Self::Reference(_) => 200,
        }
    }

    /// The work of matching the entry once, compiling included.
    pub fn cost(&self) -> usize {
        if let Self::Regex(regex) = self { regex.cost } else { 10 }
    }

    fn matches_handle(&self, handle: &Handle) -> Truth {
        match self {
            Self::Glob(glob) => glob_matches(glob, handle.as_str()).into(),
            Self::Regex(regex) => regex.matches(handle.as_str()),
            Self::Everyone | Self::Pds(_) | Self::Reference(_) => Truth::No,
        }
    }

    /// Whether the account's claims match, verified or not. Bars and a grant's exceptions go by
    /// this.
    fn matches_claims(&self, who: &AccountClaims) -> Truth {
        match self {
            Self::Everyone => Truth::Yes,
            Self::Pds(url) => who.pds.claims(|pds| (pds == url).into()),
            Self::Reference(reference) => who.membership(reference).excludes,
            _ => who.handle.claims(|handle| self.matches_handle(handle)),
        }
    }

    /// Whether the entry matches in a grant. [`Pattern::admits`] checks that the claims are
    /// verified.
    fn admits(&self, who: &AccountClaims) -> Truth {
        match self {
            Self::Reference(reference) => who.membership(reference).admits,
            _ => self.matches_claims(who),
        }
    }

    /// Whether the account's verified claims match. A bar's exceptions go by this.
    fn matches_verified(&self, who: &AccountClaims) -> Truth {
        match self {
            Self::Everyone => Truth::Yes,
            Self::Pds(url) => who.pds.proves(|pds| (pds == url).into()),
            Self::Reference(reference) => who.membership(reference).spares,
            _ => who.handle.proves(|handle| self.matches_handle(handle)),
        }
    }
}

/// Writes the entry in one standard spelling, however the record spelt it.
impl fmt::Display for PatternTerm {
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
    let Some((prefix, after_prefix)) = glob.split_once('*') else { return glob == handle };
    let (middle, suffix) = after_prefix.rsplit_once('*').unwrap_or(("", after_prefix));
    let Some(mut rest) = handle.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix))
    else {
        return false;
    };

    // The leftmost place for each part leaves the most room for the next part.
    for part in middle.split('*').filter(|part| !part.is_empty()) {
        let Some(start) = find_in_short_text(rest, part) else { return false };
        rest = &rest[start + part.len()..];
    }
    true
}

/// As `str::find`, which on text this short takes longer to set up than this takes to search.
fn find_in_short_text(text: &str, part: &str) -> Option<usize> {
    let part = part.as_bytes();
    text.as_bytes().windows(part.len()).position(|window| window[0] == part[0] && window == part)
}

/// A `memberPattern`. It matches when some plain entry matches, and no exception does.
#[derive(Debug, Default)]
pub struct Pattern {
    /// The entries with no `!`.
    pub plain: SmallVec<[PatternTerm; 1]>,
    /// The exceptions, which are the entries written with `!`.
    pub except: SmallVec<[PatternTerm; 1]>,
    /// Whether some entry could not be read, and was left out.
    pub unreadable: bool,
}

/// The parts of a pattern that an account's last known claims match. In the order of these values,
/// a match of a plain entry counts for more than a match of an exception.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PatternTouch {
    /// Whether the claims match a plain entry.
    pub is_claimed: bool,
    /// Whether the claims match an exception.
    pub is_excepted: bool,
}

impl Pattern {
    /// Reads the entries of a list; `None` stands for an entry that is not text.
    pub fn parse<'a>(entries: impl IntoIterator<Item = Option<&'a str>>) -> Self {
        let mut pattern = Self::default();
        for (count, entry) in entries.into_iter().enumerate().take(MAX_ENTRIES + 1) {
            // An entry past the limit is read as empty, which marks the pattern as unreadable.
            let entry = if count < MAX_ENTRIES { entry.map_or("", trim_pasted) } else { "" };
            let (list, text) = match entry.strip_prefix('!') {
                Some(text) => (&mut pattern.except, text),
                None => (&mut pattern.plain, entry),
            };
            match PatternTerm::parse(text) {
                Some(term) => list.push(term),
                None => pattern.unreadable = true,
            }
        }

        // A pattern that has only exceptions means everyone else.
        if pattern.plain.is_empty() && !pattern.unreadable {
            pattern.plain.push(PatternTerm::Everyone);
        }
        pattern
    }

    pub fn terms(&self) -> impl Iterator<Item = &PatternTerm> {
        self.plain.iter().chain(&self.except)
    }

    /// Whether matching reads the account's handle.
    pub fn mentions_handles(&self) -> bool {
        self.terms().any(|term| matches!(term, PatternTerm::Glob(_) | PatternTerm::Regex(_)))
    }

    /// Whether matching reads the account's PDS.
    pub fn mentions_hosts(&self) -> bool {
        let is_trust_list =
            |group: &GroupReference| matches!(group.section.scope, SectionScope::TrustLists(_));
        self.terms().any(|term| {
            matches!(term, PatternTerm::Pds(_)) || term.reference().is_some_and(is_trust_list)
        })
    }

    /// Which parts of the pattern the last known claims match.
    pub fn touches(&self, who: &AccountClaims) -> PatternTouch {
        let claimed =
            |terms: &[PatternTerm]| terms.iter().any(|term| term.matches_claims(who) == Truth::Yes);
        PatternTouch { is_claimed: claimed(&self.plain), is_excepted: claimed(&self.except) }
    }

    /// Whether the pattern matches as a grant. Only verified facts can admit.
    pub fn admits(&self, who: &AccountClaims) -> Truth {
        let included = Truth::any(self.plain.iter().map(|term| term.admits(who)));
        let excepted = Truth::any(self.except.iter().map(|term| term.matches_claims(who)));

        let needed = |is_mentioned, verified| if is_mentioned { verified } else { Truth::Yes };
        included
            .and(!excepted)
            .and(needed(self.mentions_handles(), who.handle.verified))
            .and(needed(self.mentions_hosts(), who.pds.verified))
    }

    /// Whether the pattern matches as a bar. A claim is enough to be barred, but not to be spared.
    pub fn bars(&self, who: &AccountClaims) -> Truth {
        let spared = Truth::any(self.except.iter().map(|term| term.matches_verified(who)));
        let included = Truth::any(self.plain.iter().map(|term| term.matches_claims(who)));
        let barred = included.and(!spared);

        // An entry that could not be read might have barred anyone.
        if self.unreadable { barred.or(Truth::Unknown) } else { barred }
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
            let glob = word(&['a', 'b', '.', '*', '*']);
            let text = word(&['a', 'b', '.']);
            assert_eq!(
                glob_matches(&glob, &text),
                naive(glob.as_bytes(), text.as_bytes()),
                "{glob} {text}"
            );
        }
    }

    #[test]
    fn a_regex_matches_the_whole_handle_in_any_case() {
        let matches = |source: &str, handle| HandleRegex::parse(source).unwrap().matches(handle);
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
    }

    #[test]
    fn a_pattern_with_too_many_entries_is_unreadable() {
        assert!(!Pattern::parse(vec![Some("a.test"); MAX_ENTRIES]).unreadable);
        assert!(Pattern::parse(vec![Some("a.test"); MAX_ENTRIES + 1]).unreadable);
    }
}
