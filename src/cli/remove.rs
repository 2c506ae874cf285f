//! `twillfs remove`.

use std::ffi::OsString;

use anyhow::Result;

use super::EXIT_OK;
use super::shared::job::JobArgs;
use super::shared::output::say;
use crate::control::Request;
use crate::repair::JobRequest;
use crate::text::plain;

/// Move everything off a disk, present or dead, and drop it from the pool
///
/// Refuses beforehand if the other disks cannot hold the data or keep its protection. A spare is
/// released at once.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    job: JobArgs,
    /// The disk's last path or its id
    #[arg(value_name = "DIR")]
    disk: OsString,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = args.job.target()?;
    let disk = target.member(&args.disk)?;
    let (name, spares) = (plain(&disk), target.report()?.status.spares);
    if spares.iter().any(|spare| spare.id == name || spare.path == name) {
        target.call(Request::RemoveSpare { disk })?;
        say(format!("{} is no longer a spare.", plain(&args.disk)))?;
        return Ok(EXIT_OK);
    }
    drop(target);
    let done = format!("{} has left the pool.", plain(&args.disk));
    args.job.run(&done, |_| Ok(JobRequest::Remove { disk }))
}
