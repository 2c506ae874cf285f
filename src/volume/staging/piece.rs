//! A staged run lands in pieces, each of which changes few records however fragmented the files are.

use std::ops::Range;

use super::hidden_file;
use crate::error::Result;
use crate::volume::extents::{self, EXTENT_BYTES, Extent};
use crate::volume::{Volume, damage};

/// The most of each kind of record in a piece.
const FEW: usize = 8;

pub(super) struct Piece {
    pub blocks: Range<u64>,
    /// Those that are not to be holes.
    pub filled: Vec<Range<u64>>,
    /// How many records it moves or makes, and the most that they take in a frame.
    pub count: u64,
    pub frame_bytes: u64,
}

impl Volume {
    pub(super) fn first_piece(&self, file: u64, mut blocks: Range<u64>) -> Result<Piece> {
        let (store, mut sides, mut count) = (&*self.store, Vec::new(), 0);
        for owner in [file, hidden_file(file)] {
            let found = extents::overlapping(store, owner, blocks.clone(), FEW)?;
            let end = found.get(FEW - 1).map_or(blocks.end, |at| blocks.end.min(at.range().end));
            let (damaged, end) = damage::step(store, owner, blocks.start..end, FEW)?;
            (blocks.end, count) = (end, count + damaged);
            sides.push(found);
        }
        let (cuts, end) = self.shadow_step(file, blocks.clone(), FEW)?;
        blocks.end = end;
        let [old, new] = [0, 1].map(|side| {
            Vec::from_iter(sides[side].iter().filter_map(|extent| extent.clip(blocks.clone())))
        });
        count += cuts + (old.len() + new.len()) as u64;
        let inline_bytes: u64 = old.iter().chain(&new).map(Extent::inline_bytes).sum();
        // Each is deleted in one place and written in another, and an extent may be cut at each end.
        let frame_bytes = 2 * (count + 1) * EXTENT_BYTES + inline_bytes;
        Ok(Piece { blocks, filled: new.iter().map(Extent::range).collect(), count, frame_bytes })
    }
}
