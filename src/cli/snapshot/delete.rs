//! `twillfs snapshot delete`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::{named, snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::job::{self, Waiting};
use crate::cli::shared::output::say;
use crate::cli::shared::target::Target;
use crate::control::{Request, SnapshotInfo, SnapshotRequest};
use crate::repair::JobKind;
use crate::text::plain;

/// Delete snapshots, and wait until their space is free
///
/// If any of them is unknown or locked, none is deleted.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    waiting: Waiting,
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
            bail!("nothing was deleted: `{}` is locked until {}", plain(name), utc(until));
        }
        doomed.insert(snapshot.id, snapshot);
    }
    delete(&mut target, doomed.into_values(), &args.waiting)
}

pub(super) fn delete<'a>(
    target: &mut Target,
    doomed: impl IntoIterator<Item = &'a SnapshotInfo>,
    waiting: &Waiting,
) -> Result<u8> {
    for snapshot in doomed {
        target.call(Request::Snapshot(SnapshotRequest::Delete(snapshot.id)))?;
        say(format!("Deleted {}", plain(&snapshot.name)))?;
    }
    if waiting.background {
        return job::announce(JobKind::Delete);
    }
    job::wait(target, JobKind::Delete)?;
    Ok(EXIT_OK)
}
