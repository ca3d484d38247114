//! Giving each of clap's flags its environment variable, and its default from the config file.

use std::ffi::OsString;

use clap::{Arg, ArgAction, Command, CommandFactory};

use super::FileSetting;
use crate::cli::{args::Cli, flags::DEFAULT_LISTEN};

/// These variables also work without our prefix, as an ATCR hold's settings have them.
const ATCR_VARIABLES: [&str; 5] =
    ["HOLD_OWNER", "HOLD_ALLOW_ALL_CREW", "HOLD_PUBLIC", "HOLD_REGION", "HOLD_PROVIDER"];
/// These lists are not split at commas, since a pattern or a file's name may hold a comma.
const UNSPLIT_LISTS: [&str; 3] = ["grant", "bar", "add"];
/// A flag whose id starts with this is a user's consent, which no variable or file may give.
const ONLY_TYPED: &str = "confirmed_";

/// The whole command line, with the environment and `settings` beneath the typed `args`.
pub(super) fn layered_command(settings: &[FileSetting], args: &[OsString]) -> Command {
    let layer = |flag: Arg| layer_flag(flag, settings, args);
    Cli::command().mut_args(layer).mut_subcommands(|command| {
        command.mut_args(layer).mut_subcommands(|inner| inner.mut_args(layer))
    })
}

fn layer_flag(mut flag: Arg, settings: &[FileSetting], args: &[OsString]) -> Arg {
    let Some(name) = flag.get_long().map(str::to_owned) else { return flag };
    let is_typed = |long: &str| {
        args.iter().filter_map(|arg| arg.to_str()?.split('=').next()).any(|arg| arg == long)
    };

    if flag.get_id().as_str().starts_with(ONLY_TYPED) {
        return flag;
    }
    // `--server` and `--data` answer one question, so typing either overrides both.
    if (name == "server" && is_typed("--data")) || (name == "data" && is_typed("--server")) {
        return flag;
    }
    // A folder that only the settings name is the server's own, which has its usual address.
    if name == "listen" && flag.is_hide_set() && !is_typed("--data") {
        flag = flag.default_value(DEFAULT_LISTEN);
    }

    if let Some(variable) = variable_to_read(&name) {
        flag = flag.env(variable).hide_env_values(true);
    }

    if is_list(&flag) && !UNSPLIT_LISTS.contains(&name.as_str()) {
        flag = flag.value_delimiter(',');
    } else if is_switch(&flag) {
        flag = flag.value_parser(parse_switch);
    }

    match settings.iter().find(|setting| setting.flag == name) {
        Some(setting) => flag.default_values(&setting.values),
        None => flag,
    }
}

/// The name of a flag's own environment variable.
pub fn variable_name(flag: &str) -> String {
    format!("MUSTER_{}", flag.to_ascii_uppercase().replace('-', "_"))
}

/// The variable that clap should read for a flag. `None` if the variable is empty, which is how
/// Compose files and shells say "unset".
fn variable_to_read(flag: &str) -> Option<String> {
    let has_value = |name: &str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let ours = variable_name(flag);

    if let Some(atcr_name) = ours.strip_prefix("MUSTER_")
        && ATCR_VARIABLES.contains(&atcr_name)
        && has_value(atcr_name)
        && !has_value(&ours)
    {
        return Some(atcr_name.into());
    }

    let is_empty = std::env::var_os(&ours).is_some_and(|value| value.is_empty());
    if is_empty { None } else { Some(ours) }
}

pub fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

pub fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

/// Reads the value that a variable or the config file gives a switch.
fn parse_switch(text: &str) -> Result<bool, &'static str> {
    match text.trim().trim_matches(['"', '\'']).to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err("write true or false"),
    }
}

/// A flag that a config file may set.
pub struct SettableFlag<'a> {
    pub name: &'a str,
    pub arg: &'a Arg,
}

/// Every flag but `--config`. Where commands share a flag's name, the first flag speaks for all.
pub fn settable_flags(root: &Command) -> Vec<SettableFlag<'_>> {
    let mut commands = Vec::new();
    for command in root.get_subcommands() {
        commands.push(command);
        commands.extend(command.get_subcommands());
    }
    commands.push(root);

    let mut flags: Vec<SettableFlag> = Vec::new();
    for arg in commands.into_iter().flat_map(Command::get_arguments) {
        if let Some(name) = arg.get_long()
            && name != "config"
            && !arg.get_id().as_str().starts_with(ONLY_TYPED)
            && flags.iter().all(|flag| flag.name != name)
        {
            flags.push(SettableFlag { name, arg });
        }
    }
    flags
}
