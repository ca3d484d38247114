//! Every flag is also `MUSTER_<FLAG>` and a key in the config file, in that order of precedence.

use std::{
    error::Error,
    ffi::OsString,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgAction, Command, CommandFactory, FromArgMatches,
    error::{ContextKind, ContextValue},
};
use toml::de::{DeTable, DeValue};

use super::{args::Cli, flags::DEFAULT_LISTEN};
use crate::proto::text::{decoded, without_secrets};

const MAX_BYTES: u64 = 4 << 20;
/// These also work without our prefix, as an ATCR hold's settings have them.
const ATCR_VARIABLES: [&str; 5] =
    ["HOLD_OWNER", "HOLD_ALLOW_ALL_CREW", "HOLD_PUBLIC", "HOLD_REGION", "HOLD_PROVIDER"];

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the config file {0:?}: {1}")]
    Read(PathBuf, #[source] std::io::Error),
    #[error("{}, line {line}: {problem}", file.display())]
    Line { file: PathBuf, line: usize, problem: String },
}

/// A flag's name, and the values that the file gives it.
type Setting = (String, Vec<String>);

/// Exits by itself for `--help` and for a bad flag.
pub fn parse() -> Result<Cli, ConfigError> {
    let args: Vec<OsString> = std::env::args_os().collect();
    let settings = config_path(&args).map(|path| read(&path)).transpose()?.unwrap_or_default();
    let matches = command(&settings, &args).try_get_matches_from(&args);
    let matches = matches.unwrap_or_else(|mut error| {
        if let Some(ContextValue::String(value)) = error.get(ContextKind::InvalidValue) {
            error.insert(ContextKind::InvalidValue, ContextValue::String(without_secrets(value)));
        }
        error.exit()
    });
    Ok(Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

fn config_path(args: &[OsString]) -> Option<PathBuf> {
    let apart = args.windows(2).find(|pair| pair[0] == "--config").map(|pair| pair[1].clone());
    let joined =
        || args.iter().find_map(|arg| Some(arg.to_str()?.strip_prefix("--config=")?.into()));
    apart
        .or_else(joined)
        .or_else(|| std::env::var_os("MUSTER_CONFIG"))
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

fn variable(flag: &str) -> String {
    format!("MUSTER_{}", flag.to_ascii_uppercase().replace('-', "_"))
}

/// Only a warning, since Kubernetes sets such variables by itself for a service named `muster`.
pub fn warn_of_mistyped_variables() {
    let known: Vec<_> = flags(&command(&[], &[])).iter().map(|(flag, _)| variable(flag)).collect();
    for name in std::env::vars_os()
        .filter_map(|(name, _)| name.into_string().ok())
        .filter(|name| !known.contains(name))
    {
        if let Some(near) = known.iter().find(|known| {
            name.starts_with("MUSTER_") && strsim::damerau_levenshtein(known, &name) <= 2
        }) {
            tracing::warn!("{} is ignored; did you mean {near}?", name.escape_debug());
        }
    }
}

fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

fn switch(text: &str) -> Result<bool, &'static str> {
    match text.trim().trim_matches(['"', '\'']).to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err("write true or false"),
    }
}

pub fn command(settings: &[Setting], args: &[OsString]) -> Command {
    let typed = |flag: &str| {
        args.iter().filter_map(|arg| arg.to_str()?.split('=').next()).any(|arg| arg == flag)
    };
    let flag = |mut arg: Arg| {
        let Some(name) = arg.get_long().map(str::to_owned) else { return arg };
        // These two answer one question, so typing either overrides both.
        if name == "server" && typed("--data") || name == "data" && typed("--server") {
            return arg;
        }
        // A folder that only the settings name is the server's own, which has its usual address.
        if name == "listen" && arg.is_hide_set() && !typed("--data") {
            arg = arg.default_value(DEFAULT_LISTEN);
        }
        // Compose files and shells set a variable empty to mean "unset".
        let is_set =
            |variable: &str| std::env::var_os(variable).is_some_and(|value| !value.is_empty());
        let ours = variable(&name);
        let atcr = ours
            .strip_prefix("MUSTER_")
            .filter(|theirs| ATCR_VARIABLES.contains(theirs) && is_set(theirs) && !is_set(&ours));
        let variable = atcr.map_or(ours.clone(), String::from);
        if std::env::var_os(&variable).is_none_or(|value| !value.is_empty()) {
            arg = arg.env(variable).hide_env_values(true);
        }
        // A pattern or a file's name may hold a comma.
        if is_list(&arg) && !["grant", "bar", "add"].contains(&name.as_str()) {
            arg = arg.value_delimiter(',');
        } else if is_switch(&arg) {
            arg = arg.value_parser(switch);
        }
        match settings.iter().find(|(key, _)| *key == name) {
            Some((_, values)) => arg.default_values(values),
            None => arg,
        }
    };
    Cli::command().mut_args(flag).mut_subcommands(|command| {
        command.mut_args(flag).mut_subcommands(|inner| inner.mut_args(flag))
    })
}

/// The flags that a config file may set. Where commands share a name, the first speaks for all.
fn flags(command: &Command) -> Vec<(&str, &Arg)> {
    let mut flags: Vec<(&str, &Arg)> = Vec::new();
    let commands = command
        .get_subcommands()
        .flat_map(|outer| std::iter::once(outer).chain(outer.get_subcommands()));
    for arg in commands.chain([command]).flat_map(Command::get_arguments) {
        let is_new =
            |name: &&str| *name != "config" && flags.iter().all(|(other, _)| other != name);
        flags.extend(arg.get_long().filter(is_new).map(|name| (name, arg)));
    }
    flags
}

fn read(path: &Path) -> Result<Vec<Setting>, ConfigError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    let failed = |error| ConfigError::Read(path.into(), error);
    if read.map_err(failed)? as u64 > MAX_BYTES {
        return Err(failed(std::io::Error::other("it is over 4 MiB")));
    }
    let text = decode(&bytes)
        .ok_or_else(|| failed(std::io::Error::other("it is not UTF-8; save it as that")))?;
    settings(&text).map_err(|(at, problem)| ConfigError::Line {
        file: path.into(),
        line: 1 + text.bytes().take(at).filter(|byte| *byte == b'\n').count(),
        problem,
    })
}

