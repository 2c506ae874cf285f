//! Decides who may open a file for writing, and keeps what the daemon refuses out of the kernel's
//! cache. The kernel changes a cached page first and asks later, or for a shared map much later.

use std::collections::{HashMap, HashSet};
use std::thread;
use std::time::Duration;

use fuser::{Errno, FileHandle, FopenFlags, OpenAccMode, OpenFlags, ReplyCreate};
use parking_lot::Mutex;

use super::adapter::{Adapter, TIMEOUT, generation};
use super::convert::file_attr;
use super::pages::ROUNDS;
use crate::disk::Stopwatch;
use crate::error::Error as PoolError;
use crate::fs::{Act, Attributes, Error, Flags, InodeId, Result, require_live};

/// A handle says only which of these three a descriptor is.
pub const PLAIN: FileHandle = FileHandle(0);
/// It can have a shared, writable map.
const MAPPABLE: FileHandle = FileHandle(1);
/// It bypasses the cache, which is the one way to forbid it such a map. No other does, though that
/// saves a copy: a page that is dirtied during a direct write is later written back over it.
pub const UNCACHED: FileHandle = FileHandle(2);

/// How long the kernel's queue may take to run empty.
const PATIENCE: Duration = Duration::from_secs(10);
const BEAT: Duration = Duration::from_millis(1);

/// The files whose cached pages may differ from what the daemon has.
#[derive(Default)]
pub struct Exposed {
    /// Counts a file's mappable descriptors, and the evictions that it waits for.
    counts: Mutex<HashMap<InodeId, u32>>,
    /// Those with an eviction that has not begun.
    queued: Mutex<HashSet<InodeId>>,
}

impl Exposed {
    pub fn has(&self, inode: InodeId) -> bool {
        self.counts.lock().contains_key(&inode)
    }

    pub fn is_empty(&self) -> bool {
        self.counts.lock().is_empty()
    }

    fn add(&self, inode: InodeId) {
        *self.counts.lock().entry(inode).or_default() += 1;
    }

    fn remove(&self, inode: InodeId) {
        let mut counts = self.counts.lock();
        if let Some(count @ 2..) = counts.remove(&inode) {
            counts.insert(inode, count - 1);
        }
    }
}

impl Adapter {
    pub fn open_file(&self, inode: InodeId, how: OpenFlags) -> Result<(FileHandle, FopenFlags)> {
        if self.filesystem.is_replacing_files() && require_live(inode).is_ok() {
            return Err(Error::Stale);
        }
        let (writes, is_exposed) =
            (how.acc_mode() != OpenAccMode::O_RDONLY, self.exposed.has(inode));
        let flags = if writes || is_exposed { self.filesystem.flags(inode)? } else { Flags::NONE };
        if writes {
            require_live(inode)?;
            if self.filesystem.volume().is_read_only() || self.filesystem.volume().is_landing() {
                return Err(PoolError::ReadOnly.into());
            }
            flags.permit(if how.0 & libc::O_APPEND != 0 { Act::Append } else { Act::Alter })?;
        }
        // A map from before the flags may have changed pages that will never be accepted.
        let mut mode = FopenFlags::empty();
        mode.set(FopenFlags::FOPEN_KEEP_CACHE, !is_exposed || flags == Flags::NONE);
        if flags.append_only && how.acc_mode() == OpenAccMode::O_RDWR {
            return Ok((UNCACHED, mode | FopenFlags::FOPEN_DIRECT_IO));
        }
        Ok((self.cached_handle(inode, how), mode))
    }

    pub fn reply_created(&self, reply: ReplyCreate, how: OpenFlags, result: Result<Attributes>) {
        match result {
            Ok(new) => {
                let (handle, mode) =
                    (self.cached_handle(new.inode, how), FopenFlags::FOPEN_KEEP_CACHE);
                reply.created(&TIMEOUT, &file_attr(&new), generation(&new), handle, mode);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    fn cached_handle(&self, inode: InodeId, how: OpenFlags) -> FileHandle {
        if how.acc_mode() != OpenAccMode::O_RDWR {
            return PLAIN;
        }
        self.exposed.add(inode);
        MAPPABLE
    }

    /// The kernel says so only once the last map has ended and its pages are answered.
    pub fn close_file(&self, inode: InodeId, handle: FileHandle) {
        if handle == MAPPABLE {
            self.exposed.remove(inode);
        }
    }

    /// Refuses a write by calling `answer`, and then takes its bytes out of the cache.
    pub fn refuse_write(&self, inode: InodeId, answer: impl FnOnce()) {
        if !self.exposed.queued.lock().insert(inode) {
            return answer();
        }
        self.exposed.add(inode);
        answer();
        self.evictions.run(self, 0, move |this| {
            this.exposed.queued.lock().remove(&inode);
            this.connection.expire_contents(inode, 0);
            this.exposed.remove(inode);
        });
    }

    /// Returns once the daemon has all that maps have changed in a file. Call among `evictions`.
    pub fn fetch_mapped_pages(&self, inode: InodeId) -> std::result::Result<(), Errno> {
        self.connection.expire_contents(inode, 0);
        // Before Linux 6.16 a page counts as clean once it is queued, and nothing waits for it.
        let drain = || {
            let started = Stopwatch::start();
            for _ in 0..ROUNDS {
                while self.connection.has_request() {
                    if started.elapsed() > PATIENCE {
                        return Err(Errno::EBUSY);
                    }
                    thread::sleep(BEAT);
                }
                self.pages.settle();
            }
            Ok(())
        };
        // Settling waits for each thread that reads requests to sleep, this one included.
        thread::scope(|scope| {
            let drainer = thread::Builder::new().name("pages".into()).spawn_scoped(scope, drain)?;
            drainer.join().expect("waiting does not panic")
        })
    }
}
