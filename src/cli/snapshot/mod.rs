//! `twillfs snapshot`: one file for each of its commands.

mod create;
mod delete;
mod list;
mod prune;
mod retention;

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;

pub use self::create::parse_lock;
use super::shared::target::Target;
use crate::control::{Part, Request, SnapshotInfo, SnapshotRequest};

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
    Prune(prune::Args),
}

pub fn run(args: Args) -> Result<u8> {
    match args.command {
        Command::Create(args) => create::run(args),
        Command::List(args) => list::run(args),
        Command::Delete(args) => delete::run(args),
        Command::Prune(args) => prune::run(args),
    }
}

/// The oldest first.
fn snapshots(target: &mut Target, with_sizes: bool) -> Result<Vec<SnapshotInfo>> {
    let mut all = Vec::new();
    target.call_in_parts(Request::Snapshot(SnapshotRequest::List { with_sizes }), &mut |part| {
        match part {
            Part::Snapshots(some) => all.extend(some),
        }
        Ok(())
    })?;
    Ok(all)
}

fn utc(since_1970: Duration) -> String {
    // The formatter fails past the year 9999.
    let time = since_1970.min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_seconds(UNIX_EPOCH + time).to_string()
}
