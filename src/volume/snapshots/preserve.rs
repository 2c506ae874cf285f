//! Saving what a commit replaces, and knowing beforehand how much room that takes.

use std::collections::BTreeMap;
use std::ops::Range;

use super::catalog::{Totals, changed_key};
use super::layers::Layers;
use super::version::TABLES;
use super::{Snapshot, Version};
use crate::error::Result;
use crate::meta::{Key, Records};
use crate::runs::Runs;
use crate::stripe::Edit;
use crate::volume::extents::{self, EXTENT_BYTES, Extent, Place};
use crate::volume::group::Group;
use crate::volume::{Change, Committer, Effect, Volume, damage, handover};

/// The most for the key of a shadow's record, and for listing its file as changed.
const KEY_BYTES: u64 = 24 + 20;
const HOLE_BYTES: u64 = 28;
const TOTALS_BYTES: u64 = 20;
/// What an extent grows by when it goes to a shadow, whose number is longer.
const GROWTH_BYTES: u64 = 16;

/// What a change to a file's blocks takes from a snapshot. The estimate and the commit both go by it.
struct Displaced {
    extents: Vec<Extent>,
    /// Also past the end of the file, which may grow, shrink and grow again.
    holes: Vec<Extent>,
}

impl Snapshot {
    /// Where to save a file's old state, if this snapshot is the newest.
    fn shadow_of(&self, file: u64) -> Option<Version> {
        (file < self.watermark).then_some(Version { file, snapshot: self.id })
    }

    fn shadow_for(&self, key: Key) -> Option<Version> {
        self.shadow_of(key.major).filter(|_| TABLES.contains(&key.table))
    }
}

impl Version {
    /// Deleted snapshots may have later shadows, which count until they are merged.
    fn saved(self) -> Layers {
        Layers::of_shadows(self.onwards())
    }

    fn displaced(self, records: &impl Records, filled: &Runs, punched: &Runs) -> Result<Displaced> {
        // A hole that stays one changes nothing, so a punch costs only what the file has.
        let (mut touched, mut extents, mut holes) = (filled.clone(), Vec::new(), Runs::default());
        for run in punched.iter() {
            touched.extend(extents::find(records, self.file, run)?.iter().map(Extent::range));
        }
        for run in touched.iter() {
            for unsaved in self.saved().uncovered(records, run)?.iter() {
                holes.extend(filled.within(unsaved.clone()));
                for extent in extents::find(records, self.file, unsaved)? {
                    holes.remove(extent.range());
                    extents.push(extent);
                }
            }
        }
        let hole = |run: Range<u64>| {
            run.clone().step_by(u32::MAX as usize).map(move |first| {
                let blocks = (run.end - first).min(u32::MAX.into()) as u32;
                Extent { first, blocks, place: Place::Hole }
            })
        };
        Ok(Displaced { extents, holes: holes.iter().flat_map(hole).collect() })
    }
}

impl Volume {
    /// The most that saving what `change` replaces can add to the records, and whether it must
    /// save anything that exists. Call with the snapshots kept steady.
    pub(in crate::volume) fn bytes_to_preserve(&self, change: &Change) -> Result<(u64, bool)> {
        let Some(newest) = self.newest_snapshot() else { return Ok((0, false)) };
        let (store, mut bytes, mut saves) = (&*self.store, 0, false);
        for &(key, _) in &change.records {
            let Some(shadow) = newest.shadow_for(key) else { continue };
            // In this order, since a commit may come between.
            let [open, frozen] = self.pending.peek(key);
            let old_bytes = match (open, frozen) {
                (Some(Some(_)), _) => continue,
                // The mark that it was absent may have to be made again.
                (Some(None), _) | (None, Some(None)) => None,
                (None, frozen) => {
                    let old = store.get(key)?;
                    let is_saved =
                        || shadow.saved().find(store, key.table, key.minor).map(|at| at.is_some());
                    let is_replaced = frozen.is_some_and(|new| new != old);
                    if is_replaced || (old.is_some() && is_saved()?) {
                        continue;
                    }
                    old.map(|old| old.len() as u64)
                }
            };
            bytes += KEY_BYTES + old_bytes.unwrap_or(0);
            saves |= old_bytes.is_some();
        }
        let Some(data) = &change.data else { return Ok((bytes, saves)) };
        let Some(shadow) = newest.shadow_of(data.file) else { return Ok((bytes, saves)) };
        let punched: Runs = data.punch.iter().cloned().collect();
        let mut filled: Runs = data.written().collect();
        if let Some((blocks, source)) = data.cloned().zip(data.source) {
            let wanted = source.blocks_for(&blocks);
            let found = self
                .in_one_state(|| self.holdings(store, source.file, wanted.clone(), usize::MAX))?;
            let in_copy = |block: u64| blocks.start + (block - source.first);
            let lent = found.extents.iter().map(|(_, extent)| extent.range());
            filled.extend(lent.map(|run| in_copy(run.start)..in_copy(run.end)));
        }
        self.pending.visit(data.file, |dirty| {
            data.written()
                .for_each(|run| dirty.runs(run).iter().for_each(|run| filled.remove(run)));
        });
        let Displaced { extents, holes } = shadow.displaced(store, &filled, &punched)?;
        let cuts = if extents.is_empty() { 0 } else { filled.iter().count() as u64 * 3 };
        let mut damaged = 0;
        for run in filled.iter().filter(|_| !extents.is_empty()) {
            damaged += damage::step(store, data.file, run, usize::MAX)?.0;
        }
        let more_bytes = extents.iter().map(Extent::record_bytes).sum::<u64>()
            + cuts * EXTENT_BYTES
            + damaged * damage::MOVE_BYTES
            + holes.len() as u64 * HOLE_BYTES;
        bytes += if more_bytes > 0 { more_bytes + KEY_BYTES + TOTALS_BYTES } else { 0 };
        Ok((bytes, saves || !extents.is_empty()))
    }

