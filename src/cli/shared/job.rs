//! Follows a job to its end. The job itself runs in the pool, and outlives the command.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};

use super::health::describe_damage;
use super::output::{self, say};
use super::target::Target;
use crate::cli::{EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::control::{Progress, Reply, Request};
use crate::disk::Stopwatch;
use crate::pool::Status;
use crate::repair::{JobKind, JobRequest, Outcome};

const POLL: Duration = Duration::from_millis(50);
/// A job that waits for a disk may wait for days, and a script should learn of that.
const STALL_LIMIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Waiting {
    /// Return at once; `twillfs status` shows the progress
    #[arg(long)]
    pub background: bool,
}

/// The arguments that every job's command has.
#[derive(clap::Args)]
pub struct JobArgs {
    #[command(flatten)]
    waiting: Waiting,
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
}

impl JobArgs {
    pub fn target(&self) -> Result<Target> {
        Target::mounted(&self.mountpoint)
    }

    /// Starts the job that `request` makes, waits for it, and says `done`.
    pub fn run(
        &self,
        done: &str,
        request: impl FnOnce(&mut Target) -> Result<JobRequest>,
    ) -> Result<u8> {
        let mut target = self.target()?;
        let request = request(&mut target)?;
        let kind = request.kind();
        target.call(Request::Start(request))?;
        self.waiting.conclude_with(&mut target, kind, |_| Ok(done.to_owned()))
    }
}

impl Waiting {
    /// Waits for a job that has been started, then says what could not be read.
    /// `done` looks at the pool that the job left, and words the success or denies it.
    pub fn conclude_with(
        &self,
        target: &mut Target,
        kind: JobKind,
        done: impl FnOnce(&Status) -> Result<String>,
    ) -> Result<u8> {
        if self.background {
            return announce(kind);
        }
        let outcome = wait(target, kind)?;
        say(done(&target.report()?.status)?)?;
        if outcome.is_none_or(|outcome| outcome.lost_blocks == 0) {
            return Ok(EXIT_OK);
        }
        say(describe_damage(&target.full_report()?))?;
        Ok(EXIT_DATA_UNAVAILABLE)
    }
}

pub fn announce(kind: JobKind) -> Result<u8> {
    say(format!("The {} has started; `twillfs status` shows its progress.", noun(kind)))?;
    Ok(EXIT_OK)
}

/// Has no outcome if there turned out to be nothing to do.
pub fn wait(target: &mut Target, kind: JobKind) -> Result<Option<Outcome>> {
    let bar = output::progress_bar(kind.name());
    let mut last_moving = Stopwatch::start();
    loop {
        let Reply::Progress(progress) = target.call(Request::Progress(kind))? else {
            bail!("the daemon sent no progress; is it another version of twillfs?");
        };
        let job = match progress {
            Progress::Running(job) => job,
            Progress::Finished(Some(Outcome { failure: Some(reason), .. })) => {
                bail!("the {} did not finish: {reason}", noun(kind))
            }
            Progress::Finished(outcome) => return Ok(outcome),
        };
        let is_first = bar.length() == Some(0);
        bar.set_length(job.total_bytes);
        bar.set_position(job.done_bytes);
        if is_first {
            // What a resumed job did earlier says nothing about its rate.
            bar.reset_eta();
        }
        match job.waiting {
            None => last_moving = Stopwatch::start(),
            Some(reason) if last_moving.elapsed() > STALL_LIMIT => {
                bail!(
                    "the {} is held up, and will go on by itself when it can: {reason}",
                    noun(kind)
                )
            }
            Some(_) => {}
        }
        std::thread::sleep(POLL);
    }
}

pub fn noun(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Remove => "removal",
        JobKind::Delete => "freeing of space",
        other => other.name(),
    }
}
