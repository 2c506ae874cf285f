//! Room for the steps of repacking and recoding, which store new blocks before they free the old.
//!
//! A pool with no free block lends them a band from the room that is kept for moving bands. Writers
//! would fill that band and keep it for good, so they are kept out, and it is given back at once.

use std::sync::Arc;

use super::CHUNK_BLOCKS;
use crate::disk::BandId;
use crate::error::{Error, Result};
use crate::meta::Changes;
use crate::stripe::{Band, Claim, Edit, Scope};
use crate::volume::{Committer, Effect, Moved};

/// A loan is of one band or two, but later ones may have been made and released since.
const LAST_BANDS: u32 = 8;

/// Where a step's blocks come from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Room {
    /// What no writer has been promised.
    Spare,
    /// What `with_loan` holds.
    Lent,
}

impl Committer<'_> {
    /// Commits a step that stores `blocks`. False if there is no room for it.
    pub(super) fn commit_if_room(
        &self,
        (blocks, room): (u64, Room),
        (other_bytes, effect): (u64, Effect),
        fill: impl Fn(&mut Edit<'_>) -> Result<()>,
    ) -> Result<bool> {
        let (space, stripes) = (&self.volume.space, &self.volume.stripes);
        let record_bytes = other_bytes + blocks * space.placed_block_bytes();
        let wanted_blocks = if room == Room::Lent { 0 } else { blocks };
        let committed = self.with_record_room(record_bytes, effect, || {
            if wanted_blocks > 0 {
                match space.reserve(wanted_blocks, Claim::User) {
                    Err(Error::NoSpace) if space.try_reserve(wanted_blocks) => {}
                    reserved => reserved?,
                }
            }
            let committed = stripes.commit_with(0, |edit, _| fill(edit));
            space.unreserve(wanted_blocks);
            committed
        });
        match committed {
            Err(Error::NoSpace) => Ok(false),
            committed => Ok(committed?.is_some()),
        }
    }

    /// Runs a step of a chunk or two on a loan. It must free more blocks than it stores, or there
    /// would be nowhere to move them to. False if the loan cannot be had, or would not help.
    pub(super) fn with_loan(&mut self, step: impl FnOnce(&Self) -> Result<bool>) -> Result<bool> {
        self.repay_held()?;
        let volume = self.volume;
        let (space, first_lent) = (&volume.space, volume.ledger().next_band);
        if space.unpromised_blocks().0 >= 2 * CHUNK_BLOCKS || !space.grow(Claim::Pool)? {
            return Ok(false);
        }
        let held_blocks = space.reserve_rest();
        // Saved first, so that the band is found below even if the step commits nothing.
        let stepped = self.save(Changes::new()).and_then(|()| step(self));
        let reclaimed = self.reclaim();
        space.unreserve(held_blocks);
        let repaid = reclaimed.and_then(|()| self.repay(first_lent));
        self.hold_if_failed(repaid).and(stepped)
    }

    /// Keeps writers out of a band that could not be given back, as when too many disks have left.
    fn hold_if_failed(&mut self, repaid: Result<()>) -> Result<()> {
        repaid.inspect_err(|_| self.desk.lent_blocks += self.volume.space.reserve_rest())
    }

    /// Tries again to give such a band back.
    pub(in crate::volume) fn repay_held(&mut self) -> Result<()> {
        if self.desk.lent_blocks == 0 {
            return Ok(());
        }
        self.save(Changes::new())?;
        self.volume.space.unreserve(std::mem::take(&mut self.desk.lent_blocks));
        let repaid = self.repay_unfinished();
        self.hold_if_failed(repaid)
    }

    /// Gives back the bands of a loan that was cut short, before any writer can fill them. They
    /// are the newest, have next to nothing in them, and lie in the room for moving bands.
    pub(in crate::volume) fn repay_unfinished(&mut self) -> Result<()> {
        let volume = self.volume;
        if !volume.has_had_chunks() || volume.is_read_only() || volume.expects_landing() {
            return Ok(());
        }
        let (mut newest, mut from) =
            (Vec::new(), volume.ledger().next_band.0.saturating_sub(LAST_BANDS));
        while let Some(band) = volume.next_band(BandId(from))? {
            from = band.id.0 + 1;
            newest.push(band);
        }
        while let Some(band) = newest.pop()
            && volume.space.takes_moving_room(&band)
            && volume.live_blocks(band.id)? <= 2 * CHUNK_BLOCKS
        {
            self.reclaim()?;
            self.repay(band.id)?;
        }
        Ok(())
    }

    /// Empties and releases the bands from `first` on, as far as the others have room.
    fn repay(&mut self, first: BandId) -> Result<()> {
        while let Some(band) = self.volume.next_band(first)? {
            if !self.try_start_emptying(&band) {
                break;
            }
            let released = self.release_lent(&band);
            if released != Ok(true) {
                self.stop_emptying(&band);
                released?;
                break;
            }
        }
        self.remove_doomed_files()?;
        self.volume.measure();
        Ok(())
    }

    fn release_lent(&mut self, band: &Arc<Band>) -> Result<bool> {
        let scope = Scope { makes_no_band: true, ..self.desk.scope.clone() };
        loop {
            match self.move_out_of(band, &scope, Effect::Keeps, false) {
                Ok(Moved::Blocks { .. }) => {}
                Ok(Moved::All) => return self.finish_emptying(band, Changes::new()).map(|()| true),
                Ok(Moved::Unreadable) | Err(Error::NoSpace) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }
}
