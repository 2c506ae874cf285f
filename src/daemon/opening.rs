//! Opens a pool, waiting for a daemon that is on its way out but not for one that is mounted.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use crate::control::{Client, Identity};
use crate::disk::RealHost;
use crate::error::{Damage, Error};
use crate::pool::{DiskState, Options, Pool};
use crate::text::plain;

/// Long enough for a last commit that has to give up on a hung disk.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(120);
/// Long enough for a daemon that was killed to leave the kernel, or for a `status` to end.
const STRANGER_WAIT: Duration = Duration::from_secs(5);

/// The pool was found, but its files are out of reach.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("{0}")]
    LacksDisks(Error),
    #[error(
        "the list of files is damaged on every disk present, so no file can be read; \
         `twillfs status` shows whether an absent disk has another copy"
    )]
    Damaged,
}

pub(crate) fn open_pool(disks: &[PathBuf], options: &Options) -> Result<Arc<Pool>> {
    let host = Arc::new(RealHost::new());
    let names: Vec<String> = disks.iter().map(plain).collect();
    let started = Instant::now();
    let mut last_claimed = started;
    loop {
        match Pool::open(host.clone(), disks, options.clone()) {
            Err(Error::Busy) => {}
            Err(error) => return Err(explain(error, disks)),
            Ok(pool) => return Ok(pool),
        }
        match Client::holding(&names).map(|client| client.identity) {
            Some(daemon) if daemon.mounted => return Err(already_mounted(&daemon)),
            Some(daemon) if started.elapsed() > SHUTDOWN_WAIT => bail!(
                "process {} still serves this pool, though it has left {}; close the files that \
                 are open in it, or end that process with kill",
                daemon.pid,
                daemon.mountpoint
            ),
            Some(_) => last_claimed = Instant::now(),
            None if last_claimed.elapsed() > STRANGER_WAIT => bail!(
                "this pool is in use: it is already mounted, or another twillfs command has it \
                 open; unmount it, or wait for that command"
            ),
            None => {}
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Readers share the disks' locks, so those alone would let a pool be mounted read-only twice.
pub(super) fn require_unmounted(pool: &Pool) -> Result<()> {
    let disks = pool.status().disks.into_iter().filter(|disk| disk.state == DiskState::Online);
    let names: Vec<String> = disks.map(|disk| disk.path).collect();
    match Client::holding(&names).map(|client| client.identity) {
        Some(daemon) if daemon.mounted => Err(already_mounted(&daemon)),
        _ => Ok(()),
    }
}

fn already_mounted(daemon: &Identity) -> anyhow::Error {
    let mountpoint = &daemon.mountpoint;
    anyhow!("this pool is already mounted at {mountpoint}; use it there, or unmount it first")
}

/// The file that marks a directory as a disk of some pool.
pub(crate) fn label_path(disk: &Path) -> PathBuf {
    disk.join("twillfs.label.0")
}

/// To the pool, another user's disks look damaged or missing, which would frighten for nothing.
fn explain(error: Error, disks: &[PathBuf]) -> anyhow::Error {
    let is_private = |disk: &&PathBuf| {
        let label = File::open(label_path(disk));
        label.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    };
    let is_root = rustix::process::geteuid().is_root();
    if let Some(disk) = disks.iter().filter(|_| !is_root).find(is_private) {
        return anyhow!(
            "the pool's files in {} belong to another user; run this as that user, or with sudo",
            plain(disk)
        );
    }
    match &error {
        Error::Damaged(Damage::Inconsistent(_)) => {
            log::warn!("{error}");
            Unreadable::Damaged.into()
        }
        Error::Damaged(_) => Unreadable::Damaged.into(),
        Error::Unavailable | Error::LacksDisks(_) => Unreadable::LacksDisks(error).into(),
        _ => error.into(),
    }
}
