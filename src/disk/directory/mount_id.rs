//! The number that the mount table gives to the mount of an open directory.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{AtFlags, StatxFlags, statx};

/// No one way works on every kernel, for every user and on every filesystem.
pub fn mount_id(directory: &OwnedFd) -> Option<u64> {
    from_proc(directory).or_else(|| from_statx(directory)).or_else(|| from_handle(directory))
}

/// Before Linux 5.14, only root can read this in a process that is undumpable.
fn from_proc(directory: &OwnedFd) -> Option<u64> {
    let path = format!("/proc/thread-self/fdinfo/{}", directory.as_raw_fd());
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()
}

/// Since Linux 5.8.
fn from_statx(directory: &OwnedFd) -> Option<u64> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let status = statx(directory, "", flags, StatxFlags::MNT_ID).ok()?;
    (status.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(status.stx_mnt_id)
}

/// On a filesystem that NFS could export.
pub(super) fn from_handle(directory: &OwnedFd) -> Option<u64> {
    const LONGEST_HANDLE_BYTES: usize = 128;
    // The kernel's `file_handle`: the room for the handle, its type, and the handle.
    let mut handle = [0_u32; 2 + LONGEST_HANDLE_BYTES / 4];
    handle[0] = LONGEST_HANDLE_BYTES as u32;
    let mut id: libc::c_int = 0;
    // SAFETY: the call writes `id`, and no more of `handle` than its first field allows.
    let result = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            directory.as_raw_fd(),
            c"".as_ptr(),
            handle.as_mut_ptr(),
            &raw mut id,
            libc::AT_EMPTY_PATH,
        )
    };
    id.try_into().ok().filter(|_| result == 0)
}
