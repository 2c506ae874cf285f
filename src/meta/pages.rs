//! The index file's pages: verified reads from any copy, and writes to all.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::Reading;
use super::node::Pointer;
use crate::disk::{BLOCK_BYTES, DiskId, DiskSet, Drive, FileId, MetadataCopy, Writes};
use crate::error::{Damage, Error, Result};

pub const PAGE_BYTES: u64 = BLOCK_BYTES as u64;

/// A disk with a copy of the index.
pub type Holder = (DiskId, Arc<Drive>);

/// The current copies: those to read, and those to turn to if they fail.
pub fn readers(disks: &DiskSet) -> [Vec<Holder>; 2] {
    disks
        .holders_by_speed()
        .map(|ids| ids.into_iter().filter_map(|id| Some((id, disks.drive(id)?))).collect())
}

/// Reads from the first copy that is right, and tells whether a current one may be wrong.
pub fn read(disks: &DiskSet, pointer: &Pointer) -> (Result<Bytes>, bool) {
    let read_copy = |holder: &Holder, patient| {
        Reading::start(holder, std::slice::from_ref(pointer), false).finish(disks, patient).pop()?
    };
    let (holders, mut suspect, mut slow) = (readers(disks).concat(), false, Vec::new());
    for holder in &holders {
        let is_asked = !holder.1.is_stalled();
        match is_asked.then(|| read_copy(holder, false)).flatten() {
            Some(Ok(bytes)) => return (Ok(bytes), suspect),
            Some(Err(_)) => suspect = true,
            None => {
                // It may be taking its time over a bad sector.
                suspect |= is_asked && holder.1.is_stalled();
                slow.push(holder.clone());
            }
        }
    }
    // The checksum decides, so a copy that is behind or on a faulted disk may serve too.
    for id in disks.select(|member, _| member.metadata != MetadataCopy::None) {
        let (link, was_tried) = (disks.link(id), holders.iter().any(|holder| holder.0 == id));
        let drives = link.drive.filter(|_| !was_tried).into_iter().chain(link.donor);
        slow.extend(drives.map(|drive| (id, drive)));
    }
    let found = slow.iter().find_map(|holder| read_copy(holder, true)?.ok());
    let error =
        if disks.is_available() { Error::Damaged(Damage::Index) } else { Error::Unavailable };
    (found.ok_or(error), suspect)
}

pub fn write(writes: &mut Writes<'_>, targets: &BTreeSet<DiskId>, pointer: &Pointer, bytes: &[u8]) {
    let mut padded = bytes.to_vec();
    padded.resize(pointer.pages.len() * BLOCK_BYTES, 0);
    let mut rest = Bytes::from(padded);
    for run in runs(pointer) {
        let part = rest.split_to(run.len() * BLOCK_BYTES);
        for &id in targets {
            let offset = u64::from(run[0]) * PAGE_BYTES;
            writes.write(id, FileId::Index, offset, vec![part.clone()]);
        }
    }
}

fn runs(pointer: &Pointer) -> impl Iterator<Item = &[u32]> {
    pointer.pages.chunk_by(|a, b| a.checked_add(1) == Some(*b))
}
