//! The one rule for where bands go: across every disk that still has room.

use std::sync::Arc;

use crate::code::{Code, CodeName};
use crate::disk::{BLOCK_BYTES, BandId, DiskId};
use crate::stripe::Band;

/// What new bands are made with.
#[derive(Clone, Debug)]
pub struct Placement {
    pub code: CodeName,
    pub tolerance: usize,
    /// A disk on its way out of the pool.
    pub draining: Option<DiskId>,
}

/// What a disk can give to new bands.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub disk: DiskId,
    pub free_bytes: u64,
    pub capacity_bytes: u64,
}

/// The longest band file on a disk of this size: short enough that moving a few needs little room.
pub fn longest_file_bytes(capacity_bytes: u64) -> u64 {
    (capacity_bytes / 256).clamp(64 << 10, 256 << 20)
}

impl Room {
    /// Less than this is left unused.
    pub fn shortest_file_bytes(self) -> u64 {
        longest_file_bytes(self.capacity_bytes).min(4 << 20) / 4
    }
}

impl Placement {
    /// The code for a band on `width` of the pool's `members` data disks.
    pub fn code_for(&self, width: usize, members: usize) -> Option<Arc<Code>> {
        if self.code.is_grid() {
            return Code::get(&self.code, width).ok().filter(|_| width == members);
        }
        let default = || Code::get(&CodeName::default_for(self.tolerance).ok()?, width).ok();
        Code::get(&self.code, width).ok().or_else(default)
    }

    /// The disks with room for another band, and its code. `rooms` lists every data disk.
    pub fn choose(&self, rooms: &[Room]) -> Option<(Arc<Code>, Vec<Room>)> {
        let mut open: Vec<Room> = (rooms.iter().copied())
            .filter(|room| Some(room.disk) != self.draining)
            .filter(|room| room.free_bytes >= room.shortest_file_bytes())
            .collect();
        loop {
            let code = self.code_for(open.len(), rooms.len())?;
            let before = open.len();
            open.retain(|room| room.free_bytes >= (code.rows() * BLOCK_BYTES) as u64);
            if open.len() == before {
                return Some((code, open));
            }
        }
    }

    /// The next band of a pool whose disks hold about `used_bytes` of bands each.
    pub fn next_band(
        &self,
        id: BandId,
        rooms: &[Room],
        used_bytes: u64,
        is_encrypted: bool,
    ) -> Option<Band> {
        let (code, open) = self.choose(rooms)?;
        let capacity_bytes = open.iter().map(|room| room.capacity_bytes).min()?;
        let free_bytes = open.iter().map(|room| room.free_bytes).min()?;
        // Bands grow with the pool, so that the unfilled one is never a large part of it.
        let file_bytes = (used_bytes / 32).max(capacity_bytes >> 16).max(1 << 20);
        let file_bytes = file_bytes.min(longest_file_bytes(capacity_bytes)).min(free_bytes);
        let stripes = (file_bytes / (code.rows() * BLOCK_BYTES) as u64).max(1) as u32;
        let mut disks: Vec<DiskId> = open.iter().map(|room| room.disk).collect();
        if !self.code.is_grid() {
            disks.rotate_left(id.0 as usize % open.len());
        }
        Some(Band { id, code, disks, stripes, is_encrypted })
    }
}

/// The stripes that bands could have in all this room, by code, as they narrow with each disk that
/// fills.
pub fn possible_stripes(placement: &Placement, rooms: &[Room]) -> Vec<(Arc<Code>, u64)> {
    let Some((_, open)) = placement.choose(rooms) else { return Vec::new() };
    let mut levels: Vec<u64> = open.iter().map(|room| room.free_bytes).collect();
    levels.sort_unstable();
    let (mut stripes, mut filled) = (Vec::new(), 0);
    for (index, &level) in levels.iter().enumerate() {
        if level > filled
            && let Some(code) = placement.code_for(levels.len() - index, rooms.len())
        {
            let count = (level - filled) / (code.rows() * BLOCK_BYTES) as u64;
            stripes.push((code, count));
        }
        filled = level;
    }
    stripes
}

/// The data that those stripes could hold.
pub fn usable_bytes(placement: &Placement, rooms: &[Room]) -> u64 {
    let stripes = possible_stripes(placement, rooms).into_iter();
    stripes.map(|(code, count)| count * (code.data_cells().len() * BLOCK_BYTES) as u64).sum()
}
