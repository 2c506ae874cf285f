//! What the kernel is promised, and the rules that it leaves to the daemon.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, Generation, InitFlags, KernelConfig, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyWrite,
    ReplyXattr, Request,
};

use super::cache::KernelCache;
use super::caller::Caller;
use super::connection::Connection;
use super::convert::file_attr;
use super::lanes::Lane;
use super::listing::Listed;
use super::pages::Pages;
use super::room::Awaited;
use super::statfs::Gauge;
use super::syncs::Syncs;
use super::turns::Turns;
use super::{CHANGING_THREADS, EVICTING_THREADS, MountOptions, READING_THREADS, THREADS};
use crate::fs::{
    ACCESS_ACL, Attributes, Filesystem, InodeId, Result, SET_GROUP_ID, SetAttributes, XattrMode,
};

/// The kernel is told of every change that does not come through it.
pub const TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

pub const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// With this many requests out, recent kernels leave the dirty pages of further files behind, even
/// in `syncfs`. The kernel's limit on dirty pages is what bounds the queue.
const MAX_BACKGROUND_REQUESTS: u16 = u16::MAX;

/// The kernel's writeback cache is left off, so that ENOSPC comes from `write`.
const WANTED: InitFlags = InitFlags::FUSE_EXPORT_SUPPORT
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_HAS_IOCTL_DIR)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

pub struct Adapter {
    pub filesystem: Arc<Filesystem>,
    pub connection: Arc<Connection>,
    pub turns: Arc<Turns>,
    pub pages: Arc<Pages>,
    pub awaited: Awaited,
    pub gauge: Gauge,
    pub listed: Listed,
    pub changes: Lane<Adapter>,
    reads: Lane<Adapter>,
    /// An eviction waits for pages to be written, so these never fill `changes`.
    pub evictions: Lane<Adapter>,
    /// Requests that wait for a landing to end.
    pub held: Lane<Adapter>,
    pub cache: Arc<KernelCache>,
    pub capabilities: InitFlags,
    syncs_names: bool,
    syncs: Syncs,
}

impl Adapter {
    pub fn new(filesystem: Arc<Filesystem>, mountpoint: &Path, options: &MountOptions) -> Adapter {
        let connection = Arc::<Connection>::default();
        let turns = Arc::new(Turns::new(THREADS, connection.clone()));
        Adapter {
            filesystem,
            pages: Arc::new(Pages::new(turns.clone())),
            turns,
            cache: Arc::new(KernelCache::new(connection.clone(), mountpoint, options.allow_other)),
            connection,
            awaited: Awaited::default(),
            gauge: Gauge::default(),
            listed: Listed::default(),
            changes: Lane::new(CHANGING_THREADS, |this| this.turns.heed_roll_call()),
            reads: Lane::new(READING_THREADS, |this| this.turns.heed_roll_call()),
            evictions: Lane::new(EVICTING_THREADS, |this| this.turns.heed_roll_call()),
            held: Lane::new(1, |this| this.turns.heed_roll_call()),
            capabilities: InitFlags::empty(),
            syncs_names: options.syncs_names(),
            syncs: Syncs::default(),
        }
    }

