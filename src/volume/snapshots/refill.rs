//! Putting lost blocks back from another pool that has the same snapshot.
//!
//! The new block goes to the old one's owner, so every snapshot and clone that read it is mended at
//! once. Only a block that is listed as lost is ever replaced.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::{SnapshotId, Version};
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::volume::extents::{self, EXTENT_BYTES, Extent};
use crate::volume::numbers::CONTAINER;
use crate::volume::{Change, DataChange, Volume, damage, handover, hidden_file};

/// What another pool has for a block.
pub struct Refill {
    pub index: u64,
    /// What it may have held, since pools differ in what lies past a file's end. The last has zeros there.
    pub contents: Vec<Bytes>,
    pub trust: Trust,
}

/// Who may get a block whose checksum cannot be tested.
#[derive(Clone, Copy, PartialEq)]
pub enum Trust {
    /// It lies within the file.
    All,
    /// A clone may be longer, and read more of it.
    ThisFile,
    /// An older snapshot reads more of it.
    Nobody,
}

impl Volume {
    /// Up to about `limit` runs of lost blocks, each as the newest of `snapshots` that reads it has it.
    pub fn lost_in(
        &self,
        snapshots: &BTreeSet<SnapshotId>,
        limit: usize,
    ) -> Result<Vec<(Version, Range<u64>)>> {
        let mut lost = Vec::new();
        for (holder, blocks) in self.holders_of_damage(&self.damaged_files()?, limit)? {
            self.for_each_reader(holder, blocks, |version, blocks| {
                let is_wanted = snapshots.contains(&version.snapshot);
                if is_wanted {
                    lost.extend(blocks.iter().map(|run| (version, run)));
                }
                !is_wanted && lost.len() < limit
            })?;
        }
        Ok(lost)
    }

    /// Replaces those of these blocks that are lost, durably, and returns how many.
    pub fn refill(&self, version: Version, refills: &[Refill]) -> Result<u64> {
        let count = refills.len() as u64;
        // Room as for new blocks of a file that has none.
        let data = DataChange {
            file: hidden_file(0),
            zeros: Runs::from(0..count).into(),
            ..Default::default()
        };
        let change = Change { data: Some(data), ..Change::default() };
        let admission =
            self.reserve_for(&change, count * (2 * EXTENT_BYTES + damage::MOVE_BYTES))?;
        let refilled = self.between_groups(|committer| {
            let (mut runs, mut blocks) = (Vec::new(), Vec::new());
            for refill in refills {
                // A file can be a clone of itself.
                if let Some((run, block)) =
                    self.place_for(version, refill)?.filter(|(run, _)| !runs.contains(run))
                {
                    runs.push(run);
                    blocks.push(block);
                }
            }
            if !runs.is_empty() {
                self.stripes.commit_with(0, |edit, _| {
                    runs.iter()
                        .try_for_each(|(file, run)| handover::give_up(edit, *file, run.clone()))?;
                    let spans = edit.store(&runs, &blocks, &committer.desk.scope)?;
                    extents::insert_stored(edit, &runs, spans)
                })?;
            }
            Ok(runs.len() as u64)
        });
        self.space.unreserve(admission.reserved_blocks);
        self.space.unreserve_records(admission.record_bytes);
        self.note_activity();
        refilled
    }

    /// The owner's block that is to be replaced, and with what. None if it is to stay.
    #[expect(clippy::type_complexity)]
    fn place_for<'a>(
        &self,
        version: Version,
        refill: &'a Refill,
    ) -> Result<Option<((u64, Range<u64>), &'a Bytes)>> {
        let (store, own) = (&*self.store, refill.index..refill.index + 1);
        let Some((holder, pointer)) =
            self.holdings(store, version.number(), own.clone(), 1)?.extents.pop()
        else {
            return Ok(None);
        };
        let (owner, extent) = match pointer.shared() {
            Some(shared) => (
                CONTAINER,
                extents::find(store, CONTAINER, shared)?
                    .pop()
                    .ok_or(Error::inconsistent("a shared block has no extent"))?,
            ),
            None => (holder, pointer),
        };
        let is_lost = match extent.packed() {
            Some(numbers) => self.is_in_damaged_chunk(numbers.start)?,
            None => store.get(Key::new(Table::Damage, owner, extent.first))?.is_some(),
        };
        if !is_lost {
            return Ok(None);
        }
        let for_all = (owner, extent.range());
        Ok(match (self.matching(&extent, &refill.contents)?, refill.trust) {
            (Some(matching), _) => Some(for_all).zip(matching),
            // The disk that is away may yet bring the block back, with a checksum to prove it.
            (None, _) if !self.disks.absent().is_empty() => None,
            (None, Trust::All) => Some(for_all).zip(refill.contents.first()),
            (None, Trust::ThisFile) => Some((holder, own)).zip(refill.contents.last()),
            (None, Trust::Nobody) => None,
        })
    }

    /// Which of `contents` has the lost block's checksum. None if no checksum is of those bytes: it
    /// was compressed or encrypted, or its stripe is gone.
    fn matching<'a>(
        &self,
        extent: &Extent,
        contents: &'a [Bytes],
    ) -> Result<Option<Option<&'a Bytes>>> {
        let Some(span) = extent.span().filter(|_| !self.is_encrypted()) else { return Ok(None) };
        let mut loads = Vec::new();
        self.stripes.plan_read(&*self.store, span, extent.origin(), &mut loads)?;
        let load = loads.first().ok_or(Error::inconsistent("an extent has no blocks"))?;
        Ok(Some(contents.iter().find(|block| load.stripe.vouches_for(load.wanted[0], block))))
    }
}
