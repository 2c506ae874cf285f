//! `twillfs unmount`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::EXIT_OK;
use super::shared::{output, target};
use crate::control::Request;
use crate::fuse;
use crate::text::plain;

/// A thread that is stuck in a hung disk keeps the process from ending.
const EXIT_WAIT: Duration = Duration::from_secs(1);

/// Unmount a pool, and wait until everything is durable and the disks are released
///
/// Also clears the mount that a killed daemon left behind.
#[derive(clap::Args)]
pub struct Args {
    /// Unmount even if files are open; their users get errors
    #[arg(short, long)]
    force: bool,
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<u8> {
    unmount(&args.mountpoint, args.force)?;
    Ok(EXIT_OK)
}

pub fn unmount(typed: &Path, force: bool) -> Result<()> {
    let (mountpoint, entry) = target::find_mount(typed)?;
    target::end_half_dead_daemon(&mountpoint, &entry);
    let Some(mut client) = target::connect(&mountpoint, &entry)? else {
        fuse::unmount(&mountpoint, true)?;
        let name = plain(&mountpoint);
        output::warn(format!("the daemon of {name} had died; what was synced is safe"));
        return Ok(());
    };
    let pid = i32::try_from(client.identity.pid).ok().and_then(Pid::from_raw);
    let process = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
    // Pages can be on their way even after `munmap`. A pool that cannot sync must unmount all the
    // same, and `Close` then says so.
    let _ = fuse::fetch_pages(&mountpoint, || client.call(&Request::Sync).map(drop));
    match fuse::unmount(&mountpoint, false) {
        Err(_) if force => fuse::unmount(&mountpoint, true)?,
        result => result?,
    }
    client.call(&Request::Close)?;
    drop(client);
    if let Some(process) = process {
        // Only a courtesy to scripts that look for the process: the disks are free already.
        let _ = poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_WAIT.try_into()?));
    }
    Ok(())
}
