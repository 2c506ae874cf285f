//! Which of a group's blocks are compressed, and what that means for the room that a change needs.

use std::ops::Range;

use super::SLOW_LEVEL;
use super::batch::{Batch, Draft, cut};
use crate::error::Result;
use crate::runs::Runs;
use crate::stripe::ZERO_BLOCK;
use crate::volume::extents::{self, EXTENT_BYTES, Extent};
use crate::volume::group::{DUE_DATA_BYTES, DirtyFile, FULL_DATA_BYTES, Group};
use crate::volume::numbers::HIDDEN_BIT;
use crate::volume::{BLOCK_BYTES, Compression, DataChange, Volume};

/// A shorter append or overwrite is likely to be followed by another to the same blocks.
const LEAST_RUN_BLOCKS: u64 = 8;

impl Volume {
    pub(in crate::volume) fn compresses(&self) -> bool {
        self.compression() != Compression::Off
    }

    /// The data that fills a group. A sync waits for two to be compressed, so slow levels get less.
    pub(in crate::volume) fn full_data_bytes(&self) -> u64 {
        match self.compression().level() {
            None | Some(..=4) => FULL_DATA_BYTES,
            Some(..SLOW_LEVEL) => FULL_DATA_BYTES / 4,
            Some(_) => DUE_DATA_BYTES,
        }
    }

    /// Compresses a frozen group, once. It takes no lock that the committer holds.
    pub(in crate::volume) fn chunks_of<'a>(&self, group: &'a Group) -> &'a Batch {
        group.chunks.get_or_init(|| {
            // A chunk's blocks all need a reservation.
            let Some(level) = self.compression().level().filter(|_| !group.is_short) else {
                return Batch::default();
            };
            let (mut draft, mut blocks) = (Draft::new(level), Vec::new());
            for (&file, dirty) in &group.files {
                // If the index cannot be read, the commit will say so.
                let chosen = self.compressible(file, dirty, self.store.version());
                for run in chosen.unwrap_or_default().iter().flat_map(cut) {
                    blocks.clear();
                    blocks.extend(dirty.blocks.range(run.clone()).map(|(_, block)| &block[..]));
                    if !blocks.iter().any(|block| block.as_ptr() == ZERO_BLOCK.as_ptr()) {
                        draft.add((file, run), &blocks);
                    }
                }
            }
            draft.compress(self.host.cores())
        })
    }

    /// What overwrites a plain block of the file's own stays plain, so that space from `fallocate`
    /// is kept, and so is the right to overwrite it on a full pool. `version` is the store's, from
    /// before the first lookup.
    pub(super) fn compressible(&self, file: u64, dirty: &DirtyFile, version: u64) -> Result<Runs> {
        let (mut chosen, end) = (Runs::default(), dirty.size_bytes.div_ceil(BLOCK_BYTES as u64));
        // A file that is being received gets each block once, and none to fill its preallocated space.
        let is_staged = file & HIDDEN_BIT != 0;
        if (dirty.has_pinned() && !is_staged) || dirty.short_last_block() == Some(0) {
            return Ok(chosen);
        }
        let is_worthy = |run: &Range<u64>| {
            is_staged || *run == (0..end) || run.end - run.start >= LEAST_RUN_BLOCKS
        };
        for run in dirty.all_runs().iter().filter(is_worthy) {
            chosen.insert(run.clone());
            let plain = stored_runs(&self.locate(file, run.clone())?);
            if !plain.is_empty() {
                plain.iter().for_each(|run| chosen.remove(run));
                chosen.extend(dirty.punched.within(run.clone()));
                chosen.extend(self.unsaved(file, run.clone())?.iter());
                chosen.extend(self.shared_with_others(file, run.clone())?.iter());
                // A merge of shadows between those lookups can make a saved block look unsaved.
                if self.store.version() != version {
                    chosen.remove(run);
                }
            }
        }
        Ok(chosen)
    }

    /// The part of `blocks` that a commit which is yet to come may put in a chunk.
    pub(in crate::volume) fn bound_for_chunks(
        &self,
        file: u64,
        blocks: Range<u64>,
    ) -> Result<Runs> {
        let mut waiting = Runs::default();
        if self.compresses() {
            self.pending.visit(file, |dirty| waiting.extend(dirty.runs(blocks.clone()).iter()));
            let plain = stored_runs(&extents::find(&*self.store, file, blocks)?);
            plain.iter().for_each(|run| waiting.remove(run));
        }
        Ok(waiting)
    }

    /// The part of `blocks` that is committed in chunks.
    pub(in crate::volume) fn in_chunks(&self, file: u64, blocks: Range<u64>) -> Result<Runs> {
        let found = if self.has_had_chunks() { self.locate(file, blocks)? } else { Vec::new() };
        Ok(found.iter().filter(|extent| extent.packed().is_some()).map(Extent::range).collect())
    }

    /// The most that a change adds to the records by cutting into compressed extents.
    pub(in crate::volume) fn bytes_to_cut_chunks(&self, data: &DataChange) -> Result<u64> {
        let mut count = 0;
        for run in data.written().filter(|_| self.has_had_chunks()) {
            let found = extents::find(&*self.store, data.file, run)?;
            count += found.iter().filter(|extent| extent.packed().is_some()).count().max(1);
        }
        Ok(count as u64 * EXTENT_BYTES)
    }
}

fn stored_runs(extents: &[Extent]) -> Runs {
    extents.iter().filter(|extent| extent.span().is_some()).map(Extent::range).collect()
}
