//! `twillfs cancel`.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::PossibleValue;

use super::EXIT_OK;
use super::shared::job::noun;
use super::shared::output::say;
use super::shared::target::{self, Target};
use crate::control::Request;
use crate::repair::JobKind;

/// Stop a scrub, restripe, removal or seal; the work done so far is kept
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint, or a path inside it
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The job to stop; without it, all of them
    job: Option<JobKind>,
}

impl ValueEnum for JobKind {
    fn value_variants<'a>() -> &'a [JobKind] {
        &JobKind::CANCELLABLE
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(self.name().into())
    }
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&target::widen_to_pool(&args.mountpoint)?)?;
    let kinds = match args.job {
        Some(kind) => vec![kind],
        None => {
            let running = target.report()?.jobs.into_iter().map(|job| job.kind);
            running.filter(|kind| JobKind::CANCELLABLE.contains(kind)).collect()
        }
    };
    if kinds.is_empty() {
        say("There is no job to cancel.")?;
    }
    for kind in kinds {
        target.call(Request::Cancel(kind))?;
        say(format!("The {} is cancelled.", noun(kind)))?;
    }
    Ok(EXIT_OK)
}