fn decode(bytes: &[u8]) -> Option<String> {
    let text = std::io::read_to_string(decoded(bytes)).ok().filter(|text| !text.contains('\0'))?;
    Some(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// An error is the offset of the problem, and the problem.
fn settings(text: &str) -> Result<Vec<Setting>, (usize, String)> {
    let table = DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        // Only the key is shown, since the value may be a secret.
        let line = text.get(..at).and_then(|before| before.rsplit('\n').next()).unwrap_or_default();
        let key = line.split_once('=').map(|(key, _)| format!("{:?}: ", key.trim()));
        (at, format!("{}not TOML: {}", key.unwrap_or_default(), error.message().escape_debug()))
    })?;
    let command = command(&[], &[]);
    let flags = flags(&command);
    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in table.get_ref() {
        let fault = |problem| (key.span().start, problem);
        let written = key.get_ref();
        let name = written.to_ascii_lowercase().replace('_', "-");
        let Some((_, flag)) = flags.iter().find(|(flag, _)| *flag == name) else {
            let nearest = flags
                .iter()
                .map(|(flag, _)| (strsim::damerau_levenshtein(flag, &name), flag))
                .min();
            let fix = match nearest
                .filter(|(distance, _)| *distance <= 2 && !value.get_ref().is_table())
            {
                Some((_, flag)) => format!("did you mean \"{flag}\"?"),
                None => {
                    "the keys are the flags in `muster serve --help`, with no [sections]".into()
                }
            };
            return Err(fault(format!("unknown key {written:?}; {fix}")));
        };
        if settings.iter().any(|(other, _)| *other == name) {
            return Err(fault(format!("\"{name}\" is set twice; remove one")));
        }
        let values = values(flag, value.get_ref())
            .map_err(|problem| fault(format!("\"{name}\": {problem}")))?;
        settings.push((name, values));
    }
    Ok(settings)
}

fn values(flag: &Arg, value: &DeValue) -> Result<Vec<String>, String> {
    let items = match value {
        DeValue::Array(items) if is_list(flag) => items.iter().map(|item| item.get_ref()).collect(),
        single => vec![single],
    };
    let text = |item: &DeValue| {
        let text = match item {
            DeValue::String(text) => text.trim().to_owned(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Boolean(flag) => flag.to_string(),
            _ => return Err("write one value, in quotes".to_owned()),
        };
        // The flag's own parser judges it, here where the line is still known.
        let alone = Command::new("")
            .arg(Arg::new("value").ignore_case(true).value_parser(flag.get_value_parser().clone()));
        alone.try_get_matches_from(["", "--", &text]).map_err(|error| match error.source() {
            Some(cause) => cause.to_string(),
            None => format!("{text:?} is not a value that it takes"),
        })?;
        Ok(text)
    };
    items.into_iter().map(text).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "Max_Staleness = 90\r\nrelay = \" a.test \"\r\npds = []\r\nallow-private-network = true\r\n";
        let utf16: Vec<u8> =
            format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), utf16] {
            let found = json!(settings(&decode(&bytes).unwrap()).unwrap());
            let expected = json!([
                ["max-staleness", ["90"]],
                ["relay", ["a.test"]],
                ["pds", []],
                ["allow-private-network", ["true"]]
            ]);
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
            let (_, problem) = settings(text).unwrap_err();
            assert!(
                problem.contains(expected) && !problem.contains("hunter2"),
                "{text}: {problem}"
            );
        }
    }

    /// `UPDATE_SCHEMA=1 cargo test schema` writes the file again.
    #[test]
    fn the_schema_and_the_manual_list_every_key() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let manual = [
            "configuration",
            "command-line",
            "audit",
            "hold",
            "hold-repo",
            "crew",
            "cluster",
            "delegation",
            "spaces",
        ]
        .map(|page| std::fs::read_to_string(root.join(format!("docs/{page}.md"))).unwrap())
        .concat();
        let command = command(&[], &[]);
        let properties = flags(&command).into_iter().map(|(name, flag)| {
            assert!(manual.contains(&format!("--{name}")), "the manual lacks --{name}");
            let kind = flag.get_value_names().map(|names| names[0].as_str());
            let mut schema = match kind {
                _ if is_switch(flag) => json!({"type": "boolean"}),
                _ if is_list(flag) => {
                    json!({"type": ["array", "string"], "items": {"type": "string"}})
                }
                Some("TIME" | "SIZE" | "COUNT") => json!({"type": ["string", "integer"]}),
                _ => json!({"type": "string"}),
            };
            schema["description"] = json!(flag.get_help().unwrap().to_string());
            if let [default] = flag.get_default_values() {
                schema["default"] = json!(default.to_str());
            }
            (name, schema)
        });
        let schema = json!({
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "title": "muster's config file",
            "type": "object",
            "additionalProperties": false,
            "properties": properties.collect::<Value>(),
        });
        let path = root.join("schema/config.schema.json");
        if std::env::var_os("UPDATE_SCHEMA").is_some() {
            std::fs::write(&path, format!("{schema:#}\n")).unwrap();
        }
        assert_eq!(serde_json::from_slice::<Value>(&std::fs::read(path).unwrap()).unwrap(), schema);
    }
}
