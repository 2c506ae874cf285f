//! The command line: one file for each command, each with its `Args` and its `run`.

mod add;
mod cancel;
mod clear;
mod completions;
mod create;
mod demo;
mod extract;
mod key;
mod manual;
mod mount;
mod offline;
mod online;
mod plan;
mod receive;
mod remove;
mod replace;
mod replicate;
mod restripe;
mod scrub;
mod seal;
mod send;
mod set;
mod shared;
mod snapshot;
mod status;
mod sync;
mod unmount;
mod unseal;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser};

use crate::daemon::Unreadable;
use shared::output;

/// For the simulation, which prunes and replicates as the commands do.
#[cfg(test)]
pub(crate) mod parts {
    pub use super::replicate::{Daemon, Link, News, Outcome, Route, Source};
    pub use super::shared::target::Target;
    pub use super::snapshot::prune::{Pruning, prune};
    pub use super::snapshot::retention::Retention;
}

const EXIT_OK: u8 = 0;
/// The data is whole, but the pool needs or needed attention.
const EXIT_ATTENTION: u8 = 1;
/// Some data cannot be read.
const EXIT_DATA_UNAVAILABLE: u8 = 2;
const EXIT_FAILURE: u8 = 3;

#[derive(Parser)]
#[command(name = "twillfs", version, about, long_about = None)]
#[command(after_help = "New here? `twillfs demo` shows a pool surviving the loss of two disks.")]
enum Command {
    Demo(demo::Args),
    Plan(plan::Args),
    Create(create::Args),
    Mount(mount::Args),
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    Sync(sync::Args),
    Status(status::Args),
    Send(send::Args),
    Receive(receive::Args),
    Replicate(replicate::Args),
    Scrub(scrub::Args),
    Snapshot(snapshot::Args),
    Key(key::Args),
    Offline(offline::Args),
    Online(online::Args),
    Clear(clear::Args),
    Replace(replace::Args),
    Add(add::Args),
    Remove(remove::Args),
    Restripe(restripe::Args),
    Set(set::Args),
    Seal(seal::Args),
    Unseal(unseal::Args),
    Cancel(cancel::Args),
    Extract(extract::Args),
    #[command(hide = true)]
    Manual(manual::Args),
    #[command(hide = true)]
    Completions(completions::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    if let Some(code) = crate::fuse::run_as_invalidator() {
        return code;
    }
    crate::daemon::tune();
    crate::daemon::log_if_asked();
    let outcome = match parse() {
        Ok(command) => run(command),
        Err(error) => {
            // A closed pipe is the reader's choice.
            let _ = error.print();
            Ok(if error.use_stderr() { EXIT_FAILURE } else { EXIT_OK })
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        output::complain(format!("{error:#}"));
        EXIT_FAILURE
    }))
}

/// A word out of a fixed list, such as a job's name, may be in any case.
fn parse() -> Result<Command, clap::Error> {
    let definition = Command::command()
        .mut_subcommands(|command| command.mut_args(|argument| argument.ignore_case(true)));
    Command::from_arg_matches(&definition.try_get_matches()?)
}

/// For commands whose exit code describes the data: a pool too broken to open is an answer.
fn unavailable_or_failure(error: anyhow::Error) -> Result<u8> {
    output::complain(error.downcast::<Unreadable>()?);
    Ok(EXIT_DATA_UNAVAILABLE)
}

fn run(command: Command) -> Result<u8> {
    match command {
        Command::Demo(args) => demo::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Create(args) => create::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Sync(args) => sync::run(args),
        Command::Status(args) => status::run(args).or_else(unavailable_or_failure),
        Command::Send(args) => send::run(args),
        Command::Receive(args) => receive::run(args),
        Command::Replicate(args) => replicate::run(args),
        Command::Scrub(args) => scrub::run(args).or_else(unavailable_or_failure),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Key(args) => key::run(args),
        Command::Offline(args) => offline::run(args),
        Command::Online(args) => online::run(args),
        Command::Clear(args) => clear::run(args),
        Command::Replace(args) => replace::run(args),
        Command::Add(args) => add::run(args),
        Command::Remove(args) => remove::run(args),
        Command::Restripe(args) => restripe::run(args),
        Command::Set(args) => set::run(args),
        Command::Seal(args) => seal::run(args),
        Command::Unseal(args) => unseal::run(args),
        Command::Cancel(args) => cancel::run(args),
        Command::Extract(args) => extract::run(args).or_else(unavailable_or_failure),
        Command::Manual(args) => manual::run(args),
        Command::Completions(args) => completions::run(args),
    }
}
