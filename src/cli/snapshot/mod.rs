//! `twillfs snapshot`: one file for each of its commands.

mod create;
mod delete;
mod diff;
mod list;
mod prune;
mod restore;
mod retention;

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};

pub use self::create::parse_lock;
use super::shared::target::Target;
use crate::control::{Part, Request, SnapshotInfo, SnapshotRequest};
use crate::text::plain;

/// Take, compare, restore from and delete read-only pictures of the whole pool
///
/// Each snapshot is at MNT/.snapshots/NAME, though listings of MNT leave that directory out.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Create(create::Args),
    List(list::Args),
    Delete(delete::Args),
    Diff(diff::Args),
    Restore(restore::Args),
    Prune(prune::Args),
}

pub fn run(args: Args) -> Result<u8> {
    match args.command {
        Command::Create(args) => create::run(args),
        Command::List(args) => list::run(args),
        Command::Delete(args) => delete::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Prune(args) => prune::run(args),
    }
}

/// The oldest first.
fn snapshots(target: &mut Target, with_sizes: bool) -> Result<Vec<SnapshotInfo>> {
    let mut all = Vec::new();
    target.call_in_parts(Request::Snapshot(SnapshotRequest::List { with_sizes }), &mut |part| {
        if let Part::Snapshots(some) = part {
            all.extend(some);
        }
        Ok(())
    })?;
    Ok(all)
}

fn named<'a>(all: &'a [SnapshotInfo], name: &str) -> Result<&'a SnapshotInfo> {
    all.iter().find(|snapshot| snapshot.name == name).with_context(|| {
        format!("there is no snapshot named `{}`; `twillfs snapshot list` shows them", plain(name))
    })
}

fn utc(since_1970: Duration) -> String {
    // The formatter fails past the year 9999.
    let time = since_1970.min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_seconds(UNIX_EPOCH + time).to_string()
}
