//! What a scrub reads back: the journal, the index, the stripes, and the names of band files.

use std::ops::Range;
use std::sync::Arc;

use super::{Band, Committer, Volume};
use crate::error::Result;
use crate::meta::{Key, Progress};

impl Volume {
    /// Makes the next reads of a band come from the devices.
    pub fn drop_cache(&self, band: &Band) {
        self.stripes.drop_cache(band);
    }

    /// Reads the next stripes of a band, while commits go on, and heals those in doubt. Returns the
    /// stripes covered, the bytes read and the blocks repaired.
    pub fn verify_stripes(&self, band: &Arc<Band>, from: u32) -> Result<(Range<u32>, u64, u64)> {
        let (stripes, bytes, doubtful) = self.stripes.inspect(band, from)?;
        if doubtful.is_empty() {
            return Ok((stripes, bytes, 0));
        }
        let doubtful: Vec<_> = doubtful.into_iter().map(|index| (index, false)).collect();
        Ok((stripes, bytes, self.lock()?.heal(band.id, &doubtful)?.repaired_blocks))
    }
}

impl Committer<'_> {
    /// Checks and empties the journal. Returns how many blocks it repaired.
    pub fn verify_journal(&self) -> Result<u64> {
        let repaired = self.volume.store.level_journal(false)?;
        // Logged blocks are checked in their final place.
        self.empty_journal()?;
        Ok(repaired + self.volume.store.mend_empty_journal())
    }

    /// Checks and mends about `budget_bytes` of the index, on every current copy.
    pub fn verify_index(&self, from: Key, budget_bytes: u64) -> Result<Progress> {
        self.volume.store.verify_index(from, budget_bytes)
    }

    /// Deletes the band files in one folder that belong to no band.
    pub fn remove_stray_files(&self, folder: u32) -> Result<()> {
        self.volume.stripes.remove_stray_files(folder)
    }
}
