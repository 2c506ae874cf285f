//! What repair does to stripes: healing them, and bringing disks up to date.

use std::collections::BTreeSet;

use super::{Committer, Mended, Volume, extents};
use crate::disk::{BandId, DiskId};
use crate::error::Result;
use crate::meta::{Changes, Key, Records, Table};
use crate::stripe::Arrears;

const DAMAGED_BLOCKS_AT_ONCE: usize = 256;
const RECHECKS_AT_ONCE: usize = 64;
const BANDS_MARKED_AT_ONCE: usize = 1024;

/// A band and a stripe in it.
pub type Position = (BandId, u32);

impl Volume {
    /// Mends some of what reads have complained of. Returns how many blocks, or None if there is
    /// no complaint.
    pub fn heal_suspects(&self) -> Result<Option<u64>> {
        if let Some(key) = self.store.take_suspect() {
            return self.lock()?.mend_index_path(key).map(Some);
        }
        if let Some((band, stripes)) = self.stripes.take_suspects() {
            return Ok(Some(self.lock()?.heal(band, &stripes)?.repaired_blocks));
        }
        let Some((first, _)) = self.store.first(Table::Recheck.all())? else { return Ok(None) };
        self.lock()?.heal_rechecks(first).map(Some)
    }

    /// Has the stripes of some damaged blocks healed again, from `from` on in their list.
    /// Returns where to go on, or None if there were none.
    pub fn suspect_damaged(&self, from: Key) -> Result<Option<Key>> {
        // Their extents cannot be read then. They stay listed until the next mount.
        if self.lacks_key() {
            return Ok(None);
        }
        let damaged = self.store.scan(from.to_end_of_table(), DAMAGED_BLOCKS_AT_ONCE)?;
        for (key, _) in &damaged {
            let found = extents::find(&*self.store, key.major, key.minor..key.minor + 1)?;
            for span in found.iter().filter_map(extents::Extent::span) {
                let band = self.stripes.band(span.start.band)?;
                self.stripes.suspect(band.id, span.start.block / band.blocks_per_stripe());
            }
        }
        Ok(damaged.last().and_then(|(key, _)| key.next()))
    }
}

impl Committer<'_> {
    /// Mends stripes, and records what cannot be mended. Each comes with whether its bad blocks
    /// have been counted against their disks already.
    pub fn heal(&self, band: BandId, stripes: &[(u32, bool)]) -> Result<Mended> {
        let mut edit = self.volume.stripes.begin()?;
        let mended = edit.heal(band, stripes)?;
        self.record_damage(&mut edit, &mended)?;
        edit.commit(0)?;
        Ok(mended)
    }

    /// Gives parity back to the stripes of one band whose lost blocks were deleted or overwritten.
    fn heal_rechecks(&self, first: Key) -> Result<u64> {
        // Until it is freed, a deleted block counts as lost.
        if self.volume.has_garbage() {
            return self.collect_garbage().map(|()| 0);
        }
        let mut edit = self.volume.stripes.begin()?;
        let mut stripes = Vec::new();
        for (key, _) in edit.records.scan(first.to_end_of_major(), RECHECKS_AT_ONCE)? {
            edit.records.delete(key);
            stripes.push((key.minor as u32, true));
        }
        let mended = edit.heal(BandId::from_key(first), &stripes)?;
        self.record_damage(&mut edit, &mended)?;
        edit.commit(0).map(|()| mended.repaired_blocks)
    }

    /// Marks unverified disks as lacking all of some bands, from `from` on. Returns where to go on.
    /// At the end the marks say all that the disks lack, so they are no longer unverified.
    pub fn mark_bands(&self, disks: &BTreeSet<DiskId>, from: BandId) -> Result<Option<BandId>> {
        let volume = self.volume;
        // The bands made since the last commit must be marked too.
        self.save(Changes::new())?;
        let (mut edit, mut next) = (volume.stripes.begin()?, Some(from));
        for _ in 0..BANDS_MARKED_AT_ONCE {
            let band = next.map(|from| volume.next_band(from)).transpose()?.flatten();
            next = band.as_ref().map(|band| BandId(band.id.0 + 1));
            let Some(band) = band else { break };
            for &disk in band.disks.iter().filter(|disk| disks.contains(disk)) {
                edit.mark_whole_band(&band, disk)?;
            }
        }
        edit.commit(0)?;
        if next.is_none() {
            for &id in disks {
                volume.disks.edit_member(id, |member| member.unverified = false);
            }
            volume.disks.publish()?;
        }
        Ok(next)
    }

    /// Rebuilds the next stripes that any of `disks` lacks, in up to `most_bands` bands and for as
    /// long as `go_on` allows, and moves `position` past them. None if there are no more.
    pub fn catch_up(
        &self,
        disks: &BTreeSet<DiskId>,
        position: &mut Position,
        most_bands: usize,
        go_on: impl Fn(&Mended) -> bool,
    ) -> Result<Option<Mended>> {
        let stripes = &self.volume.stripes;
        let mut edit = stripes.begin()?;
        let (mut arrears, mut next) = (Vec::new(), position.0);
        while arrears.len() < most_bands
            && let Some((band, mut marks)) = stripes.next_stale(next)?
        {
            next = BandId(band.0 + 1);
            marks.retain(|disk, _| disks.contains(disk));
            if !marks.is_empty() {
                let from = if band == position.0 { position.1 } else { 0 };
                arrears.push(Arrears { band: stripes.band(band)?, marks, from });
            }
        }
        if arrears.is_empty() {
            return Ok(None);
        }
        let ((band, stripe), mended) = edit.catch_up(&arrears, go_on)?;
        // Without the list, the marks must go on saying that these stripes are not whole.
        if self.record_damage(&mut edit, &mended)? {
            edit.commit(0)?;
        }
        *position = band.position(stripe);
        Ok(Some(mended))
    }
}
