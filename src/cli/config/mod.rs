//! Every flag is also `MUSTER_<FLAG>` and a key in the config file, in that order of precedence.
//!
//! Start at [`parse`]. `layers.rs` adds the variables and the file's settings to clap's flags, and
//! `file.rs` reads the file.

mod file;
mod layers;

use std::{ffi::OsString, path::PathBuf};

use clap::{
    FromArgMatches,
    error::{ContextKind, ContextValue},
};

use self::layers::{layered_command, settable_flags, variable_name};
use super::args::Cli;
use crate::proto::text::without_secrets;

/// A name within this many edits of a known name is taken for a mistyping of that name.
const MAX_TYPO_DISTANCE: usize = 2;

/// Why the config file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the config file {0:?}: {1}")]
    Read(PathBuf, #[source] std::io::Error),
    #[error("{}, line {line}: {problem}", file.display())]
    Line { file: PathBuf, line: usize, problem: String },
}

/// The values that the config file gives one flag.
#[derive(Debug, PartialEq, Eq)]
struct FileSetting {
    /// The flag's name, without the leading dashes.
    flag: String,
    values: Vec<String>,
}

/// Parses the command line, the environment and the config file. For `--help` and for a bad flag,
/// the process exits here.
pub fn parse() -> Result<Cli, ConfigError> {
    let args: Vec<OsString> = std::env::args_os().collect();
    let settings = match config_path(&args) {
        Some(path) => file::read(&path)?,
        None => Vec::new(),
    };

    let matches = layered_command(&settings, &args).try_get_matches_from(&args);
    let matches = matches.unwrap_or_else(|mut error| {
        // clap prints the value that it refuses, which may be a URL with a password.
        if let Some(ContextValue::String(value)) = error.get(ContextKind::InvalidValue) {
            error.insert(ContextKind::InvalidValue, ContextValue::String(without_secrets(value)));
        }
        error.exit()
    });
    Ok(Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

/// Finds `--config` by hand, since the file must be read before clap parses the flags.
fn config_path(args: &[OsString]) -> Option<PathBuf> {
    let as_next_argument =
        args.windows(2).find(|pair| pair[0] == "--config").map(|pair| pair[1].clone());
    let after_equals_sign =
        || args.iter().find_map(|arg| Some(arg.to_str()?.strip_prefix("--config=")?.into()));

    as_next_argument
        .or_else(after_equals_sign)
        .or_else(|| std::env::var_os("MUSTER_CONFIG"))
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
}

/// Warns of each `MUSTER_` variable that is nearly a flag's. This is no error, since Kubernetes
/// sets such variables by itself for a service named `muster`.
pub fn warn_of_mistyped_variables() {
    let command = layered_command(&[], &[]);
    let known: Vec<String> =
        settable_flags(&command).iter().map(|flag| variable_name(flag.name)).collect();

    for (name, _value) in std::env::vars_os() {
        let Ok(name) = name.into_string() else { continue };
        if !name.starts_with("MUSTER_") || known.contains(&name) {
            continue;
        }

        let is_near =
            |known: &&String| strsim::damerau_levenshtein(known, &name) <= MAX_TYPO_DISTANCE;
        if let Some(near) = known.iter().find(is_near) {
            tracing::warn!("{} is ignored; did you mean {near}?", name.escape_debug());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use serde_json::{Value, json};

    use super::{
        layers::{SettableFlag, is_list, is_switch},
        *,
    };

    /// `UPDATE_SCHEMA=1 cargo test schema` writes the file again.
    #[test]
    fn the_schema_and_the_manual_list_every_key() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let manual = [
            "configuration",
            "command-line",
            "api",
            "audit",
            "hold",
            "hold-repo",
            "crew",
            "registry",
            "cluster",
            "delegation",
            "spaces",
        ]
        .map(|page| std::fs::read_to_string(root.join(format!("docs/{page}.md"))).unwrap())
        .concat();

        let command = layered_command(&[], &[]);
        let properties =
            settable_flags(&command).into_iter().map(|SettableFlag { name, arg: flag }| {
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
