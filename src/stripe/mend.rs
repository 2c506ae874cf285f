//! Putting right cells back on disks that lack them, from verified sources only.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::{Purpose, compute};
use super::record::{Stripe, ZERO_BLOCK, checksum};
use super::scatter::Scatter;
use super::{Address, Band, Edit, Load, Span, Stripes, stale};
use crate::code::{Cell, Located};
use crate::disk::{BLOCK_BYTES, BandId, DiskId, Drive, Fault, FileId, Lane};
use crate::error::{Error, Result};
use crate::meta::{Records, Table};
use crate::runs::Runs;
use crate::sabotage::Omit;

/// How much of one disk is read at a time.
const BATCH_BYTES: u64 = 512 << 10;

#[derive(Default)]
pub struct Mended {
    /// Bytes written by a catch-up, or bytes read by a check.
    pub bytes: u64,
    pub repaired_blocks: u64,
    /// Blocks in use that cannot be rebuilt from the disks present.
    pub lost: Vec<Address>,
    /// Stripes whose every block in use is either in `lost` or known to be good.
    pub checked: Vec<Span>,
}

impl Band {
    pub(super) fn batch_stripes(&self) -> usize {
        (BATCH_BYTES / self.strip_bytes()).max(1) as usize
    }
}

impl Load {
    /// Wants the cells that are stored on the chosen disks.
    fn of_disks(stripe: Stripe, chosen: impl Fn(DiskId) -> bool) -> Load {
        let cells = 0..stripe.band.cell_count();
        let wanted =
            cells.filter(|&cell| stripe.is_stored(cell) && chosen(stripe.band.disk_of(cell)));
        let wanted = wanted.collect();
        Load::new(stripe, wanted)
    }

    /// The parity that the data gives, for those cells where the stripe has something else.
    /// Empty unless all data is at hand.
    pub(super) fn wrong_parity(&self) -> Vec<(Cell, Bytes)> {
        let code = &self.stripe.band.code;
        if code.data_cells().iter().any(|&cell| self.cells[cell].is_none()) {
            return Vec::new();
        }
        let mut parity = compute(code.encode(), &self.cells);
        parity.retain(|(cell, block)| match &self.cells[*cell] {
            Some(stored) => stored != block,
            None => self.stripe.is_stored(*cell) && self.stripe.checksum(*cell) != checksum(block),
        });
        parity
    }

    /// Those in use, each with its cell.
    fn live_blocks(&self) -> impl Iterator<Item = (Address, Cell)> {
        let Stripe { band, index, .. } = &self.stripe;
        let slots = band.code.data_cells().iter().enumerate();
        let live = slots.filter(|&(slot, _)| self.stripe.is_live(slot));
        live.map(|(slot, &cell)| (band.address(*index, slot), cell))
    }

    fn lost_blocks(&self) -> Vec<Address> {
        let lost = self.live_blocks().filter(|&(_, cell)| self.cells[cell].is_none());
        lost.map(|(address, _)| address).collect()
    }
}

impl Stripes {
    /// Makes the next reads of a band come from the devices. Once for all of it, because doing it
    /// before each read would throw away what the kernel has read ahead.
    pub fn drop_cache(&self, band: &Band) {
        let file = FileId::Band(band.id);
        let submit = |drive: Arc<Drive>| {
            drive.submit(Lane::Read, move |disk| {
                disk.drop_cache(file, 0, u64::MAX);
                Ok(())
            })
        };
        let drives = band.disks.iter().filter_map(|&disk| self.disks.drive(disk));
        // A disk that hangs here fails the read that follows.
        drives.map(submit).collect::<Vec<_>>().into_iter().for_each(|ticket| drop(ticket.wait()));
    }

    /// Reads the next stripes of a band, while commits go on. Returns the stripes covered, the
    /// bytes read, and those stripes that deserve a look by `Edit::heal`.
    pub fn inspect(&self, band: &Arc<Band>, from: u32) -> Result<(Range<u32>, u64, Vec<u32>)> {
        let limit = band.batch_stripes() * 4;
        let stripes = Stripe::load_range(&*self.store, band, from..band.stripes, limit)?;
        let end = stripes.get(limit - 1).map_or(band.stripes, |last| last.index + 1);
        let online = self.disks.online();
        // What a disk is known to lack, dormant superparity above all, is the rebuild's business.
        let marks = stale::marks(&*self.store, band.id)?;
        let load = |stripe: Stripe| {
            let index = stripe.index.into();
            let lacks = |disk| marks.get(&disk).is_some_and(|runs| runs.contains(index));
            Load::of_disks(stripe, |disk| online.contains(&disk) && !lacks(disk))
        };
        let mut loads: Vec<Load> = stripes.into_iter().map(load).collect();
        self.fetch(&mut loads, Purpose::Repair);
        let blocks: usize = loads.iter().map(|load| load.wanted.len()).sum();
        let doubtful = loads.iter().filter(|load| {
            !load.faults.is_empty()
                || !load.is_complete()
                || !load.wrong_parity().is_empty()
                || !self.forged_blocks(load).is_empty()
        });
        let doubtful = doubtful.map(|load| load.stripe.index).collect();
        Ok((from..end, (blocks * BLOCK_BYTES) as u64, doubtful))
    }

    /// Some of the stripes that reads have complained of, all in one band.
    pub fn take_suspects(&self) -> Option<(BandId, Vec<(u32, bool)>)> {
        self.note_bad_blocks();
        let mut suspects = self.suspects.lock();
        let (&(band, _), _) = suspects.first_key_value()?;
        let taken = suspects.extract_if(..=(band, u32::MAX), |_, _| true).take(64);
        Some((band, taken.map(|((_, index), blamed)| (index, blamed)).collect()))
    }
}

