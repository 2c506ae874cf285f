//! Giving up what deleted snapshots, clones and chunks held, in steps that work on a full pool too.

use std::ops::Range;

use super::change::framed_bytes;
use super::group::full_record_bytes;
use super::{Committer, Effect, Volume, damage};
use crate::error::{Error, Result};
use crate::meta::Records;
use crate::stripe::Edit;

/// About how many bytes of records a step may still write.
pub(super) struct Budget(u64);

impl Budget {
    /// False once it is used up. The first piece of work always goes ahead, however large.
    pub fn spend(&mut self, bytes: u64) -> bool {
        let has_some = self.0 > 0;
        self.0 = self.0.saturating_sub(bytes);
        has_some
    }

    /// Pays for those of `blocks` that are listed as damaged. Returns how far it goes.
    pub fn spend_on_damage(
        &mut self,
        records: &impl Records,
        file: u64,
        blocks: Range<u64>,
    ) -> Result<u64> {
        let (count, end) =
            damage::step(records, file, blocks, (self.0 / damage::MOVE_BYTES) as usize + 1)?;
        self.spend(count * damage::MOVE_BYTES);
        Ok(end)
    }
}

impl Volume {
    /// Whether snapshots, clones or compressed blocks were deleted, and are not yet all garbage.
    pub fn has_shared_to_free(&self) -> bool {
        self.is_deleting_snapshots() || self.has_releases() || self.has_dropped()
    }

    /// Does a step of that. False if there is nothing to do, or the index has no room for it.
    pub fn free_shared(&self) -> Result<bool> {
        if !self.has_shared_to_free() {
            return Ok(false);
        }
        self.prefetch_merge()?;
        let committer = self.lock()?;
        let (mut has_worked, mut damage) = (false, None);
        // A step of each kind, since a busy writer leaves more of some with every commit.
        for step in [Committer::release_some, Committer::drop_some, Committer::merge_some] {
            match step(&committer) {
                Ok(worked) => has_worked |= worked,
                // Damage to one kind must not keep the space of the others too.
                Err(error @ Error::Damaged(_)) => damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        if has_worked {
            self.space.forget_refusal();
        }
        damage.filter(|_| !has_worked).map_or(Ok(has_worked), Err)
    }
}

impl Committer<'_> {
    /// Commits a step that as a rule takes away more records than it adds. One that splits many
    /// extents may not, and gets None if the index lacks room for that.
    pub(super) fn commit_freeing<T>(
        &self,
        fill: impl Fn(&mut Edit<'_>, &mut Budget) -> Result<T>,
    ) -> Result<Option<T>> {
        let Volume { stripes, store, .. } = self.volume;
        let full_bytes = full_record_bytes(store.sizes().journal_bytes);
        for budget_bytes in [full_bytes / 2, full_bytes / 8] {
            let committed = stripes.commit_with(0, |edit, _| {
                let result = fill(edit, &mut Budget(budget_bytes))?;
                let (mut added_bytes, mut removed_bytes) = (0, 0);
                for (&key, new) in &edit.records.changes {
                    let stored_bytes = framed_bytes(key, new) + store.stamp_bytes(key.table);
                    added_bytes += if new.is_some() { stored_bytes } else { 0 };
                    removed_bytes +=
                        store.get_stored(key)?.map_or(0, |old| framed_bytes(key, &Some(old)));
                }
                let fits = added_bytes <= removed_bytes
                    || edit.reserve_records(added_bytes - removed_bytes, Effect::Splits)?;
                if fits { Ok(result) } else { Err(Error::NoSpace) }
            });
            match committed {
                // What was deleted counts as gone only once it is in the index.
                Err(Error::NoSpace) => self.commit_all().and_then(|()| self.empty_journal())?,
                committed => return committed.map(Some),
            }
        }
        Ok(None)
    }
}
