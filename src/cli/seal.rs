//! `twillfs seal`.

use anyhow::Result;

use super::shared::job::JobArgs;
use crate::repair::JobRequest;

/// Compute a grid pool's superparity and make it read-only, so that any three disks may go
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    job: JobArgs,
}

pub fn run(args: Args) -> Result<u8> {
    let done = "The pool is sealed, and read-only until `twillfs unseal`.";
    args.job.run(done, |_| Ok(JobRequest::Seal))
}
