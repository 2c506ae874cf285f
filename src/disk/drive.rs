//! A disk with its own workers, so that disks work in parallel and a hung one holds up nothing.

use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::bad_blocks::BadBlocks;
use super::reading::Reading;
use super::stopwatch::{GLANCE, Stopwatch};
use super::{BLOCK_BYTES, Blocks, Disk, FileId, Hardware, Hazard, Latency, Manner};

/// A read that takes longer than this is answered from other disks where that is possible.
const PATIENCE: Duration = Duration::from_millis(500);

/// A block that has failed twice is not asked for again for this long, whoever wants it.
const BAD_BLOCK_REST: Duration = Duration::from_secs(30);
/// Reads that keep failing excuse a write for no more than so many timeouts.
const MOST_WRITE_TIMEOUTS: u32 = 5;
/// Failures that take this share of the timeout in one read are slow.
const SLOW_FAILURES_SHARE: u32 = 8;

/// Reading ahead goes in pieces, so that a read that somebody waits for can come between.
const AHEAD_PIECE_BLOCKS: u64 = 256;
const MOST_AHEAD_PIECES: u64 = 256;
/// The length of read that a pace stands for.
const PACE_BLOCKS: u64 = 64;
/// A piece that comes sooner than this was in the cache.
const CACHED_WITHIN: Duration = Duration::from_micros(300);

/// Reads have a queue of their own, or each would wait behind a whole commit.
#[derive(Clone, Copy)]
pub enum Lane {
    Read,
    Write,
    Ahead,
}

const LANES: [Lane; 3] = [Lane::Read, Lane::Write, Lane::Ahead];

type Task = Box<dyn FnOnce() + Send>;

pub struct Drive {
    disk: Arc<dyn Disk>,
    /// If not, waking a worker costs more than most work, which the caller then does itself.
    may_block: bool,
    queues: Option<[Sender<Task>; LANES.len()]>,
    activity: Arc<Activity>,
}

struct Activity {
    timeout: Duration,
    busy_since: [Mutex<Option<Stopwatch>>; LANES.len()],
    /// When the device last failed a read. All other work may have been waiting behind that.
    last_error: Mutex<Option<Stopwatch>>,
    bad_blocks: BadBlocks,
    /// Set once the disk has hung. Work still queued is dropped, not done late.
    abandoned: AtomicBool,
    pace: Mutex<Option<Pace>>,
    pieces_ahead: AtomicU64,
}

/// How long this disk's reads have been taking.
#[derive(Clone, Copy)]
pub struct Pace {
    pub average: Duration,
    last_read: Instant,
}

/// The result of work given to a drive.
pub struct Ticket<T>(Outcome<T>);

enum Outcome<T> {
    Done(io::Result<T>),
    Queued(Receiver<io::Result<T>>, Arc<Activity>),
}

impl Drive {
    pub fn new(disk: Arc<dyn Disk>, timeout: Duration) -> Arc<Drive> {
        let may_block = disk.latency() == Latency::Device;
        let activity = Arc::new(Activity {
            timeout,
            busy_since: Default::default(),
            last_error: Mutex::default(),
            bad_blocks: BadBlocks::new(if may_block { BAD_BLOCK_REST } else { Duration::ZERO }),
            abandoned: AtomicBool::new(false),
            pace: Mutex::default(),
            pieces_ahead: AtomicU64::new(0),
        });
        let queues = (disk.latency().allows_workers())
            .then(|| LANES.map(|lane| start_worker(lane, activity.clone())));
        Arc::new(Drive { disk, may_block, queues, activity })
    }

