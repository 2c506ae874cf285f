//! `twillfs snapshot rename`.

use std::path::PathBuf;

use anyhow::Result;

use super::bare_name;
use super::{named, snapshots};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::{self, say};
use crate::cli::shared::target::Target;
use crate::control::{Request, SnapshotRequest};
use crate::text::plain;
use crate::volume::time_in_name;

/// Give a snapshot another name; one of your own is safe from prune
///
/// Its lock stays, and replication goes on from it. Replicas keep the name that they have.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// Its name now
    old: String,
    /// The name that it gets
    new: String,
}

pub fn run(Args { mountpoint, old, new }: Args) -> Result<u8> {
    let mut target = Target::mounted(&mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let (snapshot, name) = (named(&all, &old)?, bare_name(&new, Some(&mountpoint)));
    let request = SnapshotRequest::Rename { id: snapshot.id, name: name.to_owned() };
    target.call(Request::Snapshot(request))?;
    if time_in_name(name).is_some() {
        output::warn(format!("{name} is a default name, so prune may delete the snapshot"));
    }
    say(format!("Renamed {} to {}", plain(&snapshot.name), plain(name)))?;
    Ok(EXIT_OK)
}
