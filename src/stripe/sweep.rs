//! Giving the space of bands that no longer exist back to the disks.

use super::Stripes;
use crate::disk::{BandId, DiskId, FileId, Lane, Writes};
use crate::error::Result;
use crate::meta::{Key, Records, Table};

const BANDS_AT_ONCE: usize = 64;

impl Stripes {
    /// Releases some empty bands that no reservation counts on. Returns whether it found any.
    pub fn release_empty_bands(&self) -> Result<bool> {
        let mut edit = self.begin()?;
        let mut bands = Vec::new();
        for (key, _) in edit.records.scan(Table::EmptyBand.all(), BANDS_AT_ONCE)? {
            bands.push(self.band(BandId::from_key(key))?);
        }
        bands.retain(|band| self.space.try_reserve(band.capacity_blocks()));
        let blocks = bands.iter().map(|band| band.capacity_blocks()).sum();
        let released = bands.iter().try_for_each(|band| edit.release_band(band));
        released
            .and_then(|()| edit.commit(blocks))
            .inspect_err(|_| self.space.unreserve(blocks))?;
        self.remove_doomed_files()?;
        Ok(!bands.is_empty())
    }

    /// Deletes the files of released bands from the disks that are present.
    pub fn remove_doomed_files(&self) -> Result<()> {
        let mut doomed = Vec::new();
        for disk in self.disks.online() {
            let keys = Key::new(Table::Doomed, disk.0.into(), 0).to_end_of_major();
            doomed
                .extend(self.store.scan(keys, usize::MAX)?.into_iter().map(|(key, _)| (disk, key)));
        }
        if doomed.is_empty() {
            return Ok(());
        }
        let mut edit = self.begin()?;
        let mut writes = Writes::new(&self.disks);
        for &(disk, key) in &doomed {
            writes.remove(disk, FileId::Band(BandId(key.minor as u32)));
        }
        let failed = writes.flush();
        doomed.retain(|(disk, _)| !failed.contains(disk));
        doomed.into_iter().for_each(|(_, key)| edit.records.delete(key));
        edit.commit(0)?;
        self.space.measure();
        Ok(())
    }

    /// Deletes the band files in one folder that belong to no band, such as a crash leaves.
    pub fn remove_stray_files(&self, folder: u32) -> Result<()> {
        let _growth = self.space.pause_growth();
        let mut writes = Writes::new(&self.disks);
        // An outgoing disk has the files of its old place, which the rebuild may need.
        for disk in &self.disks.online() - &self.disks.outgoing() {
            let Some(drive) = self.disks.drive(disk) else { continue };
            let files = drive.submit(Lane::Read, move |disk| disk.bands(folder)).wait();
            for band in files.unwrap_or_default() {
                if !self.has_file_on(band, disk)? {
                    writes.remove(disk, FileId::Band(band));
                }
            }
        }
        writes.flush();
        Ok(())
    }

    fn has_file_on(&self, band: BandId, disk: DiskId) -> Result<bool> {
        let fresh = self.space.fresh_bands().iter().any(|fresh| fresh.id == band);
        let exists = fresh || self.store.get(band.key(Table::Band, 0))?.is_some();
        Ok(exists && self.band(band)?.disks.contains(&disk))
    }
}
