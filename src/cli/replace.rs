//! `twillfs replace`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::shared::health::is_present;
use super::shared::job::Waiting;
use super::shared::output::say;
use super::shared::target::Target;
use crate::control::Request;
use crate::repair::JobKind;
use crate::text::plain;

/// Rebuild a disk, present or gone, onto a new one
///
/// Exits 2, and lists the files, if some data could not be rebuilt.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    waiting: Waiting,
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The old disk's last path or its id
    old: OsString,
    /// An empty directory on the new disk; it may have the old path
    new: PathBuf,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let old = target.member(&args.old)?;
    let new = target.place_for_disk(&args.new)?;
    let path = plain(&new);
    // The pool forgets this with the disk, which is just when somebody goes to pull it.
    let name = plain(&old);
    let mut disks = target.report()?.status.disks.into_iter();
    let old_drive = disks.find(|it| it.path == name || it.id == name).and_then(|it| it.hardware);
    target.take_in(&args.new, Request::Replace { old, new })?;
    if let Some(drive) = old_drive {
        say(format!("The old disk was {drive}."))?;
    }
    args.waiting.conclude_with(&mut target, JobKind::Rebuild, |status| {
        // The rebuild also ends when the new disk leaves.
        ensure!(
            status.disks.iter().any(|disk| disk.path == path && is_present(disk)),
            "{path} failed or left before it was rebuilt; `twillfs status` says what to do"
        );
        Ok(format!("{} has been rebuilt onto {}.", plain(&args.old), plain(&args.new)))
    })
}
