//! Making a group durable: deciding where its blocks go, and committing them with its records.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::compression::Batch;
use super::extents::{self, Extent, Owned, Place};
use super::group::Group;
use super::streams::{self, Appends};
use super::{Committer, Effect, Volume, damage};
use crate::disk::Member;
use crate::error::{Error, Result};
use crate::runs::Runs;
use crate::stripe::{Address, Claim, Edit, Overwrites, Span};

/// The most stripes whose blocks one commit frees.
const GARBAGE_STRIPES: u64 = 16_384;
/// An overwrite of this many stripes, and blocks, is cheaper written anew than through the log.
const RELOCATE_STRIPES: u32 = 2;
const RELOCATE_BLOCKS: u32 = 32;

/// A group's blocks, sorted by how they will be written.
#[derive(Default)]
struct Sorted {
    in_place: Overwrites,
    /// The runs of those, by their start.
    overwritten: BTreeMap<Address, Owned>,
    /// By file, the blocks that need a new place.
    new: BTreeMap<u64, Runs>,
}

impl Volume {
    /// Returns once everything applied so far is durable.
    pub fn sync(&self) -> Result<()> {
        let Some(number) = self.pending.newest() else { return Ok(()) };
        loop {
            let result = self.commit_through(number);
            // A disk that cannot even overwrite its copy holds up commits until another has one.
            let is_choked = result == Err(Error::NoSpace) && !self.store.choked().is_empty();
            if !is_choked || !self.tend_copies()? {
                return result;
            }
        }
    }

    fn commit_through(&self, number: u64) -> Result<()> {
        // Compressed before the lock is taken, so that repair and stalled reads need not wait.
        while let Some(group) = self.pending.freeze(number) {
            self.chunks_of(&group);
            self.lock_even_if_read_only().commit_through(group.number)?;
        }
        Ok(())
    }

    /// Syncs, and writes all that the journal holds to its final place.
    #[cfg(test)]
    pub fn checkpoint(&self) -> Result<()> {
        let committer = self.lock()?;
        committer.commit_all()?;
        committer.empty_journal()
    }
}

