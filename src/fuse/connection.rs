//! What the daemon asks of the kernel over `/dev/fuse`, and the answers that fuser cannot give.

use std::ffi::OsStr;
use std::io::IoSlice;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use fuser::RequestId;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::fs::InodeId;

const NOTIFY_INVAL_INODE: u32 = 2;
const NOTIFY_INVAL_ENTRY: u32 = 3;
const HEADER_BYTES: usize = 16;
/// A negative offset leaves the cached pages alone.
const NO_PAGES: u64 = u64::MAX;

#[derive(Default)]
pub struct Connection(OnceLock<OwnedFd>);

impl Connection {
    /// Comes before the first request is served.
    pub fn attach(&self, descriptor: OwnedFd) {
        self.0.get_or_init(|| descriptor);
    }

    /// Whether a read would return at once.
    pub fn has_request(&self) -> bool {
        self.0.get().is_none_or(|descriptor| {
            poll(&mut [PollFd::new(descriptor, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    /// Answers a request with success.
    pub fn answer(&self, id: RequestId, body: &[u8]) {
        let length_and_error = [(HEADER_BYTES + body.len()) as u32, 0].map(u32::to_ne_bytes);
        let id = id.0.to_ne_bytes();
        let parts = [length_and_error.as_flattened(), &id, body].map(IoSlice::new);
        let descriptor = self.0.get().ok_or(Errno::NOTCONN);
        if let Err(errno) = descriptor.and_then(|device| rustix::io::writev(device, &parts)) {
            log::error!("cannot answer the kernel: {errno}");
        }
    }

    /// Makes the kernel ask for the inode's attributes again.
    pub fn expire_attributes(&self, inode: InodeId) {
        warn_unless_told(inode, self.invalidate(inode, NO_PAGES));
    }

    /// The same, and it writes back and drops the pages from `offset` on. That waits for requests,
    /// so a thread that answers the kernel may do it only among the adapter's `evictions`.
    pub fn expire_contents(&self, inode: InodeId, offset: u64) {
        warn_unless_told(inode, self.invalidate(inode, offset));
    }

    /// Makes the kernel look the name up again. Never from a thread that answers the kernel.
    pub fn expire_entry(&self, directory: InodeId, name: &OsStr) {
        // A `fuse_notify_inval_entry_out`, and the name.
        let length_and_flags = [name.len() as u32, 0].map(u32::to_ne_bytes);
        let body =
            [&directory.to_ne_bytes(), length_and_flags.as_flattened(), name.as_bytes(), &[0]];
        warn_unless_told(directory, self.notify(NOTIFY_INVAL_ENTRY, &body.concat()));
    }

    /// False only if the kernel says that it does not have the inode.
    pub fn is_cached(&self, inode: InodeId) -> bool {
        self.invalidate(inode, NO_PAGES) != Err(Errno::NOENT)
    }

    /// Sends a `fuse_notify_inval_inode_out`, for the pages from `offset` on.
    fn invalidate(&self, inode: InodeId, offset: u64) -> Result<(), Errno> {
        self.notify(NOTIFY_INVAL_INODE, [inode, offset, 0].map(u64::to_ne_bytes).as_flattened())
    }

    /// fuser's own notifier hides ENOENT.
    fn notify(&self, code: u32, body: &[u8]) -> Result<(), Errno> {
        // A `fuse_out_header` that answers no request.
        let header = [(HEADER_BYTES + body.len()) as u32, code, 0, 0].map(u32::to_ne_bytes);
        let parts = [header.as_flattened(), body].map(IoSlice::new);
        rustix::io::writev(self.0.get().ok_or(Errno::NOTCONN)?, &parts).map(drop)
    }
}

fn warn_unless_told(inode: InodeId, told: Result<(), Errno>) {
    match told {
        Ok(()) | Err(Errno::NOENT) => {}
        Err(errno) => log::warn!("cannot refresh the kernel's copy of inode {inode}: {errno}"),
    }
}
