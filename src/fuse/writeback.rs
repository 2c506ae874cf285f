//! Waits for the pages of shared maps that the kernel has begun to write back.
//!
//! On a plain FUSE mount `syncfs` only queues them, and `umount` throws that queue away.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::THREADS;
use super::adapter::MAX_BACKGROUND_REQUESTS;
use super::connection::Connection;
use super::turns::Turns;

const BEAT: Duration = Duration::from_micros(500);
/// Over a minute of beats, which outlasts the wait for a hung disk.
const MAX_IDLE_BEATS: u32 = 1 << 17;
const STUCK: &str = "pages written through mmap are still waiting for the disks; check \
                     `twillfs status`, and try again";
/// The kernel serves in order, so queued pages cannot be passed by this many other requests.
const MAX_OVERTAKING_REQUESTS: u64 = 8192;

// The kernel holds pages back only while this many requests are out. The threads cannot hold them
// all, so when none is left to read, none is held back either.
const _: () = assert!(THREADS < MAX_BACKGROUND_REQUESTS as usize);

pub struct Writeback {
    connection: Arc<Connection>,
    turns: Arc<Turns>,
    arrived_bytes: AtomicU64,
    /// Shared by the threads that have pages in hand.
    in_hand: RwLock<()>,
    /// A thread that another waiter kept from `in_hand` would pass for one with nothing in hand.
    one_waiter: Mutex<()>,
}

impl Writeback {
    pub(super) fn new(connection: Arc<Connection>, turns: Arc<Turns>) -> Writeback {
        Writeback {
            connection,
            turns,
            arrived_bytes: AtomicU64::new(0),
            in_hand: RwLock::new(()),
            one_waiter: Mutex::new(()),
        }
    }

    /// Call before anything that can sleep, and keep the guard until the reply is sent.
    pub(super) fn receive(&self, bytes: usize) -> RwLockReadGuard<'_, ()> {
        self.arrived_bytes.fetch_add(bytes as u64, SeqCst);
        self.in_hand.read()
    }

    /// Returns once the filesystem has every page that was on its way at the call.
    pub fn wait(&self) -> Result<()> {
        let _alone = self.one_waiter.lock();
        self.wait_until_read()?;
        self.turns.wait_until_begun();
        self.in_hand.try_write_for(BEAT * MAX_IDLE_BEATS).map(drop).context(STUCK)
    }

    /// A busy mount may never have an empty queue, so there are two more ways to tell.
    fn wait_until_read(&self) -> Result<()> {
        let system = rustix::system::sysinfo();
        let memory_bytes = system.totalram as u64 * u64::from(system.mem_unit);
        let progress = || (self.arrived_bytes.load(SeqCst), self.turns.begun());
        let start = progress();
        let (mut last, mut at_last_page, mut idle_beats) = (start, start.1, 0);
        while self.connection.has_unread() {
            thread::sleep(BEAT);
            let (bytes, requests) = progress();
            if bytes != last.0 {
                at_last_page = requests;
            }
            if requests - at_last_page > MAX_OVERTAKING_REQUESTS || bytes - start.0 > memory_bytes {
                break;
            }
            idle_beats = if requests == last.1 { idle_beats + 1 } else { 0 };
            ensure!(idle_beats < MAX_IDLE_BEATS, STUCK);
            last = (bytes, requests);
        }
        Ok(())
    }
}
