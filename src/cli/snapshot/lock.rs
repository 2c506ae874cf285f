//! `twillfs snapshot lock`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};

use super::clock::Calendar;
use super::{named, parse_lock, snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::say;
use crate::cli::shared::target::Target;
use crate::control::{Reply, Request, SnapshotRequest};
use crate::text::plain;

/// Let no command delete a snapshot for some time from now
///
/// A lock that lasts longer already stays as it is. This cannot be undone.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The snapshot
    name: String,
    /// Such as 12h, 30d or 6mo
    #[arg(value_name = "DURATION", value_parser = parse_lock)]
    length: Duration,
}

pub fn run(Args { mountpoint, name, length }: Args) -> Result<u8> {
    let mut target = Target::mounted(&mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let (snapshot, calendar) = (named(&all, &name)?, Calendar::of(&all));
    calendar.warn();
    let request = SnapshotRequest::Lock { id: snapshot.id, length };
    let Reply::Snapshot { taken: locked, .. } = target.call(Request::Snapshot(request))? else {
        bail!("the daemon named no snapshot; is it another version of twillfs?");
    };
    let (name, until) = (plain(&locked.name), locked.locked_until.unwrap_or(calendar.now + length));
    say(match snapshot.locked_until >= Some(until) {
        true => format!("{name} stays locked until {}; no lock gets shorter.", utc(until)),
        false => format!("{name} is locked until {}.", utc(until)),
    })?;
    Ok(EXIT_OK)
}
