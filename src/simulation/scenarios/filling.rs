//! Ways to fill a site's pool, or its disks.

use super::site::{BLOCK, MIB, Site};
use crate::fs::{self, Allocation};

impl Site {
    /// Takes `step_bytes` at a time until ENOSPC, which no sync may give. Returns the bytes taken.
    pub fn fill_with(
        &mut self,
        step_bytes: usize,
        take: impl Fn(&mut Site, usize) -> fs::Result<()>,
    ) -> u64 {
        let mut steps = 0;
        let error = loop {
            match take(self, steps) {
                Ok(()) => steps += 1,
                Err(error) => break error,
            }
            self.pool.volume().tick().unwrap();
        };
        assert_eq!(error.errno(), libc::ENOSPC);
        self.sync();
        (steps * step_bytes) as u64
    }

    pub fn fill(&mut self, prefix: &str, file_bytes: usize) -> u64 {
        self.fill_with(file_bytes, |site, index| {
            site.try_write(&format!("{prefix}{index}"), 0, file_bytes)
        })
    }

    /// Allocated zeros take their place in the bands like any data, but no memory in the simulator.
    pub fn fill_with_zeros(&mut self) -> u64 {
        let inode = self.try_create("zeros").unwrap();
        [MIB, BLOCK].into_iter().fold(0, |start, step| {
            start
                + self.fill_with(step, |site, index| {
                    let how = Allocation::Reserve { keep_size: true };
                    site.fs.allocate(inode, start + (index * step) as u64, step as u64, how)
                })
        })
    }

    /// Another program takes all that is left of a disk.
    pub fn fill_disk(&self, disk: usize) {
        self.drive(disk, |drive| drive.foreign_bytes += drive.capacity_bytes - drive.used_bytes());
    }
}
