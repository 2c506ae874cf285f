//! Taking the blocks that files have let go out of their chunks, and freeing chunks that have none.
//!
//! One extent can span any number of chunks, so this is not done by the commit that removes it.

use std::ops::Range;

use super::DROPPED;
use super::chunk::Chunk;
use crate::codec;
use crate::error::Result;
use crate::meta::{Key, Records};
use crate::stripe::Edit;
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::freeing::Budget;
use crate::volume::{Committer, Volume};

const RUNS_AT_ONCE: usize = 1024;

/// Notes that no extent points at these numbers any more.
pub fn drop_later(edit: &mut Edit<'_>, numbers: Range<u64>) {
    edit.records.save(Key { minor: numbers.end, ..DROPPED }, &(numbers.end - numbers.start));
}

impl Volume {
    pub(in crate::volume) fn has_dropped(&self) -> bool {
        self.has_had_chunks() && matches!(self.store.first(DROPPED.to_end_of_major()), Ok(Some(_)))
    }
}

impl Committer<'_> {
    /// Does a step. False if there is nothing to do, or no room to.
    pub(in crate::volume) fn drop_some(&self) -> Result<bool> {
        Ok(self.volume.has_dropped() && self.commit_freeing(drop_runs)?.is_some())
    }
}

fn drop_runs(edit: &mut Edit<'_>, budget: &mut Budget) -> Result<()> {
    for (key, blocks) in edit.records.scan(DROPPED.to_end_of_major(), RUNS_AT_ONCE)? {
        let mut left = key.minor.saturating_sub(codec::decode(&blocks)?)..key.minor;
        edit.records.delete(key);
        while !left.is_empty() {
            let chunk = Chunk::around(&edit.records, left.start)?;
            // Each stored block may be an extent by itself.
            if !budget.spend((1 + chunk.stored_blocks()) * EXTENT_BYTES) {
                drop_later(edit, left);
                return Ok(());
            }
            chunk.keep(edit, chunk.live & !chunk.bits(&left))?;
            left.start = chunk.range().end;
        }
    }
    Ok(())
}
