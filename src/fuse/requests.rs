//! Turns each kernel request into a call on the filesystem. Locks are left to the kernel.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use fuser::*;

use super::adapter::*;
use super::cache::Write;
use super::caller::Caller;
use super::convert;
use super::ioctl::Ioctl;
use super::statfs::reply_statfs;
use super::writers::READER;
use crate::fs::{Allocation, Error, NewInode, SetAttributes};

/// Keeps one request from holding a thread for long. Callers go on after a short copy.
const MAX_COPY_BYTES: u64 = 64 << 20;

thread_local! {
    /// Fresh memory for each read would cost more than the read.
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

// With one line per parameter, the trait's signatures would bury the code.
#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turns.begin();
        let unsent = self.cache.begin_reply(request.pid());
        self.look_up(request.unique(), unsent, (parent.0, name), reply);
    }

    /// Takes no turn, because one request can hold thousands of these.
    fn forget(&self, _: &Request, inode: INodeNo, _lookups: u64) {
        self.settle_unnamed(inode.0);
        if self.filesystem.is_orphan(inode.0) {
            self.changes.run(self, 0, move |this| this.delete_if_evicted(inode.0));
        } else {
            self.listed.clear();
        }
    }

    fn getattr(&self, request: &Request, inode: INodeNo, open: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.turns.begin();
        let unsent = self.cache.begin_reply(request.pid());
        // A read asks for the size by its descriptor, and checks no permission.
        if open.is_none() && self.is_closed_to(Caller::of(request), inode.0) {
            drop(unsent);
            return self.refuse_after_landing(|errno| reply.error(errno));
        }
        let lifetime = self.attribute_lifetime(inode.0).unwrap_or_default();
        match self.filesystem.attributes(inode.0) {
            Ok(attributes) => reply.attr(&lifetime, &convert::file_attr(&attributes)),
            Err(error) => reply.error(error.into()),
        }
    }

    /// The kernel discards inode flags in the answer. It then uses `getattr`, which has the rest.
    fn statx(
        &self, _: &Request, _: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn setattr(
        &self, request: &Request, inode: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size_bytes: Option<u64>, atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, drop_privileges: bool, reply: ReplyAttr,
    ) {
        let caller = Caller::of(request);
        let set = SetAttributes {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            size_bytes,
            accessed: atime.map(convert::set_time),
            modified: mtime.map(convert::set_time),
            drop_privileges,
            ..SetAttributes::default()
        };
        self.change(request, move |this| {
            let result = this.with_room(|| this.set_attributes(caller, inode.0, set));
            if result.is_err() {
                // A truncation can stop part of the way. A new size makes the kernel drop pages.
                this.connection.expire_attributes(inode.0);
            }
            reply_attr(reply, result);
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let _turn = self.turns.begin();
        match self.filesystem.read_link(inode.0) {
            Ok(target) => reply.data(target.as_encoded_bytes()),
            Err(error) => reply.error(error.into()),
        }
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        let new = NewInode { device, ..convert::new_inode(mode, umask, owner) };
        self.change(request, move |this| {
            let made = this.with_room(|| this.filesystem.create(parent.0, &name, new));
            reply_entry(reply, this.settled(made));
        });
    }

    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, mode | libc::S_IFDIR, umask, 0, owner, reply);
    }

    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (name.to_owned(), target.as_os_str().to_owned());
        let owner = convert::owner(owner);
        self.change(request, move |this| {
            let made = this.with_room(|| this.filesystem.symlink(parent.0, &name, &target, owner));
            reply_entry(reply, this.settled(made));
        });
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, how: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let (name, new) = (name.to_owned(), convert::new_inode(mode, umask, owner));
        self.change(request, move |this| {
            let made = this.with_room(|| this.filesystem.create(parent.0, &name, new));
            this.reply_created(reply, OpenFlags(how), this.settled(made));
        });
    }

    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, how: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let new = convert::new_inode(mode, umask, owner);
        self.change(request, move |this| {
            let made = this.with_room(|| this.filesystem.create_unnamed(parent.0, new));
            this.reply_created(reply, OpenFlags(how), made);
        });
    }

    fn link(&self, request: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.change(request, move |this| {
            this.settle_unnamed(inode.0);
            let linked = this.with_room(|| this.filesystem.link(inode.0, parent.0, &name));
            reply_entry(reply, this.settled(linked));
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(request, move |this| {
            reply_empty(reply, this.settled(this.filesystem.unlink(parent.0, &name)));
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(request, move |this| {
            reply_empty(reply, this.settled(this.filesystem.remove_directory(parent.0, &name)));
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, whiteout_owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.change(request, move |this| {
            let (from, to) = ((parent.0, &*name), (new_parent.0, &*new_name));
            let rename = |mode| match whiteout_owner.map(convert::owner) {
                None => this.filesystem.rename(from.0, from.1, to.0, to.1, mode),
                Some(owner) => this.filesystem.rename_leaving_whiteout(from, to, mode, owner),
            };
            let mode = convert::rename_mode(flags);
            reply_empty(reply, this.settled(mode.and_then(|mode| this.with_room(|| rename(mode)))));
        });
    }

    /// Never `ENOSYS`, after which the kernel would open even a snapshot's files for writing.
    fn open(&self, _: &Request, inode: INodeNo, how: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.turns.begin();
        self.answer_open(inode.0, how, reply);
    }

    /// Closing makes nothing durable. After this answer the kernel stops asking.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self, _: &Request, inode: INodeNo, handle: FileHandle, _: OpenFlags,
        _: Option<LockOwner>, _: bool, reply: ReplyEmpty,
    ) {
        let _turn = self.turns.begin();
        self.cache.writers.close(inode.0, handle);
        reply.ok();
    }

    fn read(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: u64, length: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let paging = self.cache.begin_paging(inode.0, offset, length.into());
        self.fetch(move |this| READ_BUFFER.with_borrow_mut(|buffer| {
            let _paging = paging;
            match this.filesystem.read_into(inode.0, offset, length as usize, buffer) {
                Ok(range) => reply.data(&buffer[range]),
                Err(error) => reply.error(error.into()),
            }
        }));
    }

    fn write(
        &self, request: &Request, inode: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        how: WriteFlags, opened: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _turn = self.turns.begin();
        let write_back = how.contains(WriteFlags::FUSE_WRITE_CACHE).then(|| {
            (self.pages.receive(), self.cache.begin_paging(inode.0, offset, data.len() as u64))
        });
        let write = Write {
            caller: Caller::of(request),
            inode: inode.0,
            handle,
            offset,
            appends: opened.0 & libc::O_APPEND != 0,
            drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        let write = move |this: &Adapter, data: &[u8]| match write_back {
            Some(receipt) => this.write_back(write, data, reply, receipt),
            None => this.write_through(write, data, reply),
        };
        if let Some(_place) = self.changes.try_enter(self) {
            return write(self, data);
        }
        let data = data.to_vec();
        self.changes.run(self, data.len(), move |this| write(this, &data));
    }

    fn fallocate(
        &self, request: &Request, inode: INodeNo, _: FileHandle, offset: u64, length: u64,
        mode: i32, reply: ReplyEmpty,
    ) {
        let caller = Caller::of(request);
        self.change(request, move |this| {
            let how = convert::allocation(mode);
            let allocated = how.clone().and_then(|how| {
                this.drop_privileges(caller, inode.0, !caller.is_root())?;
                this.with_room(|| this.filesystem.allocate(inode.0, offset, length, how))
            });
            if allocated.is_ok() || how.is_err() {
                return reply_empty(reply, allocated);
            }
            let changed = if matches!(how, Ok(Allocation::Reserve { .. })) { 0 } else { length };
            this.fail_partway(inode.0, offset..offset + changed, || reply_empty(reply, allocated));
        });
    }

    fn lseek(
        &self, _: &Request, inode: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        self.fetch(move |this| {
            // A negative offset becomes one past every end, and gets ENXIO as on ext4.
            let found = match whence {
                libc::SEEK_DATA => this.filesystem.seek_data(inode.0, offset as u64),
                libc::SEEK_HOLE => this.filesystem.seek_hole(inode.0, offset as u64),
                _ => Err(Error::Invalid),
            };
            match found {
                Ok(offset) => reply.offset(offset as i64),
                Err(error) => reply.error(error.into()),
            }
        });
    }

    fn copy_file_range(
        &self, request: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo,
        _: FileHandle, to_offset: u64, length: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let (caller, length) = (Caller::of(request), length.min(MAX_COPY_BYTES));
        self.change(request, move |this| {
            let copy = || this.filesystem.copy((from.0, from_offset), (to.0, to_offset), length);
            let dropped = this.drop_privileges(caller, to.0, !caller.is_root());
            reply_written(reply, dropped.and_then(|()| this.with_room(copy)));
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turns.begin();
        self.after_sync(|result| reply_empty(reply, result));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turns.begin();
        self.after_sync(|result| reply_empty(reply, result));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.turns.begin();
        self.after_sync(|result| reply_empty(reply, result));
    }

    /// A listing needs no state. A kernel that is told so saves two round trips on each.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.capabilities.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(READER, FopenFlags::empty());
        }
    }

    fn readdirplus(
        &self, request: &Request, directory: INodeNo, _: FileHandle, after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turns.begin();
        let _unsent = self.cache.begin_reply(request.pid());
        self.list(request.unique(), directory.0, after, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.turns.begin();
        reply_statfs(reply, self.gauge.usage(self.filesystem.volume()));
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.turns.begin();
        reply_xattr(reply, room, self.filesystem.get_xattr(inode.0, name));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.turns.begin();
        reply_xattr(reply, room, self.list_xattrs(Caller::of(request), inode.0));
    }

    fn setxattr(
        &self, request: &Request, inode: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turns.begin();
        let (caller, name, value) = (Caller::of(request), name.to_owned(), value.to_vec());
        self.changes.run(self, value.len(), move |this| {
            let set = |mode| this.with_room(|| this.set_xattr(caller, inode.0, &name, &value, mode));
            reply_empty(reply, convert::xattr_mode(flags).and_then(set));
        });
    }

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.change(request, move |this| reply_empty(reply, this.filesystem.remove_xattr(inode.0, &name)));
    }

    fn ioctl(
        &self, request: &Request, inode: INodeNo, _: FileHandle, how: IoctlFlags, command: u32,
        argument: &[u8], _: u32, reply: ReplyIoctl,
    ) {
        let (_turn, caller) = (self.turns.begin(), Caller::of(request));
        self.answer_ioctl(&Ioctl { caller, inode: inode.0, command, how, argument }, reply);
    }

    /// A regular file is always ready, which the kernel assumes after this answer.
    fn poll(
        &self, _: &Request, _: INodeNo, _: FileHandle, _: PollNotifier, _: PollEvents,
        _: PollFlags, reply: ReplyPoll,
    ) {
        reply.error(Errno::ENOSYS);
    }

    /// A file has no place on the loop device.
    fn bmap(&self, _: &Request, _: INodeNo, _: u32, _: u64, reply: ReplyBmap) {
        reply.error(Errno::ENOSYS);
    }
}
