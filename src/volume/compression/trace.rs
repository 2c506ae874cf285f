//! From blocks to their chunks: for the space that a snapshot alone takes, and for lists of damage.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::HEAP;
use super::chunk::Chunk;
use crate::error::Result;
use crate::runs::Runs;
use crate::volume::extents::Extent;
use crate::volume::{Volume, damage};

/// Bounds how many chunks are listed at a time.
const NUMBERS_AT_ONCE: u64 = 1 << 16;

impl Volume {
    /// The stored blocks of the chunks that have no live block but these numbers.
    pub(in crate::volume) fn blocks_freed_with(&self, numbers: &Runs) -> Result<u64> {
        let (mut blocks, mut last) = (0, (u64::MAX, 0));
        for run in numbers.iter() {
            for start in run.clone().step_by(NUMBERS_AT_ONCE as usize) {
                let part = start..run.end.min(start + NUMBERS_AT_ONCE);
                for chunk in Chunk::list(&*self.store, part.clone())? {
                    let left = if last.0 == chunk.first { last.1 } else { chunk.live };
                    last = (chunk.first, left & !chunk.bits(&part));
                    blocks += if left != 0 && last.1 == 0 { chunk.stored_blocks() } else { 0 };
                }
            }
        }
        Ok(blocks)
    }

    /// Whether part of the frame that holds the block with this number is listed as lost.
    pub(in crate::volume) fn is_in_damaged_chunk(&self, number: u64) -> Result<bool> {
        let frame = Chunk::around(&*self.store, number)?.stored();
        Ok(damage::step(&*self.store, HEAP, frame, 1)?.0 > 0)
    }

    /// Up to `limit` of `files` that have blocks in the chunks that these blocks of the heap are part of.
    pub(in crate::volume) fn owners_in_chunks(
        &self,
        files: RangeInclusive<u64>,
        stored: &Runs,
        limit: usize,
    ) -> Result<BTreeMap<u64, Runs>> {
        let mut numbers = Runs::default();
        for run in stored.iter() {
            numbers.extend(Chunk::list(&*self.store, run)?.iter().map(Chunk::range));
        }
        self.pointers_at(files, &numbers, Extent::packed, limit)
    }
}
