//! Setting space aside for a write before it is accepted, so that its commit cannot run out.

use bytes::Bytes;

use super::extents::{self, Place};
use super::{BLOCK_BYTES, Committer, DataChange, Volume};
use crate::error::{Error, Result};
use crate::runs::Runs;
use crate::stripe::Claim;

impl Volume {
    /// Reserves a block for each one written, which lets the commit move long overwrites to new
    /// stripes. A full pool reserves only for blocks that have no place yet, and says so.
    pub(super) fn reserve_for(&self, data: &DataChange) -> Result<(u64, bool)> {
        let blocks = data.written().map(|run| run.end - run.start).sum();
        match self.reserve(blocks) {
            Err(Error::NoSpace) => {}
            other => return other.map(|()| (blocks, true)),
        }
        let committer = self.lock()?;
        let blocks = committer.count_unplaced(data)?;
        match self.reserve(blocks) {
            Err(Error::NoSpace) => committer.reclaim()?,
            other => return other.map(|()| (blocks, false)),
        }
        let blocks = committer.count_unplaced(data)?;
        match self.reserve(blocks) {
            Err(Error::NoSpace) => self.stripes.reserve_in_gaps(blocks, committer.desk.scope),
            other => other,
        }
        .map(|()| (blocks, false))
    }

    fn reserve(&self, blocks: u64) -> Result<()> {
        if blocks == 0 { Ok(()) } else { self.space.reserve(blocks, Claim::User) }
    }
}

impl Committer<'_> {
    /// The blocks of a change that cannot take the place of those they overwrite.
    fn count_unplaced(&self, data: &DataChange) -> Result<u64> {
        let mut punched: Runs = data.punch.iter().cloned().collect();
        self.volume.pending.visit(data.file, |dirty| punched.extend(dirty.punched.iter()));
        let mut unplaced: Runs = data.written().collect();
        for run in data.written() {
            for extent in extents::find(&*self.volume.store, data.file, run.clone())? {
                let stays_inline = |(first, bytes): &(u64, Bytes)| {
                    let offset =
                        extent.first.checked_sub(*first).map(|at| at as usize * BLOCK_BYTES);
                    let block = offset.and_then(|at| bytes.get(at..at + BLOCK_BYTES));
                    block.is_some_and(|block| extents::inline_part(block).is_some())
                };
                let stays = match extent.span() {
                    Some(span) => self.volume.stripes.can_overwrite(span)?,
                    None if matches!(extent.place, Place::Inline(_)) => {
                        data.writes.iter().any(stays_inline)
                    }
                    None => false,
                };
                if stays {
                    unplaced.remove(extent.range());
                }
            }
            unplaced.extend(punched.within(run));
        }
        Ok(unplaced.total())
    }
}
