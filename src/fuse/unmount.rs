//! Changes a mount that exists: unmounts it, clears it when dead, or gives it new flags.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use anyhow::{Result, anyhow, bail, ensure};
use rustix::fs::{Mode, OFlags, major, minor};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::{MountEntry, MountOptions, find_mount};
use crate::text::plain;

/// Never runs an `umount` helper, which would call us again. `lazy` detaches a busy mount too.
pub fn unmount(mountpoint: &Path, lazy: bool) -> Result<()> {
    let name = plain(mountpoint);
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    let cause = match rustix::mount::unmount(mountpoint, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => return Ok(()),
        Err(Errno::PERM | Errno::ACCESS) => {
            let how = if lazy { "-uz" } else { "-u" };
            let output = fusermount(&[how.as_ref(), "--".as_ref(), mountpoint.as_ref()])?;
            if output.status.success() {
                return Ok(());
            }
            plain(String::from_utf8_lossy(&output.stderr).trim())
        }
        Err(errno) => errno.to_string(),
    };
    ensure!(
        !cause.contains("resource busy"),
        "{name} is busy; stop the programs that use it (`fuser -vm` lists them) and try again"
    );
    bail!("cannot unmount {name} ({cause}); only root and the user who mounted it can")
}

/// Whether the mount's daemon has gone. Waits for one that is stopped.
pub fn is_dead(mountpoint: &Path) -> bool {
    // Unlike `stat`, this is never answered from the kernel's cache.
    matches!(rustix::fs::statfs(mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED))
}

/// Fails every request of a mount from now on, and leaves it mounted. Only its owner and root can.
pub fn abort(mountpoint: &Path, entry: &MountEntry) {
    let number = major(entry.device) << 20 | minor(entry.device);
    if std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1").is_ok() {
        return;
    }
    // A forced unmount aborts first, and then finds the mount busy.
    if let Ok(_busy) = rustix::fs::open(mountpoint, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()) {
        let _ = rustix::mount::unmount(mountpoint, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW);
    }
}

/// Detaches a mount whose daemon has died, and says whether there was one.
pub fn clear_dead_mount(mountpoint: &Path) -> Result<bool> {
    if find_mount(mountpoint).is_none() || !is_dead(mountpoint) {
        return Ok(false);
    }
    unmount(mountpoint, true)?;
    Ok(true)
}

/// Replaces the kernel's flags of a live mount.
pub fn remount(mountpoint: &Path, options: &MountOptions) -> Result<()> {
    rustix::mount::mount_remount(mountpoint, options.flags(), "").map_err(|errno| {
        let remedy = match errno {
            Errno::BUSY => "close the files that are open for writing",
            Errno::PERM => "only root can",
            _ => "unmount it and mount it again",
        };
        anyhow!("cannot remount {} ({errno}); {remedy}", plain(mountpoint))
    })
}

/// Runs the setuid program through which ordinary users mount and unmount.
pub fn fusermount(arguments: &[&OsStr]) -> Result<Output> {
    let run = |program| {
        Command::new(program).args(arguments).env("LC_ALL", "C").stdin(Stdio::null()).output().ok()
    };
    ["fusermount3", "fusermount", "/bin/fusermount3"].into_iter().find_map(run).ok_or_else(|| {
        anyhow!("fusermount3 is missing; install the fuse3 package, or run this as root")
    })
}
