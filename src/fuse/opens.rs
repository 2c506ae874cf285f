//! Decides who may open a file for writing, and which descriptors may use the kernel's cache.

use std::thread;
use std::time::Duration;

use fuser::{Errno, FileHandle, FopenFlags, OpenAccMode, OpenFlags, ReplyCreate, ReplyOpen};

use super::adapter::{Adapter, TIMEOUT, generation};
use super::cache::WHOLE_FILE;
use super::convert::file_attr;
use super::pages::ROUNDS;
use super::writers::{MAPPABLE, READER, UNCACHED, WRITE_ONLY};
use crate::disk::Stopwatch;
use crate::error::Error as PoolError;
use crate::fs::{Act, Attributes, Flags, InodeId, Result, require_live};

/// How long the kernel's queue may take to run empty.
const PATIENCE: Duration = Duration::from_secs(10);
const BEAT: Duration = Duration::from_millis(1);

impl Adapter {
    pub fn answer_open(&self, inode: InodeId, how: OpenFlags, reply: ReplyOpen) {
        let answer = move |this: &Adapter| match this.open_file(inode, how) {
            Ok((handle, mode)) => reply.opened(handle, mode),
            Err(error) => reply.error(error.into()),
        };
        let is_append_only = || self.filesystem.flags(inode).is_ok_and(|flags| flags.append_only);
        if !(self.cache.writers.may_be_mapped(inode) && is_append_only()) {
            return answer(self);
        }
        // Finds out whether a map from before the flag has changed any page.
        self.evictions.run(self, 0, move |this| {
            this.cache.evict_before_answer(inode, WHOLE_FILE);
            answer(this);
        });
    }

    fn open_file(&self, inode: InodeId, how: OpenFlags) -> Result<(FileHandle, FopenFlags)> {
        let writers = &self.cache.writers;
        let (writes, has_writers) =
            (how.acc_mode() != OpenAccMode::O_RDONLY, writers.reach_cache(inode));
        let flags = if writes || has_writers { self.filesystem.flags(inode)? } else { Flags::NONE };
        if writes {
            require_live(inode)?;
            let volume = self.filesystem.volume();
            if volume.is_read_only() || volume.is_landing() || self.filesystem.refuses_changes() {
                return Err(PoolError::ReadOnly.into());
            }
            flags.permit(if how.0 & libc::O_APPEND != 0 { Act::Append } else { Act::Alter })?;
        }
        // A map may have changed pages that were refused, or that will be. Before Linux 6.16,
        // `msync` fails with the first, while others are still on their way.
        let refuses_stores = flags != Flags::NONE || self.filesystem.refuses_changes();
        let is_spoiled =
            writers.has_refused_store(inode) || (refuses_stores && writers.may_be_mapped(inode));
        let mut mode = FopenFlags::empty();
        mode.set(FopenFlags::FOPEN_KEEP_CACHE, !is_spoiled);
        // A reader too, for as long as a writer from before the flag can fill the cache. But
        // the kernel fails a direct read with the error of a refused page.
        let is_direct = flags.append_only && (writes || !writers.has_refused_store(inode));
        mode.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        let handle = if writes && flags.append_only { UNCACHED } else { cached_handle(how) };
        writers.open(inode, handle);
        Ok((handle, mode))
    }

    pub fn reply_created(&self, reply: ReplyCreate, how: OpenFlags, result: Result<Attributes>) {
        match result {
            Ok(new) => {
                let (handle, mode) = (cached_handle(how), FopenFlags::FOPEN_KEEP_CACHE);
                self.cache.writers.open(new.inode, handle);
                reply.created(&TIMEOUT, &file_attr(&new), generation(&new), handle, mode);
            }
            Err(error) => reply.error(error.into()),
        }
    }

    /// Returns once the daemon has all that maps have changed in a file. Call among `evictions`.
    pub fn fetch_mapped_pages(&self, inode: InodeId) -> std::result::Result<(), Errno> {
        self.cache.evict(inode, WHOLE_FILE);
        self.await_write_backs()
    }

    /// Before Linux 6.16 a page counts as clean once it is queued, and no eviction waits for it.
    pub fn await_write_backs(&self) -> std::result::Result<(), Errno> {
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

fn cached_handle(how: OpenFlags) -> FileHandle {
    match how.acc_mode() {
        OpenAccMode::O_RDONLY => READER,
        OpenAccMode::O_WRONLY => WRITE_ONLY,
        OpenAccMode::O_RDWR => MAPPABLE,
    }
}
