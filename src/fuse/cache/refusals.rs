//! Takes the bytes of a write that fails out of the cache, before its caller hears of it.
//!
//! The kernel copies them into its pages first and asks afterwards. It keeps at most one page locked
//! meanwhile: the last, if that is only partly filled. Nobody can read such a page, and evicting it
//! would wait for the answer. So the answer goes once the eviction has ended, or has come to rest on
//! a lock that no other request explains.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileHandle, ReplyWrite};
use parking_lot::{Condvar, Mutex};

use super::KernelCache;
use super::invalidator::Order;
use super::threads::{Activity, activity};
use crate::fs::{InodeId, Result};
use crate::fuse::adapter::Adapter;
use crate::fuse::caller::Caller;
use crate::fuse::connection::Notification;
use crate::fuse::kernel;
use crate::fuse::writers::UNCACHED;

/// How many looks, a millisecond apart, must find an eviction at rest on a partly filled page.
const LOOKS_AT_PARTIAL_PAGE: u32 = 20;
/// The same for whole pages, which only kernels before 5.13 keep locked.
const LOOKS_AT_WHOLE_PAGES: u32 = 1000;

/// The requests in hand that concern cached pages.
#[derive(Default)]
pub struct Transfers {
    state: Mutex<State>,
    decided: Condvar,
}

#[derive(Default)]
struct State {
    next_serial: u64,
    /// Reads and write-backs, each of which keeps its pages busy.
    paging: HashMap<u64, Span>,
    /// Writes whose bytes are in pages that a map may have made dirty, and whether they must go.
    writes: HashMap<u64, (Span, Option<Verdict>)>,
}

#[derive(Clone)]
struct Span {
    inode: InodeId,
    bytes: Range<u64>,
}

#[derive(Clone, Copy)]
struct Verdict(Errno);

/// A request's place among the [`Transfers`], until it is dropped.
pub struct Listing(Arc<Transfers>, u64);

impl Span {
    fn overlap(&self, other: &Span) -> Option<Range<u64>> {
        let both = self.bytes.start.max(other.bytes.start)..self.bytes.end.min(other.bytes.end);
        (self.inode == other.inode && !both.is_empty()).then_some(both)
    }
}

impl Transfers {
    fn list(self: &Arc<Self>, add: impl FnOnce(&mut State, u64)) -> Listing {
        let mut state = self.state.lock();
        state.next_serial += 1;
        let serial = state.next_serial;
        add(&mut state, serial);
        Listing(self.clone(), serial)
    }

    fn is_paging(&self, span: &Span) -> bool {
        self.state.lock().paging.values().any(|other| other.overlap(span).is_some())
    }

    /// The part of a write-back that holds the bytes of a failed write. The kernel makes one
    /// write to a file at a time.
    fn spoiled_part(&self, span: &Span) -> Option<(Range<u64>, Errno)> {
        let mut state = self.state.lock();
        loop {
            let overlap = |(write, verdict): &(Span, _)| Some((write.overlap(span)?, *verdict));
            match state.writes.values().find_map(overlap)? {
                (part, Some(Verdict(errno))) => return Some((part, errno)),
                (_, None) => self.decided.wait(&mut state),
            }
        }
    }
}

impl Listing {
    fn spoil(&self, errno: Errno) {
        self.0.state.lock().writes.entry(self.1).and_modify(|write| write.1 = Some(Verdict(errno)));
        self.0.decided.notify_all();
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if state.paging.remove(&self.1).is_none() {
            state.writes.remove(&self.1);
            self.0.decided.notify_all();
        }
    }
}

impl KernelCache {
    /// Call as a read or a write-back arrives, and keep the result until it is answered.
    pub fn begin_paging(&self, inode: InodeId, offset: u64, length: u64) -> Listing {
        let span = Span { inode, bytes: offset..offset.saturating_add(length.max(1)) };
        self.transfers.list(|state, serial| _ = state.paging.insert(serial, span))
    }

    /// Like `evict`, for pages of which the request in hand may hold one.
    pub fn evict_before_answer(&self, inode: InodeId, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let page_bytes = rustix::param::page_size() as u64;
        let (first, last) =
            (bytes.start - bytes.start % page_bytes, bytes.end - bytes.end % page_bytes);
        let parts = [(first..last, LOOKS_AT_WHOLE_PAGES), (last..bytes.end, LOOKS_AT_PARTIAL_PAGE)];
        for (bytes, most_looks) in parts.into_iter().filter(|(bytes, _)| !bytes.is_empty()) {
            let (span, mut looks) = (Span { inode, bytes: bytes.clone() }, 0);
            self.invalidator.run(&Order::Notify(Notification::of_pages(inode, bytes)), |thread| {
                let is_blocked = matches!(activity(thread), Activity::Blocked | Activity::Unknown);
                if !is_blocked || self.transfers.is_paging(&span) {
                    looks = 0;
                } else if !self.connection.has_request() {
                    looks += 1;
                }
                looks >= most_looks
            });
        }
    }
}