    pub fn negotiate(&mut self, config: &mut KernelConfig) -> io::Result<()> {
        self.capabilities = config.capabilities();
        let agreed = config.add_capabilities(WANTED & self.capabilities).is_ok()
            && config.set_max_write(MAX_REQUEST_BYTES).is_ok()
            && config.set_max_background(MAX_BACKGROUND_REQUESTS).is_ok()
            && config.set_congestion_threshold(MAX_BACKGROUND_REQUESTS).is_ok();
        if agreed { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    /// Answers a request that changes the pool, and so may wait for a commit.
    pub fn change(&self, request: &Request, answer: impl FnOnce(&Adapter) + Send + 'static) {
        let (_turn, thread) = (self.turns.begin(), request.pid());
        self.changes.run(self, 0, move |this| {
            let _unsent = this.cache.begin_reply(thread);
            answer(this);
        });
    }

    /// Answers a request about a file's contents, which may wait for a disk or for a writer.
    pub fn fetch(&self, answer: impl FnOnce(&Adapter) + Send + 'static) {
        let _turn = self.turns.begin();
        self.reads.run(self, 0, answer);
    }

    pub fn after_sync(&self, waiter: impl FnOnce(Result<()>) + Send + 'static) {
        self.syncs.after(|| self.filesystem.sync(), Box::new(waiter));
    }

    /// Passes on the result of a change to a directory, once it is as durable as `dirsync` asks.
    pub fn settled<T>(&self, result: Result<T>) -> Result<T> {
        let value = result?;
        if self.syncs_names {
            self.filesystem.sync()?;
        }
        Ok(value)
    }

    /// Clears setuid and setgid, and tells the kernel, which would go on honouring them.
    pub fn drop_privileges(
        &self,
        caller: Caller,
        inode: InodeId,
        is_unprivileged: bool,
    ) -> Result<()> {
        let is_outsider = |file: &Attributes| caller.may_not_keep_setgid(file);
        if is_unprivileged && self.filesystem.drop_privileges(inode, is_outsider)? {
            self.connection.expire_attributes(inode);
        }
        Ok(())
    }

    /// Ends the hold that keeps an `O_TMPFILE` file alive until the kernel has heard of it.
    pub fn settle_unnamed(&self, inode: InodeId) {
        // Any other inode has no hold.
        let _ = self.filesystem.release(inode);
    }

    /// Deletes an orphan that the kernel no longer has. A `forget` alone does not show that: it
    /// may predate a later lookup. Asking spares the daemon a count for every cached inode.
    pub fn delete_if_evicted(&self, inode: InodeId) {
        if self.filesystem.is_orphan(inode)
            && !self.connection.expire_attributes(inode)
            && let Err(error) = self.filesystem.forget(inode)
        {
            log::debug!("inode {inode} keeps its space for now: {error}");
        }
    }

    pub fn set_attributes(
        &self,
        caller: Caller,
        inode: InodeId,
        mut set: SetAttributes,
    ) -> Result<Attributes> {
        // `chown` with neither owner nor group arrives as a request to change nothing.
        let is_empty = set.permissions.is_none()
            && (set.uid, set.gid, set.size_bytes) == (None, None, None)
            && set.accessed.or(set.modified).is_none();
        if is_empty {
            let file = self.filesystem.attributes(inode)?;
            set.drop_privileges |= caller.is_root() || caller.owns(&file);
        }
        set.by_outsider =
            set.drop_privileges && caller.may_not_keep_setgid(&self.filesystem.attributes(inode)?);
        self.filesystem.set_attributes(inode, &set)
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        inode: InodeId,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        // Like `chmod`, a new ACL takes setgid from a file whose group the caller is not in.
        if name.as_bytes() == ACCESS_ACL {
            let old = self.filesystem.attributes(inode)?;
            if caller.may_not_keep_setgid(&old) {
                let permissions = Some(old.permissions & !SET_GROUP_ID);
                let set = SetAttributes { permissions, ..SetAttributes::default() };
                self.filesystem.set_attributes(inode, &set)?;
            }
        }
        self.filesystem.set_xattr(inode, name, value, mode)
    }

    /// The names that the caller may see, each followed by a zero byte.
    pub fn list_xattrs(&self, caller: Caller, inode: InodeId) -> Result<Vec<u8>> {
        let mut list = Vec::new();
        for name in self.filesystem.list_xattrs(inode)? {
            if caller.is_root() || !name.as_bytes().starts_with(b"trusted.") {
                list.extend(name.as_bytes().iter().chain(&[0]));
            }
        }
        Ok(list)
    }
}

pub fn generation(attributes: &Attributes) -> Generation {
    Generation(attributes.generation.into())
}

pub fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

pub fn reply_entry(reply: ReplyEntry, result: Result<Attributes>) {
    match result {
        Ok(found) => reply.entry(&TIMEOUT, &file_attr(&found), generation(&found)),
        Err(error) => reply.error(error.into()),
    }
}

pub fn reply_attr(reply: ReplyAttr, result: Result<Attributes>) {
    match result {
        Ok(attributes) => reply.attr(&TIMEOUT, &file_attr(&attributes)),
        Err(error) => reply.error(error.into()),
    }
}

pub fn reply_written(reply: ReplyWrite, result: Result<u64>) {
    match result {
        Ok(length) => reply.written(length as u32),
        Err(error) => reply.error(error.into()),
    }
}

/// A caller with no room is asking how much it needs.
pub fn reply_xattr(reply: ReplyXattr, room_bytes: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room_bytes == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room_bytes as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(error.into()),
    }
}
