//! `twillfs snapshot create`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};

use super::bare_name;
use super::clock::Calendar;
use super::{snapshots, utc};
use crate::cli::EXIT_OK;
use crate::cli::shared::duration;
use crate::cli::shared::output::{self, say};
use crate::cli::shared::target::{self, Target};
use crate::control::{Reply, Request, SnapshotRequest};
use crate::text::plain;
use crate::{daemon, fuse};

/// Longer is a slip, and one that cannot be undone.
const MAX_LOCK_SECONDS: f64 = 100.0 * 365.25 * 86_400.0;

/// Take a snapshot of the whole pool, and print its name once it is durable
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint, or a path inside it
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The default is the time in UTC, such as 2026-01-31T23-59-00Z
    name: Option<String>,
    /// Let no command delete it for this long, such as 12h or 30d; this cannot be undone
    #[arg(long, value_name = "DURATION", value_parser = parse_lock)]
    lock: Option<Duration>,
}

pub fn run(Args { mountpoint, name, lock }: Args) -> Result<u8> {
    let mountpoint = target::widen_to_pool(&mountpoint)?;
    let name = name.map(|typed| bare_name(&typed, Some(&mountpoint)).to_owned());
    name.as_deref().map(daemon::check_name).transpose()?;
    let mut target = Target::mounted(&mountpoint)?;
    save_mapped_pages(&mut target, &mountpoint)?;
    let request = Request::Snapshot(SnapshotRequest::Create { name, lock });
    let Reply::Snapshot { taken, warning } = target.call(request)? else {
        bail!("the daemon named no snapshot; is it another version of twillfs?");
    };
    warning.iter().for_each(output::warn);
    // The snapshot is taken, so this command has succeeded whatever comes of the list.
    if let Ok(all) = snapshots(&mut target, false) {
        Calendar::of(&all).warn();
    }
    if let Some(until) = taken.locked_until {
        // Standard output is for scripts, and holds the name alone.
        output::complain(format!("the snapshot is locked until {}", utc(until)));
    }
    say(plain(taken.name))?;
    Ok(EXIT_OK)
}

/// A bare number is refused: whoever writes 30 is unlikely to mean seconds.
pub fn parse_lock(text: &str) -> Result<Duration, &'static str> {
    let has_unit = text.trim().parse::<f64>().is_err();
    duration::parse(text, 1.0)
        .filter(|seconds| has_unit && (1.0..=MAX_LOCK_SECONDS).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("give a number and a unit, such as 12h, 30d or 6months, from 1s to 100y")
}

/// Brings in what programs have stored through shared maps, and warns if some was refused.
pub fn save_mapped_pages(target: &mut Target, mountpoint: &Path) -> Result<()> {
    let (mountpoint, _) = target::find_mount(mountpoint)?;
    if let Err(error) = fuse::fetch_pages(&mountpoint, || target.call(Request::Sync).map(drop))? {
        output::warn(format!(
            "some pages written through mmap were not saved ({error}); check `twillfs status`, and \
             write those files again"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_needs_a_unit_and_a_sane_length() {
        assert_eq!(parse_lock("30d"), Ok(Duration::from_secs(30 * 86_400)));
        assert!(parse_lock("100y").is_ok());
        for slip in ["30", "0s", "-1d", "6M", "101y", "inf", "", "forever"] {
            assert!(parse_lock(slip).is_err(), "{slip}");
        }
    }
}
