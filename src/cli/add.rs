//! `twillfs add`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::EXIT_OK;
use super::shared::health::is_present;
use super::shared::output::say;
use super::shared::target::Target;
use crate::control::Request;
use crate::disk::Role;
use crate::text::{plain, size};

/// Grow a pool by one disk, or give it a spare
///
/// New bands use the disk at once, as far as the others have room for their share. `twillfs
/// restripe` spreads old data over it too, which a full pool needs before it gains any room.
#[derive(clap::Args)]
pub struct Args {
    /// Keep only metadata on it: for an SSD beside hard disks
    #[arg(long)]
    metadata: bool,
    /// Keep it idle until a data disk fails, or with --metadata a metadata disk
    #[arg(long)]
    spare: bool,
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// An empty directory on the new disk
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let path = target.place_for_disk(&args.directory)?;
    let name = plain(&path);
    let disks = target.report()?.status.disks;
    ensure!(
        !disks.iter().any(|disk| disk.path == name && !is_present(disk)),
        "an absent member was last seen at {name}; take it back with `twillfs online`, or put a \
         new disk in its place with `twillfs replace`"
    );
    if args.spare {
        let role = if args.metadata { Role::Metadata } else { Role::Data };
        target.take_in(&args.directory, Request::AddSpare { path, role })?;
        say(format!("Added {} as a spare.", plain(&args.directory)))?;
        return Ok(EXIT_OK);
    }
    if args.metadata {
        target.take_in(&args.directory, Request::AddMetadata { path })?;
        say(format!("Added {} as a metadata disk.", plain(&args.directory)))?;
        return Ok(EXIT_OK);
    }
    target.take_in(&args.directory, Request::Add { path })?;
    let status = target.report()?.status;
    say(format!(
        "Added {}. The pool has {} disks and {} free.",
        plain(&args.directory),
        status.data_disks().count(),
        size(status.space.available_bytes)
    ))?;
    if let Some(gain_bytes) = status.restripe_gain_bytes {
        say(format!(
            "About {} more will fit once `twillfs restripe` has spread the old data over all disks.",
            size(gain_bytes)
        ))?;
    }
    Ok(EXIT_OK)
}
