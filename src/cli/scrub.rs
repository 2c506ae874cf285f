//! `twillfs scrub`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::shared::health::{describe_damage, is_present, lacks_disks};
use super::shared::job::{self, Waiting};
use super::shared::output::{count, say};
use super::shared::passphrase::KeyFile;
use super::shared::rate;
use super::shared::target::{Access, Target};
use super::{EXIT_ATTENTION, EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::control::{Report, Request};
use crate::daemon::Unreadable;
use crate::error::Error;
use crate::pool::PoolState;
use crate::repair::{JobKind, JobRequest, Outcome};
use crate::text::size;

/// Verify everything on every disk, and repair what is wrong
///
/// Exits 0 if all was well, 1 if damage was repaired or a disk went unchecked, and 2 if damage
/// remains.
#[derive(clap::Args)]
pub struct Args {
    /// Print the result as JSON
    #[arg(long, conflicts_with = "background")]
    json: bool,
    /// Read at most this many bytes a second, such as 50M
    #[arg(long, value_name = "RATE", value_parser = rate::parse)]
    limit: Option<u64>,
    /// Check only this share of the pool: what has gone unchecked longest
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    oldest: Option<u8>,
    #[command(flatten)]
    waiting: Waiting,
    #[command(flatten)]
    key: KeyFile,
    /// The pool's mountpoint, a path inside it, or its directories
    #[arg(value_name = "MNT|DIR", required = true)]
    pool: Vec<PathBuf>,
}

fn parse_percent(text: &str) -> Result<u8, &'static str> {
    let percent = text.trim().strip_suffix('%').unwrap_or(text).trim().parse().ok();
    percent.filter(|percent| (1..=100).contains(percent)).ok_or("give a whole percentage, 1 to 100")
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::find(&args.pool, Access::Repair, args.key.if_given()?)?;
    let code = scrub(&mut target, &args);
    let closed = target.close();
    code.and_then(|code| closed.map(|()| code))
}

fn scrub(target: &mut Target, args: &Args) -> Result<u8> {
    ensure!(
        !args.waiting.background || target.mountpoint().is_some(),
        "only a mounted pool can scrub in the background; mount it, or leave out --background"
    );
    let before = target.report()?;
    if lacks_disks(&before.status) {
        return Err(Unreadable::LacksDisks(Error::Unavailable).into());
    }
    target.call(Request::Start(JobRequest::Scrub {
        limit_bytes_per_second: args.limit,
        oldest_percent: args.oldest,
    }))?;
    let has_joined = before.jobs.iter().any(|job| job.kind == JobKind::Scrub);
    if has_joined && !args.json {
        say(match args.oldest {
            Some(..100) => "Joined the scrub that was already running. This slice follows it.",
            _ => {
                "Joined the scrub that was already running. What it has read so far is read again."
            }
        })?;
    }
    if args.waiting.background {
        return job::announce(JobKind::Scrub);
    }
    let mut outcome = job::wait(target, JobKind::Scrub)?.context("the scrub left no result")?;
    let report = target.full_report()?;
    if outcome.unchecked_disks.is_empty() {
        // An older daemon lists none.
        let absent = report.status.disks.iter().filter(|disk| !is_present(disk));
        outcome.unchecked_disks.extend(absent.map(|disk| disk.path.clone()));
    }
    let damaged = outcome.lost_blocks > 0 || report.status.state == PoolState::Failed;
    let (result, code) = match (damaged, outcome.repaired_blocks) {
        (true, _) => ("damaged", EXIT_DATA_UNAVAILABLE),
        (false, 0) if outcome.unchecked_disks.is_empty() => ("clean", EXIT_OK),
        (false, 0) => ("incomplete", EXIT_ATTENTION),
        (false, _) => ("repaired", EXIT_ATTENTION),
    };
    if args.json {
        let summary = json!({
            "result": result,
            "checked_bytes": outcome.checked_bytes,
            "repaired_blocks": outcome.repaired_blocks,
            "lost_blocks": outcome.lost_blocks,
            "damaged_files": report.damaged_files.paths,
            "unchecked_disks": outcome.unchecked_disks,
            "joined": has_joined,
        });
        say(format!("{summary:#}"))?;
    } else {
        say(describe(&outcome, &report, damaged))?;
    }
    Ok(code)
}

fn describe(outcome: &Outcome, report: &Report, damaged: bool) -> String {
    let checked = size(outcome.checked_bytes);
    let repaired = count(outcome.repaired_blocks, "block");
    let mut lines = vec![match (damaged, outcome.repaired_blocks) {
        (true, _) => format!("Checked {checked} and repaired {repaired}."),
        (false, 0) if outcome.unchecked_disks.is_empty() => {
            format!("Checked {checked}: no damage.")
        }
        (false, 0) => format!("Checked {checked}, which was sound, but the scrub is incomplete."),
        (false, _) => format!(
            "Checked {checked} and repaired {repaired}. No data was lost; `twillfs status` shows \
             which disks had errors."
        ),
    }];
    if damaged {
        lines.push(describe_damage(report));
    }
    if report.status.lacks_key {
        lines.push("With --key-file, a scrub also finds blocks that were tampered with.".into());
    }
    for path in &outcome.unchecked_disks {
        let disk = report.status.disks.iter().find(|disk| disk.path == *path);
        lines.push(match disk.filter(|disk| !is_present(disk)) {
            Some(disk) => format!("{path} is {}, so it went unchecked.", disk.state.name()),
            None => format!("{path} was away or behind, so some of it went unchecked."),
        });
    }
    if !outcome.unchecked_disks.is_empty() {
        lines.push("Scrub again once `twillfs status` shows every disk online.".into());
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::parse_percent;

    #[test]
    fn a_percentage_may_have_its_sign() {
        assert_eq!(["4", "4%", "100 %"].map(parse_percent), [Ok(4), Ok(4), Ok(100)]);
        assert!(
            ["", "%", "0%", "101", "4%%", "0.5"].iter().all(|text| parse_percent(text).is_err())
        );
    }
}
