//! `twillfs snapshot rollback`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::{named, snapshots};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::say;
use crate::cli::shared::target::Target;
use crate::control::{Reply, Request, SnapshotRequest};
use crate::text::plain;

/// Make all the live files what they are in a snapshot
///
/// What they were is first kept in a new snapshot, and no snapshot is deleted. Programs cannot
/// change files meanwhile.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The snapshot
    name: String,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let snapshot = named(&all, &args.name)?;
    let name = plain(&snapshot.name);
    let reply = target.call(Request::Snapshot(SnapshotRequest::RollBack(snapshot.id)));
    let Reply::Notes(kept_in) = reply.with_context(|| format!("cannot roll back to {name}"))?
    else {
        bail!("the daemon did not roll back; is it another version of twillfs?");
    };
    say(match kept_in.first().map(plain) {
        Some(kept) => {
            format!("Rolled back to {name}. The files from before are in the snapshot {kept}.")
        }
        None => format!("The live files are those of {name} already."),
    })?;
    Ok(EXIT_OK)
}
