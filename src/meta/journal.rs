//! The journal's frames: making one, and finding them again on several disks.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::Changes;
use crate::codec;
use crate::disk::{BLOCK_BYTES, DiskId, DiskSet, Drive, FileId, Manner, field};
use crate::error::Result;

const HEADER_BYTES: usize = 32;
const READ_BLOCKS: usize = 256;

/// One record as it lies on disk: whole blocks, so that a torn write spares its neighbours.
pub struct Frame {
    pub offset: u64,
    pub bytes: Bytes,
    sequence: u64,
    /// The disks that have it right.
    pub holders: BTreeSet<DiskId>,
}

/// The journal, put together from all its copies.
pub struct Survey {
    /// The unbroken sequence from the start.
    pub frames: Vec<Frame>,
    /// A later frame exists, so one that was acknowledged is lost.
    pub has_gap: bool,
    /// Some copy shows that no frame follows, where a read error or a cut file could hide one.
    pub end_is_sure: bool,
    /// Some blocks that count as unreadable may not have been tried.
    has_skipped: bool,
}

/// The offset seeds the checksum, so that a frame written to the wrong place is no frame.
pub fn encode_frame(journal_id: u64, sequence: u64, offset: u64, changes: &Changes) -> Bytes {
    let estimate: usize = changes.values().flatten().map(Bytes::len).sum();
    let mut bytes = Vec::with_capacity(estimate + changes.len() * 24 + BLOCK_BYTES);
    bytes.resize(HEADER_BYTES, 0);
    codec::encode_into(changes, &mut bytes);
    let body_bytes = (bytes.len() - HEADER_BYTES) as u64;
    bytes[8..16].copy_from_slice(&journal_id.to_le_bytes());
    bytes[16..24].copy_from_slice(&sequence.to_le_bytes());
    bytes[24..32].copy_from_slice(&body_bytes.to_le_bytes());
    let checksum = XxHash3_64::oneshot_with_seed(offset, &bytes[8..]);
    bytes[..8].copy_from_slice(&checksum.to_le_bytes());
    bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
    bytes.into()
}

impl Frame {
    pub fn changes(&self) -> Result<Changes> {
        let body_bytes = u64::from_le_bytes(field(&self.bytes, 24)) as usize;
        codec::decode(&self.bytes[HEADER_BYTES..][..body_bytes])
    }
}

/// Reads the journal from every current copy, or about `most_bytes` of it. A whole copy is at least
/// `length_bytes` long.
pub fn survey(disks: &DiskSet, journal_id: u64, length_bytes: u64, most_bytes: u64) -> Survey {
    // A scratch on one copy takes minutes to try, and as a rule another copy is whole.
    let found = survey_as(disks, journal_id, (length_bytes, most_bytes), false);
    if found.has_skipped && (found.has_gap || !found.end_is_sure) {
        return survey_as(disks, journal_id, (length_bytes, most_bytes), true);
    }
    found
}

fn survey_as(
    disks: &DiskSet,
    journal_id: u64,
    (length_bytes, most_bytes): (u64, u64),
    insists: bool,
) -> Survey {
    let mut has_skipped = false;
    let mut found = BTreeMap::<u64, Frame>::new();
    let mut unreadable_on_whole_copies = Vec::new();
    for id in disks.holders() {
        let Some(drive) = disks.drive(id) else { continue };
        let (file, mut unreadable) = read_file(&drive, length_bytes, most_bytes, insists);
        has_skipped |= !insists && !unreadable.is_empty();
        let mut offset = 0;
        while offset < file.len() {
            let Some((sequence, bytes)) = parse(&file, offset, journal_id) else {
                // A frame that starts well may have its rest in a block that cannot be read.
                if u64::from_le_bytes(field(&file, offset + 8)) == journal_id
                    && !unreadable.is_empty()
                {
                    unreadable.push(offset as u64);
                }
                offset += BLOCK_BYTES;
                continue;
            };
            let frame = found.entry(offset as u64).or_insert_with(|| Frame {
                offset: offset as u64,
                bytes: Bytes::copy_from_slice(bytes),
                sequence,
                holders: BTreeSet::new(),
            });
            frame.holders.insert(id);
            offset += bytes.len();
        }
        if file.len() as u64 >= length_bytes {
            unreadable_on_whole_copies.push(unreadable);
        }
    }
    let (mut frames, mut end) = (Vec::new(), 0);
    while let Some(frame) = found.first_entry()
        && (frame.get().offset, frame.get().sequence) == (end, frames.len() as u64)
    {
        end += frame.get().bytes.len() as u64;
        frames.push(frame.remove());
    }
    let end_is_sure = unreadable_on_whole_copies.iter().any(|offsets| !offsets.contains(&end));
    Survey { frames, has_gap: !found.is_empty(), end_is_sure, has_skipped }
}

/// Reads all current copies at once, and keeps nothing.
pub fn is_readable(disks: &DiskSet, length_bytes: u64) -> bool {
    let drives: Vec<_> = disks.holders().into_iter().filter_map(|id| disks.drive(id)).collect();
    let end = length_bytes.div_ceil(BLOCK_BYTES as u64);
    (0..end).step_by(READ_BLOCKS).all(|first| {
        let count = READ_BLOCKS.min((end - first) as usize);
        let manner = Manner { is_uncached: true, insists: false };
        let read =
            drives.iter().map(|drive| drive.read_blocks(FileId::Journal, first, count, manner));
        let mut tickets = Vec::from_iter(read).into_iter();
        tickets.all(|ticket| ticket.wait().is_ok_and(|blocks| blocks.unreadable.is_empty()))
    })
}

/// The file with zeros for bad blocks, and the offsets of those.
pub fn read_file(
    drive: &Drive,
    length_bytes: u64,
    most_bytes: u64,
    insists: bool,
) -> (Vec<u8>, Vec<u64>) {
    let manner = Manner { is_uncached: true, insists };
    let (mut file, mut unreadable) = (Vec::new(), Vec::new());
    while (file.len() as u64) < most_bytes {
        let first_block = (file.len() / BLOCK_BYTES) as u64;
        let ticket = drive.read_blocks(FileId::Journal, first_block, READ_BLOCKS, manner);
        let Ok(blocks) = ticket.wait() else { return (file, unreadable) };
        if blocks.truncated {
            file.extend_from_slice(&blocks.bytes[..blocks.unreadable[0] * BLOCK_BYTES]);
            return (file, unreadable);
        }
        let offset = |&block| (file.len() + block * BLOCK_BYTES) as u64;
        unreadable.extend(blocks.unreadable.iter().map(offset));
        // The last frame may run past the space set aside, and no frame has so many zeros in a row.
        if file.len() as u64 >= length_bytes && blocks.bytes.iter().all(|&byte| byte == 0) {
            return (file, unreadable);
        }
        file.extend_from_slice(&blocks.bytes);
    }
    (file, unreadable)
}

/// The sequence number and padded bytes of the frame at `offset`.
fn parse(file: &[u8], offset: usize, journal_id: u64) -> Option<(u64, &[u8])> {
    let bytes = &file[offset..];
    let number = |offset| u64::from_le_bytes(field(bytes, offset));
    if number(8) != journal_id {
        return None;
    }
    let length = usize::try_from(number(24)).ok()?.checked_add(HEADER_BYTES)?;
    (XxHash3_64::oneshot_with_seed(offset as u64, bytes.get(8..length)?) == number(0))
        .then(|| (number(16), &bytes[..length.next_multiple_of(BLOCK_BYTES)]))
}
