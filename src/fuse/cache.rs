//! Tells the kernel of changes that did not come through it, since it trusts its caches for a year.
//!
//! These calls wait for requests that are under way. So never make them from a thread that answers
//! the kernel, or with a lock held that a request needs. Make them after the change.

use std::ffi::OsStr;
use std::sync::Arc;

use super::connection::Connection;
use super::opens::Exposed;
use crate::fs::InodeId;

/// The default is that of a pool that is not mounted, and does nothing.
#[derive(Clone, Default)]
pub struct KernelCache(pub(super) Option<Arc<Connection>>, pub(super) Arc<Exposed>);

impl KernelCache {
    /// A name was added to `directory`, removed, or given to another inode. Covers the directory's
    /// listing and attributes too. Whatever is mounted under the name is unmounted.
    pub fn expire_entry(&self, directory: InodeId, name: &OsStr) {
        if let Some(connection) = &self.0 {
            connection.expire_entry(directory, name);
        }
        // The kernel keeps the listing unless it had that very entry.
        self.expire_contents(directory);
    }

    /// The pages of a file or a listing, and the attributes and ACLs.
    pub fn expire_contents(&self, inode: InodeId) {
        if let Some(connection) = &self.0 {
            connection.expire_contents(inode, 0);
        }
    }

    /// Whether some file's cached pages may have changes that the daemon lacks.
    pub fn may_have_maps(&self) -> bool {
        !self.1.is_empty()
    }

    /// If not, the kernel will never send a `forget`, and whoever takes the inode's last name must
    /// call `Filesystem::forget`.
    pub fn has(&self, inode: InodeId) -> bool {
        self.0.as_ref().is_some_and(|connection| connection.is_cached(inode))
    }
}
