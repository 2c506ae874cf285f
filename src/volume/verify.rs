//! What a scrub reads back: the journal, the index, the stripes, and the names of band files.

use std::ops::Range;
use std::sync::Arc;

use super::{BLOCK_BYTES, Band, Committer, Volume};
use crate::error::Result;
use crate::meta::{Key, Sweep};

impl Volume {
    /// Checks and empties the journal. Returns how many blocks it repaired.
    pub fn verify_journal(&self) -> Result<u64> {
        let committer = self.lock()?;
        let repaired = self.store.level_journal(false)?;
        // Logged blocks are checked in their final place.
        committer.empty_journal()?;
        drop(committer);
        if self.store.journal_is_readable() {
            return Ok(repaired);
        }
        let committer = self.lock()?;
        committer.empty_journal()?;
        Ok(repaired + self.store.mend_empty_journal())
    }

    /// The length of the index file, in pages.
    pub fn index_pages(&self) -> u32 {
        (self.store.sizes().index_file_bytes / BLOCK_BYTES as u64) as u32
    }

    /// Reads a sweep's next nodes on every current copy, while commits go on, and mends those in
    /// doubt. Returns the bytes read from each copy, and the nodes repaired.
    pub fn verify_index(&self, sweep: &mut Sweep) -> Result<(u64, u64)> {
        let (bytes, doubts) = self.store.inspect(sweep)?;
        let Some(doubts) = doubts else { return Ok((bytes, 0)) };
        let _committer = self.lock()?;
        Ok((bytes, self.store.mend_doubts(sweep, doubts)?))
    }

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
    /// Checks and mends the index's nodes on the way to a key. Returns how many it repaired.
    pub(super) fn mend_index_path(&self, key: Key) -> Result<u64> {
        self.volume.store.mend_path(key)
    }

    /// Deletes the band files in one folder that belong to no band.
    pub fn remove_stray_files(&self, folder: u32) -> Result<()> {
        self.volume.stripes.remove_stray_files(folder)
    }
}
