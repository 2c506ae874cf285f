//! Blocks that change their owner or lose it, each with its place on the list of damage.

use std::ops::Range;

use super::damage;
use super::extents::{self, Extent};
use crate::error::Result;
use crate::stripe::Edit;

/// Makes `blocks` of one file a hole, and puts them in a hole of another from `to_first` on.
pub fn transfer(
    edit: &mut Edit<'_>,
    from: u64,
    blocks: Range<u64>,
    to: u64,
    to_first: u64,
) -> Result<()> {
    for extent in extents::detach(edit, from, blocks.clone())? {
        let first = to_first + (extent.first - blocks.start);
        extents::insert(edit, to, Extent { first, ..extent })?;
    }
    damage::transfer(edit, from, blocks, to, to_first)
}

pub fn give_up(edit: &mut Edit<'_>, file: u64, blocks: Range<u64>) -> Result<()> {
    damage::clear(edit, file, blocks.clone())?;
    extents::remove(edit, file, blocks)
}