    pub fn submit<T: Send + 'static>(
        &self,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        if self.may_block {
            self.hand_over(lane, work)
        } else {
            Ticket(Outcome::Done(work(&*self.disk)))
        }
    }

    /// `submit` for work that is long enough to be worth a worker on any disk. Work submitted
    /// later may overtake it.
    pub fn hand_over<T: Send + 'static>(
        &self,
        lane: Lane,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let Some(queues) = &self.queues else {
            return Ticket(Outcome::Done(work(&*self.disk)));
        };
        let (sender, receiver) = mpsc::sync_channel(1);
        let disk = self.disk.clone();
        // Should either end be gone, the ticket reports the failure.
        let _ = queues[lane as usize].send(Box::new(move || {
            let result = work(&*disk);
            // Let go first, so that whoever releases the disk next really releases it.
            drop(disk);
            let _ = sender.send(result);
        }));
        Ticket(Outcome::Queued(receiver, self.activity.clone()))
    }

    /// Reads `count` blocks. One bad block spoils no other. An error means that the whole disk has
    /// failed.
    pub fn read_blocks(
        &self,
        file: FileId,
        first_block: u64,
        count: usize,
        manner: Manner,
    ) -> Ticket<Blocks> {
        let offset = first_block * BLOCK_BYTES as u64;
        let mut bytes = vec![0; count * BLOCK_BYTES];
        if !manner.is_uncached
            && self.read_at_once(file, offset, &mut [IoSliceMut::new(&mut bytes)])
        {
            return Ticket(Outcome::Done(Ok(Blocks { bytes: bytes.into(), ..Blocks::default() })));
        }
        self.queue_read(file, first_block, bytes, manner)
    }

    pub fn bad_blocks(&self) -> &BadBlocks {
        &self.activity.bad_blocks
    }

    pub fn reads_ahead(&self) -> bool {
        self.disk.has_cache()
    }

    /// Has blocks brought into the cache, unless the disk is far behind with that already.
    pub fn read_ahead(&self, file: FileId, blocks: Range<u64>) {
        let Some(queues) = self.queues.as_ref().filter(|_| self.reads_ahead()) else { return };
        for first in blocks.clone().step_by(AHEAD_PIECE_BLOCKS as usize) {
            if self.activity.pieces_ahead.load(Relaxed) >= MOST_AHEAD_PIECES {
                return;
            }
            self.activity.pieces_ahead.fetch_add(1, Relaxed);
            // What is still queued must not keep a disk that has been let go.
            let (disk, activity) = (Arc::downgrade(&self.disk), self.activity.clone());
            let count = AHEAD_PIECE_BLOCKS.min(blocks.end - first);
            let _ = queues[Lane::Ahead as usize].send(Box::new(move || {
                let Some(disk) = disk.upgrade() else { return };
                let (started, bytes) = (Instant::now(), BLOCK_BYTES as u64);
                if !activity.bad_blocks.is_wary(file)
                    && !disk.read_ahead(file, first * bytes, count * bytes)
                {
                    activity.bad_blocks.become_wary();
                    activity.note_error();
                }
                if started.elapsed() > CACHED_WITHIN {
                    activity.note_read(started.elapsed() / count.div_ceil(PACE_BLOCKS) as u32);
                }
                activity.pieces_ahead.fetch_sub(1, Relaxed);
            }));
        }
    }

    /// Reads only to learn the disk's pace.
    pub fn time_read(&self, file: FileId, first_block: u64, count: usize) {
        let manner = Manner { is_uncached: false, insists: false };
        self.queue_read(file, first_block, vec![0; count * BLOCK_BYTES], manner);
    }

    /// True for one caller, once the disk has had no read for `rest`.
    pub fn claim_trial(&self, rest: Duration) -> bool {
        let is_idle = self.activity.busy_for(Lane::Read).is_zero();
        let mut pace = self.activity.pace.lock();
        let rested = pace.as_mut().filter(|pace| is_idle && pace.last_read.elapsed() > rest);
        rested.map(|pace| pace.last_read = Instant::now()).is_some()
    }

    fn queue_read(
        &self,
        file: FileId,
        first_block: u64,
        bytes: Vec<u8>,
        Manner { is_uncached, insists }: Manner,
    ) -> Ticket<Blocks> {
        // Only some disks have the index, and its seeks must not make those look slow.
        let (activity, is_timed) = (self.activity.clone(), self.may_block && file != FileId::Index);
        let patience =
            if self.may_block { activity.timeout / SLOW_FAILURES_SHARE } else { Duration::MAX };
        self.submit(Lane::Read, move |disk| {
            if is_uncached {
                disk.drop_cache(file, first_block * BLOCK_BYTES as u64, bytes.len() as u64);
            }
            // Such a read waits for the pieces before it, which tell the pace themselves.
            let is_timed = is_timed && activity.pieces_ahead.load(Relaxed) == 0;
            let (started, bad) = (Instant::now(), &activity.bad_blocks);
            let note_answer = &|| activity.note_error();
            let blocks =
                Reading { disk, bad, file, first_block, insists, patience, note_answer }.run(bytes);
            if is_timed {
                activity.note_read(started.elapsed());
            }
            blocks
        })
    }

    /// Fills `buffers` on the caller's thread if the disk has them cached.
    pub fn read_at_once(&self, file: FileId, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> bool {
        // Even a read that does not wait sets the kernel to read ahead.
        self.may_block
            && !self.bad_blocks().is_wary(file)
            && self.disk.read_cached(file, offset, buffers)
    }

    pub fn is_attached(&self) -> bool {
        self.disk.is_attached()
    }

    pub fn is_outage(&self, error: &io::Error) -> bool {
        self.disk.is_outage(error)
    }

    pub fn hazard(&self) -> Option<Hazard> {
        self.disk.hazard()
    }

    pub fn hardware(&self) -> Option<&Hardware> {
        self.disk.hardware()
    }

    pub fn is_hung(&self) -> bool {
        self.activity.is_hung()
    }

    /// Whether a read is already overdue.
    pub fn is_stalled(&self) -> bool {
        self.may_block && self.activity.busy_for(Lane::Read) > PATIENCE
    }

    pub fn pace(&self) -> Option<Pace> {
        *self.activity.pace.lock()
    }
}

