//! Moving room to where it is needed: from the index to the bands and back, and from gaps to whole
//! stripes. It goes on in the background, and a writer that has run out does it for itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::relocate::Moved;
use super::{Band, Committer, Effect, Volume};
use crate::disk::{BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Table};
use crate::stripe::Scope;

/// The emptiest band is looked for among this many at a time.
const BANDS_COMPARED: usize = 1024;
/// A writer packs this much ahead, and the background twice as much.
const AHEAD_BLOCKS: u64 = 4096;
/// Bounds how long one writer looks for stripes to pack, and how long it squeezes.
const MOST_STEPS: usize = 512;
const MOST_SQUEEZED_BYTES: u64 = 32 << 20;

#[derive(Default)]
pub(super) struct Packing {
    /// The band being emptied for the index's sake, and where to look for the next.
    band: Option<Arc<Band>>,
    next_band: BandId,
    /// Bands with blocks that cannot be read.
    spared: BTreeSet<BandId>,
    /// With this many free blocks, no band could be emptied.
    hopeless_blocks: Option<u64>,
    /// Where the round through the stripes with gaps has got to, if one is under way.
    next_gap: Option<Key>,
    /// The free blocks that the last round left in gaps.
    left_in_gaps: u64,
    /// A writer has run out of whole stripes, and may soon again.
    gaps_are_wanted: bool,
    /// Where the shrinking of the index has got to, and the length that it is to have.
    next_node: Option<(Key, u64)>,
    /// The excess that the last shrinking left.
    left_in_excess: u64,
    /// The index's size when squeezing last stopped, and how much of it was yet to be tried.
    unsqueezed: (u64, u64),
}

impl Volume {
    /// Does one step of what keeps writers from having to. Returns whether there was work.
    pub fn tend_room(&self) -> Result<bool> {
        let packing = &mut *self.packing.lock();
        let is_cramped =
            || self.space.lacks_headroom() && !self.space.cramped_holders(0).is_empty();
        let may_move = self.may_pack() && !self.has_garbage();
        if (packing.band.is_some() || (may_move && is_cramped())) && packing.pack_band(self, 0)? {
            return Ok(true);
        }
        packing.gaps_are_wanted &= self.space.is_exhausted();
        if may_move
            && packing.gaps_are_wanted
            && self.space.unpromised_blocks().1 < 2 * AHEAD_BLOCKS
        {
            packing.gaps_are_wanted = packing.pack_gaps(&self.lock()?)?;
            return Ok(true);
        }
        // Only once the pool is quiet, or the file would shrink and grow with every checkpoint.
        let (wanted_bytes, excess_bytes) = self.space.excess();
        let worthwhile_bytes = (wanted_bytes / 16).max(self.store.sizes().journal_bytes / 8);
        packing.left_in_excess = packing.left_in_excess.min(excess_bytes);
        let is_due = excess_bytes > packing.left_in_excess + worthwhile_bytes && self.is_tidy();
        if is_due || packing.next_node.is_some() {
            return packing.shrink(&self.lock()?).map(|_| true);
        }
        Ok(false)
    }

    /// What is moved while a disk is absent would lack that disk when it returns.
    pub(super) fn may_pack(&self) -> bool {
        !self.is_read_only() && self.disks.absent_data().is_empty()
    }

    /// Gives all that the index does not need to the bands. Returns whether there was any.
    pub(super) fn shrink_index(&self) -> Result<bool> {
        let packing = &mut *self.packing.lock();
        // What was deleted leaves the index only with a checkpoint.
        self.lock()?.empty_journal()?;
        // The first pass may be one that the background began, towards a greater length.
        for _ in 0..2 {
            if self.space.excess().1 > packing.left_in_excess {
                while packing.shrink(&self.lock()?)? {}
            }
        }
        Ok(true)
    }

    /// Packs the index more tightly, where it has changed since that was last tried.
    pub(super) fn squeeze_index(&self, effect: Effect) -> Result<bool> {
        let (packing, _committer) = (&mut *self.packing.lock(), self.lock()?);
        let (before_bytes, (then_bytes, mut left_bytes)) =
            (self.metadata_bytes(), packing.unsqueezed);
        // A few more new records are not worth a round of the whole index each.
        if before_bytes.abs_diff(then_bytes)
            > if effect == Effect::Adds { then_bytes / 32 } else { 0 }
        {
            left_bytes = before_bytes;
        }
        let until_bytes = left_bytes.saturating_sub(MOST_SQUEEZED_BYTES);
        while left_bytes > until_bytes {
            left_bytes = left_bytes.saturating_sub(self.store.squeeze()?);
        }
        packing.unsqueezed = (self.metadata_bytes(), left_bytes);
        Ok(self.metadata_bytes() < before_bytes)
    }

    /// Does a step towards handing a band's room to the index. False if no band can be emptied.
    pub(super) fn pack_band(&self, record_bytes: u64) -> Result<bool> {
        self.packing.lock().pack_band(self, record_bytes)
    }

    /// Turns gaps into whole stripes for `blocks` and some more. Returns whether it could try.
    pub(super) fn pack_gaps(&self, blocks: u64) -> Result<bool> {
        let (packing, committer) = (&mut *self.packing.lock(), self.lock()?);
        if !self.may_pack() || self.space.unpromised_blocks().0 < blocks {
            return Ok(false);
        }
        for _ in 0..MOST_STEPS {
            if self.space.unpromised_blocks().1 >= blocks + AHEAD_BLOCKS {
                break;
            }
            packing.gaps_are_wanted = packing.pack_gaps(&committer)?;
            if !packing.gaps_are_wanted {
                break;
            }
        }
        Ok(true)
    }
}

