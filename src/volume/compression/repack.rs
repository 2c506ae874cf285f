//! Compressing half-dead chunks again without their dead blocks. The live ones keep their numbers,
//! so no extent changes, and nobody has to know whose they are.

use super::chunk::Chunk;
use super::frames::{self, Input};
use super::room::Room;
use super::{CHUNK_BLOCKS, HALF_DEAD, HEAP};
use crate::error::{Error, Result};
use crate::meta::Records;
use crate::volume::extents::{self, EXTENT_BYTES};
use crate::volume::{Committer, Effect, Volume};

/// Commits wait for a step, and each chunk may cost a seek.
const CHUNKS_AT_ONCE: u64 = 32;

impl Volume {
    /// Does a step. False if there is nothing to do now.
    pub fn repack_some(&self) -> Result<bool> {
        if !self.has_had_chunks()
            || !self.may_pack()
            || self.store.first(HALF_DEAD.to_end_of_major())?.is_none()
        {
            return Ok(false);
        }
        let mut committer = self.lock()?;
        let most = (self.step_blocks() / CHUNK_BLOCKS).clamp(1, CHUNKS_AT_ONCE);
        if !committer.repack(most as usize, Room::Spare)? {
            committer.reclaim()?;
            committer.empty_journal()?;
            // Without a loan, a pool with no free block could never get this space back.
            if !committer.repack(1, Room::Spare)?
                && !committer.with_loan(|committer| committer.repack(1, Room::Lent))?
            {
                return Err(Error::NoSpace);
            }
        }
        self.space.forget_refusal();
        Ok(true)
    }
}

impl Committer<'_> {
    /// False if there is no room. A chunk that is unreadable or gets no shorter only leaves the list.
    fn repack(&self, most: usize, room: Room) -> Result<bool> {
        let (volume, mut readable) = (self.volume, Vec::new());
        let marks = volume.store.scan(HALF_DEAD.to_end_of_major(), most)?;
        for (mark, _) in &marks {
            let chunk = Chunk::around(&*volume.store, mark.minor)?;
            match volume.decode(&[chunk], volume.store.version()) {
                Ok(decoded) => readable.extend(decoded.into_iter().map(|found| (chunk, found))),
                Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let mut inputs = Vec::new();
        for (chunk, contents) in &readable {
            let live = chunk.range().filter(|&at| chunk.bits(&(at..at + 1)) & chunk.live != 0);
            let blocks = live.map(|at| {
                contents
                    .block(at)
                    .ok_or(Error::inconsistent("a chunk lacks a block that is in use"))
            });
            let (level, most_blocks) = (chunk.level, chunk.stored_blocks() as usize - 1);
            inputs.push(Input { blocks: blocks.collect::<Result<_>>()?, level, most_blocks });
        }
        let frames = readable.iter().zip(frames::compress(&inputs, volume.host.cores()));
        let shorter = Vec::from_iter(frames.filter_map(|((at, _), frame)| Some((*at, frame?))));
        let blocks = Vec::from_iter(shorter.iter().flat_map(|(_, frame)| &frame.blocks));
        let old_blocks: u64 = shorter.iter().map(|(chunk, _)| chunk.stored_blocks()).sum();
        let records = ((old_blocks + marks.len() as u64) * EXTENT_BYTES, Effect::Alters);
        self.commit_if_room((blocks.len() as u64, room), records, |edit| {
            marks.iter().for_each(|(mark, _)| edit.records.delete(*mark));
            let mut runs = Vec::new();
            for (chunk, frame) in &shorter {
                runs.push((HEAP, chunk.shorten(edit, frame.bytes)?.stored()));
            }
            let spans = edit.store(&runs, &blocks, &self.desk.scope)?;
            extents::insert_stored(edit, &runs, spans)
        })
    }
}
