//! What the filesystem asks of the volume.

use std::ops::Range;

use bytes::Bytes;

use super::extents::inline_part;
use super::{BLOCK_BYTES, Effect, Source, Version};
use crate::meta::{Key, record_bytes};

/// Everything that one operation changes. After a crash it is all there or not at all.
#[derive(Default)]
pub struct Change {
    pub records: Vec<(Key, Option<Bytes>)>,
    pub data: Option<DataChange>,
    /// Of the records. Blocks that need a new place make any change one that adds.
    pub effect: Effect,
}

#[derive(Default)]
pub struct DataChange {
    pub file: u64,
    /// The file's size afterwards, which tells whether its last block is short.
    pub size_bytes: u64,
    /// Blocks that become holes, before the writes.
    pub punch: Option<Range<u64>>,
    /// Makes the punched blocks a clone of these, which must all be committed.
    pub source: Option<Source>,
    /// Whole blocks, each run with the number of its first.
    pub writes: Vec<(u64, Bytes)>,
    /// Blocks to allocate as zeros, at no cost in I/O.
    pub zeros: Vec<Range<u64>>,
    /// Blocks that must get a place in a stripe, however short they are, so that filling them later
    /// needs no space.
    pub pinned: Range<u64>,
}

/// The most that a record takes when its key and value are put in a frame.
pub(super) fn framed_bytes(key: Key, value: &Option<Bytes>) -> u64 {
    1 + record_bytes(key, value.as_ref())
}

impl Change {
    pub fn put(&mut self, key: Key, value: Bytes) {
        self.records.push((key, Some(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.records.push((key, None));
    }

    pub(super) fn touches_a_snapshot(&self) -> bool {
        let files = self.records.iter().map(|(key, _)| key.major);
        files.chain(self.data.iter().map(|data| data.file)).any(|file| Version::of(file).is_some())
    }
}

impl DataChange {
    /// The written blocks that may be kept in the index, each with its length there. Only the ends
    /// of a write are looked at, which is where a file's short last block is.
    pub(super) fn inlinable(&self) -> impl Iterator<Item = (u64, u64)> {
        let ends = self.writes.iter().flat_map(|(first, bytes)| {
            let count = bytes.len() / BLOCK_BYTES;
            let ends = (0..count).filter(move |&index| index == 0 || index == count - 1);
            ends.map(move |index| {
                (first + index as u64, &bytes[index * BLOCK_BYTES..][..BLOCK_BYTES])
            })
        });
        let ends = ends.filter(|(index, _)| !self.pinned.contains(index));
        ends.filter_map(|(index, block)| Some((index, inline_part(block)?.len() as u64)))
    }

    pub(super) fn cloned(&self) -> Option<Range<u64>> {
        self.punch.clone().filter(|blocks| self.source.is_some() && !blocks.is_empty())
    }

    pub(super) fn written(&self) -> impl Iterator<Item = Range<u64>> {
        let run =
            |(first, bytes): &(u64, Bytes)| *first..first + (bytes.len() / BLOCK_BYTES) as u64;
        self.writes.iter().map(run).chain(self.zeros.iter().cloned())
    }
}
