//! Text from outside: reading it, and keeping it from acting on whatever shows it.

/// Whether `c` is a control, a line separator, or a mark that reorders or hides text.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// The text on one line, with anything that could move a cursor written out.
pub fn printable(text: impl std::fmt::Display) -> String {
    let mut out = String::new();
    for c in text.to_string().chars() {
        if is_unsafe(c) {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

/// JSON that means the same as `json`, with every unsafe character escaped.
pub fn printable_json(json: String) -> String {
    if json.bytes().all(|byte| byte < 0x7f) {
        return json;
    }

    let mut out = String::with_capacity(json.len());
    for c in json.chars() {
        if c >= '\u{7f}' && is_unsafe(c) {
            out += &format!("\\u{:04x}", u32::from(c))
        } else {
            out.push(c)
        }
    }
    out
}

/// Reads UTF-8 with or without a byte-order mark, and UTF-16 with one, as UTF-8.
pub fn utf8_reader<R: std::io::Read>(input: R) -> impl std::io::Read {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input)
}

/// Text that may be a URL, made fit for an error message by dropping its user and its query.
pub fn without_secrets(text: &str) -> String {
    let without_user = match text.rsplit_once('@') {
        Some((before, host)) if before.contains(':') => format!("…@{host}"),
        _ => text.into(),
    };
    without_user.split_inclusive(['?', '#']).next().unwrap_or_default().into()
}

/// An enum whose variants are written as words, in flags and in query strings.
pub trait WordChoice: Copy + Send + Sync + 'static {
    /// Each word, with the variant that it stands for.
    const CHOICES: &[(&str, Self)];

    /// The word for this variant.
    fn word(self) -> &'static str
    where
        Self: PartialEq,
    {
        Self::CHOICES.iter().find(|(_, variant)| *variant == self).map_or("", |(word, _)| word)
    }

    /// Reads a word in any case. The error lists the words.
    fn choose(text: &str) -> Result<Self, String> {
        for (word, variant) in Self::CHOICES {
            if word.eq_ignore_ascii_case(text) {
                return Ok(*variant);
            }
        }

        let words = Vec::from_iter(Self::CHOICES.iter().map(|(word, _)| *word));
        Err(format!("give {}", words.join(" or ")))
    }
}
