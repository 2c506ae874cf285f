//! Sets space aside for the start of a file.

use std::ops::Range;
use std::os::fd::BorrowedFd;

use rustix::fs::{FallocateFlags, fallocate, fstat, fstatfs};
use rustix::io::{Errno, Result, retry_on_intr};

use super::medium::XFS;

const PIECE_BYTES: u64 = 1 << 20;

pub fn allocate(file: BorrowedFd<'_>, length_bytes: u64) -> Result<()> {
    match allocate_range(file, 0..length_bytes) {
        Err(Errno::NOSPC) if fstatfs(file)?.f_type as u32 == XFS => {
            allocate_rest(file, length_bytes)
        }
        result => result,
    }
}

/// XFS wants the whole range to be free on the disk, however much of it the file has already.
fn allocate_rest(file: BorrowedFd<'_>, length_bytes: u64) -> Result<()> {
    let status = fstat(file)?;
    let (size_bytes, held_bytes) = (status.st_size as u64, status.st_blocks as u64 * 512);
    if held_bytes < size_bytes {
        let end = size_bytes.min(length_bytes);
        for start in (0..end).step_by(PIECE_BYTES as usize) {
            allocate_range(file, start..end.min(start + PIECE_BYTES))?;
        }
    }
    allocate_range(file, size_bytes..length_bytes)
}

fn allocate_range(file: BorrowedFd<'_>, bytes: Range<u64>) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    retry_on_intr(|| fallocate(file, FallocateFlags::empty(), bytes.start, bytes.end - bytes.start))
}
