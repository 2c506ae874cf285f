//! `twillfs status`.

mod advice;
mod every;
mod hardware;
mod json;
mod labels;
mod prometheus;
mod quoting;
mod refusal;
mod replicas;
mod room;
mod spares;
#[cfg(test)]
mod tests;
mod text;
mod times;

use std::path::PathBuf;

use anyhow::Result;

use self::quoting::quote;
use super::shared::output::say;
use super::shared::passphrase::KeyFile;
use super::shared::paths;
use super::shared::target::{Access, Target, widen_to_pool};
use super::{EXIT_ATTENTION, EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::control::{Identity, Report};
use crate::daemon::Unreadable;
use crate::pool::{DiskStatus, PoolState, Unlock, is_nearly_full};
use crate::repair::JobKind;
use crate::text::plain;

/// Show a pool's state, space, disks, jobs and damaged files, and what to do next
///
/// Exits 0 if the pool is healthy, 1 if it is degraded, and 2 if some data is unavailable.
/// With no pool named, shows every mounted one.
#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    #[command(flatten)]
    key: KeyFile,
    /// The pool's mountpoint, a path inside it, or its directories
    #[arg(value_name = "MNT|DIR")]
    pool: Vec<PathBuf>,
}

/// All that is known of a pool.
struct View {
    report: Report,
    /// Absent if the pool is not mounted.
    daemon: Option<Identity>,
    /// False if the report comes from the labels alone.
    has_metadata: bool,
}

pub fn run(args: Args) -> Result<u8> {
    if args.pool.is_empty() {
        return every::run(&args);
    }
    let view = View::of(&args.pool, args.key.if_given()?);
    if view.is_err() && args.prometheus {
        // A collector reads the text, and never the exit code.
        say(prometheus::render([], &[name_of(&args.pool)]))?;
    }
    let view = view?;
    say(if args.json {
        format!("{:#}", json::render(&view))
    } else if args.prometheus {
        prometheus::render([&view], &[])
    } else {
        text::render(&view)
    })?;
    Ok(view.exit_code())
}

/// The mountpoint that the user meant, as a daemon there would name it. Empty for directories.
fn name_of(typed: &[PathBuf]) -> String {
    let [only] = typed else { return String::new() };
    plain(widen_to_pool(only).and_then(|path| paths::mountpoint(&path)).unwrap_or(only.clone()))
}

impl View {
    fn of(typed: &[PathBuf], unlock: Unlock) -> Result<View> {
        let mut target = match Target::find(typed, Access::Look, unlock) {
            Ok(target) => target,
            Err(error) => return View::of_labels(typed, error.downcast()?),
        };
        let (daemon, report) = match &target {
            Target::Mounted { client, .. } => (Some(client.identity.clone()), target.report()?),
            Target::Unmounted(_) => (None, target.full_report()?),
        };
        Ok(View { report, daemon, has_metadata: true })
    }

    fn of_labels(typed: &[PathBuf], cause: Unreadable) -> Result<View> {
        let is_damaged = matches!(cause, Unreadable::Damaged);
        let status = labels::status(&paths::members(typed)?, is_damaged).ok_or(cause)?;
        let (jobs, damaged_files, incoming, retained) = Default::default();
        let report =
            Report { status, jobs, damaged_files, incoming, retained, replicas: Vec::new() };
        Ok(View { report, daemon: None, has_metadata: false })
    }

    fn exit_code(&self) -> u8 {
        match self.report.status.state {
            PoolState::Healthy => EXIT_OK,
            PoolState::Degraded => EXIT_ATTENTION,
            PoolState::Failed => EXIT_DATA_UNAVAILABLE,
        }
    }

    /// For a suggested command.
    fn quoted_mountpoint(&self) -> String {
        self.daemon.as_ref().map_or("MNT".into(), |daemon| quote(&daemon.mountpoint))
    }

    /// For a suggested command: a disk's path, or its id if another has the same.
    fn quoted_name(&self, disk: &DiskStatus) -> String {
        let namesakes = self.report.status.disks.iter().filter(|other| other.path == disk.path);
        quote(if namesakes.count() > 1 { &disk.id } else { &disk.path })
    }

    /// Whether a job is getting on, so that it is worth waiting for.
    fn is_running(&self, kind: JobKind) -> bool {
        self.report.jobs.iter().any(|job| job.kind == kind && job.waiting.is_none())
    }

    fn is_nearly_full(&self) -> Option<bool> {
        self.known(is_nearly_full(self.report.status.space))
    }

    /// For a figure that only the metadata knows.
    fn known<T>(&self, figure: T) -> Option<T> {
        self.has_metadata.then_some(figure)
    }
}
