//! The one way to tell a cache above the filesystem of changes that did not come through it.
//!
//! Telling waits for requests that are under way. So never do it while answering one, or with a
//! lock held that one needs.

use std::ffi::OsStr;
use std::sync::Arc;

use super::{Filesystem, InodeId};

/// Whoever keeps attributes, names and pages: in a mount, the kernel. The defaults keep nothing.
pub trait Cache: Send + Sync {
    /// Returns once every answer that has been begun is in the cache.
    fn await_replies(&self) {}

    /// Drops an inode's attributes and ACLs, and says whether it has the inode.
    fn expire_attributes(&self, _: InodeId) -> bool {
        false
    }

    /// Drops a file's pages, or a directory's listing.
    fn expire_contents(&self, _: InodeId) {}

    /// Drops a name, or the knowledge that there is none. Whatever is mounted there is unmounted.
    fn expire_entry(&self, _directory: InodeId, _name: &OsStr) {}

    /// Whether some file is open in a way that allows a shared, writable map.
    fn may_have_maps(&self) -> bool {
        false
    }

    /// A landing is about to change the live files. `affects_cached` is whether other users may be
    /// past the permission check of one of those.
    fn expect_landing(&self, _affects_cached: bool) {}
}

/// That of a pool which is not mounted.
impl Cache for () {}

/// Takes what a finished change has outdated.
pub struct Invalidation<'a>(&'a dyn Cache);

impl Invalidation<'_> {
    /// Says whether the cache has the inode. If not, it has none of its entries either.
    pub fn inode(&self, id: InodeId) -> bool {
        let is_cached = self.0.expire_attributes(id);
        if is_cached {
            self.0.expire_contents(id);
        }
        is_cached
    }

    /// A name in a directory that has been given to [`Invalidation::inode`].
    pub fn name(&self, directory: InodeId, name: &OsStr) {
        self.0.expire_entry(directory, name);
    }

    /// A name that was added, removed or given to another inode, with its directory.
    pub fn entry(&self, directory: InodeId, name: &OsStr) {
        if self.inode(directory) {
            self.name(directory, name);
        }
    }
}

impl Filesystem {
    pub fn attach_cache(&self, cache: Arc<dyn Cache>) {
        *self.cache.write() = Some(cache);
    }

    pub(super) fn cache(&self) -> Arc<dyn Cache> {
        self.cache.read().clone().unwrap_or_else(|| Arc::new(()))
    }

    /// Call after a change, and name in `list` all that it touched. Answers from before the change
    /// are waited for first, or one of them could bring the old state back.
    pub fn invalidate<T>(&self, list: impl FnOnce(&Invalidation<'_>) -> T) -> T {
        let cache = self.cache();
        cache.await_replies();
        list(&Invalidation(&*cache))
    }
}
