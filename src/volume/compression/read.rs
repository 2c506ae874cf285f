//! Reading chunks, and keeping the last few for the reads that follow.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::chunk::Chunk;
use super::{HEAP, frames};
use crate::error::{Error, Result};
use crate::runs::Runs;
use crate::stripe::Span;
use crate::volume::extents::{self, Extent};
use crate::volume::read::Output;
use crate::volume::{BLOCK_BYTES, Volume};

const CACHED_CHUNKS: usize = 64;

/// The latest first. A number's contents never change, so nothing here goes stale.
#[derive(Default)]
pub(super) struct Cache(VecDeque<Contents>);

/// A chunk, decoded.
#[derive(Clone)]
pub(super) struct Contents {
    chunk: Chunk,
    bytes: Bytes,
}

impl Cache {
    fn find(&mut self, chunk: &Chunk) -> Option<Contents> {
        let index = self.0.iter().position(|known| known.chunk.first == chunk.first)?;
        let found = self.0.remove(index)?;
        self.0.push_front(found.clone());
        Some(found)
    }

    fn add(&mut self, contents: Contents) {
        self.0.truncate(CACHED_CHUNKS - 1);
        self.0.push_front(contents);
    }
}

impl Contents {
    /// None unless the frame holds the block with this number.
    pub fn block(&self, number: u64) -> Option<&[u8]> {
        let bit = self.chunk.bits(&(number..number + 1)) & self.chunk.held;
        let index = (self.chunk.held & bit.checked_sub(1)?).count_ones() as usize;
        Some(&self.bytes[index * BLOCK_BYTES..][..BLOCK_BYTES])
    }
}

impl Volume {
    /// Reads a `Packed` extent that was looked up at the store's `version`.
    pub(in crate::volume) fn read_packed(
        &self,
        extent: &Extent,
        out: &mut Output<'_>,
        version: u64,
    ) -> Result<()> {
        let numbers =
            extent.packed().ok_or(Error::inconsistent("a compressed extent has no chunk"))?;
        let chunks = Chunk::list(&*self.store, numbers.clone())?;
        let (decoded, mut at) = (self.decode(&chunks, version)?, 0);
        for (index, number) in extent.range().zip(numbers) {
            at += usize::from(chunks.get(at).is_some_and(|chunk| chunk.range().end <= number));
            let block = decoded.get(at).and_then(|contents| contents.block(number));
            out.at(index..index + 1).copy_from_slice(
                block.ok_or(Error::inconsistent("a chunk lacks a block that is in use"))?,
            );
        }
        Ok(())
    }

    /// The contents of neighbouring chunks. Those that are not cached are fetched in one read.
    pub(super) fn decode(&self, chunks: &[Chunk], version: u64) -> Result<Vec<Contents>> {
        let cached = Vec::from_iter(chunks.iter().map(|at| self.chunks.cache.lock().find(at)));
        let missing = chunks.iter().zip(&cached).filter(|(_, cached)| cached.is_none());
        let stored: Runs = missing.map(|(chunk, _)| chunk.stored()).collect();
        let (Some(first), Some(last)) = (stored.iter().next(), stored.iter().last()) else {
            return Ok(cached.into_iter().flatten().collect());
        };
        let mut bytes = vec![0; (last.end - first.start) as usize * BLOCK_BYTES];
        let mut heap = Output { first_block: first.start, bytes: &mut bytes };
        self.read_committed(HEAP, &stored, &mut heap, version)?;
        let mut decode = |chunk: Chunk| {
            let frame = &heap.at(chunk.stored())[..chunk.frame_bytes as usize];
            let bytes = frames::decompress(frame, chunk.held.count_ones() as usize)?;
            let contents = Contents { chunk, bytes };
            // The totals may have been unreadable when the pool was opened.
            self.chunks.first_unused.fetch_max(chunk.range().end, Relaxed);
            self.chunks.cache.lock().add(contents.clone());
            Ok(contents)
        };
        chunks
            .iter()
            .zip(cached)
            .map(|(&at, cached)| cached.map_or_else(|| decode(at), Ok))
            .collect()
    }

    /// The stored blocks that reading these extents takes.
    pub(in crate::volume) fn spans_behind(&self, located: &[Extent]) -> Result<Vec<Span>> {
        let (store, mut spans) = (&*self.store, Vec::<Span>::new());
        for extent in located {
            spans.extend(extent.span());
            let Some(numbers) = extent.packed() else { continue };
            let end = |number| Chunk::around(store, number).map(|chunk| chunk.range());
            let whole: Range<u64> = end(numbers.start)?.start..end(numbers.end - 1)?.end;
            for span in extents::find(store, HEAP, whole)?.iter().filter_map(Extent::span) {
                match spans.last_mut() {
                    Some(last) if last.end() == span.start => last.blocks += span.blocks,
                    _ => spans.push(span),
                }
            }
        }
        Ok(spans)
    }
}
