//! `twillfs snapshot prune`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::delete::delete;
use super::retention::Retention;
use super::{snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::job::Waiting;
use crate::cli::shared::output::{count, say};
use crate::cli::shared::target::Target;

/// Thin out the snapshots that have default names
///
/// Each rule keeps the newest snapshot of each of the last N hours, days, weeks or months that have
/// one, in UTC. What any rule keeps stays, and so do locked snapshots, those with other names, and
/// those on which replication builds.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    #[command(flatten)]
    retention: Retention,
    /// Only say what would be deleted
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    waiting: Waiting,
}

pub fn run(args: Args) -> Result<u8> {
    ensure!(
        args.retention.keeps_any(),
        "that would keep no snapshot; give --keep-hourly, --keep-daily, --keep-weekly or \
         --keep-monthly a number above 0"
    );
    let mut target = Target::mounted(&args.mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let unwanted = args.retention.unwanted(all.iter().map(|snapshot| snapshot.name.as_str()));
    let mut doomed = Vec::new();
    for snapshot in all.iter().filter(|snapshot| unwanted.contains(snapshot.name.as_str())) {
        match snapshot.locked_until {
            Some(until) => {
                say(format!("Kept {}: it is locked until {}", snapshot.name, utc(until)))?
            }
            None if snapshot.is_anchored => {
                say(format!("Kept {}: replication builds on it", snapshot.name))?
            }
            None => doomed.push(snapshot),
        }
    }
    let left = count(all.len() - doomed.len(), "snapshot");
    if args.dry_run {
        doomed.iter().try_for_each(|snapshot| say(format!("Would delete {}", snapshot.name)))?;
        say(format!("That would leave {left}."))?;
        return Ok(EXIT_OK);
    }
    if !doomed.is_empty() {
        delete(&mut target, doomed, &args.waiting)?;
    }
    say(format!("The pool has {left}."))?;
    Ok(EXIT_OK)
}
