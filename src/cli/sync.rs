//! `twillfs sync`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::EXIT_OK;
use super::shared::target::{self, Target};
use crate::control::Request;
use crate::fuse;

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
    let (mountpoint, _) = target::find_mount(&mountpoint)?;
    let mapped = fuse::fetch_pages(&mountpoint, || target.call(Request::Sync).map(drop))?;
    mapped.context(
        "some pages written through mmap were not saved, though all else is durable; check \
         `twillfs status`, and write those files again",
    )?;
    Ok(EXIT_OK)
}
