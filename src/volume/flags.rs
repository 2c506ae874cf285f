//! The feature flag that goes with the Flags table. A release that would ignore it must keep out.

use std::sync::atomic::Ordering::Relaxed;

use super::group::Group;
use super::{Committer, Volume};
use crate::disk::Feature;
use crate::error::Result;
use crate::meta::{Records, Table};

impl Volume {
    /// False if no file has flags, which saves looking for them.
    pub fn may_have_flags(&self) -> bool {
        self.had_flags.load(Relaxed)
    }

    /// Call before applying a change to the Flags table, with its file locked.
    pub fn expect_flags(&self) {
        self.had_flags.store(true, Relaxed);
    }

    /// Whether the table has a committed record, if only in a snapshot's shadow.
    pub(super) fn has_flags(&self) -> Result<bool> {
        Ok(self.may_have_flags() && !self.store.scan(Table::Flags.all(), 1)?.is_empty())
    }
}

impl Committer<'_> {
    /// At the commit and no earlier, since a tidy-up in between would drop the feature flag again.
    pub(super) fn prepare_for_flags(&self, group: &Group) -> Result<()> {
        match group.records.range(Table::Flags.all()).next() {
            Some(_) => self.enable(Feature::FILE_FLAGS),
            None => Ok(()),
        }
    }
}
