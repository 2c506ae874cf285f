//! Accepting a change: once it is in the open group, readers see it and its commit cannot be refused.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::change::framed_bytes;
use super::extents::EXTENT_BYTES;
use super::group::{full_record_bytes, most_punched_extents};
use super::pending::Turn;
use super::{Change, DataChange, Effect, Volume, damage, extents};
use crate::error::{Error, Result};

impl Volume {
    /// Waits until the open group can take another change. Call this before taking locks.
    pub fn admit(&self) -> Result<()> {
        self.refuse_while_landing()?;
        self.wait_for_turn()
    }

    pub(super) fn wait_for_turn(&self) -> Result<()> {
        loop {
            if self.is_read_only() {
                return Err(Error::ReadOnly);
            }
            if !self.disks.is_available() {
                return Err(Error::Unavailable);
            }
            match self.pending.turn(self.full_data_bytes(), || self.desk.is_locked()) {
                Turn::Go => return Ok(()),
                Turn::AskAgain => {}
                Turn::Commit => self.sync()?,
            }
        }
    }

    /// Applies a change whole, with space set aside for it, or not at all.
    /// The caller keeps other changes away from the same file and keys.
    pub fn apply(&self, mut change: Change) -> Result<()> {
        if change.touches_a_snapshot() {
            return Err(Error::ReadOnly);
        }
        change.data.iter().try_for_each(|data| self.require_true_extents(data))?;
        let _steady = self.snapshots.keep_steady();
        let (preserved_bytes, saves) = self.bytes_to_preserve(&change)?;
        if saves && change.effect == Effect::Frees {
            // What it deletes only moves to the snapshot.
            change.effect = Effect::Keeps;
        }
        let own_bytes = self.bytes_before_placing(&change)? + preserved_bytes;
        let admission = self.reserve_for(&change, own_bytes)?;
        let now = self.host.uptime();
        let surplus = self.pending.change(now, |group| {
            // Checked in here, so that nothing slips in after the last commit.
            if self.is_read_only() {
                return Err(Error::ReadOnly);
            }
            self.refuse_while_landing()?;
            Ok(group.add(change, &admission, now))
        });
        let all = (admission.reserved_blocks, admission.record_bytes);
        let &(blocks, bytes) = surplus.as_ref().unwrap_or(&all);
        self.space.unreserve(blocks);
        self.space.unreserve_records(bytes);
        self.requests.fetch_add(1, Relaxed);
        surplus.map(drop)
    }

    /// The most that a change's records take, but for those of blocks that get a new place.
    fn bytes_before_placing(&self, change: &Change) -> Result<u64> {
        let mut bytes = 0;
        for (key, value) in &change.records {
            // These can be too short for `Space` to allow for their stamps.
            bytes += framed_bytes(*key, value).max(self.store.stamp_bytes(key.table));
        }
        if let Some(data) = &change.data {
            bytes += data.inlinable().map(|(_, length)| EXTENT_BYTES + length).sum::<u64>();
            bytes += self.bytes_to_share(data)? + self.bytes_to_cut_chunks(data)?;
        }
        if let Some(DataChange { file, punch: Some(range), .. }) = &change.data {
            // One more for the extent that it may split.
            bytes += (self.punch_step(*file, range)?.0 + 1) * EXTENT_BYTES;
        }
        Ok(bytes)
    }

    /// The most blocks that a change which can go in steps should place at a time.
    pub fn step_blocks(&self) -> u64 {
        let bytes = full_record_bytes(self.store.sizes().journal_bytes);
        (bytes / self.space.placed_block_bytes()).min(4096)
    }

    /// How much of `range` one change may punch: a commit takes memory and journal space for each
    /// extent that goes, so a badly fragmented range must go in steps. `range.end` for all of it.
    pub fn punchable_until(&self, file: u64, range: &Range<u64>) -> Result<u64> {
        Ok(self.punch_step(file, range)?.1)
    }

    /// The most committed extents and listed blocks that one step would remove, and where it ends.
    fn punch_step(&self, file: u64, range: &Range<u64>) -> Result<(u64, u64)> {
        let most = most_punched_extents(self.store.sizes().journal_bytes);
        let mut found = extents::list(&*self.store, file, range.start, most)?;
        found.retain(|extent| extent.first < range.end);
        let end = found.get(most - 1).map_or(range.end, |last| last.range().end);
        let (cuts, end) = self.shadow_step(file, range.start..end.min(range.end), most / 2)?;
        let (damaged, end) = damage::step(&*self.store, file, range.start..end, most)?;
        Ok((found.len() as u64 + cuts + damaged, end))
    }
}
