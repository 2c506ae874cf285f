//! `twillfs snapshot delete`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::{named, snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::job::{self, Waiting};
use crate::cli::shared::output::say;
use crate::cli::shared::target::Target;
use crate::control::{Reply, Request, SnapshotRequest};
use crate::repair::JobKind;
use crate::text::{plain, size};

/// Delete snapshots, and wait until their space is free
///
/// If any of them is unknown or locked, none is deleted.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    waiting: Waiting,
    /// Only say what deleting all of them together would free
    #[arg(long)]
    dry_run: bool,
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The snapshots
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let mut doomed = BTreeMap::new();
    for name in &args.names {
        let snapshot = named(&all, name).context("nothing was deleted")?;
        if let Some(until) = snapshot.locked_until {
            bail!(
                "nothing was deleted: `{}` is locked until {}",
                plain(&snapshot.name),
                utc(until)
            );
        }
        doomed.insert(snapshot.id, snapshot);
    }
    if args.dry_run {
        let request = SnapshotRequest::Weigh(doomed.keys().copied().collect());
        let Reply::Bytes(bytes) = target.call(Request::Snapshot(request))? else {
            bail!("the daemon gave no size; is it another version of twillfs?");
        };
        doomed.values().try_for_each(|it| say(format!("Would delete {}", plain(&it.name))))?;
        say(format!("That would free {}.", size(bytes)))?;
        return Ok(EXIT_OK);
    }
    for snapshot in doomed.into_values() {
        target.call(Request::Snapshot(SnapshotRequest::Delete(snapshot.id)))?;
        say(format!("Deleted {}", plain(&snapshot.name)))?;
    }
    await_space(&mut target, &args.waiting)
}

/// Waits for the job that frees deleted snapshots, or says that it goes on.
pub(super) fn await_space(target: &mut Target, waiting: &Waiting) -> Result<u8> {
    if waiting.background {
        return job::announce(JobKind::Delete);
    }
    job::wait(target, JobKind::Delete)?;
    Ok(EXIT_OK)
}
