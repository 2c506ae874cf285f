//! Counts the descriptors that are open for writing. The kernel changes a cached page for one of
//! them first and asks later, or for a shared map much later.

use std::collections::HashMap;

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::InodeId;

/// A handle says only which of these four a descriptor is.
pub const READER: FileHandle = FileHandle(0);
/// It can have a shared, writable map.
pub const MAPPABLE: FileHandle = FileHandle(1);
/// It bypasses the cache, which is the one way to keep its bytes out of there. Only an append-only
/// file's do, though that saves a copy: a page that is dirtied during a direct write is later
/// written back over it.
pub const UNCACHED: FileHandle = FileHandle(2);
pub const WRITE_ONLY: FileHandle = FileHandle(3);

#[derive(Default)]
pub struct Writers(Mutex<HashMap<InodeId, Counts>>);

#[derive(Clone, Copy, Default)]
struct Counts {
    /// By handle. That of `READER` counts the evictions of refused pages that have yet to end.
    open: [u32; 4],
    /// The file has changed behind the kernel's back since one of them was opened.
    is_outdated: bool,
    /// One of them has stored through a map, and been refused.
    has_refused_store: bool,
}

impl Counts {
    fn has(&self, handle: FileHandle) -> bool {
        self.open[handle.0 as usize] > 0
    }

    fn may_be_mapped(&self) -> bool {
        self.has(MAPPABLE) || self.has(READER)
    }
}

impl Writers {
    pub fn open(&self, inode: InodeId, handle: FileHandle) {
        if handle != READER {
            self.count(inode, handle, 1);
        }
    }

    /// The kernel says so only once the last map has ended and its pages are answered.
    pub fn close(&self, inode: InodeId, handle: FileHandle) {
        if handle != READER {
            self.count(inode, handle, -1);
        }
    }

    /// Until `end_eviction`, the file has pages that a map changed and the pool refused.
    pub fn begin_eviction(&self, inode: InodeId) {
        self.count(inode, READER, 1);
        self.0.lock().entry(inode).and_modify(|counts| counts.has_refused_store = true);
    }

    pub fn end_eviction(&self, inode: InodeId) {
        self.count(inode, READER, -1);
    }

    pub fn note_change(&self, inode: InodeId) {
        self.0.lock().entry(inode).and_modify(|counts| counts.is_outdated = true);
    }

    pub fn predate_change(&self, inode: InodeId) -> bool {
        self.of(inode).is_outdated
    }

    /// Whether the file's cached pages may have changes that the daemon lacks.
    pub fn may_be_mapped(&self, inode: InodeId) -> bool {
        self.of(inode).may_be_mapped()
    }

    pub fn may_have_maps(&self) -> bool {
        self.0.lock().values().any(Counts::may_be_mapped)
    }

    pub fn has_refused_store(&self, inode: InodeId) -> bool {
        self.of(inode).has_refused_store
    }

    /// Whether anybody can put bytes in the file's cached pages.
    pub fn reach_cache(&self, inode: InodeId) -> bool {
        let counts = self.of(inode);
        counts.may_be_mapped() || counts.has(WRITE_ONLY)
    }

    fn of(&self, inode: InodeId) -> Counts {
        self.0.lock().get(&inode).copied().unwrap_or_default()
    }

    fn count(&self, inode: InodeId, handle: FileHandle, step: i32) {
        let mut files = self.0.lock();
        let open = &mut files.entry(inode).or_default().open;
        open[handle.0 as usize] = open[handle.0 as usize].saturating_add_signed(step);
        if *open == [0; 4] {
            files.remove(&inode);
        }
    }
}
