//! `twillfs manual`, for the install step: one man page with a section for each command.

use anyhow::Result;
use clap::CommandFactory;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::shared::output::print;
use super::{Command, EXIT_OK};

const EXIT_STATUS: &str = "0 means success. status and scrub exit 1 if the pool is degraded or was \
    repaired. Commands that find some data unreadable exit 2. Any other failure exits 3.";

/// Print the man page
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<u8> {
    let mut definition = Command::command().disable_help_subcommand(true);
    definition.build();
    let mut page = Vec::new();
    let man = Man::new(definition.clone());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;

    let mut roff = Roff::new();
    roff.control("SH", ["COMMANDS"]);
    for command in definition.get_subcommands_mut().filter(|command| !command.is_hide_set()) {
        describe(command, "", &mut roff);
    }
    roff.control("SH", ["EXIT STATUS"]).text([roman(EXIT_STATUS)]);
    roff.to_writer(&mut page)?;
    man.render_version_section(&mut page)?;
    print(page)?;
    Ok(EXIT_OK)
}

fn describe(command: &mut clap::Command, prefix: &str, roff: &mut Roff) {
    let usage = command.render_usage().to_string();
    let name = format!("{prefix}{}", command.get_name());
    roff.control("SS", [name.as_str()]);
    roff.text([bold(usage.trim_start_matches("Usage: "))]);
    let about = command.get_long_about().or(command.get_about());
    for paragraph in about.map(ToString::to_string).unwrap_or_default().split("\n\n") {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    for argument in command.get_arguments().filter(|argument| argument.get_id() != "help") {
        let short = argument.get_short().map(|letter| format!("-{letter}, "));
        roff.control("TP", []).text([bold(format!("{}{argument}", short.unwrap_or_default()))]);
        roff.text([roman(argument.get_help().map(ToString::to_string).unwrap_or_default())]);
        let values = argument.get_possible_values();
        if argument.get_action().takes_values() && !values.is_empty() {
            let names: Vec<_> = values.iter().map(|value| value.get_name()).collect();
            roff.text([roman(format!("(one of: {})", names.join(", ")))]);
        }
    }
    if let Some(table) = command.get_after_help() {
        roff.control("PP", []).control("nf", []).text([roman(table.to_string())]).control("fi", []);
    }
    command.get_subcommands_mut().for_each(|inner| describe(inner, &format!("{name} "), roff));
}