impl Packing {
    /// Returns whether there is more to do.
    fn shrink(&mut self, committer: &Committer<'_>) -> Result<bool> {
        let Volume { space, store, .. } = committer.volume;
        if committer.volume.is_landing() {
            // The index was lengthened for it, perhaps before a crash.
            (self.next_node, self.left_in_excess) = (None, space.excess().1);
            return Ok(false);
        }
        let (from, end_bytes) = self.next_node.take().unwrap_or((Key::FIRST, space.excess().0));
        if store.sizes().index_file_bytes > end_bytes {
            self.next_node = store.shrink(from, end_bytes)?.map(|next| (next, end_bytes));
        }
        if self.next_node.is_none() {
            space.trim_files()?;
            // What has been deleted since this pass began is for the next one to win.
            let (wanted_bytes, excess_bytes) = space.excess();
            self.left_in_excess =
                excess_bytes.saturating_sub(end_bytes.saturating_sub(wanted_bytes));
        }
        Ok(self.next_node.is_some())
    }

    fn pack_band(&mut self, volume: &Volume, record_bytes: u64) -> Result<bool> {
        if !volume.may_pack() {
            if let Some(band) = self.band.take() {
                volume.lock_even_if_read_only().stop_emptying(&band);
            }
            return Ok(false);
        }
        let cramped = volume.space.disks_to_clear(record_bytes);
        let free_blocks = volume.space.unpromised_blocks().0;
        self.hopeless_blocks = self.hopeless_blocks.map(|blocks| blocks.min(free_blocks));
        if self.band.is_none() && (cramped.is_empty() || self.hopeless_blocks == Some(free_blocks))
        {
            return Ok(false);
        }
        let mut committer = volume.lock()?;
        let Some(band) = self.band.clone() else {
            self.band = self.choose_band(&mut committer, &cramped)?;
            self.hopeless_blocks = self.band.is_none().then_some(free_blocks);
            return Ok(self.band.is_some());
        };
        let scope = Scope { makes_no_band: true, ..committer.desk.scope.clone() };
        let moved = committer.move_out_of(&band, &scope, Effect::Keeps, false);
        match moved {
            Ok(Moved::Blocks { .. }) => return Ok(true),
            Ok(Moved::All) => {
                committer.finish_emptying(&band, Changes::new())?;
                self.band = None;
                return committer.remove_doomed_files().map(|()| true);
            }
            Ok(Moved::Unreadable) if self.spared.len() < BANDS_COMPARED => {
                self.spared.insert(band.id);
            }
            Ok(Moved::Unreadable) | Err(Error::NoSpace) => self.hopeless_blocks = Some(u64::MAX),
            Err(error) => return Err(error),
        }
        committer.stop_emptying(&band);
        self.band = None;
        Ok(true)
    }

    /// Starts to empty a band that takes room from a cramped copy, if its blocks fit elsewhere.
    fn choose_band(
        &mut self,
        committer: &mut Committer<'_>,
        cramped: &BTreeSet<DiskId>,
    ) -> Result<Option<Arc<Band>>> {
        let volume = committer.volume;
        committer.save(Changes::new())?;
        let ledger = volume.ledger();
        // Its blocks may land in any other, which must not protect them less.
        let weakest = ledger.bands_by_tolerance.keys().next().map(|&tolerance| tolerance.into());
        let free_blocks = volume.space.unpromised_blocks().0;
        let mut best: Option<(u64, Arc<Band>)> = None;
        for seen in 0..ledger.bands_by_tolerance.values().sum::<u64>() as usize {
            let next = volume.next_band(self.next_band)?;
            let Some(band) =
                next.map_or_else(|| volume.next_band(BandId(0)), |band| Ok(Some(band)))?
            else {
                break;
            };
            self.next_band = BandId(band.id.0 + 1);
            if band.capacity_blocks() <= free_blocks
                && band.disks.iter().any(|disk| cramped.contains(disk))
                && Some(band.code.tolerance()) == weakest
                && committer.desk.scope.allows(band.id)
                && !self.spared.contains(&band.id)
            {
                let share = (volume.live_blocks(band.id)? << 16) / band.capacity_blocks();
                best = best.filter(|(least, _)| *least <= share).or(Some((share, band)));
            }
            if seen >= BANDS_COMPARED && best.is_some() {
                break;
            }
        }
        Ok(best.map(|(_, band)| band).filter(|band| committer.try_start_emptying(band)))
    }

    /// Moves the blocks of the next sparse stripes together. False once a round has ended, until
    /// there are enough new gaps to pay for another.
    fn pack_gaps(&mut self, committer: &Committer<'_>) -> Result<bool> {
        let volume = committer.volume;
        if volume.has_garbage() {
            return committer.collect_garbage().map(|()| true);
        }
        let ledger = volume.ledger();
        let in_gaps = ledger.capacity_blocks - ledger.live_blocks - ledger.whole_free_blocks;
        self.left_in_gaps = self.left_in_gaps.min(in_gaps);
        let is_due = in_gaps > self.left_in_gaps + self.left_in_gaps / 8 + 64;
        let Some(from) = self.next_gap.or(is_due.then_some(Table::Gap.only())) else {
            return Ok(false);
        };
        self.next_gap = committer.pack_stripes(from)?;
        if self.next_gap.is_none() {
            self.left_in_gaps = in_gaps;
        }
        Ok(self.next_gap.is_some())
    }
}
