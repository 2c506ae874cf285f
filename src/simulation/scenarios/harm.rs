//! Finding where things lie on a site's disks, and harming them.

use std::sync::Arc;

use super::site::{BLOCK, Site};
use crate::code::Cell;
use crate::disk::sim::{Drive, Files};
use crate::disk::{DiskId, FileId};
use crate::stripe::Band;

/// One block of one disk.
#[derive(Clone, Copy)]
pub struct Spot {
    pub disk: usize,
    pub file: FileId,
    pub offset: u64,
}

/// One cell of one stripe.
#[derive(Clone)]
pub struct Seat {
    pub band: Arc<Band>,
    pub stripe: u32,
    pub cell: Cell,
}

impl Seat {
    pub fn column(&self) -> usize {
        self.cell / self.band.code.rows()
    }

    /// Another cell of the same stripe.
    pub fn at(&self, column: usize, row: usize) -> Seat {
        Seat { cell: column * self.band.code.rows() + row, ..self.clone() }
    }
}

pub fn is_band(file: FileId) -> bool {
    matches!(file, FileId::Band(_))
}

impl Site {
    pub fn drive<T>(&self, disk: usize, action: impl FnOnce(&mut Drive) -> T) -> T {
        self.host.with_drive(self.drives[disk], action)
    }

    pub fn disk_of(&self, id: DiskId) -> usize {
        let member = self.pool.disks().member(id).unwrap();
        (0..self.drives.len()).find(|&disk| self.path(disk) == member.identity.path()).unwrap()
    }

    /// Unplugs a disk. The pool has yet to notice.
    pub fn pull(&self, disk: usize) {
        self.host.pull(self.drives[disk]);
    }

    /// Unplugs disks, and lets the pool notice.
    pub fn lose(&self, disks: &[usize]) {
        disks.iter().for_each(|&disk| self.pull(disk));
        self.pool.watch_disks();
    }

    pub fn plug(&self, disks: &[usize]) {
        disks.iter().for_each(|&disk| self.host.mount(self.drives[disk], &self.path(disk)));
    }

    /// Plugs disks in and lets the pool take them back, with no time to catch up.
    pub fn bring_back(&self, disks: &[usize]) {
        self.plug(disks);
        self.host.advance(std::time::Duration::from_secs(2));
        self.pool.watch_disks();
    }

    pub fn image(&self, disk: usize) -> Files {
        self.drive(disk, |drive| drive.files.clone())
    }

    pub fn restore(&self, disk: usize, image: Files) {
        self.drive(disk, |drive| drive.replace_files(image));
    }

    /// Where a committed block of a file is.
    pub fn seat(&self, name: &str, block: u64) -> Seat {
        self.seat_of(self.inode(name), block)
    }

    pub fn seat_of(&self, file: u64, block: u64) -> Seat {
        let address = self.pool.volume().address_of(file, block).unwrap();
        let band = self.pool.volume().next_band(address.band).unwrap().unwrap();
        let width = band.blocks_per_stripe();
        let cell = band.code.data_cells()[(address.block % width) as usize];
        Seat { stripe: address.block / width, cell, band }
    }

    pub fn spot(&self, seat: &Seat) -> Spot {
        Spot {
            disk: self.disk_of(seat.band.disk_of(seat.cell)),
            file: FileId::Band(seat.band.id),
            offset: seat.band.file_block(seat.stripe, seat.cell) * BLOCK as u64,
        }
    }

    pub fn block_at(&self, spot: Spot) -> Vec<u8> {
        self.drive(spot.disk, |drive| drive.files[&spot.file].bytes(spot.offset, BLOCK))
    }

    /// Flips bits in a cell, and returns its disk. Doing it again puts them right.
    pub fn rot(&self, seat: &Seat) -> usize {
        let spot = self.spot(seat);
        self.drive(spot.disk, |drive| drive.rot(spot.file, spot.offset + 99));
        spot.disk
    }

    /// Flips bits in every written page of the chosen files, and returns how many those are.
    pub fn rot_files(&self, disk: usize, chosen: impl Fn(FileId) -> bool) -> usize {
        self.drive(disk, |drive| {
            let pages = drive.written_pages(chosen);
            pages.iter().for_each(|&(file, offset)| drive.rot(file, offset + 1));
            pages.len()
        })
    }
}
