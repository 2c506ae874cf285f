//! When small overwrites are deferred, and folding them into their stripes afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use super::extents::EXTENT_BYTES;
use super::{BLOCK_BYTES, Committer, Effect, Volume, damage, extents};
use crate::disk::Feature;
use crate::error::{Error, Result};
use crate::meta::{Key, Table};
use crate::stripe::{Address, Claim, Edit, Overwrites, Span};

/// Fewer stripes than this cost about one seek on each disk, which is less than the feature flag does.
const WORTH_DEFERRING_STRIPES: usize = 8;
const MOST_DEFERRED_BYTES: u64 = 64 << 20;
/// The most that a deferred block takes in the index.
const RECORD_BYTES: u64 = BLOCK_BYTES as u64 + 16;
const FOLD_AFTER: Duration = Duration::from_secs(1);
/// A commit may have to wait for a step.
const BUSY_STEP_BLOCKS: usize = 256;
const QUIET_STEP_BLOCKS: usize = 1024;

#[derive(Default)]
pub(super) struct Folding {
    /// Where the sweep across the disks has got to.
    next: Option<Key>,
    /// The store's version and the count of arrivals when the sweep began, and when one last ended
    /// that changed nothing. What it left is in stripes that are damaged beyond repair.
    began: (u64, u64),
    stuck: Option<(u64, u64)>,
}

impl Volume {
    /// Whether there are deferred overwrites that could be folded. That may have to change extents,
    /// so without the key they stay in the index, where they are safe.
    pub fn can_fold(&self) -> bool {
        self.stripes.deferred_count() > 0
            && !self.lacks_key()
            && self.folding.lock().stuck != Some(self.moment())
    }

    /// How many blocks to fold now, if any, given when the last change came.
    pub(super) fn fold_is_due(&self, untidy_since: Option<Duration>) -> Option<usize> {
        if !self.can_fold() {
            return None;
        }
        if untidy_since.is_none_or(|since| self.host.uptime() >= since + FOLD_AFTER) {
            return Some(QUIET_STEP_BLOCKS);
        }
        (self.stripes.deferred_count() * 4 > self.most_deferred() * 3).then_some(BUSY_STEP_BLOCKS)
    }

    fn most_deferred(&self) -> u64 {
        MOST_DEFERRED_BYTES.min(2 * self.store.sizes().journal_bytes) / BLOCK_BYTES as u64
    }

    fn moment(&self) -> (u64, u64) {
        (self.store.version(), self.arrivals())
    }
}

impl Committer<'_> {
    /// Defers those of a commit's overwrites that are better done later, and leaves the others.
    /// The room that it sets aside for them is added to `held_bytes`.
    pub(super) fn defer_some(
        &self,
        edit: &mut Edit<'_>,
        blocks: &mut Overwrites,
        held_bytes: &mut u64,
    ) -> Result<()> {
        let Volume { stripes, space, .. } = self.volume;
        let mut by_stripe = BTreeMap::<_, (u32, Vec<Address>)>::new();
        for &address in blocks.keys() {
            let width = stripes.band(address.band)?.blocks_per_stripe();
            let stripe = by_stripe.entry((address.band, address.block / width));
            stripe.or_insert((width, Vec::new())).1.push(address);
        }
        // Most of a stripe needs few reads, or none.
        by_stripe.retain(|_, (width, addresses)| addresses.len() as u32 * 2 < *width);
        let waiting = stripes.deferred_count();
        // An overwrite of a damaged block has to take it off the list, and so to find it a place.
        if by_stripe.len() < if waiting > 0 { 1 } else { WORTH_DEFERRING_STRIPES }
            || damage::exists(&edit.records)?
        {
            return Ok(());
        }
        let room = self.volume.most_deferred().saturating_sub(waiting) as usize;
        let chosen =
            Vec::from_iter(by_stripe.into_values().flat_map(|(_, addresses)| addresses).take(room));
        let bytes = chosen.len() as u64 * RECORD_BYTES;
        if bytes == 0 || !space.reserve_logged_records(bytes)? {
            return Ok(());
        }
        *held_bytes += bytes;
        self.enable(Feature::DEFERRED_OVERWRITES)?;
        edit.defer(chosen.iter().filter_map(|address| blocks.remove_entry(address)).collect())
    }

    /// Updates the stripes of the next deferred blocks.
    pub(super) fn fold(&self, limit: usize) -> Result<()> {
        let volume = self.volume;
        let from = volume.folding.lock().next.take().unwrap_or_else(|| Table::Deferred.only());
        if from == Table::Deferred.only() {
            volume.folding.lock().began = volume.moment();
        }
        let blocks = volume.stripes.next_deferred(from, limit)?;
        let next = blocks.keys().nth(limit - 1).and_then(|last| last.key(Table::Deferred).next());
        let stuck = volume.stripes.commit_with(0, |edit, _| {
            let stuck = edit.overwrite_stored(blocks.clone())?;
            // The old contents may have been found lost meanwhile, and are no longer missed.
            let has_damage = damage::exists(&edit.records)?;
            for &start in blocks.keys().filter(|address| has_damage && !stuck.contains(address)) {
                for owned in extents::owners_within(&edit.records, Span { start, blocks: 1 })? {
                    damage::clear(edit, owned.file, owned.first..owned.first + 1)?;
                }
            }
            Ok(stuck)
        })?;
        self.rehouse(&stuck)?;
        let folding = &mut *volume.folding.lock();
        folding.next = next;
        folding.stuck = Some(volume.moment()).filter(|now| next.is_none() && *now == folding.began);
        Ok(())
    }

    /// Gives blocks a new place, if there is room. If not, they are safe where they are.
    fn rehouse(&self, addresses: &[Address]) -> Result<()> {
        let (volume, mut owned) = (self.volume, Vec::new());
        for &start in addresses {
            owned.extend(extents::owners_within(&*volume.store, Span { start, blocks: 1 })?);
        }
        let blocks = owned.len() as u64;
        // Or a band would be made for nothing, and released, and made again.
        let record_bytes = blocks * (volume.space.placed_block_bytes() + EXTENT_BYTES);
        if blocks == 0 || !volume.space.grow_records(record_bytes, Effect::Keeps)? {
            return Ok(());
        }
        let moved = volume.space.reserve(blocks, Claim::Pool).and_then(|()| {
            let moved = self.relocate(owned, &self.desk.scope, Effect::Keeps, false);
            volume.space.unreserve(blocks);
            moved
        });
        match moved {
            Ok(_) | Err(Error::NoSpace) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn fold_all(&self) -> Result<()> {
        while self.volume.can_fold() {
            self.fold(QUIET_STEP_BLOCKS)?;
        }
        Ok(())
    }
}
