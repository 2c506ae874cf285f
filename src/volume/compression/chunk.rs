//! A chunk's record: which numbers it covers, which of them are still wanted, and its frame's length.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{CHUNK_BLOCKS, CHUNKS, HALF_DEAD, HEAP, TOTALS};
use crate::codec;
use crate::error::{Error, Result};
use crate::meta::{Key, Records};
use crate::stripe::Edit;
use crate::volume::{BLOCK_BYTES, handover};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Chunk {
    #[serde(skip)]
    pub first: u64,
    pub blocks: u8,
    /// A bit for each block that the frame holds, and for each of those that has not been dropped.
    pub held: u32,
    pub live: u32,
    pub frame_bytes: u32,
    pub level: u8,
}

/// Exists for as long as any chunk does.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Totals {
    pub first_unused: u64,
    pub live_blocks: u64,
    pub stored_blocks: u64,
}

impl Chunk {
    fn decode(key: Key, value: &[u8]) -> Result<Chunk> {
        let chunk: Chunk = codec::decode(value)?;
        let first = key
            .minor
            .checked_sub(chunk.blocks.into())
            .ok_or(Error::inconsistent("a chunk starts before the first block"))?;
        let is_sound = u64::from(chunk.blocks) <= CHUNK_BLOCKS
            && (1..=chunk.blocks.into()).contains(&chunk.stored_blocks());
        is_sound
            .then_some(Chunk { first, ..chunk })
            .ok_or(Error::inconsistent("a chunk has impossible sizes"))
    }

    pub fn around(records: &impl Records, block: u64) -> Result<Chunk> {
        Chunk::list(records, block..block + 1)?
            .pop()
            .ok_or(Error::inconsistent("a compressed extent has no chunk"))
    }

    /// Those that have any of `blocks`.
    pub fn list(records: &impl Records, blocks: Range<u64>) -> Result<Vec<Chunk>> {
        let key = |end: u64| Key { minor: end, ..CHUNKS };
        let keys = key(blocks.start + 1)..=key(blocks.end.saturating_add(CHUNK_BLOCKS - 1));
        let found = records.scan(keys, usize::MAX)?;
        let chunks = found.iter().map(|(key, value)| Chunk::decode(*key, value));
        chunks.filter(|chunk| !chunk.as_ref().is_ok_and(|at| at.first >= blocks.end)).collect()
    }

    pub fn range(&self) -> Range<u64> {
        self.first..self.first + u64::from(self.blocks)
    }

    pub fn stored_blocks(&self) -> u64 {
        u64::from(self.frame_bytes).div_ceil(BLOCK_BYTES as u64)
    }

    /// Where the heap has its frame.
    pub fn stored(&self) -> Range<u64> {
        self.first..self.first + self.stored_blocks()
    }

    /// Those of `blocks` that it covers.
    pub fn part(&self, blocks: &Range<u64>) -> Range<u64> {
        blocks.start.max(self.first)..blocks.end.min(self.range().end)
    }

    /// The same as bits.
    pub fn bits(&self, blocks: &Range<u64>) -> u32 {
        self.part(blocks).fold(0, |bits, block| bits | 1 << (block - self.first))
    }

    pub fn is_half_dead(&self) -> bool {
        self.live.count_ones() * 2 <= self.held.count_ones() && self.stored_blocks() > 1
    }

    /// Its place on the list of those to repack.
    pub fn mark(&self) -> Key {
        Key { minor: self.first, ..HALF_DEAD }
    }

    fn key(&self) -> Key {
        Key { minor: self.range().end, ..CHUNKS }
    }

    /// Records a chunk whose frame is being stored.
    pub fn add(&self, edit: &mut Edit<'_>) -> Result<()> {
        edit.records.save(self.key(), self);
        Totals::change(edit, |totals| {
            totals.first_unused = totals.first_unused.max(self.range().end);
            totals.live_blocks += u64::from(self.live.count_ones());
            totals.stored_blocks += self.stored_blocks();
        })
    }

    /// Records that only `live` are wanted now, and gives the frame up if that is none.
    pub fn keep(&self, edit: &mut Edit<'_>, live: u32) -> Result<()> {
        let after = Chunk { live, ..*self };
        if live == 0 {
            edit.records.delete(self.key());
            handover::give_up(edit, HEAP, self.stored())?;
        } else {
            edit.records.save(self.key(), &after);
        }
        let is_marked = live != 0 && after.is_half_dead();
        if is_marked || self.is_half_dead() {
            edit.records.changes.insert(self.mark(), is_marked.then(Default::default));
        }
        Totals::change(edit, |totals| {
            let freed_blocks = if live == 0 { self.stored_blocks() } else { 0 };
            let dropped_blocks = (self.live & !live).count_ones().into();
            totals.live_blocks = totals.live_blocks.saturating_sub(dropped_blocks);
            totals.stored_blocks = totals.stored_blocks.saturating_sub(freed_blocks);
        })
    }

    /// Gives the frame up for a shorter one, which is being stored and holds the live blocks alone.
    pub fn shorten(&self, edit: &mut Edit<'_>, frame_bytes: u32) -> Result<Chunk> {
        let after = Chunk { held: self.live, frame_bytes, ..*self };
        handover::give_up(edit, HEAP, self.stored())?;
        edit.records.save(self.key(), &after);
        let freed_blocks = self.stored_blocks() - after.stored_blocks();
        Totals::change(edit, |totals| {
            totals.stored_blocks = totals.stored_blocks.saturating_sub(freed_blocks);
        })?;
        Ok(after)
    }
}

impl Totals {
    fn change(edit: &mut Edit<'_>, change: impl FnOnce(&mut Totals)) -> Result<()> {
        let mut totals: Totals = edit.records.load(TOTALS)?.unwrap_or_default();
        change(&mut totals);
        let value = (totals.stored_blocks > 0).then(|| codec::encode(&totals));
        edit.records.changes.insert(TOTALS, value);
        Ok(())
    }
}