impl Activity {
    fn busy_for(&self, lane: Lane) -> Duration {
        self.busy_since[lane as usize].lock().map_or(Duration::ZERO, Stopwatch::elapsed)
    }

    fn is_hung(&self) -> bool {
        let is_silent = LANES.iter().any(|&lane| self.busy_for(lane) > self.timeout)
            && self.last_error.lock().is_none_or(|since| since.elapsed() > self.timeout);
        if is_silent
            || self.busy_for(Lane::Write) > self.timeout.saturating_mul(MOST_WRITE_TIMEOUTS)
        {
            self.abandoned.store(true, Relaxed);
        }
        self.abandoned.load(Relaxed)
    }

    fn note_error(&self) {
        *self.last_error.lock() = Some(Stopwatch::start());
    }

    fn note_read(&self, took: Duration) {
        // One spin-up must not mark a disk as slow for long.
        let (mut pace, took) = (self.pace.lock(), took.min(PATIENCE));
        let average = pace.map_or(took, |pace| (pace.average * 3 + took) / 4);
        *pace = Some(Pace { average, last_read: Instant::now() });
    }
}

impl<T> Ticket<T> {
    /// Waits for the result; `TimedOut` if the disk hangs.
    pub fn wait(self) -> io::Result<T> {
        self.wait_if(true).expect("a patient wait always has a result")
    }

    /// Like `wait`, but unless `patient` it gives up with None once the disk's reads stall.
    pub fn wait_if(self, patient: bool) -> Option<io::Result<T>> {
        let (receiver, activity) = match self.0 {
            Outcome::Done(result) => return Some(result),
            Outcome::Queued(receiver, activity) => (receiver, activity),
        };
        loop {
            match receiver.recv_timeout(GLANCE) {
                Ok(result) => return Some(result),
                Err(RecvTimeoutError::Timeout) if !activity.is_hung() => {}
                Err(_) => return Some(Err(hung())),
            }
            if !patient && activity.busy_for(Lane::Read) > PATIENCE {
                return None;
            }
        }
    }
}

pub fn hung() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

fn start_worker(lane: Lane, activity: Arc<Activity>) -> Sender<Task> {
    let (sender, tasks) = mpsc::channel::<Task>();
    let work = move || {
        for task in tasks.iter().filter(|_| !activity.abandoned.load(Relaxed)) {
            *activity.busy_since[lane as usize].lock() = Some(Stopwatch::start());
            task();
            *activity.busy_since[lane as usize].lock() = None;
        }
    };
    if let Err(error) = std::thread::Builder::new().name("disk".into()).spawn(work) {
        log::error!("cannot start a disk's worker: {error}");
    }
    sender
}
