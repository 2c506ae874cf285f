//! Makes btrfs overwrite the pool's files in place.
//!
//! Otherwise every overwrite takes new space, while the old extent stays until all of it is dead.
//! The room that the pool set aside then runs out.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{IFlags, OFlags, fstat, ioctl_getflags, ioctl_setflags};

use super::names;
use crate::disk::label::LABEL_FILES;

/// `FS_COMPR_FL` and `FS_NOCOMP_FL`. A file inherits them, and either rules out `NOCOW`.
const COMPRESSION: IFlags = IFlags::COMPRESSED.union(IFlags::from_bits_retain(0x400));

/// Works only on an empty file. Each is marked by itself, since the directory is not ours to change.
pub fn forbid_copying(file: BorrowedFd<'_>) -> io::Result<()> {
    let flags = ioctl_getflags(file)?;
    if flags.contains(IFlags::NOCOW) || fstat(file)?.st_size > 0 {
        return Ok(());
    }
    let flags = flags.difference(COMPRESSION);
    // The kernel refuses to make both changes in one call.
    ioctl_setflags(file, flags)?;
    Ok(ioctl_setflags(file, flags | IFlags::NOCOW)?)
}

/// The labels are a disk's oldest files, so they speak for the rest.
pub fn has_copied_files(root: BorrowedFd<'_>) -> bool {
    let labels = LABEL_FILES.into_iter().flat_map(|id| names::open_file(root, id, OFlags::RDONLY));
    labels.flat_map(ioctl_getflags).any(|flags| !flags.contains(IFlags::NOCOW))
}
