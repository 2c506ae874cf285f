//! Setting room aside for a change before it is accepted, so that its commit cannot run out.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::extents::{self, Place};
use super::group::Admission;
use super::remedy::Remedies;
use super::{Change, Committer, DataChange, Effect, Lack, Usage, Volume};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Changes, Key};
use crate::runs::Runs;
use crate::stripe::Claim;

/// For a note's key, and for the ledger that every commit writes.
const NOTE_OVERHEAD_BYTES: u64 = 256;

/// What one try at a reservation asks for.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub blocks: u64,
    /// With those of the blocks.
    pub record_bytes: u64,
    pub effect: Effect,
}

impl Volume {
    /// Reserves a block for each one written, which lets the commit move long overwrites to new
    /// stripes. A full pool reserves only for blocks that have no place yet, and says so.
    pub(super) fn reserve_for(&self, change: &Change, own_bytes: u64) -> Result<Admission> {
        let block_bytes = self.space.placed_block_bytes();
        let want = |blocks: u64, effect: Effect| Want {
            blocks,
            record_bytes: own_bytes + blocks * block_bytes,
            effect: if blocks > 0 { Effect::Adds } else { effect },
        };
        let written = change.data.iter().flat_map(DataChange::written);
        let all = want(written.map(|run| run.end - run.start).sum(), change.effect);
        let admit = |got: Want| {
            if matches!(got.effect, Effect::Adds | Effect::Frees) {
                self.space.forget_refusal();
            }
            self.room_changes.fetch_add((got.effect == Effect::Adds).into(), Relaxed);
            let (reserved_blocks, record_bytes) = (got.blocks, got.record_bytes);
            let covers_every_block = reserved_blocks == all.blocks;
            Ok(Admission { reserved_blocks, covers_every_block, record_bytes, block_bytes })
        };
        match self.try_reserve(all, false)? {
            None => return admit(all),
            Some(Lack::Blocks) => {}
            Some(Lack::Records) if self.lock()?.reserve(all)?.is_none() => return admit(all),
            Some(Lack::Records) => {}
        }

        let mut remedies = Remedies::new(self);
        loop {
            let committer = self.lock()?;
            let (blocks, inlines) = match &change.data {
                Some(data) => committer.count_unplaced(data)?,
                None => (0, false),
            };
            let is_raised = inlines && change.effect < Effect::Alters;
            let least = want(blocks, if is_raised { Effect::Alters } else { change.effect });
            let Some(lack) = committer.reserve(least)? else { return admit(least) };
            if least.effect == Effect::Frees {
                // All it lacked is room in the open group's frame.
                committer.commit_all()?;
                self.try_reserve(least, true)?;
                return admit(least);
            }
            drop(committer);
            if !remedies.apply(self, lack, least)? {
                self.space.note_refusal(lack, least.blocks, least.record_bytes);
                return Err(Error::NoSpace);
            }
        }
    }

    /// Counts the changes that were refused for lack of room.
    pub fn refusals(&self) -> u64 {
        self.space.refusals()
    }

    /// `space` without what the changes in memory have reserved. They reserve for the worst, and an
    /// overwrite or data that compresses gives most of that back.
    pub fn as_committed(&self, space: Usage) -> Usage {
        if self.pending.newest().is_none() {
            return space;
        }
        let ledger = self.ledger();
        let data_bytes = (ledger.live_blocks - ledger.garbage_blocks) * BLOCK_BYTES as u64;
        let used_bytes = data_bytes + self.metadata_bytes();
        Usage { used_bytes, available_bytes: space.total_bytes.saturating_sub(used_bytes), ..space }
    }

    /// Reserves all of it, or returns what is lacking.
    fn try_reserve(&self, want: Want, anyway: bool) -> Result<Option<Lack>> {
        if !self.space.reserve_records(want.record_bytes, want.effect, anyway) {
            return Ok(Some(Lack::Records));
        }
        let reserved = (want.blocks > 0).then(|| self.space.reserve(want.blocks, Claim::User));
        let Some(Err(error)) = reserved else { return Ok(None) };
        self.space.unreserve_records(want.record_bytes);
        if error == Error::NoSpace { Ok(Some(Lack::Blocks)) } else { Err(error) }
    }

    /// The blocks within `range` that are kept in the index, or may be by their commit.
    pub fn inline_blocks(&self, file: u64, range: Range<u64>) -> Result<Vec<u64>> {
        let (mapped, mut blocks) = (self.mapped(file, range.clone(), usize::MAX)?, Runs::default());
        // In this order, since a commit may come between.
        self.pending.visit(file, |dirty| blocks.extend(dirty.inlinable.within(range.clone())));
        let committed = extents::find(&*self.store, file, range)?;
        let inline = committed.iter().filter(|extent| matches!(extent.place, Place::Inline(_)));
        blocks.extend(inline.map(extents::Extent::range));
        Ok(mapped.into_iter().flat_map(|run| blocks.within(run)).flatten().collect())
    }
}

impl Committer<'_> {
    /// `try_reserve`, lengthening the metadata's files if need be.
    fn reserve(&self, want: Want) -> Result<Option<Lack>> {
        self.volume.space.grow_records(want.record_bytes, want.effect)?;
        self.volume.try_reserve(want, false)
    }

    /// Runs the pool's own work with room set aside for its records. None if there is no such room.
    pub(super) fn with_record_room<T>(
        &self,
        record_bytes: u64,
        effect: Effect,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        if self.reserve(Want { blocks: 0, record_bytes, effect })?.is_some() {
            return Ok(None);
        }
        let result = work();
        self.volume.space.unreserve_records(record_bytes);
        result.map(Some)
    }

    /// Commits a record that the pool can do without, unless it would take the room of deletions.
    pub fn save_note(&self, key: Key, value: Bytes) -> Result<()> {
        let record_bytes = value.len() as u64 + NOTE_OVERHEAD_BYTES;
        let save = || self.save(Changes::from([(key, Some(value))]));
        self.with_record_room(record_bytes, Effect::Keeps, save)?.ok_or(Error::NoSpace)
    }

    /// How many blocks of a change cannot take the place of those they overwrite, and whether any
    /// of the others is in the index.
    fn count_unplaced(&self, data: &DataChange) -> Result<(u64, bool)> {
        let mut punched: Runs = data.punch.iter().cloned().collect();
        self.volume.pending.visit(data.file, |dirty| punched.extend(dirty.punched.iter()));
        let (mut unplaced, mut inlines): (Runs, _) = (data.written().collect(), false);
        for run in data.written() {
            for extent in self.volume.locate(data.file, run.clone())? {
                let stays_inline = matches!(extent.place, Place::Inline(_))
                    && data.inlinable().any(|(index, _)| index == extent.first);
                let stays = |span| self.volume.stripes.can_overwrite(span);
                if stays_inline || extent.span().map_or(Ok(false), stays)? {
                    unplaced.remove(extent.range());
                }
                inlines |= stays_inline;
            }
            unplaced.extend(self.volume.unsaved(data.file, run.clone())?.iter());
            unplaced.extend(self.volume.shared_with_others(data.file, run.clone())?.iter());
            unplaced.extend(self.volume.bound_for_chunks(data.file, run.clone())?.iter());
            unplaced.extend(punched.within(run));
        }
        Ok((unplaced.total(), inlines))
    }
}