/// A write request, but for its data.
#[derive(Clone, Copy)]
pub struct Write {
    pub caller: Caller,
    pub inode: InodeId,
    pub handle: FileHandle,
    pub offset: u64,
    pub appends: bool,
    pub drops_privileges: bool,
}

impl Adapter {
    /// Answers a program's `write`. Call among `changes`.
    pub fn write_through(&self, write: Write, data: &[u8], reply: ReplyWrite) {
        let Write { inode, offset, .. } = write;
        let (bytes, length) = (offset..offset.saturating_add(data.len() as u64), data.len() as u32);
        let listing = self.cache.writers.may_be_mapped(inode).then(|| {
            let span = Span { inode, bytes: bytes.clone() };
            self.cache.transfers.list(|state, serial| _ = state.writes.insert(serial, (span, None)))
        });
        let written =
            self.true_offset(write).and_then(|at| self.store(write, at, data).map(|()| at));
        let is_uncached = write.handle == UNCACHED;
        let (outdated, errno) = match &written {
            // Other descriptors may have cached the old end of the file.
            Ok(at) if is_uncached => (offset.min(*at)..bytes.end.max(at + u64::from(length)), None),
            Ok(at) if *at == offset => return reply.written(length),
            Ok(_) => (bytes, Some(Errno::ESTALE)),
            Err(error) if is_uncached => return reply.error(error.clone().into()),
            Err(error) => (bytes, Some(error.clone().into())),
        };
        let listing = listing.zip(errno).map(|(listing, errno)| {
            listing.spoil(errno);
            listing
        });
        self.evictions.run(self, 0, move |this| {
            this.cache.evict_before_answer(inode, outdated);
            if listing.is_some()
                && !kernel::tracks_write_backs()
                && this.await_write_backs().is_err()
            {
                log::warn!("a map may yet save bytes of a write to inode {inode} that has failed");
            }
            drop(listing);
            match written {
                Ok(_) => reply.written(length),
                Err(error) => reply.error(error.into()),
            }
        });
    }

    /// Answers the write-back of pages that were changed through a map. Call among `changes`.
    /// `receipt` is kept until the answer.
    pub fn write_back<R>(&self, write: Write, data: &[u8], reply: ReplyWrite, receipt: R) {
        let Write { inode, offset, .. } = write;
        let span = Span { inode, bytes: offset..offset + data.len() as u64 };
        let saved = match self.cache.transfers.spoiled_part(&span) {
            None => self.store(write, offset, data).map_err(Errno::from),
            Some((part, errno)) => {
                let (start, end) = ((part.start - offset) as usize, (part.end - offset) as usize);
                let saved = (self.store(write, offset, &data[..start]))
                    .and_then(|()| self.store(write, part.end, &data[end..]));
                // What a map had stored in that part is lost, which `msync` must say.
                Err(saved.map_or_else(Errno::from, |()| errno))
            }
        };
        let Err(errno) = saved else { return reply.written(data.len() as u32) };
        // An eviction waits for the write-back to end, so this answer has to come first.
        self.cache.writers.begin_eviction(inode);
        reply.error(errno);
        drop(receipt);
        self.evictions.run(self, 0, move |this| {
            this.cache.evict_before_answer(inode, span.bytes);
            this.cache.writers.end_eviction(inode);
        });
    }

    /// Fails a `fallocate`, which may have got part of the way.
    pub fn fail_partway(
        &self,
        inode: InodeId,
        bytes: Range<u64>,
        answer: impl FnOnce() + Send + 'static,
    ) {
        self.evictions.run(self, 0, move |this| {
            this.connection.expire_attributes(inode);
            this.cache.evict_before_answer(inode, bytes);
            answer();
        });
    }

    /// The kernel appends at the size that it last heard of, however old that is.
    fn true_offset(&self, write: Write) -> Result<u64> {
        if write.appends && self.cache.writers.predate_change(write.inode) {
            return Ok(self.filesystem.attributes(write.inode)?.size_bytes);
        }
        Ok(write.offset)
    }

    fn store(&self, write: Write, offset: u64, data: &[u8]) -> Result<()> {
        self.drop_privileges(write.caller, write.inode, write.drops_privileges)?;
        self.with_room(|| self.filesystem.write(write.inode, offset, data))
    }
}
