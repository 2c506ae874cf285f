//! Keeps as few threads listening to the kernel as the load needs, and the listener awake.
//!
//! The kernel hands each request to the thread that has slept longest, and waking that thread
//! costs more than most answers. So a thread that has answered steps aside if another is
//! listening, and otherwise looks out for the next request for a moment before it sleeps. Those
//! that stepped aside come back, one per tick, for as long as nobody reports having caught up.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::connection::Connection;
use super::lookout::Lookout;

/// A request waits at most two of these behind a thread that is waiting for a disk.
const TICK: Duration = Duration::from_millis(2);

pub struct Turns {
    connection: Arc<Connection>,
    /// The threads that are neither answering nor aside.
    listening: AtomicUsize,
    /// Whether, in this tick, a thread has answered and found nothing more to do.
    caught_up: AtomicBool,
    /// Threads wait aside in the queue of this lock, and its holder does the ticking.
    aside: Mutex<()>,
    lookout: Lookout,
    /// Makes even a busy thread sleep after its answer.
    is_calling_roll: AtomicBool,
}

/// One thread's answer to one request. Drop it after the reply is sent.
pub struct Turn<'a>(&'a Turns);

impl Turns {
    pub fn new(threads: usize, connection: Arc<Connection>) -> Turns {
        Turns {
            connection,
            listening: AtomicUsize::new(threads),
            caught_up: AtomicBool::new(false),
            aside: Mutex::new(()),
            lookout: Lookout::new(),
            is_calling_roll: AtomicBool::new(false),
        }
    }

    pub fn begin(&self) -> Turn<'_> {
        self.listening.fetch_sub(1, Relaxed);
        Turn(self)
    }

    /// Returns once every request that has been read has reached its handler. For one caller at a
    /// time. fuser does the reading and tells nobody, but it never sleeps between the two steps,
    /// so it is enough to see each of its threads asleep once.
    pub fn wait_until_begun(&self) {
        self.is_calling_roll.store(true, Relaxed);
        for task in std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten() {
            while is_awake_reader(&task.path()) {
                thread::sleep(TICK / 4);
            }
        }
        self.is_calling_roll.store(false, Relaxed);
    }

    /// Call between two answers.
    pub fn heed_roll_call(&self) {
        if self.is_calling_roll.load(Relaxed) {
            thread::sleep(TICK);
        }
    }

    fn look_out(&self) {
        self.lookout.wait(|| {
            let has_request = self.connection.has_request();
            if !has_request {
                self.caught_up.store(true, Relaxed);
            }
            has_request
        });
    }

    fn step_aside(&self) {
        self.caught_up.store(true, Relaxed);
        let _ticking = self.aside.lock();
        // An idle mount reports nothing either, so its ticking ends and all threads see an unmount.
        thread::sleep(TICK);
        while self.caught_up.swap(false, Relaxed) {
            thread::sleep(TICK);
        }
        self.listening.fetch_add(1, Relaxed);
    }
}

/// Waiting for a page fault is the state D, and counts as awake.
fn is_awake_reader(task: &Path) -> bool {
    let stat = std::fs::read_to_string(task.join("stat")).unwrap_or_default();
    let name_on = stat.split_once(" (fuser-").and_then(|(_, rest)| rest.split_once(") "));
    name_on.is_some_and(|(_, state)| state.starts_with(['R', 'D']))
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.heed_roll_call();
        match self.0.listening.compare_exchange(0, 1, Relaxed, Relaxed) {
            Ok(_) => self.0.look_out(),
            Err(_) => self.0.step_aside(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn the_roll_call_waits_for_a_reader_that_has_not_reached_its_handler() {
        let turns = Turns::new(1, Arc::default());
        let (has_read, has_begun, is_over) = <(AtomicBool, AtomicBool, AtomicBool)>::default();
        let read = || {
            has_read.store(true, Relaxed);
            let start = Instant::now();
            while start.elapsed() < 25 * TICK {}
            has_begun.store(true, Relaxed);
            while !is_over.load(Relaxed) {
                drop(turns.begin());
            }
        };
        let was_waited_for = thread::scope(|scope| {
            thread::Builder::new().name("fuser-0".into()).spawn_scoped(scope, read).unwrap();
            while !has_read.load(Relaxed) {
                thread::yield_now();
            }
            turns.wait_until_begun();
            is_over.store(true, Relaxed);
            has_begun.load(Relaxed)
        });
        assert!(was_waited_for);
    }

    #[test]
    fn every_thread_comes_back_while_one_is_stuck() {
        let turns = Turns::new(8, Arc::default());
        let _stuck = turns.begin();
        thread::scope(|scope| {
            for _ in 0..7 {
                scope.spawn(|| drop(turns.begin()));
            }
        });
        assert_eq!(turns.listening.load(Relaxed), 7);
    }
}
