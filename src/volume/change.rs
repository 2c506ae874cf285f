//! What the filesystem asks of the volume.

use std::ops::Range;

use bytes::Bytes;

use super::BLOCK_BYTES;
use crate::meta::Key;

/// Everything that one operation changes. After a crash it is all there or not at all.
#[derive(Default)]
pub struct Change {
    pub records: Vec<(Key, Option<Bytes>)>,
    pub data: Option<DataChange>,
}

#[derive(Default)]
pub struct DataChange {
    pub file: u64,
    /// The file's size afterwards, which tells whether its last block is short.
    pub size_bytes: u64,
    /// Blocks that become holes, before the writes.
    pub punch: Option<Range<u64>>,
    /// Whole blocks, each run with the number of its first.
    pub writes: Vec<(u64, Bytes)>,
    /// Blocks to allocate as zeros, at no cost in I/O.
    pub zeros: Vec<Range<u64>>,
}

impl Change {
    pub fn put(&mut self, key: Key, value: Bytes) {
        self.records.push((key, Some(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.records.push((key, None));
    }
}

impl DataChange {
    pub(super) fn written(&self) -> impl Iterator<Item = Range<u64>> {
        let run =
            |(first, bytes): &(u64, Bytes)| *first..first + (bytes.len() / BLOCK_BYTES) as u64;
        self.writes.iter().map(run).chain(self.zeros.iter().cloned())
    }
}
