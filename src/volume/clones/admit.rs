//! Before a change is accepted: how far one clone may go, and the room that shared blocks need.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{Source, counts};
use crate::error::Result;
use crate::meta::Records;
use crate::runs::Runs;
use crate::volume::extents::{self, EXTENT_BYTES, Extent};
use crate::volume::group::full_record_bytes;
use crate::volume::{DataChange, Volume, damage};

/// For an extent in the container, its count, and one for each of the two files.
const SHARING_BYTES: u64 = 3 * EXTENT_BYTES;
/// For cutting extents and counts at both ends of a range, and for the totals.
const ENDS_BYTES: u64 = 5 * EXTENT_BYTES;
const COUNT_BYTES: u64 = 32;

impl Volume {
    /// Whether there has been a clone at any time since the pool was opened.
    pub(in crate::volume) fn has_had_clones(&self) -> bool {
        self.had_clones.load(Relaxed)
    }

    /// Whether some of these blocks have changed since the last commit. Those cannot be cloned.
    pub fn has_uncommitted(&self, file: u64, blocks: Range<u64>) -> bool {
        let mut found = false;
        self.pending.visit(file, |dirty| {
            found |= dirty.blocks.range(blocks.clone()).next().is_some()
                || dirty.punched.within(blocks.clone()).next().is_some();
        });
        found
    }

    /// How many blocks from `source` on, up to `most`, one change may clone.
    pub fn clonable_blocks(&self, source: Source, most: u64) -> Result<u64> {
        // Clones of parts of an extent cut it up, and each other clone of it gets all the pieces.
        for run in self.lent(source.live_file(), source.blocks_for(&(0..most))).iter() {
            let found = self.holdings(&*self.store, source.file, run, usize::MAX)?.extents;
            if found.iter().any(|(_, extent)| extent.span().is_some() || extent.packed().is_some())
            {
                self.sync()?;
                break;
            }
        }
        let budget_bytes = full_record_bytes(self.store.sizes().journal_bytes) / 4;
        let (end, _) =
            self.weigh_clone(source.file, source.blocks_for(&(0..most)), budget_bytes)?;
        Ok(end - source.first)
    }

    /// The most that a change adds to the records by cloning, or by writing to what was cloned.
    pub(in crate::volume) fn bytes_to_share(&self, data: &DataChange) -> Result<u64> {
        let mut bytes = 0;
        if let Some((blocks, source)) = data.cloned().zip(data.source) {
            self.had_clones.store(true, Relaxed);
            let blocks = source.blocks_for(&blocks);
            assert!(!self.has_uncommitted(source.file, blocks.clone()), "a source is committed");
            bytes += self.weigh_clone(source.file, blocks, u64::MAX)?.1;
        }
        for run in data.written().filter(|_| self.has_had_clones()) {
            let mut shared = self.lent(data.file, run.clone());
            let found = extents::find(&*self.store, data.file, run)?;
            shared.extend(found.iter().filter(|at| at.shared().is_some()).map(Extent::range));
            bytes += shared.iter().count() as u64 * ENDS_BYTES + shared.total() * EXTENT_BYTES;
        }
        Ok(bytes)
    }

    /// How many of `blocks` need a new place to be written, being compressed or read by others.
    pub fn count_shared(&self, file: u64, blocks: Range<u64>) -> Result<u64> {
        let mut count = 0;
        for run in self.mapped(file, blocks, usize::MAX)? {
            let mut shared = self.in_one_state(|| self.shared_with_others(file, run.clone()))?;
            shared.extend(self.in_one_state(|| self.in_chunks(file, run.clone()))?.iter());
            shared.extend(self.unsaved(file, run)?.iter());
            count += shared.total();
        }
        Ok(count)
    }

    /// The part of `blocks` that other files read, or are about to.
    pub(in crate::volume) fn shared_with_others(
        &self,
        file: u64,
        blocks: Range<u64>,
    ) -> Result<Runs> {
        let mut shared = self.lent(file, blocks.clone());
        for extent in extents::find(&*self.store, file, blocks)? {
            let mut others = Runs::from_iter(extent.shared().map(|_| extent.range()));
            unshared(&*self.store, &extent)?.iter().for_each(|part| others.remove(part.range()));
            shared.extend(others.iter());
        }
        Ok(shared)
    }

    fn lent(&self, file: u64, blocks: Range<u64>) -> Runs {
        let mut lent = Runs::default();
        self.pending.visit(file, |dirty| lent.extend(dirty.lent.within(blocks.clone())));
        lent
    }

    /// Where a clone of `blocks` has to stop for about `budget_bytes` of records, and their size.
    fn weigh_clone(&self, file: u64, blocks: Range<u64>, budget_bytes: u64) -> Result<(u64, u64)> {
        let store = &*self.store;
        self.in_one_state(|| {
            let limit = |bytes: u64| usize::try_from(budget_bytes / bytes).unwrap_or(usize::MAX);
            let found = self.holdings(store, file, blocks.clone(), limit(SHARING_BYTES))?;
            let mut bytes = ENDS_BYTES;
            for (holder, extent) in &found.extents {
                bytes += SHARING_BYTES + extent.inline_bytes();
                let (damaged, mut end) =
                    damage::step(store, *holder, extent.range(), limit(damage::MOVE_BYTES))?;
                bytes += damaged * damage::MOVE_BYTES;
                if let Some(shared) = extent.shared() {
                    let runs = counts::list(store, shared.clone(), limit(COUNT_BYTES))?;
                    bytes += runs.len() as u64 * COUNT_BYTES;
                    end -= runs.last().map_or(0, |(last, _)| shared.end.saturating_sub(last.end));
                }
                if bytes >= budget_bytes || end < extent.range().end {
                    return Ok((end, bytes));
                }
            }
            Ok((found.end, bytes))
        })
    }
}

/// The parts of a shared extent that nothing else points at any more.
pub(super) fn unshared(records: &impl Records, extent: &Extent) -> Result<Vec<Extent>> {
    let Some(shared) = extent.shared() else { return Ok(Vec::new()) };
    let in_file = |block: u64| extent.first + block.saturating_sub(shared.start);
    let runs = counts::list(records, shared.clone(), usize::MAX)?.into_iter();
    let sole = runs.filter(|&(_, count)| count == 1);
    Ok(sole.filter_map(|(run, _)| extent.clip(in_file(run.start)..in_file(run.end))).collect())
}
