//! Drives a restore, and undoes it if it fails or its command leaves.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use rustix::process::{getegid, geteuid};

use crate::control::{Part, Tell};
use crate::daemon::Service;
use crate::disk::Stopwatch;
use crate::error::Error as PoolError;
use crate::fs::{self, Error, Owner, ROOT, Restore, in_snapshot};
use crate::text::plain;
use crate::volume::SnapshotId;

const TELL_EVERY: Duration = Duration::from_millis(100);

pub fn run(
    service: &Service,
    snapshot: SnapshotId,
    from: &[OsString],
    to: &[OsString],
    tell: Tell<'_>,
) -> Result<()> {
    let filesystem = service.filesystem()?;
    let source = path_of(from);
    filesystem.resolve_from(in_snapshot(ROOT, snapshot), &source).map_err(|error| match error {
        Error::Pool(error) => anyhow!("cannot read {} in the snapshot: {error}", plain(&source)),
        _ => anyhow!(
            "the snapshot has no {}; give the path from the pool's root, through no symlink",
            plain(&source)
        ),
    })?;
    let owner = Owner { uid: geteuid().as_raw(), gid: getegid().as_raw() };
    let mut restore = step(service, to, || Restore::begin(filesystem, snapshot, from, to, owner))?;
    let scaffold = restore.scaffold().to_owned();

    let mut build = || -> Result<()> {
        let mut told = Stopwatch::start();
        while step(service, to, || restore.build())? {
            if told.elapsed() > TELL_EVERY {
                tell(Part::Restored { names: restore.names_made() })?;
                told = Stopwatch::start();
            }
        }
        tell(Part::Restored { names: restore.names_made() })?;
        step(service, to, || restore.publish())
    };
    let built = build();
    let mut clear = || -> Result<()> {
        while step(service, to, || restore.clear())? {}
        Ok(())
    };
    let cleared = clear();
    if let Err(error) = &cleared {
        log::warn!("a restore may have left {}, which can be deleted: {error:#}", plain(&scaffold));
    }
    built.map_err(|error| match cleared {
        Ok(()) => error,
        Err(_) => anyhow!("{error:#}. Delete the directory {} if it is left", plain(&scaffold)),
    })?;
    service.while_open(|| Ok(filesystem.sync()?))
}

fn step<T>(service: &Service, to: &[OsString], work: impl FnOnce() -> fs::Result<T>) -> Result<T> {
    let Ok(done) = service.while_open(|| Ok(work())) else {
        bail!("the pool was unmounted before the restore ended; mount it, and restore again");
    };
    done.map_err(|error| explain(error, &path_of(to)))
}

fn path_of(names: &[OsString]) -> PathBuf {
    Path::new("/").join(names.iter().collect::<PathBuf>())
}

fn explain(error: Error, to: &Path) -> anyhow::Error {
    let to = plain(to);
    match error {
        Error::Exists => anyhow!(
            "{to} exists, and restore overwrites nothing; move it away, or name a new place with --to"
        ),
        Error::NotDirectory => {
            anyhow!("the way to {to} leads through a file or a symlink; name another with --to")
        }
        Error::NotPermitted => anyhow!(
            "a directory above {to} is immutable or append-only; clear that with chattr, or name \
             another place with --to"
        ),
        Error::Pool(PoolError::ReadOnly) => anyhow!(
            "cannot restore to {to}: it is among the snapshots, or the pool is read-only; see \
             `twillfs status`"
        ),
        error => anyhow!("cannot restore to {to}: {error}"),
    }
}
