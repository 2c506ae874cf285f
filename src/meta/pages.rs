//! The index file's pages: verified reads from any copy, and writes to all.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::node::Pointer;
use crate::disk::{BLOCK_BYTES, DiskId, DiskSet, Drive, Fault, FileId, Lane, MetadataCopy, Writes};
use crate::error::{Error, Result};

/// Reads one copy. None if the disk did not answer, in time or at all.
pub fn read_copy(
    disks: &DiskSet,
    (id, drive): &(DiskId, Arc<Drive>),
    pointer: &Pointer,
    uncached: bool,
    patient: bool,
) -> Option<std::result::Result<Bytes, Fault>> {
    let mut parts = Vec::new();
    for run in runs(pointer) {
        let ticket = drive.read_blocks(FileId::Index, run[0].into(), run.len(), uncached);
        let fail = |error: &_| disks.fail(*id, drive, Lane::Read, error);
        let blocks = ticket.wait_if(patient)?.inspect_err(fail).ok()?;
        if !blocks.unreadable.is_empty() {
            return Some(Err(if blocks.truncated { Fault::Truncated } else { Fault::Unreadable }));
        }
        parts.push(blocks.bytes);
    }
    let mut bytes = if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() };
    bytes.truncate(pointer.length_bytes as usize);
    Some(if XxHash3_64::oneshot(&bytes) == pointer.checksum {
        Ok(bytes)
    } else {
        Err(Fault::Mismatch)
    })
}

/// Reads from the first copy that is right, and tells whether a current one was wrong.
pub fn read(disks: &DiskSet, pointer: &Pointer) -> (Result<Bytes>, bool) {
    let holders = disks.holders();
    let mut suspect = false;
    let mut slow = Vec::new();
    for copy in
        disks.holders_by_speed().concat().into_iter().filter_map(|id| Some((id, disks.drive(id)?)))
    {
        let prompt = !copy.1.is_stalled();
        match prompt.then(|| read_copy(disks, &copy, pointer, false, false)).flatten() {
            Some(Ok(bytes)) => return (Ok(bytes), suspect),
            Some(Err(_)) => suspect = true,
            None => slow.push(copy),
        }
    }
    // The checksum decides, so a copy that is behind or on a faulted disk may serve too.
    for id in disks.select(|member, _| member.metadata != MetadataCopy::None) {
        let link = disks.link(id);
        let drives = link.drive.filter(|_| !holders.contains(&id)).into_iter().chain(link.donor);
        slow.extend(drives.map(|drive| (id, drive)));
    }
    let found = slow.iter().find_map(|copy| read_copy(disks, copy, pointer, false, true)?.ok());
    let error = if disks.is_available() { Error::Damaged } else { Error::Unavailable };
    (found.ok_or(error), suspect)
}

pub fn write(writes: &mut Writes<'_>, targets: &BTreeSet<DiskId>, pointer: &Pointer, bytes: &[u8]) {
    let mut padded = bytes.to_vec();
    padded.resize(pointer.pages.len() * BLOCK_BYTES, 0);
    let mut rest = Bytes::from(padded);
    for run in runs(pointer) {
        let part = rest.split_to(run.len() * BLOCK_BYTES);
        for &id in targets {
            let offset = u64::from(run[0]) * BLOCK_BYTES as u64;
            writes.write(id, FileId::Index, offset, vec![part.clone()]);
        }
    }
}

fn runs(pointer: &Pointer) -> impl Iterator<Item = &[u32]> {
    pointer.pages.chunk_by(|a, b| a.checked_add(1) == Some(*b))
}
