//! Knows when the kernel has cached the answers that it was given.
//!
//! It is the thread that asked which puts names and attributes in the cache, when it next runs. An
//! invalidation that overtakes that thread finds nothing to drop, and the old answer then stays.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::threads::{Activity, activity};

/// At least 10 ms on a processor, far more than the longest answer takes to cache.
const ENOUGH_TICKS: u64 = 2;
/// What a thread is given whose progress cannot be seen.
const PATIENCE: Duration = Duration::from_secs(2);
const BEAT: Duration = Duration::from_millis(1);
/// With so many threads listed, those that are done are forgotten.
const MANY_THREADS: usize = 1024;

#[derive(Default)]
pub struct Replies {
    state: Mutex<State>,
    sent: Condvar,
}

#[derive(Default)]
struct State {
    next_serial: u64,
    unsent: BTreeSet<u64>,
    /// When each thread was last answered, unless it has asked again. All that are in other PID
    /// namespaces go by the number 0.
    answered: HashMap<u32, Instant>,
    /// How many were left when that list was last pruned.
    unpruned: usize,
}

/// Drop it after the reply is sent.
pub struct UnsentReply {
    replies: Arc<Replies>,
    serial: u64,
    thread: u32,
}

impl Replies {
    pub fn begin(self: &Arc<Self>, thread: u32) -> UnsentReply {
        let mut state = self.state.lock();
        let serial = state.next_serial;
        state.next_serial += 1;
        state.unsent.insert(serial);
        if thread != 0 {
            state.answered.remove(&thread);
        }
        UnsentReply { replies: self.clone(), serial, thread }
    }

    /// Returns once every reply that has been begun is sent, and its thread has got past it.
    pub fn await_all(&self) {
        let mut state = self.state.lock();
        let first_later = state.next_serial;
        while state.unsent.first().is_some_and(|oldest| *oldest < first_later) {
            self.sent.wait(&mut state);
        }
        drop(state);
        let mut awaited = self.list();
        while !awaited.is_empty() {
            self.drop_finished(&mut awaited);
            if !awaited.is_empty() {
                std::thread::sleep(BEAT);
            }
        }
    }

    fn list(&self) -> Vec<Awaited> {
        let awaited = |(&thread, &answered)| Awaited { thread, answered, first_ticks: None };
        self.state.lock().answered.iter().map(awaited).collect()
    }

    fn drop_finished(&self, awaited: &mut Vec<Awaited>) {
        awaited.retain_mut(|one| {
            let is_finished = one.is_finished(activity(one.thread));
            let answered = &mut self.state.lock().answered;
            let is_latest = answered.get(&one.thread) == Some(&one.answered);
            if is_finished && is_latest {
                answered.remove(&one.thread);
            }
            !is_finished && (is_latest || one.thread == 0)
        });
    }
}

impl Drop for UnsentReply {
    fn drop(&mut self) {
        let mut state = self.replies.state.lock();
        state.unsent.remove(&self.serial);
        state.answered.insert(self.thread, Instant::now());
        let is_long = state.answered.len() >= state.unpruned + MANY_THREADS;
        if is_long {
            state.unpruned = state.answered.len();
        }
        drop(state);
        self.replies.sent.notify_all();
        if is_long {
            let mut left = self.replies.list();
            self.replies.drop_finished(&mut left);
            self.replies.state.lock().unpruned = left.len();
        }
    }
}

struct Awaited {
    thread: u32,
    answered: Instant,
    first_ticks: Option<u64>,
}

impl Awaited {
    /// The answer woke the thread, and it does not sleep again before it has cached that.
    fn is_finished(&mut self, activity: Activity) -> bool {
        match activity {
            Activity::Idle => true,
            Activity::Runnable(ticks) => {
                ticks >= *self.first_ticks.get_or_insert(ticks) + ENOUGH_TICKS
            }
            Activity::Blocked | Activity::Unknown => self.answered.elapsed() > PATIENCE,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_thread_that_waits_for_a_processor_is_waited_for_however_long() {
        let long_ago = Instant::now() - 2 * PATIENCE;
        let mut old = Awaited { thread: 1, answered: long_ago, first_ticks: None };
        let verdicts = [7, 7, 8, 9].map(|ticks| old.is_finished(Activity::Runnable(ticks)));
        assert_eq!(verdicts, [false, false, false, true]);
        let mut new = Awaited { thread: 1, answered: Instant::now(), first_ticks: None };
        for unseen in [Activity::Blocked, Activity::Unknown] {
            assert!(old.is_finished(unseen) && !new.is_finished(unseen));
        }
    }

    #[test]
    fn a_reply_in_hand_is_waited_for_and_ended_threads_are_forgotten() {
        let (replies, is_sent) = (Arc::<Replies>::default(), AtomicBool::new(false));
        let ended = |number: usize| i32::MAX as u32 - number as u32;
        (0..3 * MANY_THREADS).for_each(|number| drop(replies.begin(ended(number))));
        assert!(replies.state.lock().answered.len() < MANY_THREADS);
        let unsent = replies.begin(ended(0));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(50 * BEAT);
                is_sent.store(true, SeqCst);
                drop(unsent);
            });
            replies.await_all();
            assert!(is_sent.load(SeqCst));
        });
    }
}
