//! The setting `replica`. It is a feature flag and nothing more.

use crate::disk::Feature;
use crate::error::{Error, Result};
use crate::volume::Volume;

impl Volume {
    pub fn is_replica(&self) -> bool {
        self.disks.roster().features.has(Feature::READ_ONLY_REPLICA)
    }

    pub fn set_replica(&self, is_replica: bool) -> Result<()> {
        if !self.may_write() {
            return Err(Error::ReadOnly);
        }
        let _committer = self.lock()?;
        self.disks.edit(|roster| {
            roster.features = roster.features.with(Feature::READ_ONLY_REPLICA, is_replica);
        });
        self.disks.publish()
    }
}
