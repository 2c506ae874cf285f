//! Emptying a deleted snapshot's shadows. What the snapshot before it needs and lacks goes to that
//! one's, and the rest is given up.
//!
//! Of deleted neighbours the oldest goes first, so that no other shadow lies between the two.

use bytes::Bytes;

use super::catalog::{Totals, changed_key, snapshot_key};
use super::locks::{CLOCK_KEY, term_key};
use super::version::TABLES;
use super::{SnapshotId, Version, anchors};
use crate::error::Result;
use crate::meta::{Key, Records, Table, record_bytes};
use crate::stripe::Edit;
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::freeing::Budget;
use crate::volume::{Committer, Volume, extents, handover};

/// Each may cost a seek in every table.
const FILES_AT_ONCE: usize = 256;
const RECORDS_AT_ONCE: usize = 64;
/// Each failure costs a checkpoint.
const MOST_TRIED: usize = 8;

/// One file's shadow that is going, and the one that inherits from it.
#[derive(Clone, Copy)]
struct Merge {
    dying: u64,
    heir: Option<Version>,
}

impl Volume {
    fn next_files(&self, dying: SnapshotId) -> Result<Vec<u64>> {
        let listed = self.store.scan(changed_key(dying, 0).to_end_of_major(), FILES_AT_ONCE)?;
        Ok(listed.into_iter().map(|(key, _)| key.minor).collect())
    }

    /// Reads what the next step needs, so that commits need not wait for that.
    pub(in crate::volume) fn prefetch_merge(&self) -> Result<()> {
        let Some(snapshot) = self.snapshots.oldest_dying() else { return Ok(()) };
        let files = self.next_files(snapshot)?;
        for &table in TABLES.iter().chain(&[Table::Extent]) {
            let first = |&file: &u64| Key::new(table, Version { file, snapshot }.number(), 0);
            self.store.prefetch(&Vec::from_iter(files.iter().map(first).map(|key| key..=key)));
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Does a step for the oldest deleted snapshot that has room for one. False if there is none.
    pub(in crate::volume) fn merge_some(&self) -> Result<bool> {
        for dying in self.volume.snapshots.mergeable(MOST_TRIED) {
            if self.merge_some_of(dying)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn merge_some_of(&self, dying: SnapshotId) -> Result<bool> {
        let snapshots = &self.volume.snapshots;
        let (files, heir) = (self.volume.next_files(dying)?, snapshots.before(dying));
        let is_done = self.commit_freeing(|edit, budget| {
            for &file in &files {
                let heir = heir.as_ref().filter(|heir| file < heir.watermark);
                let heir = heir.map(|heir| Version { file, snapshot: heir.id });
                let merge = Merge { dying: Version { file, snapshot: dying }.number(), heir };
                if !(merge.records(edit, budget)? && merge.extents(edit, budget)?) {
                    return Ok(false);
                }
                edit.records.delete(changed_key(dying, file));
            }
            if files.len() == FILES_AT_ONCE {
                return Ok(false);
            }
            edit.records.delete(snapshot_key(dying));
            if edit.records.get(term_key(dying))?.is_some() {
                edit.records.delete(term_key(dying));
            }
            if snapshots.count() == 1 {
                for (key, _) in edit.records.scan(CLOCK_KEY.to_end_of_major(), usize::MAX)? {
                    edit.records.delete(key);
                }
                edit.records.delete(Totals::KEY);
                anchors::delete_all(edit)?;
            }
            Ok(true)
        })?;
        if is_done == Some(true) {
            snapshots.bury(dying);
        }
        Ok(is_done.is_some())
    }
}

impl Merge {
    /// Returns whether the budget lasted for all.
    fn records(self, edit: &mut Edit<'_>, budget: &mut Budget) -> Result<bool> {
        for &table in TABLES {
            let mut from = Some(Key::new(table, self.dying, 0));
            while let Some(start) = from.filter(|start| start.major == self.dying) {
                let found = edit.records.scan(start.to_end_of_major(), RECORDS_AT_ONCE)?;
                from = found.get(RECORDS_AT_ONCE - 1).and_then(|(key, _)| key.next());
                for (key, value) in found {
                    if !budget.spend(2 * record_bytes(key, None) + value.len() as u64) {
                        return Ok(false);
                    }
                    edit.records.delete(key);
                    let Some(heir) = self.heir else { continue };
                    let inherited = Key { major: heir.number(), ..key };
                    if edit.records.get(inherited)?.is_none() {
                        edit.records.put(inherited, value);
                        edit.records.put(changed_key(heir.snapshot, heir.file), Bytes::new());
                    }
                }
            }
        }
        Ok(true)
    }

    /// The same for blocks.
    fn extents(self, edit: &mut Edit<'_>, budget: &mut Budget) -> Result<bool> {
        let mut from = 0;
        while let Some(extent) = extents::list(&edit.records, self.dying, from, 1)?.pop() {
            if !budget.spend(extent.record_bytes() + 2 * EXTENT_BYTES) {
                return Ok(false);
            }
            let (mut part, mut heir) = (extent.range(), self.heir);
            if let Some(shadow) = heir
                && let Some(own) =
                    extents::list(&edit.records, shadow.number(), part.start, 1)?.pop()
            {
                let has_start = own.first <= part.start;
                part.end = part.end.min(if has_start { own.range().end } else { own.first });
                heir.take_if(|_| has_start);
            }
            part.end = budget.spend_on_damage(&edit.records, self.dying, part.clone())?;
            from = part.end;
            if let Some(heir) = heir {
                handover::transfer(edit, self.dying, part.clone(), heir.number(), part.start)?;
                edit.records.put(changed_key(heir.snapshot, heir.file), Bytes::new());
            } else {
                let blocks = extent.held_blocks().min(part.end - part.start);
                handover::give_up(edit, self.dying, part)?;
                Totals::change(edit, |totals| {
                    totals.held_blocks = totals.held_blocks.saturating_sub(blocks);
                })?;
            }
        }
        Ok(true)
    }
}
