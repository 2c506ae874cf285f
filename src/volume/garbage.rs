//! How fast the blocks of deleted files are freed. That takes a record for each stripe, so a huge
//! file takes minutes, and other programs' commits must not pay for it.

use std::time::Duration;

use super::{Committer, Volume};
use crate::codec;
use crate::error::Result;
use crate::meta::{Records, Table};
use crate::stripe::Address;

/// So little garbage is not worth a commit of its own.
const LITTLE_BLOCKS: u64 = 4096;
const LITTLE_STRIPES: usize = 256;
/// A commit frees a stripe for so many blocks that it stores, so that it keeps up with itself.
const BLOCKS_FOR_A_STRIPE: u64 = 4;
/// The pool is busy for this long after a change. Steps are then short, with rests between.
const BUSY_FOR: Duration = Duration::from_secs(1);
const BUSY_STRIPES: usize = 2048;
const BUSY_REST: Duration = Duration::from_millis(100);

impl Volume {
    /// Whether there is garbage, and nobody that freeing it without a rest would hold up.
    pub(super) fn frees_at_full_speed(&self) -> bool {
        self.has_garbage() && !self.is_busy()
    }

    /// Other work in the background waits only for a little garbage.
    pub(super) fn garbage_is_next(&self, has_other_work: bool) -> bool {
        self.has_garbage() && (!has_other_work || self.has_little_garbage())
    }

    /// Frees what one batch of the index's leaves describes. It reads them before it takes the lock.
    pub(super) fn free_some_garbage(&self) -> Result<()> {
        let (committer, is_busy) = (self.lock()?, self.is_busy());
        // Every commit wakes the thread that calls this, so its own pause is no rest.
        let is_resting = self.host.uptime() < committer.desk.garbage_rests_until;
        if is_busy && is_resting && !self.has_little_garbage() {
            return Ok(());
        }
        let budget = committer.garbage_budget();
        drop(committer);
        let stripes = self.read_garbage(if is_busy { budget.min(BUSY_STRIPES) } else { budget })?;
        let mut committer = self.lock()?;
        let mut edit = self.stripes.begin()?;
        edit.collect_garbage(stripes)?;
        edit.commit(0)?;
        committer.desk.garbage_rests_until = self.host.uptime() + BUSY_REST;
        Ok(())
    }

    fn has_little_garbage(&self) -> bool {
        self.space.garbage_blocks() <= LITTLE_BLOCKS
    }

    fn is_busy(&self) -> bool {
        let now = self.host.uptime();
        self.pending.due(now).untidy_since.is_some_and(|since| now < since + BUSY_FOR)
    }

    /// Brings the records of the first stripes with garbage into the cache. Returns how many, or
    /// `most_stripes` if one batch was enough for all.
    fn read_garbage(&self, most_stripes: usize) -> Result<usize> {
        let (mut ranges, mut counts, mut left) = (Vec::new(), Vec::new(), most_stripes);
        for (key, blocks) in self.store.scan(Table::Garbage.all(), most_stripes)? {
            let (start, blocks): (Address, u32) = (Address::from_key(key), codec::decode(&blocks)?);
            // Another thread may have freed these blocks, and their band.
            let Ok(band) = self.stripes.band(start.band) else { break };
            let first = start.block / band.blocks_per_stripe();
            let end = (start.block + blocks).div_ceil(band.blocks_per_stripe());
            let count = ((end - first) as usize).clamp(1, left);
            let key = |stripe| band.id.key(Table::Stripe, stripe);
            ranges.push(key(first)..=key(first + count as u32 - 1));
            counts.push(count);
            left -= count;
            if left == 0 {
                break;
            }
        }
        let covered = self.store.prefetch(&ranges).max(1);
        // What that left: a lone leaf, or the rest of a long first range.
        for range in ranges.into_iter().take(covered) {
            self.store.scan(range, usize::MAX)?;
        }
        Ok(if covered < counts.len() { counts[..covered].iter().sum() } else { most_stripes })
    }
}

impl Committer<'_> {
    /// How many stripes a commit that stores so many blocks should free.
    pub(super) fn garbage_share(&self, stored_blocks: u64) -> usize {
        let least = if self.volume.has_little_garbage() { LITTLE_STRIPES } else { 0 };
        ((stored_blocks / BLOCKS_FOR_A_STRIPE) as usize).max(least).min(self.garbage_budget())
    }
}
