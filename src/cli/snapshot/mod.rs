//! `twillfs snapshot`: one file for each of its commands.

mod clock;
mod create;
mod delete;
mod diff;
mod list;
mod lock;
mod name;
pub(super) mod prune;
mod rename;
mod restore;
pub(super) mod retention;
mod rollback;

use std::ops::Deref;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub use self::create::{parse_lock, save_mapped_pages};
pub use self::name::bare_name;
use super::shared::target::Target;
use crate::control::{Part, Request, SnapshotInfo, SnapshotRequest};
use crate::text::{plain, utc};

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
    Rollback(rollback::Args),
    Lock(lock::Args),
    Rename(rename::Args),
    Prune(prune::Args),
}

pub fn run(args: Args) -> Result<u8> {
    match args.command {
        Command::Create(args) => create::run(args),
        Command::List(args) => list::run(args),
        Command::Delete(args) => delete::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Restore(args) => restore::run(args),
        Command::Rollback(args) => rollback::run(args),
        Command::Lock(args) => lock::run(args),
        Command::Rename(args) => rename::run(args),
        Command::Prune(args) => prune::run(args),
    }
}

/// A pool's snapshots, the oldest first.
struct Listing {
    all: Vec<SnapshotInfo>,
    mountpoint: Option<PathBuf>,
}

impl Deref for Listing {
    type Target = [SnapshotInfo];

    fn deref(&self) -> &[SnapshotInfo] {
        &self.all
    }
}

fn snapshots(target: &mut Target, with_sizes: bool) -> Result<Listing> {
    let mut all = Vec::new();
    target.call_in_parts(Request::Snapshot(SnapshotRequest::List { with_sizes }), &mut |part| {
        if let Part::Snapshots(some) = part {
            all.extend(some);
        }
        Ok(())
    })?;
    let mountpoint = match target {
        Target::Mounted { mountpoint, .. } => Some(mountpoint.clone()),
        Target::Unmounted(_) => None,
    };
    Ok(Listing { all, mountpoint })
}

fn named<'a>(all: &'a Listing, typed: &str) -> Result<&'a SnapshotInfo> {
    let name = bare_name(typed, all.mountpoint.as_deref());
    all.iter().find(|snapshot| snapshot.name == name).with_context(|| {
        format!("there is no snapshot named `{}`; `twillfs snapshot list` shows them", plain(name))
    })
}
