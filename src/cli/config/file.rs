//! Reading the TOML config file, whose keys are the flags' names.

use std::{
    error::Error,
    fs::File,
    io::{self, Read},
    path::Path,
};

use clap::{Arg, Command};
use toml::de::{DeTable, DeValue};

use super::{
    ConfigError, FileSetting, MAX_TYPO_DISTANCE,
    layers::{SettableFlag, is_list, layered_command, settable_flags},
};
use crate::proto::text::utf8_reader;

const MAX_BYTES: u64 = 4 << 20;

/// A problem in the config file's text.
#[derive(Debug)]
struct ConfigTextFault {
    /// Where the problem is, in bytes from the start.
    offset: usize,
    problem: String,
}

pub(super) fn read(path: &Path) -> Result<Vec<FileSetting>, ConfigError> {
    let text = read_text(path).map_err(|error| ConfigError::Read(path.into(), error))?;

    parse_settings(&text).map_err(|ConfigTextFault { offset, problem }| {
        let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        ConfigError::Line { file: path.into(), line, problem }
    })
}

fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("it is over 4 MiB"));
    }
    decode(&bytes).ok_or_else(|| io::Error::other("it is not UTF-8; save it as that"))
}

/// Decodes text however an editor saved it, and gives it `\n` for line ends.
fn decode(bytes: &[u8]) -> Option<String> {
    let text = io::read_to_string(utf8_reader(bytes)).ok().filter(|text| !text.contains('\0'))?;
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn parse_settings(text: &str) -> Result<Vec<FileSetting>, ConfigTextFault> {
    let table = DeTable::parse(text).map_err(|error| syntax_fault(text, &error))?;
    let command = layered_command(&[], &[]);
    let flags = settable_flags(&command);

    let mut settings: Vec<FileSetting> = Vec::new();
    for (key, value) in table.get_ref() {
        let fault = |problem| ConfigTextFault { offset: key.span().start, problem };
        let written = key.get_ref();
        let name = written.to_ascii_lowercase().replace('_', "-");

        let Some(flag) = flags.iter().find(|flag| flag.name == name) else {
            let fix = fix_for_unknown_key(&name, value.get_ref(), &flags);
            return Err(fault(format!("unknown key {written:?}; {fix}")));
        };
        if settings.iter().any(|setting| setting.flag == name) {
            return Err(fault(format!("\"{name}\" is set twice; remove one")));
        }

        let values = flag_values(flag.arg, value.get_ref())
            .map_err(|problem| fault(format!("\"{name}\": {problem}")))?;
        settings.push(FileSetting { flag: name, values });
    }
    Ok(settings)
}

fn syntax_fault(text: &str, error: &toml::de::Error) -> ConfigTextFault {
    let offset = error.span().map_or(0, |span| span.start);

    // Only the key is shown, since the value may be a secret.
    let line = text.get(..offset).and_then(|before| before.rsplit('\n').next()).unwrap_or_default();
    let key = line.split_once('=').map(|(key, _)| format!("{:?}: ", key.trim()));
    let problem =
        format!("{}not TOML: {}", key.unwrap_or_default(), error.message().escape_debug());
    ConfigTextFault { offset, problem }
}

fn fix_for_unknown_key(name: &str, value: &DeValue, flags: &[SettableFlag]) -> String {
    let nearest =
        flags.iter().map(|flag| (strsim::damerau_levenshtein(flag.name, name), flag.name)).min();

    match nearest {
        Some((distance, flag)) if distance <= MAX_TYPO_DISTANCE && !value.is_table() => {
            format!("did you mean \"{flag}\"?")
        }
        _ => "the keys are the flags in `muster serve --help`, with no [sections]".into(),
    }
}

/// A key's values, as they would be typed after the flag.
fn flag_values(flag: &Arg, value: &DeValue) -> Result<Vec<String>, String> {
    match value {
        DeValue::Array(items) if is_list(flag) => {
            items.iter().map(|item| flag_value(flag, item.get_ref())).collect()
        }
        single => Ok(vec![flag_value(flag, single)?]),
    }
}

fn flag_value(flag: &Arg, value: &DeValue) -> Result<String, String> {
    let text = match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Boolean(is_on) => is_on.to_string(),
        _ => return Err("write one value, in quotes".to_owned()),
    };

    // The flag's own parser judges the value now, while the value's line is still known.
    let parser = flag.get_value_parser().clone();
    let command = Command::new("").arg(Arg::new("value").ignore_case(true).value_parser(parser));
    command.try_get_matches_from(["", "--", &text]).map_err(|error| match error.source() {
        Some(cause) => cause.to_string(),
        None => format!("{text:?} is not a value that it takes"),
    })?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn setting(flag: &str, values: &[&str]) -> FileSetting {
        FileSetting {
            flag: flag.into(),
            values: values.iter().map(|&value| value.into()).collect(),
        }
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "Max_Staleness = 90\r\nrelay = \" a.test \"\r\npds = []\r\nallow-private-network = true\r\n";
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), utf16] {
            let found = parse_settings(&decode(&bytes).unwrap()).unwrap();
            let expected = [
                setting("max-staleness", &["90"]),
                setting("relay", &["a.test"]),
                setting("pds", &[]),
                setting("allow-private-network", &["true"]),
            ];
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn a_fault_names_its_cause_and_fix() {
        for (text, expected) in [
            ("rleay = 'a.test'", r#"unknown key "rleay"; did you mean "relay"?"#),
            ("[serve]", "with no [sections]"),
            ("max-staleness = 'soon'", "such as 90s"),
            ("listen = ['127.0.0.1:1']", "write one value"),
            ("allow-private-network = 'maybe'", "write true or false"),
            ("max-rules = 1\nmax_rules = 2", "set twice"),
            ("log = 'info'\napi-token = hunter2", r#""api-token": not TOML"#),
        ] {
            let problem = parse_settings(text).unwrap_err().problem;
            assert!(
                problem.contains(expected) && !problem.contains("hunter2"),
                "{text}: {problem}"
            );
        }
    }
}
