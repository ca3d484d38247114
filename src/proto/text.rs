//! Keeping outside text from acting on whatever shows it.

/// Controls, line separators, and the marks that reorder or hide text.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// The text on one line, with anything that could move a cursor written out.
pub fn printable(text: impl std::fmt::Display) -> String {
    let mut out = String::new();
    text.to_string()
        .chars()
        .for_each(|c| if is_unsafe(c) { out.extend(c.escape_default()) } else { out.push(c) });
    out
}
