//! A commit's part in cloning: blocks go into the container, and come out when one file is left.

use super::admit::unshared;
use super::{CONTAINER, counts};
use crate::disk::Feature;
use crate::error::Result;
use crate::stripe::Edit;
use crate::volume::extents::{self, Extent, Place};
use crate::volume::group::Group;
use crate::volume::{Committer, handover};

impl Committer<'_> {
    /// Shares the sources of a group's clones, before the group changes any. Returns the extents
    /// that the files are to get.
    pub(in crate::volume) fn lend(
        &self,
        edit: &mut Edit<'_>,
        group: &Group,
    ) -> Result<Vec<(u64, Extent)>> {
        let mut lent = Vec::new();
        for (&file, dirty) in &group.files {
            for (blocks, source) in dirty.loans.iter() {
                let wanted = source.blocks_for(&blocks);
                let found = self.volume.holdings(&edit.records, source.file, wanted, usize::MAX)?;
                for (holder, extent) in found.extents {
                    let first = blocks.start + (extent.first - source.first);
                    lent.push((file, Extent { first, ..self.share(edit, holder, extent)? }));
                }
            }
        }
        Ok(lent)
    }

    /// Call before moving blocks: a clone has room only for the extents that its source had.
    pub(in crate::volume) fn commit_clones(&self) -> Result<()> {
        let is_waiting = self.volume.has_had_clones() && self.volume.pending.has_clones();
        if is_waiting { self.commit_all() } else { Ok(()) }
    }

    /// Counts one more reader of an extent, and returns it as both have it.
    fn share(&self, edit: &mut Edit<'_>, holder: u64, extent: Extent) -> Result<Extent> {
        if let Some(shared) = extent.shared() {
            return counts::add(edit, shared, 1).map(|_| extent);
        }
        if matches!(extent.place, Place::Inline(_)) {
            return Ok(extent);
        }
        self.enable(Feature::CLONES)?;
        let start = counts::open(edit, extent.blocks.into(), 2)?;
        handover::transfer(edit, holder, extent.range(), CONTAINER, start)?;
        let shared = Extent { place: Place::Shared(start), ..extent };
        extents::insert(edit, holder, shared.clone()).map(|()| shared)
    }

    /// Gives files the blocks that they overwrite and no longer share, so that those stay in place.
    ///
    /// Counts fall only in commits of their own, so a count of 1 is durable before this overwrite.
    pub(in crate::volume) fn take_back(&self, edit: &mut Edit<'_>, group: &Group) -> Result<()> {
        for (&file, dirty) in group.files.iter().filter(|_| self.volume.has_had_clones()) {
            let mut overwritten = dirty.all_runs();
            dirty.punched.iter().for_each(|run| overwritten.remove(run));
            for run in overwritten.iter() {
                for extent in extents::find(&edit.records, file, run)? {
                    for part in unshared(&edit.records, &extent)? {
                        let shared = part.shared().expect("it is part of a shared extent");
                        extents::detach(edit, file, part.range())?;
                        counts::add(edit, shared.clone(), -1)?;
                        handover::transfer(edit, CONTAINER, shared, file, part.first)?;
                    }
                }
            }
        }
        Ok(())
    }
}
