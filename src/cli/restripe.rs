//! `twillfs restripe`.

use anyhow::Result;

use super::shared::code_choice::CodeChoice;
use super::shared::job::JobArgs;
use crate::repair::JobRequest;

/// Rewrite old data over all of today's disks, or under another code
///
/// Also brings it to the compression that is set, and packs half-empty bands and hands their space
/// back. The pool stays in use throughout.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    choice: CodeChoice,
    #[command(flatten)]
    job: JobArgs,
}

pub fn run(args: Args) -> Result<u8> {
    args.job.run("The restripe has finished.", |target| {
        let code = args.choice.resolve(target.report()?.status.data_disks().count())?;
        Ok(JobRequest::Restripe { code: code.map(|name| name.to_string()) })
    })
}
