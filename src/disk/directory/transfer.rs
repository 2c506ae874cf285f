//! Moves bytes to and from one open file, whatever part of a request each system call takes.

use std::fs::File;
use std::io::{self, BufWriter, IoSlice, IoSliceMut, Read, Write};
use std::num::NonZeroU64;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::LazyLock;

use bytes::Bytes;
use rustix::fs::{Advice, fadvise, fstat, sendfile};
use rustix::io::{Errno, ReadWriteFlags, pread, preadv, preadv2, pwritev, retry_on_intr};

use crate::disk::BLOCK_BYTES;

/// The most buffers that one system call takes.
const IOV_MAX: usize = 1024;

/// The kernel drops only whole folios from its cache, and they can be this large.
const LARGEST_FOLIO_BYTES: u64 = 2 << 20;

pub fn total_bytes(buffers: &[IoSliceMut<'_>]) -> usize {
    buffers.iter().map(|buffer| buffer.len()).sum()
}

/// Reads until the buffers are full or the file ends. The caller's slices keep their bounds.
pub fn read(
    file: BorrowedFd<'_>,
    offset: u64,
    buffers: &mut [IoSliceMut<'_>],
) -> io::Result<usize> {
    let read_some = |buffers: &mut [IoSliceMut<'_>], offset| {
        let count = buffers.len().min(IOV_MAX);
        retry_on_intr(|| preadv(file, &mut buffers[..count], offset))
    };
    let mut done = read_some(buffers, offset)?;
    if done == total_bytes(buffers) {
        return Ok(done);
    }
    let mut copies: Vec<_> = buffers.iter_mut().map(|b| IoSliceMut::new(b)).collect();
    let mut rest = &mut copies[..];
    IoSliceMut::advance_slices(&mut rest, done);
    while !rest.is_empty() {
        let bytes = read_some(rest, offset + done as u64)?;
        if bytes == 0 {
            break;
        }
        done += bytes;
        IoSliceMut::advance_slices(&mut rest, bytes);
    }
    Ok(done)
}

/// As `read`, for a local filesystem. That stops short of a file's end only at a bad sector, which
/// asking for the rest would make the disk try again.
pub fn read_once(
    file: BorrowedFd<'_>,
    offset: u64,
    buffers: &mut [IoSliceMut<'_>],
) -> io::Result<usize> {
    if buffers.len() > IOV_MAX {
        return read(file, offset, buffers);
    }
    let done = retry_on_intr(|| preadv(file, buffers, offset))?;
    if done < total_bytes(buffers) && goes_past(file, offset + done as u64) {
        return Err(Errno::IO.into());
    }
    Ok(done)
}

fn goes_past(file: BorrowedFd<'_>, offset: u64) -> bool {
    fstat(file).is_ok_and(|status| status.st_size.cast_unsigned() > offset)
}

/// Reads whole blocks from a file that was opened with `O_DIRECT`.
pub fn read_aligned(file: BorrowedFd<'_>, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    // Not zeros, which take no memory yet: btrfs then turns to the cache after all.
    let mut room = vec![1; buffer.len() + BLOCK_BYTES];
    let start = room.as_ptr().align_offset(BLOCK_BYTES);
    let (aligned, mut done) = (&mut room[start..start + buffer.len()], 0);
    while done < aligned.len() && done % BLOCK_BYTES == 0 {
        match retry_on_intr(|| pread(file, &mut aligned[done..], offset + done as u64))? {
            0 => break,
            bytes => done += bytes,
        }
    }
    buffer[..done].copy_from_slice(&aligned[..done]);
    Ok(done)
}

/// Stands in for a direct read: with no reading ahead, the cache takes the pages one by one.
pub fn read_page_by_page(
    file: BorrowedFd<'_>,
    offset: u64,
    buffer: &mut [u8],
) -> io::Result<usize> {
    drop_cache(file, offset, buffer.len() as u64);
    let _ = fadvise(file, 0, None, Advice::Random);
    read(file, offset, &mut [IoSliceMut::new(buffer)])
}

/// True if the page cache held all that was asked for.
pub fn read_cached(file: BorrowedFd<'_>, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
    let mut offset = offset;
    buffers.chunks_mut(IOV_MAX).all(|chunk| {
        let (start, wanted) = (offset, total_bytes(chunk));
        offset += wanted as u64;
        preadv2(file, chunk, start, ReadWriteFlags::NOWAIT) == Ok(wanted)
    })
}

/// Brings a range into the page cache without copying it anywhere. Advice to the kernel would not
/// wait, so it could neither be timed nor keep the device's queue short for other reads.
/// False if it stopped short of the file's end.
pub fn read_ahead(file: BorrowedFd<'_>, mut offset: u64, length_bytes: u64) -> bool {
    static NOWHERE: LazyLock<Option<File>> =
        LazyLock::new(|| File::options().write(true).open("/dev/null").ok());
    let Some(nowhere) = &*NOWHERE else { return true };
    match sendfile(nowhere, file, Some(&mut offset), length_bytes as usize) {
        Ok(sent) => sent as u64 == length_bytes || !goes_past(file, offset),
        Err(errno) => errno != Errno::IO,
    }
}

/// Writes all of `parts` and returns their length.
pub fn write(file: BorrowedFd<'_>, offset: u64, parts: &[Bytes]) -> io::Result<u64> {
    let filled = parts.iter().filter(|part| !part.is_empty());
    let mut slices: Vec<_> = filled.map(|part| IoSlice::new(part)).collect();
    let mut rest = &mut slices[..];
    let mut done = 0;
    while !rest.is_empty() {
        let batch = &rest[..rest.len().min(IOV_MAX)];
        let bytes = retry_on_intr(|| pwritev(file, batch, offset + done))?;
        if bytes == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        done += bytes as u64;
        IoSlice::advance_slices(&mut rest, bytes);
    }
    Ok(done)
}

/// Sets the device to work now, so that the flush finds little left. The flush reports failures.
pub fn start_writeback(file: BorrowedFd<'_>, offset: u64, length_bytes: u64) {
    let _ = sync_range(file, offset, length_bytes, libc::SYNC_FILE_RANGE_WRITE);
}

/// Starts to write all of a file's changes to the device.
pub fn start_all_writeback(file: BorrowedFd<'_>) {
    start_writeback(file, 0, 0);
}

/// Waits for the writes that have started. An error told here is not told again by `fdatasync`.
pub fn await_writeback(file: BorrowedFd<'_>) -> io::Result<()> {
    match sync_range(file, 0, 0, libc::SYNC_FILE_RANGE_WAIT_BEFORE) {
        // Some sandboxes refuse the call.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => Ok(()),
        result => result,
    }
}

fn sync_range(file: BorrowedFd<'_>, offset: u64, length_bytes: u64, flags: u32) -> io::Result<()> {
    let (offset, length) = (offset.cast_signed(), length_bytes.cast_signed());
    // SAFETY: the call takes no pointer, and the borrow keeps the descriptor open.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Stands in for `fallocate`. Appending cannot overwrite what another thread writes meanwhile.
pub fn append_zeros(appending: File, length_bytes: u64) -> io::Result<()> {
    let missing_bytes = length_bytes.saturating_sub(appending.metadata()?.len());
    let mut writer = BufWriter::with_capacity(1 << 20, appending);
    io::copy(&mut io::repeat(0).take(missing_bytes), &mut writer)?;
    writer.flush()
}

pub fn drop_cache(file: BorrowedFd<'_>, offset: u64, length_bytes: u64) {
    let start = offset - offset % LARGEST_FOLIO_BYTES;
    let end = offset.saturating_add(length_bytes);
    // No length means the rest of the file.
    let length = (end.checked_next_multiple_of(LARGEST_FOLIO_BYTES))
        .filter(|&end| i64::try_from(end).is_ok())
        .and_then(|end| NonZeroU64::new(end - start));
    // Only advice: if it fails, the read is still checked against its checksum.
    let _ = fadvise(file, start, length, Advice::DontNeed);
}
