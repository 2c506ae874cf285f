//! Whether two files have the same blocks, as a rule without reading any.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::volume::extents::Extent;
use crate::volume::{BLOCK_BYTES, Volume};

const BLOCKS_AT_ONCE: u64 = 256;

impl Volume {
    /// Whether they have the same holes and bytes in `blocks`. What cannot be read counts as different,
    /// unless it is one block that they share. Both must be committed.
    pub fn has_same_blocks(&self, one: u64, other: u64, mut blocks: Range<u64>) -> Result<bool> {
        loop {
            let run = self.mapped(one, blocks.clone(), 1)?.pop();
            if run != self.mapped(other, blocks.clone(), 1)?.pop() {
                return Ok(false);
            }
            let Some(run) = run else { return Ok(true) };
            for first in run.clone().step_by(BLOCKS_AT_ONCE as usize) {
                let part = first..run.end.min(first + BLOCKS_AT_ONCE);
                if !(self.has_same_places(one, other, &part)?
                    || self.has_same_bytes(one, other, &part)?)
                {
                    return Ok(false);
                }
            }
            blocks.start = run.end;
        }
    }

    fn has_same_places(&self, one: u64, other: u64, blocks: &Range<u64>) -> Result<bool> {
        // Block by block, since the two may be cut into extents differently.
        let places = |file| -> Result<Vec<_>> {
            let each =
                |extent: Extent| extent.range().filter_map(move |at| extent.clip(at..at + 1));
            let located = self.locate(file, blocks.clone())?.into_iter().flat_map(each);
            Ok(located.map(|block| (block.first, block.place)).collect())
        };
        self.in_one_state(|| Ok(places(one)? == places(other)?))
    }

    fn has_same_bytes(&self, one: u64, other: u64, blocks: &Range<u64>) -> Result<bool> {
        let read = |file| {
            let mut bytes = vec![0; (blocks.end - blocks.start) as usize * BLOCK_BYTES];
            self.read(file, blocks.start, &mut bytes).map(|()| bytes)
        };
        match read(one).and_then(|bytes| Ok(bytes == read(other)?)) {
            Err(Error::Damaged(_)) => Ok(false),
            compared => compared,
        }
    }
}
