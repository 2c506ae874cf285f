//! `twillfs sync`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::EXIT_OK;
use super::shared::target::{self, Target};
use crate::control::Request;

/// Wait until everything written so far is durable
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint, or a path inside it
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<u8> {
    let mountpoint = target::widen_to_pool(&args.mountpoint)?;
    let mut target = Target::mounted(&mountpoint)?;
    // Pages written through a shared mapping are still the kernel's. Root may be shut out of a
    // user's mount, and then has only the daemon's answer.
    let mapped = std::fs::File::open(&mountpoint).map_or(Ok(()), rustix::fs::syncfs);
    target.call(Request::Sync)?;
    mapped.context(
        "some pages written through mmap were not saved, though all else is durable; check \
         `twillfs status`, and write those files again",
    )?;
    Ok(EXIT_OK)
}
