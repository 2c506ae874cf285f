//! The room that the metadata needs on a metadata disk.

use std::collections::BTreeSet;

use super::Space;
use crate::disk::{DiskId, Member};

impl Space {
    /// The size of an empty disk on which a copy could still grow by an eighth. With less, a copy
    /// that had just moved away would come back at the first deletion.
    pub fn ample_disk_bytes(&self) -> u64 {
        let wanted_bytes = self.growing_copy_bytes(0).max(self.copy_bytes());
        wanted_bytes + wanted_bytes / 8
    }

    pub fn fits_metadata_amply(&self, member: &Member) -> bool {
        member.capacity_bytes >= self.ample_disk_bytes() && self.fits_metadata(member)
    }

    /// The disks on which one band fewer would help a cramped copy. A metadata disk has no band to
    /// give up, so its copy needs room on a data disk.
    pub fn disks_to_clear(&self, record_bytes: u64) -> BTreeSet<DiskId> {
        let (cramped, data) = (self.cramped_holders(record_bytes), self.disks.data_disks());
        let is_stranded = !cramped.is_subset(&data)
            && self.disks.redundancy().grid.is_none()
            && !self.has_successors();
        if is_stranded { data } else { &cramped & &data }
    }
}
