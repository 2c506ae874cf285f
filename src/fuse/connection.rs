//! What the daemon asks of the kernel over `/dev/fuse`, and the answers that fuser cannot give.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fuser::RequestId;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

use super::DEVICE;
use super::adapter::MAX_REQUEST_BYTES;
use crate::fs::InodeId;

const NOTIFY_INVAL_INODE: u32 = 2;
const NOTIFY_INVAL_ENTRY: u32 = 3;
const FUSE_DEV_IOC_CLONE: Opcode = opcode::read::<u32>(229, 0);
const HEADER_BYTES: usize = 16;
/// A negative offset leaves the cached pages alone.
const NO_PAGES: u64 = u64::MAX;

#[derive(Default)]
pub struct Connection {
    descriptor: OnceLock<OwnedFd>,
    unused_replies: AtomicUsize,
}

/// A message that answers no request. fuser's own notifier hides ENOENT.
pub struct Notification(pub Vec<u8>);

impl Connection {
    /// Comes before the first request is served.
    pub fn attach(&self, descriptor: OwnedFd) {
        self.descriptor.get_or_init(|| descriptor);
    }

    pub fn duplicate(&self) -> io::Result<OwnedFd> {
        self.device()?.try_clone()
    }

    /// A descriptor that does not share the requests which were read through this one.
    pub fn open_another(&self) -> io::Result<File> {
        let (old, new) = (
            self.device()?.as_raw_fd() as u32,
            File::options().read(true).write(true).open(DEVICE)?,
        );
        // SAFETY: this ioctl reads the number of a descriptor, and writes nothing.
        unsafe { ioctl(&new, Setter::<FUSE_DEV_IOC_CLONE, u32>::new(old)) }?;
        Ok(new)
    }

    /// Whether a read would return at once.
    pub fn has_request(&self) -> bool {
        self.descriptor.get().is_none_or(|descriptor| {
            poll(&mut [PollFd::new(descriptor, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    /// Answers a request with success, in place of fuser's `reply`.
    pub fn answer<R>(&self, id: RequestId, body: &[u8], reply: R) {
        if let Err(errno) = self.device().and_then(|device| send(device, id.0, 0, body)) {
            log::debug!("cannot answer the kernel: {errno}");
        }
        // A reply that is dropped answers again, which the kernel ignores. One that is forgotten
        // costs only a reference count, which 32 bits can fill.
        if self.unused_replies.load(Relaxed) < usize::MAX / 4 {
            self.unused_replies.fetch_add(1, Relaxed);
            std::mem::forget(reply);
        }
    }

    /// Makes the kernel ask for the inode's attributes again, which waits for no request. False only
    /// if the kernel says that it does not have the inode.
    pub fn expire_attributes(&self, inode: InodeId) -> bool {
        let notification = Notification::of_inode(inode, NO_PAGES, 0);
        self.device().and_then(|device| notification.send(device)) != Err(Errno::NOENT)
    }

    fn device(&self) -> Result<&OwnedFd, Errno> {
        self.descriptor.get().ok_or(Errno::NOTCONN)
    }
}

impl Notification {
    /// Drops an inode's attributes, and writes back and drops the pages that hold these bytes.
    pub fn of_pages(inode: InodeId, bytes: Range<u64>) -> Notification {
        // A length of zero is the rest of the file.
        let length = if bytes.end > i64::MAX as u64 { 0 } else { bytes.end - bytes.start };
        Notification::of_inode(inode, bytes.start, length)
    }

    /// A `fuse_notify_inval_entry_out`, and the name.
    pub fn of_entry(directory: InodeId, name: &OsStr) -> Notification {
        let length_and_flags = [name.len() as u32, 0].map(u32::to_ne_bytes);
        let (code, directory) = (NOTIFY_INVAL_ENTRY.to_ne_bytes(), directory.to_ne_bytes());
        Notification(
            [&code, &directory[..], length_and_flags.as_flattened(), name.as_bytes(), &[0]]
                .concat(),
        )
    }

    /// A `fuse_notify_inval_inode_out`.
    fn of_inode(inode: InodeId, offset: u64, length: u64) -> Notification {
        let body = [inode, offset, length].map(u64::to_ne_bytes);
        Notification([&NOTIFY_INVAL_INODE.to_ne_bytes(), body.as_flattened()].concat())
    }

    pub fn send(&self, device: &OwnedFd) -> Result<(), Errno> {
        let (code, body) = self.0.split_first_chunk().ok_or(Errno::INVAL)?;
        send(device, 0, i32::from_ne_bytes(*code), body)
    }
}

/// Answers as the kernel does for a daemon that has gone, until the connection ends.
pub fn fail_all_requests(device: &OwnedFd) {
    let mut request = vec![0; 2 * MAX_REQUEST_BYTES as usize];
    loop {
        match rustix::io::read(device, &mut request[..]) {
            Ok(_) => {
                let id = request[8..].first_chunk().copied().map_or(0, u64::from_ne_bytes);
                // Some requests take no answer.
                let _ = send(device, id, -libc::ENOTCONN, &[]);
            }
            Err(Errno::INTR | Errno::NOENT) => {}
            Err(_) => return,
        }
    }
}

/// Writes a `fuse_out_header` and its body.
fn send(device: &OwnedFd, id: u64, code: i32, body: &[u8]) -> Result<(), Errno> {
    let (length, code) = (((HEADER_BYTES + body.len()) as u32).to_ne_bytes(), code.to_ne_bytes());
    let id = id.to_ne_bytes();
    rustix::io::writev(device, &[&length, &code, &id[..], body].map(IoSlice::new)).map(drop)
}
