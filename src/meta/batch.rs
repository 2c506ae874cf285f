//! Reading many nodes at once: in page order, in few requests, and on several disks in parallel.

use std::ops::Range;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::node::Pointer;
use super::pages::{self, Holder};
use crate::disk::{BLOCK_BYTES, Blocks, DiskSet, Fault, FileId, Lane, Manner, Ticket};

/// Reading through a gap of this many pages is cheaper than a second request.
pub const GAP_PAGES: u64 = 32;
const LONGEST_READ_PAGES: u64 = 256;
/// Fewer requests than this are not worth waking another disk.
const LEAST_SHARE: usize = 4;

/// What one copy has of a node. None if the disk did not answer, in time or at all.
pub type Answer = Option<Result<Bytes, Fault>>;

/// The requests that one disk has been given.
pub struct Reading<'a> {
    holder: &'a Holder,
    pointers: &'a [Pointer],
    tickets: Vec<(Range<u64>, Ticket<Blocks>)>,
}

impl<'a> Reading<'a> {
    pub fn start(holder: &'a Holder, pointers: &'a [Pointer], uncached: bool) -> Reading<'a> {
        let submit = |pages: Range<u64>| {
            let count = (pages.end - pages.start) as usize;
            let manner = Manner { is_uncached: uncached, insists: true };
            let ticket = holder.1.read_blocks(FileId::Index, pages.start, count, manner);
            (pages, ticket)
        };
        Reading { holder, pointers, tickets: requests(pointers).into_iter().map(submit).collect() }
    }

    /// An answer for each pointer.
    pub fn finish(self, disks: &DiskSet, patient: bool) -> Vec<Answer> {
        let (id, drive) = self.holder;
        let wait = |(pages, ticket): (Range<u64>, Ticket<Blocks>)| {
            let fail = |error: &_| disks.fail(*id, drive, Lane::Read, error);
            Some((pages, ticket.wait_if(patient)?.inspect_err(fail).ok()?))
        };
        let found: Vec<_> = self.tickets.into_iter().map_while(wait).collect();
        self.pointers.iter().map(|pointer| assemble(pointer, &found)).collect()
    }
}

/// Reads each node from one copy, and shares the seeks out among them. `pointers` are in page order.
pub fn read_shared(disks: &DiskSet, pointers: &[Pointer]) -> Vec<Answer> {
    let [mut holders, _] = pages::readers(disks);
    holders.retain(|(_, drive)| !drive.is_stalled());
    holders.truncate(requests(pointers).len().div_ceil(LEAST_SHARE));
    if holders.is_empty() {
        return vec![None; pointers.len()];
    }
    let shares = holders.iter().zip(pointers.chunks(pointers.len().div_ceil(holders.len())));
    let readings: Vec<_> =
        shares.map(|(holder, share)| Reading::start(holder, share, false)).collect();
    readings.into_iter().flat_map(|reading| reading.finish(disks, false)).collect()
}

/// Ascending ranges that cover every page of the nodes.
fn requests(pointers: &[Pointer]) -> Vec<Range<u64>> {
    let mut pages: Vec<u64> = pointers.iter().flat_map(Pointer::page_runs).flatten().collect();
    pages.sort_unstable();
    pages.dedup();
    let mut requests: Vec<Range<u64>> = Vec::new();
    for page in pages {
        match requests.last_mut() {
            Some(last)
                if page - last.end <= GAP_PAGES && page - last.start < LONGEST_READ_PAGES =>
            {
                last.end = page + 1
            }
            _ => requests.push(page..page + 1),
        }
    }
    requests
}

/// Copies a node out of what was read, so that it keeps no larger buffer alive.
fn assemble(pointer: &Pointer, found: &[(Range<u64>, Blocks)]) -> Answer {
    let mut bytes = Vec::with_capacity(pointer.pages.len() * BLOCK_BYTES);
    for page in pointer.page_runs().flatten() {
        let (pages, blocks) = found.get(found.partition_point(|(pages, _)| pages.end <= page))?;
        let index = (page - pages.start) as usize;
        if blocks.unreadable.binary_search(&index).is_ok() {
            return Some(Err(if blocks.truncated { Fault::Truncated } else { Fault::Unreadable }));
        }
        bytes.extend_from_slice(&blocks.bytes[index * BLOCK_BYTES..][..BLOCK_BYTES]);
    }
    bytes.truncate(pointer.length_bytes as usize);
    let is_right = XxHash3_64::oneshot(&bytes) == pointer.checksum;
    Some(if is_right { Ok(bytes.into()) } else { Err(Fault::Mismatch) })
}
