//! Keeps the kernel's caches equal to the pool, though it trusts them for a year.
//! `docs/internals/design.md` has the argument.

mod invalidator;
mod landing;
mod refusals;
mod replies;
mod threads;

use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::invalidator::{Invalidator, Order};
pub use self::invalidator::{has_half_dead_invalidator, run_as_invalidator};
use self::refusals::Transfers;
pub use self::refusals::Write;
use self::replies::Replies;
pub use self::replies::UnsentReply;
use super::connection::{Connection, Notification};
use super::writers::Writers;
use crate::disk::Stopwatch;
use crate::fs::{Cache, InodeId};

/// The kernel tells of a `close` only after the call has returned.
const RELEASE_WAIT: Duration = Duration::from_millis(500);
const LOOKUP_WAIT: Duration = Duration::from_secs(5);

pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;

pub struct KernelCache {
    connection: Arc<Connection>,
    mountpoint: PathBuf,
    /// Whether anybody but the user who mounted the pool can enter it.
    has_other_users: bool,
    invalidator: Invalidator,
    replies: Arc<Replies>,
    transfers: Arc<Transfers>,
    pub writers: Writers,
    /// Runs from when a request first had to wait for the last landing.
    landing: Mutex<Option<Stopwatch>>,
}

impl KernelCache {
    pub fn new(connection: Arc<Connection>, mountpoint: &Path, has_other_users: bool) -> Self {
        KernelCache {
            invalidator: Invalidator::new(connection.clone()),
            connection,
            mountpoint: mountpoint.to_owned(),
            has_other_users,
            replies: Arc::default(),
            transfers: Arc::default(),
            writers: Writers::default(),
            landing: Mutex::default(),
        }
    }

    /// Call once the connection is attached. `device` is the mount's `st_dev`.
    pub fn start(&self, device: u64) {
        self.invalidator.start(device);
    }

    /// Call before reading anything for an answer that has names or attributes.
    pub fn begin_reply(&self, thread: u32) -> UnsentReply {
        self.replies.begin(thread)
    }

    /// Writes back and drops the pages that hold these bytes. That waits for requests, so a thread
    /// that answers the kernel may do it only among the adapter's `evictions`.
    pub fn evict(&self, inode: InodeId, bytes: Range<u64>) {
        self.invalidator.run(&Order::Notify(Notification::of_pages(inode, bytes)), |_| false);
    }

    /// Has the kernel look up a name in the root directory.
    pub fn load_root_entry(&self, name: &OsStr) {
        let (order, started) = (Order::Stat(self.mountpoint.join(name)), Stopwatch::start());
        self.invalidator.run(&order, |_| started.elapsed() > LOOKUP_WAIT);
    }
}

impl Cache for KernelCache {
    fn await_replies(&self) {
        self.replies.await_all();
    }

    fn expire_attributes(&self, inode: InodeId) -> bool {
        self.connection.expire_attributes(inode)
    }

    fn expire_contents(&self, inode: InodeId) {
        self.writers.note_change(inode);
        self.evict(inode, WHOLE_FILE);
    }

    fn expire_entry(&self, directory: InodeId, name: &OsStr) {
        self.invalidator.run(&Order::Notify(Notification::of_entry(directory, name)), |_| false);
    }

    fn may_have_maps(&self) -> bool {
        let started = Stopwatch::start();
        while self.writers.may_have_maps() {
            if started.elapsed() > RELEASE_WAIT {
                return true;
            }
            std::thread::sleep(RELEASE_WAIT / 100);
        }
        false
    }

    fn expect_landing(&self, affects_cached: bool) {
        self.begin_landing(affects_cached);
    }
}