impl Committer<'_> {
    /// Makes everything applied so far durable.
    pub fn commit_all(&self) -> Result<()> {
        self.volume.pending.newest().map_or(Ok(()), |number| self.commit_through(number))
    }

    pub fn empty_journal(&self) -> Result<()> {
        if !self.volume.store.journal_is_empty() {
            self.volume.stripes.checkpoint()?;
        }
        self.volume.disks.publish()
    }

    fn commit_through(&self, number: u64) -> Result<()> {
        let Volume { pending, space, damage, .. } = self.volume;
        while let Some(group) = pending.freeze(number) {
            #[cfg(test)]
            pending.tell_audit(true);
            let result = self.commit_group(&group);
            if result.is_ok() {
                space.unreserve_records(group.record_bytes);
            }
            pending.conclude(&result);
            #[cfg(test)]
            pending.tell_audit(false);
            if result.as_ref().is_err_and(Error::is_lost_metadata) {
                damage.set_in_metadata(true);
            }
            result?;
        }
        Ok(())
    }

    fn commit_group(&self, group: &Group) -> Result<()> {
        let chunks = self.volume.chunks_of(group);
        // The group was promised only the records of plain blocks.
        let compressed = || self.commit_group_with(group, chunks);
        if !chunks.is_empty()
            && self.with_record_room(chunks.record_bytes(), Effect::Adds, compressed)?.is_some()
        {
            return Ok(());
        }
        self.commit_group_with(group, &Batch::default())
    }

    fn commit_group_with(&self, group: &Group, chunks: &Batch) -> Result<()> {
        let Volume { stripes, space, .. } = self.volume;
        self.prepare_for_flags(group)?;
        let (appends, mut held_bytes) = (self.plan_appends(group, chunks)?, 0);
        let result = stripes.commit_with(group.reserved_blocks, |edit, is_cramped| {
            self.fill(edit, group, chunks, &appends, &mut held_bytes)?;
            let stripes = self.garbage_share(group.reserved_blocks);
            if is_cramped { Ok(()) } else { edit.collect_garbage(stripes) }
        });
        space.unreserve(appends.blocks);
        space.unreserve_records(appends.record_bytes);
        space.unreserve_logged_records(held_bytes);
        result
    }

    /// Starts from the committed state alone, so that it can be tried again after a failure.
    fn fill(
        &self,
        edit: &mut Edit<'_>,
        group: &Group,
        chunks: &Batch,
        appends: &Appends,
        held_bytes: &mut u64,
    ) -> Result<()> {
        let cloned = self.lend(edit, group)?;
        let mut taken_on = BTreeMap::<u64, Runs>::new();
        cloned.iter().for_each(|(file, it)| taken_on.entry(*file).or_default().insert(it.range()));
        self.preserve(edit, group, &taken_on)?;
        self.take_back(edit, group)?;
        let mut settled = BTreeMap::new();
        chunks.clear(edit, &mut settled)?;
        let placed = self.take_windows(edit, group, appends, &mut settled)?;
        let mut sorted = self.sort_blocks(edit, group, &settled)?;
        self.defer_some(edit, &mut sorted.in_place, held_bytes)?;
        let stuck = edit.overwrite(std::mem::take(&mut sorted.in_place))?;
        for &address in &stuck {
            let mut runs = sorted.overwritten.range(..=address).rev().map(|(_, owned)| *owned);
            let Owned { span, file, first } = runs
                .find(|owned| address < owned.span.end())
                .ok_or(Error::inconsistent("an overwritten block has no owner"))?;
            let block = first + u64::from(address.block - span.start.block);
            extents::remove(edit, file, block..block + 1)?;
            sorted.new.entry(file).or_default().insert(block..block + 1);
        }
        if !stuck.is_empty() {
            // Only to make room: these blocks may have no reservation.
            let blocks = stuck.len() as u64;
            if self.volume.space.reserve(blocks, Claim::Pool).is_ok() {
                self.volume.space.unreserve(blocks);
            }
        }
        let mut runs: Vec<(u64, Range<u64>)> = (sorted.new.iter())
            .flat_map(|(&file, runs)| runs.iter().map(move |run| (file, run)))
            .collect();
        let mut blocks =
            Vec::with_capacity(sorted.new.values().map(Runs::total).sum::<u64>() as usize);
        for (file, run) in &runs {
            blocks.extend(group.files[file].blocks.range(run.clone()).map(|(_, block)| block));
        }
        self.map_chunks(edit, chunks, &mut runs, &mut blocks)?;
        let spans = edit.store(&runs, &blocks, &self.desk.scope)?;
        streams::write_windows(edit, placed)?;
        extents::insert_stored(edit, &runs, spans)?;
        cloned.into_iter().try_for_each(|(file, extent)| extents::insert(edit, file, extent))?;
        edit.records.changes.extend(group.records.clone());
        Ok(())
    }

    /// As many stripes as a quarter of the journal has room for.
    pub(super) fn garbage_budget(&self) -> usize {
        (self.volume.store.sizes().journal_bytes / 1024).min(GARBAGE_STRIPES) as usize
    }

    /// Applies the holes, stores short last blocks in the index, and sorts the rest, but for
    /// those that are `settled` already.
    fn sort_blocks(
        &self,
        edit: &mut Edit<'_>,
        group: &Group,
        settled: &BTreeMap<u64, Runs>,
    ) -> Result<Sorted> {
        let mut sorted = Sorted::default();
        if group.files.is_empty() {
            return Ok(sorted);
        }
        let (has_damage, may_inline) = (damage::exists(&edit.records)?, self.may_inline());
        let (mut overwrites, mut new_blocks) = (Vec::new(), 0);
        for (&file, dirty) in &group.files {
            let mut new = dirty.all_runs();
            new_blocks += new.total();
            settled.get(&file).into_iter().flat_map(Runs::iter).for_each(|run| new.remove(run));
            new_blocks -= new.total();
            if has_damage {
                dirty
                    .punched
                    .iter()
                    .chain(new.iter())
                    .try_for_each(|run| damage::clear(edit, file, run))?;
            }
            for range in dirty.punched.iter() {
                extents::remove(edit, file, range)?;
            }
            let mut inline = Vec::from_iter(dirty.short_last_block().filter(|_| may_inline));
            for run in new.clone().iter() {
                for extent in extents::find(&edit.records, file, run)? {
                    if let Some(span) = extent.span() {
                        new.remove(extent.range());
                        overwrites.push((file, extent.first, span, extent.origin()));
                    } else {
                        extents::remove(edit, file, extent.range())?;
                        inline.extend(
                            matches!(extent.place, Place::Inline(_)).then_some(extent.first),
                        );
                    }
                }
            }
            for first in inline {
                let block = dirty
                    .blocks
                    .get(&first)
                    .filter(|_| new.contains(first) && dirty.inlinable.contains(first));
                if let Some(part) = block.and_then(|block| extents::inline_part(block)) {
                    let place = Place::Inline(Bytes::copy_from_slice(part));
                    extents::insert(edit, file, Extent { first, blocks: 1, place })?;
                    new.remove(first..first + 1);
                }
            }
            new_blocks += new.total();
            sorted.new.insert(file, new);
        }
        // All that a short group has is spoken for, also by blocks whose stripes take no update.
        let mut spare_blocks =
            if group.is_short { 0 } else { group.reserved_blocks.saturating_sub(new_blocks) };
        for (file, first, span, origin) in overwrites {
            let range = first..first + u64::from(span.blocks);
            if self.overwrites_in_place(span, spare_blocks)? {
                let blocks = group.files[&file].blocks.range(range).map(|(_, block)| block.clone());
                let addresses = (0..).map(|index| span.start.plus(index));
                sorted.in_place.extend(addresses.zip(origin.onwards().zip(blocks)));
                sorted.overwritten.insert(span.start, Owned { span, file, first });
            } else {
                spare_blocks -= u64::from(span.blocks);
                extents::remove(edit, file, range.clone())?;
                sorted.new.entry(file).or_default().insert(range);
            }
        }
        Ok(sorted)
    }

    /// The one place that decides whether stored blocks are overwritten where they are.
    fn overwrites_in_place(&self, span: Span, spare_blocks: u64) -> Result<bool> {
        let stripe_blocks = self.volume.stripes.band(span.start.band)?.blocks_per_stripe();
        let long = span.blocks >= RELOCATE_BLOCKS.max(RELOCATE_STRIPES * stripe_blocks);
        // Space from `fallocate` stays where it was put, in whatever order it is filled.
        Ok(!long
            || u64::from(span.blocks) > spare_blocks
            || self.volume.stripes.is_preallocated(span)?)
    }

    /// The index is on only some of the disks, so file data gets only a little of it.
    fn may_inline(&self) -> bool {
        let used_bytes = self.volume.store.sizes().index_used_bytes;
        let holders = self.volume.disks.holders();
        // Stamps alone take an encrypted pool past the usual share.
        let share = if self.volume.is_encrypted() { 16 } else { 64 };
        let tight = |member: &Member, _| {
            holders.contains(&member.id) && used_bytes > member.capacity_bytes / share
        };
        self.volume.disks.select(tight).is_empty()
    }
}
