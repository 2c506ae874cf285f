//! Accepting a change: once it is in the open group, readers see it and its commit cannot be refused.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::group::{Admission, most_punched_extents};
use super::pending::Turn;
use super::{Change, DataChange, Effect, Volume, extents};
use crate::error::{Error, Result};

impl Volume {
    /// Waits until the open group can take another change, and refuses one for which the index has
    /// no room. Call this before taking locks.
    pub fn admit(&self, effect: Effect) -> Result<()> {
        loop {
            if self.is_read_only() {
                return Err(Error::ReadOnly);
            }
            if !self.disks.is_available() {
                return Err(Error::Unavailable);
            }
            match self.pending.turn(|| self.desk.is_locked()) {
                Turn::Go => break,
                Turn::AskAgain => {}
                Turn::Commit => self.sync()?,
            }
        }
        if !self.space.metadata_allows(effect) {
            let committer = self.lock()?;
            committer.reclaim()?;
            // What was deleted leaves the index only with a checkpoint.
            committer.empty_journal()?;
        }
        self.space.metadata_allows(effect).then_some(()).ok_or(Error::NoSpace)
    }

    /// Applies a change whole, with space set aside for it, or not at all.
    /// The caller keeps other changes away from the same file and keys.
    pub fn apply(&self, change: Change) -> Result<()> {
        let punched_extents = match &change.data {
            Some(DataChange { file, punch: Some(range), .. }) => self.punch_step(*file, range)?.0,
            _ => 0,
        };
        let (reserved_blocks, covers_every_block) = match &change.data {
            Some(data) => self.reserve_for(data)?,
            None => (0, true),
        };
        let admission = Admission { reserved_blocks, covers_every_block, punched_extents };
        let now = self.host.uptime();
        let surplus = self.pending.change(now, |group| {
            // Checked in here, so that nothing slips in after the last commit.
            if self.is_read_only() {
                return Err(Error::ReadOnly);
            }
            Ok(group.add(change, &admission, now))
        });
        self.space.unreserve(*surplus.as_ref().unwrap_or(&reserved_blocks));
        self.requests.fetch_add(1, Relaxed);
        surplus.map(drop)
    }

    /// How much of `range` one change may punch: a commit takes memory and journal space for each
    /// extent that goes, so a badly fragmented range must go in steps. `range.end` for all of it.
    pub fn punchable_until(&self, file: u64, range: &Range<u64>) -> Result<u64> {
        Ok(self.punch_step(file, range)?.1)
    }

    /// The committed extents that one step would remove, and where that step ends.
    fn punch_step(&self, file: u64, range: &Range<u64>) -> Result<(u64, u64)> {
        let most = most_punched_extents(self.store.sizes().journal_bytes);
        let mut found = extents::list(&*self.store, file, range.start, most)?;
        found.retain(|extent| extent.first < range.end);
        let end = found.get(most - 1).map_or(range.end, |last| last.range().end);
        Ok((found.len() as u64, end.min(range.end)))
    }
}
