//! Reading data blocks, and noting the bad ones met on the way.

use std::collections::btree_map::Entry;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::fetch::Purpose;
use super::record::Stripe;
use super::{Load, Span, Stripes, stale};
use crate::crypt::Origin;
use crate::disk::{BandId, DiskId, Fault};
use crate::error::{Error, Result};
use crate::meta::Records;

/// With more bad stripes waiting than this, it is simpler to rebuild the disk.
const MOST_SUSPECTS: usize = 4096;

impl Load {
    /// The wanted blocks in order; None for one that is lost.
    pub fn blocks(&self) -> impl Iterator<Item = Option<&Bytes>> {
        self.wanted.iter().map(|&cell| self.cells[cell].as_ref())
    }
}

impl Stripes {
    /// Adds to `loads` the checksums that `span` must have. Blocks that pass them are right,
    /// whatever is committed meanwhile.
    pub fn plan_read(
        &self,
        records: &impl Records,
        span: Span,
        mut origin: Origin,
        loads: &mut Vec<Load>,
    ) -> Result<()> {
        let band = self.band(span.start.band)?;
        let parts: Vec<_> = band.split(span).collect();
        let first = parts.first().ok_or(Error::inconsistent("an extent has no blocks"))?.0;
        let range = first..first + parts.len() as u32;
        let stripes = Stripe::load_range(records, &band, range, usize::MAX)?;
        if stripes.len() != parts.len() {
            return Err(Error::inconsistent("a stripe in use has no record"));
        }
        for (stripe, (_, slots)) in stripes.into_iter().zip(parts) {
            let mut load = Load::new(stripe, band.code.data_cells()[slots].to_vec());
            (load.origin, origin) = (origin, origin.plus(load.wanted.len() as u64));
            loads.push(load);
        }
        Ok(())
    }

    /// Reads what `plan_read` planned at the store's `version`, and decrypts it.
    pub fn read(&self, loads: &mut [Load], version: u64) {
        self.fetch(loads, Purpose::Answer);
        let degraded = |load: &Load| {
            let absent = |&cell| self.disks.drive(load.stripe.band.disk_of(cell)).is_none();
            load.decoded && (!load.faults.is_empty() || load.wanted.iter().any(absent))
        };
        if loads.iter().any(degraded) {
            self.counters.degraded_reads.fetch_add(1, Relaxed);
        }
        self.note_faults(&*loads, version);
        self.decrypt_wanted(loads);
    }

    /// Queues for healing the stripes in which a fetch met bad blocks.
    pub(super) fn note_faults<'a>(&self, loads: impl IntoIterator<Item = &'a Load>, version: u64) {
        let mut has_unreadable = false;
        for load in loads.into_iter().filter(|load| !load.faults.is_empty() || !load.is_complete())
        {
            has_unreadable |= load.faults.iter().any(|&(_, fault)| fault == Fault::Unreadable);
            let faults = self.unexcused_faults(load);
            if faults.is_empty() && (load.is_complete() || !self.disks.is_available()) {
                continue;
            }
            // After a commit, a block may differ only because it was overwritten or freed.
            let certain = self.store.version() == version;
            let mut suspects = self.suspects.lock();
            let crowded = suspects.len() >= MOST_SUSPECTS;
            match suspects.entry((load.stripe.band.id, load.stripe.index)) {
                Entry::Occupied(_) => continue,
                Entry::Vacant(_) if crowded => {}
                Entry::Vacant(place) => drop(place.insert(certain)),
            }
            drop(suspects);
            if certain {
                self.blame(&faults, crowded);
            }
        }
        if has_unreadable {
            self.note_bad_blocks();
        }
    }

    /// Counts the blocks that drives could not read, once each, and queues their stripes. A reader
    /// cannot do that: it seldom waits until a disk gives up on a sector.
    pub(super) fn note_bad_blocks(&self) {
        for (disk, link) in self.disks.links() {
            let finds = link.drive.map(|drive| drive.bad_blocks().take_finds());
            let Some(finds) = finds.filter(|finds| finds.count > 0) else { continue };
            self.disks.blame(disk, Fault::Unreadable, finds.count);
            for (band, block) in finds.blocks {
                if let Ok(band) = self.band(band) {
                    self.suspect(band.id, (block / band.code.rows() as u64) as u32);
                }
            }
        }
    }

    /// Queues a stripe to be checked again.
    pub fn suspect(&self, band: BandId, stripe: u32) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MOST_SUSPECTS {
            suspects.entry((band, stripe)).or_insert(true);
        }
    }

    /// The faults of disks that are not known to be behind on this stripe.
    pub(super) fn unexcused_faults(&self, load: &Load) -> Vec<(DiskId, Fault)> {
        if load.faults.is_empty() {
            return Vec::new();
        }
        let Stripe { band, index, .. } = &load.stripe;
        let behind =
            stale::disks_behind(&*self.store, &self.disks, band, *index).unwrap_or_default();
        // A rebuild leaves blank what it cannot solve, which is no fault of the new disk.
        let is_unsolved = |cell| !load.is_complete() && load.blank.contains(cell);
        let faults = load.faults.iter().filter(|(cell, _)| !is_unsolved(cell));
        let faults = faults.map(|&(cell, fault)| (band.disk_of(cell), fault));
        faults.filter(|(disk, _)| !behind.contains(disk)).collect()
    }

    pub(super) fn blame(&self, faults: &[(DiskId, Fault)], rebuild: bool) {
        for &(disk, fault) in faults {
            if fault != Fault::Unreadable {
                self.disks.blame(disk, fault, 1);
            }
            // Whatever took one backing file may have taken others.
            if rebuild || fault == Fault::Truncated {
                self.disks.edit_member(disk, |member| member.unverified = true);
            }
        }
    }
}
