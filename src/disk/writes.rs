//! Writes to several disks at once, ended by a flush that tells which disks have them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::{BLOCK_BYTES, Disk, DiskId, DiskSet, Drive, FileId, Lane, Ticket};

/// Queued writes keep their buffers alive, so the queue is bounded.
const QUEUE_LIMIT_BYTES: usize = 64 << 20;
/// Work goes to a disk's worker in batches, since each hand-over may cost a wake-up. A batch is
/// short enough that the disk's timeout is fair to it.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_CALLS: usize = 64;

type Call = Box<dyn FnOnce(&dyn Disk) -> io::Result<()> + Send>;

pub struct Writes<'a> {
    disks: &'a DiskSet,
    targets: BTreeMap<DiskId, Target>,
    failed: BTreeSet<DiskId>,
    queued: VecDeque<(DiskId, usize, Ticket<()>)>,
    queued_bytes: usize,
}

/// A disk keeps one drive throughout, so that its flush speaks for all its writes.
struct Target {
    drive: Arc<Drive>,
    /// Set by the first error, which makes the worker skip the rest.
    broken: Arc<AtomicBool>,
    batch: Vec<Call>,
    batch_bytes: usize,
    /// The worker has a batch, so the rest must queue behind it.
    is_handed_over: bool,
}

impl<'a> Writes<'a> {
    pub fn new(disks: &'a DiskSet) -> Writes<'a> {
        Writes {
            disks,
            targets: BTreeMap::new(),
            failed: BTreeSet::new(),
            queued: VecDeque::new(),
            queued_bytes: 0,
        }
    }

    pub fn write(&mut self, id: DiskId, file: FileId, offset: u64, parts: Vec<Bytes>) {
        let bytes = parts.iter().map(Bytes::len).sum();
        self.submit(id, bytes, move |disk| disk.write(file, offset, &parts));
        let first_block = offset / BLOCK_BYTES as u64;
        self.forget_bad(id, file, first_block..first_block + (bytes / BLOCK_BYTES) as u64);
    }

    pub fn allocate(&mut self, id: DiskId, file: FileId, length_bytes: u64) {
        self.submit(id, 0, move |disk| disk.allocate(file, length_bytes));
        // Even in memory this takes long enough to be worth doing on all disks at once.
        if let Some(target) = self.targets.get_mut(&id) {
            target.is_handed_over |= length_bytes >= BATCH_BYTES as u64;
        }
    }

    pub fn set_length(&mut self, id: DiskId, file: FileId, length_bytes: u64) {
        self.submit(id, 0, move |disk| disk.set_length(file, length_bytes));
        self.forget_bad(id, file, length_bytes.div_ceil(BLOCK_BYTES as u64)..u64::MAX);
    }

    pub fn remove(&mut self, id: DiskId, file: FileId) {
        self.submit(id, 0, move |disk| disk.remove(file));
        self.forget_bad(id, file, 0..u64::MAX);
    }

    fn forget_bad(&self, id: DiskId, file: FileId, blocks: Range<u64>) {
        if let Some(target) = self.targets.get(&id) {
            target.drive.bad_blocks().forget(file, blocks);
        }
    }

    /// Includes a disk in the flush, for the sake of changes made to it earlier.
    pub fn include(&mut self, id: DiskId) {
        self.submit(id, 0, |_| Ok(()));
    }

    /// Makes everything durable, and returns the disks on which it is not.
    pub fn flush(mut self) -> BTreeSet<DiskId> {
        for id in self.targets.keys().copied().collect::<Vec<_>>() {
            self.submit(id, 0, |disk| disk.flush());
        }
        self.finish_unflushed()
    }

    /// Waits for the work alone, and returns the disks on which it failed.
    pub fn finish_unflushed(mut self) -> BTreeSet<DiskId> {
        for id in self.targets.keys().copied().collect::<Vec<_>>() {
            self.send(id);
        }
        while self.settle_oldest() {}
        take(&mut self.failed)
    }

    fn submit(
        &mut self,
        id: DiskId,
        bytes: usize,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) {
        if self.failed.contains(&id) {
            return;
        }
        let target = match self.targets.entry(id) {
            Entry::Occupied(target) => target.into_mut(),
            Entry::Vacant(place) => {
                let Some(drive) = self.disks.drive(id) else {
                    self.failed.insert(id);
                    return;
                };
                let tenure = self.disks.tenure.clone();
                let (batch, broken): (Vec<Call>, _) =
                    (vec![Box::new(move |disk| tenure.require(disk))], Arc::default());
                place.insert(Target { drive, broken, batch, batch_bytes: 0, is_handed_over: false })
            }
        };
        target.batch.push(Box::new(work));
        target.batch_bytes += bytes;
        if target.batch_bytes >= BATCH_BYTES || target.batch.len() >= BATCH_CALLS {
            target.is_handed_over = true;
            self.send(id);
        }
    }

    fn send(&mut self, id: DiskId) {
        let target = self.targets.get_mut(&id).expect("only targets have batches");
        let (batch, bytes) = (take(&mut target.batch), take(&mut target.batch_bytes));
        if batch.is_empty() {
            return;
        }
        let broken = target.broken.clone();
        let work = move |disk: &dyn Disk| {
            if broken.load(Relaxed) {
                return Ok(());
            }
            let result = batch.into_iter().try_for_each(|call| call(disk));
            result.inspect_err(|_| broken.store(true, Relaxed))
        };
        let ticket = match target.is_handed_over {
            true => target.drive.hand_over(Lane::Write, work),
            false => target.drive.submit(Lane::Write, work),
        };
        self.queued.push_back((id, bytes, ticket));
        self.queued_bytes += bytes;
        while self.queued_bytes > QUEUE_LIMIT_BYTES && self.settle_oldest() {}
    }

    fn settle_oldest(&mut self) -> bool {
        let Some((id, bytes, ticket)) = self.queued.pop_front() else { return false };
        self.queued_bytes -= bytes;
        if let Err(error) = ticket.wait() {
            self.failed.insert(id);
            // A full disk is not a sick one: it only misses these writes.
            let full =
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
            if !full {
                self.disks.fail(id, &self.targets[&id].drive, Lane::Write, &error);
            }
        }
        true
    }
}

/// Abandoned writes must not land after later ones to the same place.
impl Drop for Writes<'_> {
    fn drop(&mut self) {
        while self.settle_oldest() {}
    }
}
