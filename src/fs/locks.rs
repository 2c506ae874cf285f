//! A fixed set of locks that all inodes share, so that locking takes no memory per file.

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::InodeId;
use crate::volume::Version;

/// Enough that an operation waiting for a disk seldom holds up an unrelated one.
const SHARDS: usize = 4096;

pub struct Locks {
    shards: Box<[RwLock<()>]>,
}

pub type Guards<'a> = Vec<RwLockWriteGuard<'a, ()>>;

impl Locks {
    pub fn new() -> Locks {
        Locks { shards: (0..SHARDS).map(|_| RwLock::new(())).collect() }
    }

    pub fn read(&self, inode: InodeId) -> RwLockReadGuard<'_, ()> {
        self.shards[shard(inode)].read()
    }

    pub fn write(&self, inode: InodeId) -> RwLockWriteGuard<'_, ()> {
        self.shards[shard(inode)].write()
    }

    /// Returns once every write lock that is held now has been let go.
    pub fn wait_for_writers(&self) {
        self.shards.iter().for_each(|shard| drop(shard.read()));
    }

    /// Locks several inodes, always in one order so that no two callers wait for each other.
    pub fn write_all(&self, inodes: impl IntoIterator<Item = InodeId>) -> Guards<'_> {
        let mut shards: Vec<usize> = inodes.into_iter().map(shard).collect();
        shards.sort_unstable();
        shards.dedup();
        shards.into_iter().map(|index| self.shards[index].write()).collect()
    }
}

fn shard(inode: InodeId) -> usize {
    // In a snapshot, the low bits are the same for every file.
    Version::of(inode).map_or(inode, |version| version.file + SHARDS as u64 / 2) as usize % SHARDS
}
