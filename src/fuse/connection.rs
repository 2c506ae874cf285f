//! What the daemon asks of the kernel over `/dev/fuse`, and the answers that fuser cannot give.

use std::io::IoSlice;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use fuser::RequestId;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::fs::InodeId;

const NOTIFY_INVAL_INODE: u32 = 2;
const HEADER_BYTES: usize = 16;
const NOTICE_BYTES: u32 = 40;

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
        match self.invalidate(inode) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(errno) => log::warn!("cannot refresh the kernel's copy of inode {inode}: {errno}"),
        }
    }

    /// False only if the kernel says that it does not have the inode.
    pub fn is_cached(&self, inode: InodeId) -> bool {
        self.invalidate(inode) != Err(Errno::NOENT)
    }

    /// fuser's own notifier hides ENOENT.
    fn invalidate(&self, inode: InodeId) -> Result<(), Errno> {
        // A `fuse_out_header` that answers no request, then a `fuse_notify_inval_inode_out` whose
        // negative offset leaves the cached pages alone.
        let header = [NOTICE_BYTES, NOTIFY_INVAL_INODE, 0, 0].map(u32::to_ne_bytes);
        let body = [inode, u64::MAX, 0].map(u64::to_ne_bytes);
        let notice = [header.as_flattened(), body.as_flattened()].concat();
        rustix::io::write(self.0.get().ok_or(Errno::NOTCONN)?, &notice).map(drop)
    }
}
