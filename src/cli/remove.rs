//! `twillfs remove`.

use std::ffi::OsString;

use anyhow::Result;

use super::shared::job::JobArgs;
use crate::repair::JobRequest;
use crate::text::plain;

/// Move everything off a disk, present or dead, and drop it from the pool
///
/// Refuses beforehand if the other disks cannot hold the data or keep its protection.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    job: JobArgs,
    /// The disk's last path or its id
    #[arg(value_name = "DIR")]
    disk: OsString,
}

pub fn run(args: Args) -> Result<u8> {
    let done = format!("{} has left the pool.", plain(&args.disk));
    args.job.run(&done, |target| Ok(JobRequest::Remove { disk: target.member(&args.disk)? }))
}
