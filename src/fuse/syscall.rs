//! Mounts with mount(2), for a process that may. fuser's own call would leave out the subtype, by
//! which commands and helpers know a pool.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::mount::MountFlags;
use rustix::process::{getegid, geteuid};
use rustix::thread::{CapabilitySet, capabilities};

use super::{DEVICE, MountOptions, SUBTYPE, is_root, kernel, loop_device};

/// Root in a user namespace may, and root in a container often may not.
pub fn is_allowed() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
}

/// Returns the connection to the kernel. Prefers `fuseblk`, the one kind of FUSE mount on which
/// `sync` and `syncfs` reach the daemon.
pub fn mount(mountpoint: &Path, options: &MountOptions) -> io::Result<OwnedFd> {
    if is_root() && kernel::passes_on_syncfs() && !options.no_fuseblk {
        let mounted = loop_device::attach()
            .and_then(|(source, _device)| mount_as("fuseblk", &source, mountpoint, options));
        match mounted {
            Ok(connection) => return Ok(connection),
            Err(error) => {
                log::warn!("no fuseblk mount ({error}), so use `twillfs sync` in place of `sync`");
            }
        }
    }
    mount_as("fuse", SUBTYPE, mountpoint, options)
}

fn mount_as(
    kind: &str,
    source: &str,
    mountpoint: &Path,
    options: &MountOptions,
) -> io::Result<OwnedFd> {
    let connection = File::options().read(true).write(true).open(DEVICE)?;
    let data = CString::new(format!(
        "fd={},rootmode={:o},user_id={},group_id={},default_permissions{}",
        connection.as_raw_fd(),
        libc::S_IFDIR,
        geteuid().as_raw(),
        getegid().as_raw(),
        if options.allow_other { ",allow_other" } else { "" },
    ))?;
    let mut flags = options.flags();
    if !is_root() {
        // As fusermount3 has it: the user can forge any mode in the backing files.
        flags |= MountFlags::NODEV | MountFlags::NOSUID;
    }
    rustix::mount::mount(source, mountpoint, format!("{kind}.{SUBTYPE}"), flags, &*data)?;
    Ok(connection.into())
}
