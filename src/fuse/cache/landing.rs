//! Keeps other users from a file while a landing changes it.
//!
//! The kernel checks permissions against cached attributes. It may not cache those of such a file,
//! so each check asks the daemon, which holds the question back until the landing is over.

use std::thread;
use std::time::Duration;

use fuser::Errno;

use super::KernelCache;
use crate::disk::Stopwatch;
use crate::fs::{InodeId, Transition};
use crate::fuse::adapter::{Adapter, TIMEOUT};
use crate::fuse::caller::Caller;

/// For calls that have passed their permission check to end, before anything changes.
const GRACE: Duration = Duration::from_millis(250);
/// From then on users are refused at once: one who waits may hold a lock that the landing needs.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const BEAT: Duration = Duration::from_millis(5);

impl KernelCache {
    pub(super) fn begin_landing(&self, affects_cached: bool) {
        *self.landing.lock() = None;
        if affects_cached && self.has_other_users {
            thread::sleep(GRACE);
        }
    }

    /// Whether a request may go on waiting for the landing.
    fn may_wait(&self) -> bool {
        self.landing.lock().get_or_insert_with(Stopwatch::start).elapsed() < LONGEST_WAIT
    }
}

impl Adapter {
    /// How long the kernel may keep an inode's attributes. None if it may not have the inode.
    pub fn attribute_lifetime(&self, inode: InodeId) -> Option<Duration> {
        match self.filesystem.transition(inode) {
            Transition::None => Some(TIMEOUT),
            Transition::Changed => Some(Duration::ZERO),
            Transition::Replaced => None,
        }
    }

    pub fn is_closed_to(&self, caller: Caller, inode: InodeId) -> bool {
        !caller.reads_the_disks() && self.filesystem.transition(inode) != Transition::None
    }

    /// Answers a request for which [`Adapter::is_closed_to`] holds.
    pub fn refuse_after_landing(&self, answer: impl FnOnce(Errno) + Send + 'static) {
        self.held.run(self, 0, |this| {
            while this.filesystem.volume().is_landing() {
                if !this.cache.may_wait() {
                    return answer(Errno::EACCES);
                }
                thread::sleep(BEAT);
            }
            // The kernel walks the path again, under the new modes.
            answer(Errno::ESTALE);
        });
    }
}
