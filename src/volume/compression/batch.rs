//! Gathering files' blocks into chunks, and putting those in the blocks' place.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::chunk::{Chunk, Totals};
use super::frames::{self, Frame, Input};
use super::{CHUNK_BLOCKS, HEAP, TOTALS};
use crate::disk::Feature;
use crate::error::Result;
use crate::meta::Records;
use crate::runs::Runs;
use crate::stripe::Edit;
use crate::volume::extents::{self, EXTENT_BYTES, Extent, Place};
use crate::volume::{Committer, handover};

/// Some blocks of a file.
pub(super) type Piece = (u64, Range<u64>);

/// Chunks that are yet to be compressed.
pub(super) struct Draft<'a> {
    level: u8,
    pieces: Vec<Vec<Piece>>,
    inputs: Vec<Input<'a>>,
}

/// Chunks that are ready to be stored.
#[derive(Default)]
pub struct Batch {
    level: u8,
    chunks: Vec<(Vec<Piece>, Frame)>,
    files: BTreeMap<u64, Runs>,
}

/// Cuts a run where chunks of a long file end, so that an aligned read needs no more than it must.
pub(super) fn cut(run: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (run.start - run.start % CHUNK_BLOCKS..run.end).step_by(CHUNK_BLOCKS as usize);
    starts.map(move |start| start.max(run.start)..run.end.min(start + CHUNK_BLOCKS))
}

impl<'a> Draft<'a> {
    pub fn new(level: u8) -> Draft<'a> {
        Draft { level, pieces: Vec::new(), inputs: Vec::new() }
    }

    /// Adds what `cut` gave, unless it will not shrink.
    pub fn add(&mut self, piece: Piece, blocks: &[&'a [u8]]) {
        if frames::looks_random(blocks) {
            return;
        }
        let fits = |input: &Input<'_>| input.blocks.len() + blocks.len() <= CHUNK_BLOCKS as usize;
        if !self.inputs.last().is_some_and(fits) {
            self.inputs.push(Input { blocks: Vec::new(), level: self.level, most_blocks: 0 });
            self.pieces.push(Vec::new());
        }
        let last = self.inputs.len() - 1;
        self.pieces[last].push(piece);
        let input = &mut self.inputs[last];
        input.blocks.extend(blocks);
        // Less than an eighth is not worth decoding for.
        input.most_blocks = input.blocks.len() * 7 / 8;
    }

    pub fn compress(self, cores: usize) -> Batch {
        let mut batch = Batch { level: self.level, ..Batch::default() };
        for (pieces, frame) in self.pieces.into_iter().zip(frames::compress(&self.inputs, cores)) {
            let Some(frame) = frame else { continue };
            for (file, run) in &pieces {
                batch.files.entry(*file).or_default().insert(run.clone());
            }
            batch.chunks.push((pieces, frame));
        }
        batch
    }
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn has(&self, file: u64) -> bool {
        self.files.contains_key(&file)
    }

    pub(super) fn stored_blocks(&self) -> u64 {
        self.chunks.iter().map(|(_, frame)| frame.blocks.len() as u64).sum()
    }

    /// The most that it adds to the records, beside what its stored blocks do.
    pub fn record_bytes(&self) -> u64 {
        let records = self.chunks.iter().map(|(pieces, _)| pieces.len() as u64 + 1);
        (records.sum::<u64>() + 1) * EXTENT_BYTES
    }

    /// Makes its blocks holes for now, and lists them in `settled`.
    pub fn clear(&self, edit: &mut Edit<'_>, settled: &mut BTreeMap<u64, Runs>) -> Result<()> {
        for (&file, runs) in &self.files {
            runs.iter().try_for_each(|run| handover::give_up(edit, file, run))?;
            settled.entry(file).or_default().extend(runs.iter());
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Maps the blocks that a batch has cleared, and adds its frames to what is to be stored.
    pub(in crate::volume) fn map_chunks<'b>(
        &self,
        edit: &mut Edit<'_>,
        batch: &'b Batch,
        runs: &mut Vec<Piece>,
        blocks: &mut Vec<&'b Bytes>,
    ) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        self.enable(Feature::COMPRESSION)?;
        let totals: Totals = edit.records.load(TOTALS)?.unwrap_or_default();
        let first_unused = &self.volume.chunks.first_unused;
        let mut next = totals.first_unused.max(first_unused.load(Relaxed));
        for (pieces, frame) in &batch.chunks {
            let first = next;
            for (file, run) in pieces {
                let (blocks, place) = ((run.end - run.start) as u32, Place::Packed(next));
                extents::insert(edit, *file, Extent { first: run.start, blocks, place })?;
                next += u64::from(blocks);
            }
            let (count, frame_bytes, level) = ((next - first) as u8, frame.bytes, batch.level);
            let all = u32::MAX >> (32 - count);
            let chunk = Chunk { first, blocks: count, held: all, live: all, frame_bytes, level };
            chunk.add(edit)?;
            runs.push((HEAP, chunk.stored()));
            blocks.extend(&frame.blocks);
        }
        first_unused.store(next, Relaxed);
        Ok(())
    }
}
