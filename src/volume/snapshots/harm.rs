//! From damaged blocks to the files, live or in snapshots, that read them.

use super::layers::Layers;
use super::{SnapshotId, Version};
use crate::error::Result;
use crate::runs::Runs;
use crate::volume::Volume;
use crate::volume::extents::Extent;
use crate::volume::numbers::{CONTAINER, HEAP};

impl Volume {
    /// The files, live or in snapshots, that read a damaged block of `owners`. Stops at about `limit`.
    pub fn files_harmed_by(&self, owners: &[u64], limit: usize) -> Result<Vec<u64>> {
        let holders = self.holders_of_damage(owners, limit)?;
        // The live ones first, and all of them.
        let mut harmed = Vec::from_iter(
            holders.iter().map(|(file, _)| *file).filter(|&f| Version::of(f).is_none()),
        );
        for (holder, blocks) in holders {
            if harmed.len() < limit {
                self.for_each_reader(holder, blocks, |version, _| {
                    harmed.push(version.number());
                    harmed.len() < limit
                })?;
            }
        }
        harmed.sort_unstable();
        harmed.dedup();
        Ok(harmed)
    }

    /// The files and shadows whose extents lead to damaged blocks of `owners`, each with its blocks.
    pub(super) fn holders_of_damage(
        &self,
        owners: &[u64],
        limit: usize,
    ) -> Result<Vec<(u64, Runs)>> {
        let mut holders = Vec::new();
        for &owner in owners {
            let blocks = self.damaged_blocks(owner)?;
            if owner == HEAP {
                holders.extend(self.owners_in_chunks(0..=u64::MAX, &blocks, limit)?);
            } else {
                holders.push((owner, blocks));
            }
        }
        let cloned = holders.extract_if(.., |(holder, _)| *holder == CONTAINER);
        let cloned: Runs = cloned.flat_map(|(_, blocks)| Vec::from(blocks)).collect();
        if !cloned.is_empty() {
            holders.extend(self.pointers_at(0..=u64::MAX, &cloned, Extent::shared, limit)?);
        }
        Ok(holders)
    }

    /// Visits the snapshots that read any of a holder's `blocks`, the newest first and each with those
    /// that it reads, for as long as `visit` says to go on.
    pub(super) fn for_each_reader(
        &self,
        holder: u64,
        mut blocks: Runs,
        mut visit: impl FnMut(Version, &Runs) -> bool,
    ) -> Result<()> {
        let shadow = Version::of(holder);
        let (file, mut end) = (shadow.map_or(holder, |at| at.file), shadow.map(|at| at.snapshot));
        let mut below = end.map_or(SnapshotId::MAX, |end| end + 1);
        while let Some(older) = self.snapshots.before(below).filter(|at| file < at.watermark) {
            let version = Version { file, snapshot: older.id };
            let (between, mut left) = (Layers::of_shadows(version.until(end)), Runs::default());
            for run in blocks.iter() {
                left.extend(between.uncovered(&*self.store, run)?.iter());
            }
            if left.is_empty() || !visit(version, &left) {
                break;
            }
            (blocks, end, below) = (left, Some(older.id), older.id);
        }
        Ok(())
    }
}
