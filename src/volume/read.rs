//! Records and a file's blocks as they are now: uncommitted ones over committed ones.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::extents::{self, Extent, Place};
use super::{BLOCK_BYTES, Committer, Version, Volume};
use crate::error::{Damage, Error, Result};
use crate::meta::{Key, Records};
use crate::runs::Runs;

/// After this many tries overtaken by commits, a read keeps the committer out.
const UNLOCKED_TRIES: usize = 4;
const EXTENTS_AT_ONCE: usize = 256;

impl Records for Volume {
    fn get(&self, key: Key) -> Result<Option<Bytes>> {
        match Version::of_key(key) {
            Some(version) => self.get_at(version, key),
            None => self.pending.get(key, &*self.store),
        }
    }

    fn scan(&self, range: RangeInclusive<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>> {
        match Version::of_key(*range.start()) {
            Some(version) => self.scan_at(version, range, limit),
            None => self.pending.scan(range, limit, &*self.store),
        }
    }
}

impl Volume {
    /// Says that these ranges of keys, which are ascending and apart, will soon be looked up.
    pub fn prefetch(&self, ranges: &[RangeInclusive<Key>]) {
        self.store.prefetch(ranges);
    }

    /// Runs a lookup of several committed records, so that no commit comes between them.
    pub(super) fn in_one_state<T>(&self, look_up: impl Fn() -> Result<T>) -> Result<T> {
        for _ in 0..UNLOCKED_TRIES {
            let (version, result) = (self.store.version(), look_up());
            if self.store.version() == version {
                return result;
            }
        }
        let _committer = self.lock_even_if_read_only();
        look_up()
    }

    /// Commits any clone into these blocks, since only its commit finds out what they are.
    fn settle_clones(&self, file: u64, blocks: &Range<u64>) -> Result<()> {
        let mut is_waiting = false;
        if self.has_had_clones() {
            self.pending.visit(file, |dirty| is_waiting |= dirty.loans.overlaps(blocks));
        }
        if is_waiting { self.sync() } else { Ok(()) }
    }

    /// Fills `out` with whole blocks, each verified. Holes read as zeros.
    pub fn read(&self, file: u64, first_block: u64, out: &mut [u8]) -> Result<()> {
        self.requests.fetch_add(1, Relaxed);
        let range = first_block..first_block + (out.len() / BLOCK_BYTES) as u64;
        self.settle_clones(file, &range)?;
        let mut out = Output { first_block, bytes: out };
        let (mut committed, mut blocks) = (Runs::from(range.clone()), Vec::new());
        let mut holes = Runs::default();
        self.pending.visit(file, |dirty| {
            for run in committed.iter() {
                blocks
                    .extend(dirty.blocks.range(run).map(|(&index, block)| (index, block.clone())));
            }
            dirty.runs(range.clone()).iter().for_each(|run| committed.remove(run));
            for run in dirty.punched.within(range.clone()) {
                holes.extend(committed.within(run.clone()));
                committed.remove(run);
            }
        });
        blocks.iter().for_each(|(index, block)| out.at(*index..index + 1).copy_from_slice(block));
        holes.iter().for_each(|run| out.at(run).fill(0));
        if committed.is_empty() {
            return Ok(());
        }

        self.read_ahead(file, range);
        for _ in 0..UNLOCKED_TRIES {
            let version = self.store.version();
            match self.read_committed(file, &committed, &mut out, version) {
                Err(_) if self.store.version() != version => {}
                result => return result,
            }
        }
        let _committer = self.lock_even_if_read_only();
        self.read_committed(file, &committed, &mut out, self.store.version())
    }

    pub(super) fn read_committed(
        &self,
        file: u64,
        blocks: &Runs,
        out: &mut Output<'_>,
        version: u64,
    ) -> Result<()> {
        let mut located = Vec::new();
        for run in blocks.iter() {
            let mut filled = run.start;
            for extent in self.locate(file, run.clone())? {
                // A commit between two pages of extents can join them.
                if extent.first < filled {
                    return Err(Error::inconsistent("two extents overlap"));
                }
                out.at(filled..extent.first).fill(0);
                filled = extent.range().end;
                located.push(extent);
            }
            out.at(filled..run.end).fill(0);
        }
        self.read_extents(&located, out, version)
    }

