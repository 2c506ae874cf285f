//! `twillfs clear`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;

use super::EXIT_OK;
use super::shared::output::say;
use super::shared::target::Target;
use crate::control::Request;
use crate::pool::DiskState;
use crate::text::plain;

/// Set the error counts of one disk, or of all, back to zero
///
/// For when their cause is mended, so that new errors stand out. It repairs nothing, and a faulted
/// disk stays out of use until `twillfs online`.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The disk's path or id [default: every disk]
    #[arg(value_name = "DIR")]
    disk: Option<OsString>,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let disk = args.disk.as_ref().map(|typed| target.member(typed)).transpose()?;
    let name = disk.as_ref().map(plain);
    target.call(Request::ClearErrors { disk })?;
    say(format!("Cleared the error counts of {}.", name.as_deref().unwrap_or("every disk")))?;
    for disk in target.report()?.status.disks {
        let is_meant = name.as_ref().is_none_or(|name| [&disk.path, &disk.id].contains(&name));
        if is_meant && disk.state == DiskState::Faulted {
            say(format!("{} is still faulted; `twillfs online` takes it back.", disk.path))?;
        }
    }
    Ok(EXIT_OK)
}
