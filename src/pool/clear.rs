//! Forgetting the errors that were counted against disks.

use std::ffi::OsStr;

use super::Pool;
use crate::error::Result;

impl Pool {
    /// Sets the error counts of one member, or of all, back to zero.
    pub fn clear_errors(&self, disk: Option<&OsStr>) -> Result<()> {
        let _committer = self.volume.lock()?;
        let named = disk.map(|disk| self.find_member(disk)).transpose()?;
        // With too many disks gone, this fails before anything has changed.
        self.disks.publish()?;
        let chosen =
            self.disks.select(|member, _| named.as_ref().is_none_or(|it| it.id == member.id));
        chosen.into_iter().for_each(|id| self.disks.clear_errors(id));
        self.record_members()
    }
}
