//! The space that deleting snapshots would free.

use std::collections::BTreeSet;

use super::catalog::changed_key;
use super::layers::Layers;
use super::{Snapshot, SnapshotId, Version};
use crate::error::Result;
use crate::meta::Records;
use crate::runs::Runs;
use crate::volume::clones::References;
use crate::volume::extents::{self, Place};
use crate::volume::numbers::CONTAINER;
use crate::volume::{BLOCK_BYTES, Volume};

const RECORDS_AT_ONCE: usize = 1024;

/// What some shadows hold that no other snapshot reads, by the kind of its place.
#[derive(Default)]
struct Freed {
    blocks: u64,
    references: References,
    packed: Runs,
}

impl Volume {
    pub fn bytes_only_in(&self, snapshot: SnapshotId) -> Result<u64> {
        self.bytes_freed_by(&[snapshot].into())
    }

    /// The blocks that deleting these snapshots, and no others, would free. It reads all that changed
    /// between each and the next, and is exact if nothing is committed meanwhile, but for what
    /// repacking wins from chunks that they have only a part of.
    pub fn bytes_freed_by(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<u64> {
        let (mut freed, mut heir) = (Freed::default(), None);
        for &snapshot in snapshots {
            self.snapshots.living(snapshot)?;
            let before = self.snapshots.before(snapshot);
            if !before.as_ref().is_some_and(|before| snapshots.contains(&before.id)) {
                heir = before;
            }
            self.add_unneeded(snapshot, heir.as_deref(), &mut freed)?;
        }
        let (store, Freed { mut blocks, references, mut packed }) = (&*self.store, freed);
        for run in references.blocks_of_no_other(store)?.iter() {
            for part in extents::find(store, CONTAINER, run)? {
                match part.packed() {
                    Some(numbers) => packed.insert(numbers),
                    None => blocks += u64::from(part.blocks),
                }
            }
        }
        Ok((blocks + self.blocks_freed_with(&packed)?) * BLOCK_BYTES as u64)
    }

    /// Adds what is in a snapshot's shadows, and is not read by `heir`: the newest before it that stays.
    fn add_unneeded(
        &self,
        snapshot: SnapshotId,
        heir: Option<&Snapshot>,
        freed: &mut Freed,
    ) -> Result<()> {
        let (store, Freed { blocks, references, packed }) = (&*self.store, freed);
        let mut next = Some(changed_key(snapshot, 0));
        while let Some(from) = next {
            let files = store.scan(from.to_end_of_major(), RECORDS_AT_ONCE)?;
            next = files.get(RECORDS_AT_ONCE - 1).and_then(|(key, _)| key.next());
            for file in files.into_iter().map(|(key, _)| key.minor) {
                let older = heir.filter(|heir| file < heir.watermark).map(|heir| {
                    Layers::of_shadows(Version { file, snapshot: heir.id }.until(Some(snapshot)))
                });
                extents::for_each(store, Version { file, snapshot }.number(), |extent| {
                    let mut own = Runs::from(extent.range());
                    if let Some(older) = older.as_ref().filter(|_| extent.place != Place::Hole) {
                        older
                            .uncovered(store, extent.range())?
                            .iter()
                            .for_each(|run| own.remove(run));
                    }
                    for part in own.iter().filter_map(|run| extent.clip(run)) {
                        match &part.place {
                            Place::Stored(_) | Place::Bound(..) => {
                                *blocks += u64::from(part.blocks)
                            }
                            Place::Packed(_) => packed.extend(part.packed()),
                            Place::Shared(_) => references.extend(part.shared()),
                            Place::Inline(_) | Place::Lost | Place::Hole => {}
                        }
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }
}
