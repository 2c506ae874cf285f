//! `twillfs status`.

mod advice;
mod every;
mod json;
mod labels;
mod prometheus;
mod quoting;
mod refusal;
mod spares;
mod text;

use std::path::PathBuf;

use anyhow::Result;

use super::shared::output::say;
use super::shared::passphrase::KeyFile;
use super::shared::paths;
use super::shared::target::{Access, Target};
use super::{EXIT_ATTENTION, EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::control::{Identity, Report};
use crate::daemon::Unreadable;
use crate::pool::{PoolState, Unlock};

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
    let view = View::of(&args.pool, args.key.if_given()?)?;
    say(if args.json {
        format!("{:#}", json::render(&view))
    } else if args.prometheus {
        prometheus::render([&view])
    } else {
        text::render(&view)
    })?;
    Ok(view.exit_code())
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
        let report = Report { status, jobs, damaged_files, incoming, retained };
        Ok(View { report, daemon: None, has_metadata: false })
    }

    fn exit_code(&self) -> u8 {
        match self.report.status.state {
            PoolState::Healthy => EXIT_OK,
            PoolState::Degraded => EXIT_ATTENTION,
            PoolState::Failed => EXIT_DATA_UNAVAILABLE,
        }
    }

    /// For a figure that only the metadata knows.
    fn known<T>(&self, figure: T) -> Option<T> {
        self.has_metadata.then_some(figure)
    }
}