    /// Reads extents that were looked up at the store's `version`.
    pub(super) fn read_extents(
        &self,
        located: &[Extent],
        out: &mut Output<'_>,
        version: u64,
    ) -> Result<()> {
        let store = &*self.store;
        let (mut loads, mut stored, mut newer) = (Vec::new(), Vec::new(), BTreeMap::new());
        for extent in located {
            if let Place::Inline(bytes) = &extent.place {
                let block = out.at(extent.range());
                let (head, rest) = block
                    .split_at_mut_checked(bytes.len())
                    .ok_or(Error::inconsistent("the end of a file is longer than a block"))?;
                head.copy_from_slice(bytes);
                rest.fill(0);
            } else if extent.packed().is_none() {
                let span = extent.span().ok_or(Error::Damaged(Damage::Blocks))?;
                self.stripes.plan_read(store, span, extent.origin(), &mut loads)?;
                let deferred = self.stripes.deferred_in(span, extent.origin())?.into_iter();
                newer.extend(deferred.map(|(at, block)| (extent.first + u64::from(at), block)));
                stored.push(extent.range());
            }
        }
        // Extents of one state with checksums of another could vouch for another file's blocks.
        if store.version() != version {
            return Err(Error::inconsistent("a commit came between two lookups"));
        }
        for extent in located.iter().filter(|extent| extent.packed().is_some()) {
            self.read_packed(extent, out, version)?;
        }
        if loads.is_empty() {
            return Ok(());
        }
        self.stripes.read(&mut loads, version);
        let found = loads.iter().flat_map(|load| load.blocks());
        for (index, block) in stored.into_iter().flatten().zip(found) {
            let lost = || {
                if self.disks.is_available() {
                    Error::Damaged(Damage::Blocks)
                } else {
                    Error::Unavailable
                }
            };
            out.at(index..index + 1).copy_from_slice(newer.get(&index).or(block).ok_or_else(lost)?);
        }
        Ok(())
    }

    /// The first `limit` runs of blocks within `range` that are not holes.
    pub fn mapped(&self, file: u64, range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(version) = Version::of(file) {
            return self.mapped_at(version, range, limit);
        }
        self.settle_clones(file, &range)?;
        let (mut punched, mut mapped) = (Runs::default(), Runs::default());
        self.pending.visit(file, |dirty| {
            let mut written = dirty.runs(range.clone());
            punched.iter().for_each(|run| written.remove(run));
            mapped.extend(written.iter());
            punched.extend(dirty.punched.within(range.clone()));
        });
        let (mut from, mut page_size) = (range.start, 1);
        while from < range.end {
            // A run is whole once it ends short of what is known.
            if mapped.iter().nth(limit.saturating_sub(1)).is_some_and(|run| run.end < from) {
                break;
            }
            let page = extents::overlapping(&*self.store, file, from..range.end, page_size)?;
            from = page.get(page_size - 1).map_or(range.end, |last| last.range().end);
            for extent in page {
                let mut kept = Runs::from(extent.range());
                punched.within(extent.range()).for_each(|run| kept.remove(run));
                mapped.extend(kept.within(range.clone()));
            }
            page_size = (page_size * 8).min(EXTENTS_AT_ONCE.max(limit.min(1 << 16)));
        }
        Ok(mapped.iter().take(limit).collect())
    }
}

impl Committer<'_> {
    /// Fills `out` with whole blocks as they are committed.
    pub(super) fn read(&self, file: u64, first_block: u64, out: &mut [u8]) -> Result<()> {
        let blocks = Runs::from(first_block..first_block + (out.len() / BLOCK_BYTES) as u64);
        let (mut out, version) = (Output { first_block, bytes: out }, self.volume.store.version());
        self.volume.read_committed(file, &blocks, &mut out, version)
    }
}

pub(super) struct Output<'a> {
    pub first_block: u64,
    pub bytes: &'a mut [u8],
}

impl Output<'_> {
    pub fn at(&mut self, blocks: Range<u64>) -> &mut [u8] {
        let offset = |block: u64| (block - self.first_block) as usize * BLOCK_BYTES;
        &mut self.bytes[offset(blocks.start)..offset(blocks.end)]
    }
}
