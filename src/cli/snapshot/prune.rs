//! `twillfs snapshot prune`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::clock::Calendar;
use super::retention::{Ground, Retention};
use super::{delete, snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::job::Waiting;
use crate::cli::shared::output::{self, count, say};
use crate::cli::shared::target::Target;
use crate::control::{Reply, Request, SnapshotInfo, SnapshotRequest};

/// Thin out the snapshots that have default names
///
/// Each rule keeps the newest snapshot of each of the last N hours, days, weeks, months or years that
/// have one, in UTC. What any rule keeps stays, and so do the newest snapshot, locked ones, those with
/// other names, those on which replication builds, and those whose dates are in doubt.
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

/// What pruning a pool comes to.
pub struct Pruning {
    pub doomed: Vec<SnapshotInfo>,
    /// Those that stay although no rule plainly keeps them, each with the reason.
    spared: Vec<(String, String)>,
    warnings: Vec<String>,
    snapshot_count: usize,
}

pub fn run(args: Args) -> Result<u8> {
    ensure!(
        args.retention.keeps_any(),
        "that would keep no snapshot; give --keep-last, --keep-hourly, --keep-daily, \
         --keep-weekly, --keep-monthly or --keep-yearly a number above 0"
    );
    let mut target = Target::mounted(&args.mountpoint)?;
    let Pruning { doomed, spared, warnings, snapshot_count } =
        Pruning::of(&mut target, &args.retention)?;
    warnings.iter().for_each(output::warn);
    spared.iter().try_for_each(|(name, reason)| say(format!("Kept {name}: {reason}")))?;
    if args.dry_run {
        doomed.iter().try_for_each(|snapshot| say(format!("Would delete {}", snapshot.name)))?;
        say(format!("That would leave {}.", count(snapshot_count - doomed.len(), "snapshot")))?;
        return Ok(EXIT_OK);
    }
    let mut left = snapshot_count;
    for snapshot in &doomed {
        match prune(&mut target, snapshot)? {
            None => {
                left -= 1;
                say(format!("Deleted {}", snapshot.name))?
            }
            Some(reason) => say(format!("Kept {}: {reason}", snapshot.name))?,
        }
    }
    if left < snapshot_count {
        delete::await_space(&mut target, &args.waiting)?;
    }
    say(format!("The pool has {}.", count(left, "snapshot")))?;
    Ok(EXIT_OK)
}

/// Deletes a doomed snapshot, or returns the reason to keep it that has come up meanwhile.
pub fn prune(target: &mut Target, snapshot: &SnapshotInfo) -> Result<Option<String>> {
    let (id, name) = (snapshot.id, snapshot.name.clone());
    let request = match snapshot.date {
        Some(_) => SnapshotRequest::Prune { id, name },
        // The daemon is of an older release.
        None => SnapshotRequest::Delete(id),
    };
    Ok(match target.call(Request::Snapshot(request))? {
        Reply::Notes(mut reasons) => reasons.pop(),
        _ => None,
    })
}

impl Pruning {
    pub fn of(target: &mut Target, retention: &Retention) -> Result<Pruning> {
        let all = snapshots(target, false)?;
        let calendar = Calendar::of(&all);
        let wanted = retention.wanted(&calendar.dated, calendar.now, calendar.mid_leap());
        let (snapshot_count, newest) = (all.len(), all.last().map(|newest| newest.id));
        let (mut doomed, mut spared) = (Vec::new(), Vec::new());
        for snapshot in all.iter().filter(|snapshot| snapshot.date_in_name().is_some()) {
            let reason = match (wanted.get(&snapshot.id), snapshot.locked_until) {
                (Some(Ground::Rule), _) => continue,
                (_, Some(until)) => &format!("it is locked until {}", utc(until)),
                _ if snapshot.is_anchored => "replication builds on it",
                _ if Some(snapshot.id) == newest => "it is the newest snapshot",
                (Some(Ground::Future), _) => "it is dated in the future",
                (Some(Ground::Order), _) => "the order of the dates is in doubt",
                (Some(Ground::Leap), _) => "the clock has leapt forward since",
                (None, None) => {
                    doomed.push(snapshot.clone());
                    continue;
                }
            };
            spared.push((snapshot.name.clone(), reason.to_owned()));
        }
        let mut warnings = calendar.warnings();
        let is_misdated = wanted.values().any(|&ground| ground == Ground::Order);
        if warnings.is_empty() {
            warnings.extend(calendar.disorder(is_misdated));
        }
        Ok(Pruning { doomed, spared, warnings, snapshot_count })
    }
}
