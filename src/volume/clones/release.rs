//! Lowering the counts of blocks that files have let go, and freeing those that were the last.
//!
//! One extent can point at any number of runs, so this is not done by the commit that removes it.

use super::{CONTAINER, counts};
use crate::codec;
use crate::error::{Error, Result};
use crate::meta::{Records, Table};
use crate::stripe::Edit;
use crate::volume::extents::EXTENT_BYTES;
use crate::volume::freeing::Budget;
use crate::volume::{Committer, Volume, extents, handover};

const RELEASES_AT_ONCE: usize = 1024;

impl Volume {
    pub(in crate::volume) fn has_releases(&self) -> bool {
        self.has_had_clones() && matches!(self.store.first(Table::Released.all()), Ok(Some(_)))
    }
}

impl Committer<'_> {
    /// Does a step. False if there is nothing to do, or no room to.
    pub(in crate::volume) fn release_some(&self) -> Result<bool> {
        Ok(self.volume.has_releases() && self.commit_freeing(release)?.is_some())
    }
}

fn release(edit: &mut Edit<'_>, budget: &mut Budget) -> Result<()> {
    for (key, times) in edit.records.scan(Table::Released.all(), RELEASES_AT_ONCE)? {
        let (mut left, times) = (key.major..key.minor, codec::decode::<u64>(&times)?);
        edit.records.delete(key);
        while !left.is_empty() {
            if !budget.spend(3 * EXTENT_BYTES) {
                return extents::release(edit, left, times);
            }
            let (run, count) = counts::list(&edit.records, left.clone(), 1)?
                .pop()
                .ok_or(Error::inconsistent("a shared block has no count"))?;
            let mut end = left.end.min(run.end);
            if count == times {
                let stored = extents::list(&edit.records, CONTAINER, left.start, 1)?.pop();
                end = end.min(
                    stored.ok_or(Error::inconsistent("a shared block has no extent"))?.range().end,
                );
                end = budget.spend_on_damage(&edit.records, CONTAINER, left.start..end)?;
            }
            for unused in counts::add(edit, left.start..end, -(times as i64))? {
                handover::give_up(edit, CONTAINER, unused)?;
            }
            left.start = end;
        }
    }
    Ok(())
}