impl Edit<'_> {
    /// Notes, durably, that the stripe with this block must be healed.
    pub fn recheck(&mut self, address: Address) -> Result<()> {
        let index = address.block / self.stripes.band(address.band)?.blocks_per_stripe();
        self.records.put(address.band.key(Table::Recheck, index), Bytes::new());
        Ok(())
    }

    /// Verifies whole stripes and mends what it can. Each comes with whether its bad blocks have
    /// been counted against their disks already.
    pub fn heal(&mut self, band: BandId, stripes: &[(u32, bool)]) -> Result<Mended> {
        let mut mended = Mended::default();
        if self.records.get(band.key(Table::Band, 0))?.is_none() {
            return Ok(mended);
        }
        let band = self.stripes.band(band)?;
        let mut scatter = Scatter::new(&self.stripes.disks);
        for &(index, blamed) in stripes {
            for stripe in Stripe::load_range(&self.records, &band, index..index + 1, 1)? {
                self.heal_stripe(stripe, blamed, &mut scatter, &mut mended)?;
            }
        }
        let missed = scatter.finish(self.stripes.store.sabotage, Omit::InPlaceFlush);
        for (&(_, disk), runs) in &missed.stripes {
            self.mark(&band, disk, runs)?;
        }
        Ok(mended)
    }

    fn heal_stripe(
        &mut self,
        stripe: Stripe,
        blamed: bool,
        scatter: &mut Scatter<'_>,
        mended: &mut Mended,
    ) -> Result<()> {
        let (band, index) = (stripe.band.clone(), stripe.index);
        let mut load = Load::of_disks(stripe, |_| true);
        self.stripes.fetch(std::slice::from_mut(&mut load), Purpose::Verify);
        if !self.stripes.disks.is_available() {
            return Err(Error::Unavailable);
        }
        // An absent disk may lack this stripe too: a rebuild unmarks what it cannot solve.
        for &disk in band.disks.iter().filter(|&&disk| self.stripes.disks.drive(disk).is_none()) {
            let stripes = Runs::from(index.into()..u64::from(index) + 1);
            self.mark(&band, disk, &stripes)?;
        }
        if !blamed {
            self.stripes.blame(&self.stripes.unexcused_faults(&load), false);
        }
        for &(cell, _) in &load.faults {
            // In place with no log: the block there is bad already, and gets its old contents.
            if let Some(block) = &load.cells[cell] {
                scatter.put(&band, index, cell, block.clone());
                mended.repaired_blocks += 1;
            }
        }
        mended
            .checked
            .push(Span { start: band.address(index, 0), blocks: band.blocks_per_stripe() });
        let mut lost = load.lost_blocks();
        let mut forged = self.stripes.forged_blocks(&load);
        let cells = match (lost.is_empty(), forged.is_empty()) {
            (true, true) if self.stripes.must_not_guess(&load) => {
                lost = load.live_blocks().map(|(address, _)| address).collect();
                Vec::new()
            }
            (true, true) => self.cells_to_restore_parity(&mut load),
            // New parity would be computed from the forgery, and end the only way back.
            (true, false) => self.stripes.undo_forgery(&mut load, &mut forged),
            (false, _) => Vec::new(),
        };
        lost.extend(forged);
        lost.sort_unstable();
        if !cells.is_empty() && self.log_is_full() {
            self.recheck(band.address(index, 0))?;
        } else if !cells.is_empty() {
            mended.repaired_blocks += cells.len() as u64;
            self.log_cells(load.stripe, cells)?;
        }
        mended.lost.extend(lost);
        Ok(())
    }

    /// What must change for the equations to hold again, in a stripe whose live blocks all read.
    fn cells_to_restore_parity(&self, load: &mut Load) -> Vec<(Cell, Bytes)> {
        let band = load.stripe.band.clone();
        let code = &band.code;
        // Freed blocks that are lost need not be missed: count them as zeros from now on.
        let mut cells: Vec<(Cell, Bytes)> = (code.data_cells().iter())
            .filter(|&&cell| load.cells[cell].is_none())
            .map(|&cell| (cell, ZERO_BLOCK.clone()))
            .collect();
        cells.iter().for_each(|(cell, block)| load.cells[*cell] = Some(block.clone()));
        let parity = load.wrong_parity();
        // Blocks that have passed their authentication are right, whatever the parity says.
        let is_authentic = matches!(self.stripes.store.secrecy().cipher(), Ok(Some(_)));
        if parity.is_empty() || !cells.is_empty() || load.decoded || is_authentic {
            cells.extend(parity);
            return cells;
        }
        // Every checksum is right and yet the equations fail, so one column was wrong before its
        // checksums were taken. Only the parity can tell which.
        let blocks: Option<Vec<&[u8]>> = load.cells.iter().map(Option::as_deref).collect();
        let Some(Located::Column(column)) = blocks.map(|blocks| code.locate_error(&blocks)) else {
            return parity;
        };
        let in_column = |cell: &Cell| cell / code.rows() == column;
        let mut wrong: Vec<Cell> = [code.data_cells(), code.parity_cells()].concat();
        wrong.retain(in_column);
        wrong.sort_unstable();
        let Some(schedule) = code.decode(&wrong, &wrong) else { return parity };
        cells = compute(&schedule, &load.cells);
        cells.retain(|(cell, block)| load.cells[*cell].as_ref() != Some(block));
        self.stripes.disks.blame(band.disks[column], Fault::Mismatch, cells.len() as u64);
        cells
    }
}
