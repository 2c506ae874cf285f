//! Adding a metadata disk, and telling of one that has become too small.

use std::path::Path;

use super::Pool;
use super::blank::SMALLEST_DISK_BYTES;
use crate::disk::{Member, Role};
use crate::error::Result;
use crate::text::size;

impl Pool {
    /// Adds a disk for the metadata alone, which takes on a copy in the background. Returns what
    /// the user should know.
    pub fn add_metadata_disk(&self, path: &Path) -> Result<Vec<String>> {
        let _searching = self.claim_path(path);
        let committer = self.volume.lock()?;
        let needed_bytes = self.volume.least_metadata_disk_bytes().max(SMALLEST_DISK_BYTES);
        self.enrol(&committer, path, Role::Metadata, needed_bytes)?;
        Ok(Vec::from_iter(self.shared_device_warning(path)))
    }

    /// Follows the path in a sentence.
    pub(super) fn outgrown_warning(&self, member: &Member) -> Option<String> {
        self.volume.has_outgrown(member).then(|| {
            format!(
                "has no room for the metadata, which needs {}, so a data disk holds that copy; free \
                 some space there, or move to a larger disk with `twillfs replace`",
                size(self.volume.least_metadata_disk_bytes())
            )
        })
    }
}
