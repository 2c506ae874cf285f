//! Moving blocks out of a band or a stripe. The old ones stay until the commit that maps the new.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::extents::{self, EXTENT_BYTES, Extent, Owned, Place};
use super::{Committer, Effect, Volume, damage};
use crate::crypt::Origin;
use crate::disk::{BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Records, Table};
use crate::stripe::{Band, Claim, Edit, Load, Scope, Span};

pub enum Moved {
    Blocks {
        moved: u64,
        lost: u64,
    },
    /// The band is empty.
    All,
    /// The next blocks cannot be read, and are not to be given up.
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
        self.desk.scope.except.push(band.id);
        Ok(())
    }

    /// The same, only if the bands that exist have room for its blocks.
    pub(super) fn try_start_emptying(&mut self, band: &Band) -> bool {
        let fits = self.volume.space.try_reserve(band.capacity_blocks());
        self.desk.scope.except.extend(fits.then_some(band.id));
        fits
    }

    /// The mover and the packer may both be at one band.
    fn let_in(&mut self, band: &Band) {
        let except = &mut self.desk.scope.except;
        except.extract_if(.., |id| *id == band.id).next();
    }

    /// Undoes `start_emptying`. What has been moved stays moved.
    pub fn stop_emptying(&mut self, band: &Band) {
        self.volume.space.unreserve(band.capacity_blocks());
        self.let_in(band);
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
        self.let_in(band);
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
    /// Those that no disk can give are recorded as lost.
    pub fn move_blocks(&self, band: &Arc<Band>, first_target: BandId) -> Result<Moved> {
        let scope = Scope { from: first_target, ..self.desk.scope.clone() };
        self.move_out_of(band, &scope, Effect::Alters, true)
    }

    pub(super) fn move_out_of(
        &self,
        band: &Arc<Band>,
        scope: &Scope,
        effect: Effect,
        may_lose: bool,
    ) -> Result<Moved> {
        let volume = self.volume;
        self.commit_clones()?;
        let mut owned = extents::owners(&*volume.store, band.address(0, 0), self.garbage_budget())?;
        if owned.is_empty() {
            if volume.live_blocks(band.id)? == 0 {
                return Ok(Moved::All);
            }
            return self.collect_garbage().map(|()| Moved::Blocks { moved: 0, lost: 0 });
        }
        let width = band.blocks_per_stripe();
        // A nearly full index takes smaller steps.
        for mut left in [width.max(volume.step_blocks() as u32), width] {
            owned.retain_mut(|owned| {
                owned.span.blocks = owned.span.blocks.min(left);
                left -= owned.span.blocks;
                owned.span.blocks > 0
            });
            if let Some(moved) = self.relocate(owned.clone(), scope, effect, may_lose)? {
                return Ok(moved);
            }
            self.empty_journal()?;
        }
        Err(Error::NoSpace)
    }

    /// Moves the blocks of some sparse stripes, from `from` on in the list of gaps, into fewer.
    /// Returns where to go on. It frees as many blocks as it takes, so it needs no reservation.
    pub(super) fn pack_stripes(&self, from: Key) -> Result<Option<Key>> {
        let volume = self.volume;
        self.commit_clones()?;
        let mut scope = Scope { makes_no_band: true, ..self.desk.scope.clone() };
        let Some(sparse) = volume.stripes.sparse_stripes(from, &scope)? else { return Ok(None) };
        let (band, ledger, mut next) = (&sparse.band, volume.ledger(), sparse.next);
        let width = band.blocks_per_stripe();
        let mut left = ledger.whole_free_blocks.min(volume.step_blocks()) as u32;
        if left < width {
            // The first whole stripes have to be won through the gaps of other bands.
            left = 2 * width;
            scope.except.push(band.id);
        }
        let mut owned = Vec::new();
        for &(index, live) in &sparse.stripes {
            let Some(rest) = left.checked_sub(live) else {
                next = band.id.key(Table::Gap, index);
                break;
            };
            let stripe = Span { start: band.address(index, 0), blocks: width };
            owned.extend(extents::owners_within(&*volume.store, stripe)?);
            left = rest;
        }
        // The blocks may land in any band, which must not protect them less.
        let weakest = ledger.bands_by_tolerance.keys().next().map(|&tolerance| tolerance.into());
        if owned.is_empty() || Some(band.code.tolerance()) != weakest {
            return Ok(Some(sparse.next));
        }
        volume.space.set_vetted(0);
        volume.room_changes.fetch_add(1, Relaxed);
        match self.relocate(owned, &scope, Effect::Alters, false) {
            Ok(Some(_)) | Err(Error::NoSpace) => Ok(Some(next)),
            Ok(None) if volume.store.journal_is_empty() => Ok(None),
            Ok(None) => self.empty_journal().map(|()| Some(from)),
            Err(error) => Err(error),
        }
    }

    /// Writes blocks anew, in the order of their files. None if the index has no room for that.
    pub(super) fn relocate(
        &self,
        mut owned: Vec<Owned>,
        scope: &Scope,
        effect: Effect,
        may_lose: bool,
    ) -> Result<Option<Moved>> {
        let volume = self.volume;
        owned.sort_by_key(|owned| (owned.file, owned.first));
        let origins: Vec<Origin> = match owned.iter().map(|it| volume.origin_of(it)).collect() {
            Err(Error::Damaged(_)) => return Ok(Some(Moved::Unreadable)),
            origins => origins?,
        };
        let count: u64 = owned.iter().map(|owned| u64::from(owned.span.blocks)).sum();
        let bytes = count * volume.space.placed_block_bytes() + owned.len() as u64 * EXTENT_BYTES;
        self.with_record_room(bytes, effect, || {
            let (mut loads, mut newer) = (Vec::new(), BTreeMap::new());
            for (owned, origin) in owned.iter().zip(origins) {
                let deferred = match volume.stripes.deferred_in(owned.span, origin) {
                    Err(Error::Damaged(_)) if volume.is_encrypted() => {
                        return Ok(Moved::Unreadable);
                    }
                    deferred => deferred?.into_iter(),
                };
                newer.extend(
                    deferred.map(|(at, block)| ((owned.file, owned.first + u64::from(at)), block)),
                );
                volume.stripes.plan_read(&*volume.store, owned.span, origin, &mut loads)?;
            }
            volume.stripes.read(&mut loads, volume.store.version());
            if self.heal_forged(&loads)? {
                return Ok(Moved::Blocks { moved: 0, lost: 0 });
            }
            // Only now, for the read may be what finds a disk gone.
            let absent = &volume.disks.absent() | &volume.disks.without_predecessor();
            let may_return =
                |load: &Load| load.stripe.band.disks.iter().any(|id| absent.contains(id));
            let places = owned.iter().flat_map(|owned| {
                (owned.first..).take(owned.span.blocks as usize).map(|index| (owned.file, index))
            });
            let found = places.zip(loads.iter().flat_map(Load::blocks));
            let found: Vec<Option<&Bytes>> =
                found.map(|(place, old)| newer.get(&place).or(old)).collect();
            if found.contains(&None) && (!may_lose || loads.iter().any(may_return)) {
                return Ok(Moved::Unreadable);
            }
            volume.stripes.commit_with(0, |edit, _| {
                let moved = self.remap(edit, &owned, &found, scope)?;
                // Enough for all that was moved, so that the free space is no less after this commit.
                let cost = |load: &Load| 1 + load.stripe.band.record_weight();
                edit.collect_garbage(loads.iter().map(cost).sum()).map(|()| moved)
            })
        })
    }

    fn remap(
        &self,
        edit: &mut Edit<'_>,
        owned: &[Owned],
        found: &[Option<&Bytes>],
        scope: &Scope,
    ) -> Result<Moved> {
        let (mut found, has_damage) = (found.iter().copied(), damage::exists(&edit.records)?);
        let (mut blocks, mut lost) = (Vec::new(), 0);
        let mut runs: Vec<(u64, Range<u64>)> = Vec::new();
        for &Owned { span, file, first } in owned {
            let range = first..first + u64::from(span.blocks);
            for (index, _) in
                range.clone().zip(found.clone()).filter(|(_, block)| has_damage && block.is_some())
            {
                damage::clear(edit, file, index..index + 1)?;
            }
            extents::remove(edit, file, range.clone())?;
            for (index, block) in range.zip(&mut found) {
                match (block, runs.last_mut()) {
                    (Some(_), Some((last, run))) if *last == file && run.end == index => {
                        run.end += 1
                    }
                    (Some(_), _) => runs.push((file, index..index + 1)),
                    (None, _) => {
                        extents::insert(
                            edit,
                            file,
                            Extent { first: index, blocks: 1, place: Place::Lost },
                        )?;
                        self.volume.damage.set(edit, file, index, true)?;
                        lost += 1;
                    }
                }
                blocks.extend(block);
            }
        }
        let spans = edit.store(&runs, &blocks, scope)?;
        extents::insert_stored(edit, &runs, spans)?;
        Ok(Moved::Blocks { moved: blocks.len() as u64, lost })
    }
}
