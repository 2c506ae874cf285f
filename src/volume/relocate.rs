//! Emptying a band. Its old blocks stay until the commit that maps the new.

use std::ops::Range;
use std::sync::Arc;

use super::extents::{self, Extent, Owned, Place};
use super::{Committer, Volume};
use crate::disk::{BandId, DiskId};
use crate::error::Result;
use crate::meta::{Changes, Key, Records, Table};
use crate::stripe::{Band, Claim, Scope};

const STEP_BLOCKS: u32 = 4096;

pub enum Moved {
    Blocks {
        moved: u64,
        lost: u64,
    },
    /// The band is empty.
    All,
    /// The next blocks need a disk that is absent and may return.
    Unreadable,
}

impl Volume {
    /// How many of a band's blocks are in use.
    pub fn live_blocks(&self, band: BandId) -> Result<u64> {
        self.stripes.live_blocks(band)
    }
}

impl Committer<'_> {
    /// Keeps new data out of a band, and reserves all its blocks so that no write counts on them.
    pub fn start_emptying(&mut self, band: &Band) -> Result<()> {
        self.volume.space.reserve(band.capacity_blocks(), Claim::Pool)?;
        self.desk.scope.except = Some(band.id);
        Ok(())
    }

    /// Undoes `start_emptying`. What has been moved stays moved.
    pub fn stop_emptying(&mut self, band: &Band) {
        self.volume.space.unreserve(band.capacity_blocks());
        self.desk.scope.except = None;
    }

    /// Forgets a band that has been emptied, in one commit with `records`.
    pub fn finish_emptying(&mut self, band: &Band, records: Changes) -> Result<()> {
        let mut edit = self.volume.stripes.begin()?;
        // An idle pool may have released it already.
        if edit.records.get(band.id.key(Table::Band, 0))?.is_some() {
            edit.release_band(band)?;
        }
        edit.records.changes.extend(records);
        edit.commit(band.capacity_blocks())?;
        self.desk.scope.except = None;
        self.volume.refresh_redundancy();
        Ok(())
    }

    /// Deletes the files of bands that are gone, from the disks that are present.
    pub fn remove_doomed_files(&self) -> Result<()> {
        self.volume.stripes.remove_doomed_files()
    }

    pub fn has_bands_on(&self, disk: DiskId) -> Result<bool> {
        self.save(Changes::new())?;
        Ok(self.volume.ledger().band_bytes.contains_key(&disk))
    }

    /// The changes that forget the files which a former member had yet to delete.
    pub fn forget_doomed_files(&self, disk: DiskId) -> Result<Changes> {
        let doomed = Key::new(Table::Doomed, disk.0.into(), 0).to_end_of_major();
        let doomed = self.volume.store.scan(doomed, usize::MAX)?;
        Ok(doomed.into_iter().map(|(key, _)| (key, None)).collect())
    }

    /// Moves the next blocks of a band that is being emptied to the bands from `first_target` on.
    pub fn move_blocks(&self, band: &Arc<Band>, first_target: BandId) -> Result<Moved> {
        let (volume, scope) = (self.volume, Scope { from: first_target, except: None });
        let mut edit = volume.stripes.begin()?;
        let owned = self.next_owned(band)?;
        if owned.is_empty() {
            if volume.stripes.live_blocks(band.id)? == 0 {
                return Ok(Moved::All);
            }
            return self.collect_garbage().map(|()| Moved::Blocks { moved: 0, lost: 0 });
        }
        let mut loads = Vec::new();
        for owned in &owned {
            volume.stripes.plan_read(&edit.records, owned.span, &mut loads)?;
        }
        volume.stripes.read(&mut loads, volume.store.version());
        let absent = &volume.disks.absent() | &volume.disks.without_predecessor();
        let may_return = |disk| absent.contains(disk);
        if !loads.iter().all(|load| load.is_complete()) && band.disks.iter().any(may_return) {
            return Ok(Moved::Unreadable);
        }

        let mut found = loads.iter().flat_map(|load| load.blocks());
        let (mut blocks, mut lost) = (Vec::new(), 0);
        let mut runs: Vec<(u64, Range<u64>)> = Vec::new();
        for &Owned { span, file, first } in &owned {
            let range = first..first + u64::from(span.blocks);
            extents::remove(&mut edit, file, range.clone())?;
            for (index, block) in range.zip(&mut found) {
                match (block, runs.last_mut()) {
                    (Some(_), Some((last, run))) if *last == file && run.end == index => {
                        run.end += 1
                    }
                    (Some(_), _) => runs.push((file, index..index + 1)),
                    (None, _) => {
                        extents::insert(
                            &mut edit,
                            file,
                            Extent { first: index, blocks: 1, place: Place::Lost },
                        )?;
                        volume.damage.set(&mut edit, file, index, true)?;
                        lost += 1;
                    }
                }
                blocks.extend(block);
            }
        }
        let spans = edit.store(&blocks, scope)?;
        extents::insert_stored(&mut edit, &runs, spans)?;
        edit.collect_garbage(self.garbage_budget())?;
        edit.commit(0)?;
        Ok(Moved::Blocks { moved: blocks.len() as u64, lost })
    }

    /// One step's worth of the band's blocks, in the order of their files.
    fn next_owned(&self, band: &Band) -> Result<Vec<Owned>> {
        let mut owned =
            extents::owners(&*self.volume.store, band.address(0, 0), self.garbage_budget())?;
        let mut left = STEP_BLOCKS.max(band.blocks_per_stripe());
        owned.retain_mut(|owned| {
            owned.span.blocks = owned.span.blocks.min(left);
            left -= owned.span.blocks;
            owned.span.blocks > 0
        });
        owned.sort_by_key(|owned| (owned.file, owned.first));
        Ok(owned)
    }
}