    /// The part of `blocks` whose committed contents a snapshot still needs.
    pub(in crate::volume) fn unsaved(&self, file: u64, blocks: Range<u64>) -> Result<Runs> {
        match self.newest_snapshot().and_then(|newest| newest.shadow_of(file)) {
            Some(shadow) => shadow.saved().uncovered(&*self.store, blocks),
            None => Ok(Runs::default()),
        }
    }

    /// What was saved already cuts the rest of a file into pieces when that is punched. Returns
    /// the most pieces for up to `most` such cuts, and where they end.
    pub(in crate::volume) fn shadow_step(
        &self,
        file: u64,
        blocks: Range<u64>,
        most: usize,
    ) -> Result<(u64, u64)> {
        let Some(shadow) = self.newest_snapshot().and_then(|newest| newest.shadow_of(file)) else {
            return Ok((0, blocks.end));
        };
        let saved = shadow.saved().holdings(&*self.store, blocks, most)?;
        Ok((2 * saved.extents.len() as u64, saved.end))
    }

    /// Refuses at once a punch in several steps that snapshots could leave without room half way.
    pub fn prepare_punch(&self, file: u64, mut blocks: Range<u64>) -> Result<()> {
        let Some(shadow) = self.newest_snapshot().and_then(|newest| newest.shadow_of(file)) else {
            return Ok(());
        };
        let (store, mut bytes) = (&*self.store, 0);
        while !blocks.is_empty() {
            let step = blocks.start..self.punchable_until(file, &blocks)?;
            let whole = extents::find(store, file, step.clone())?.len() as u64;
            let (damaged, _) = damage::step(store, file, step.clone(), usize::MAX)?;
            blocks.start = step.end;
            let moved =
                shadow.displaced(store, &Runs::default(), &step.into())?.extents.len() as u64;
            bytes += (moved + damaged) * GROWTH_BYTES + moved.saturating_sub(whole) * EXTENT_BYTES;
        }
        if bytes > 0 {
            // The steps themselves are admitted as changes that keep, which may use more of the room.
            let change = Change { effect: Effect::Alters, ..Change::default() };
            let admission = self.reserve_for(&change, bytes)?;
            self.space.unreserve_records(admission.record_bytes);
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Moves into shadows whatever `group` is the first to change since the newest snapshot. Those
    /// blocks become holes, so their new contents get a new place. `taken_on` has, by file, the
    /// blocks that are about to be filled with extents from elsewhere.
    pub(in crate::volume) fn preserve(
        &self,
        edit: &mut Edit<'_>,
        group: &Group,
        taken_on: &BTreeMap<u64, Runs>,
    ) -> Result<()> {
        let Some(newest) = self.volume.newest_snapshot() else { return Ok(()) };
        for (&key, new) in &group.records {
            if let Some(shadow) = newest.shadow_for(key) {
                self.preserve_record(edit, shadow, key, new.as_deref())?;
            }
        }
        let mut held_blocks = 0;
        for (&file, dirty) in group.files.range(..newest.watermark) {
            let shadow = Version { file, snapshot: newest.id };
            let mut filled = dirty.all_runs();
            filled.extend(taken_on.get(&file).into_iter().flat_map(Runs::iter));
            let Displaced { extents, holes } =
                shadow.displaced(&edit.records, &filled, &dirty.punched)?;
            if !(extents.is_empty() && holes.is_empty()) {
                edit.records.put(changed_key(newest.id, file), Default::default());
            }
            for extent in extents {
                held_blocks += extent.held_blocks();
                handover::transfer(edit, file, extent.range(), shadow.number(), extent.first)?;
            }
            holes.into_iter().try_for_each(|hole| extents::insert(edit, shadow.number(), hole))?;
        }
        if held_blocks > 0 {
            Totals::change(edit, |totals| totals.held_blocks += held_blocks)?;
        }
        Ok(())
    }

    fn preserve_record(
        &self,
        edit: &mut Edit<'_>,
        shadow: Version,
        key: Key,
        new: Option<&[u8]>,
    ) -> Result<()> {
        let (store, own) = (&*self.volume.store, Key { major: shadow.number(), ..key });
        match shadow.saved().find(store, key.table, key.minor)? {
            None => {
                let old = store.get(key)?;
                if old.as_deref() != new {
                    edit.records.put(own, old.unwrap_or_default());
                    edit.records.put(changed_key(shadow.snapshot, shadow.file), Default::default());
                }
            }
            // Absent then and absent again, or every temporary name would leave a record.
            Some((at, old)) if at == own && old.is_empty() && new.is_none() => {
                let later = Layers::of_shadows(own.major + 1..=*shadow.onwards().end());
                if later.find(store, key.table, key.minor)?.is_none() {
                    edit.records.delete(own);
                }
            }
            Some(_) => {}
        }
        Ok(())
    }
}
