//! Gets a full pool the space of files that were just deleted.
//!
//! `unlink` and `close` return before the kernel's `release` and `forget` are served, and a program
//! that deletes a file to make room must find that room.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::adapter::Adapter;
use crate::disk::Stopwatch;
use crate::error::Error as PoolError;
use crate::fs::{Error, InodeId, Result};

/// An orphan that the kernel keeps for longer is taken to be open, and not waited for again.
const PATIENCE: Duration = Duration::from_secs(2);
const BEAT: Duration = Duration::from_millis(10);

/// Since when each orphan has been waited for.
#[derive(Default)]
pub struct Awaited(Mutex<BTreeMap<InodeId, Stopwatch>>);

impl Awaited {
    /// Given all the orphans there are, says whether any may be about to go.
    fn has_hope(&self, orphans: &[InodeId]) -> bool {
        let mut awaited = self.0.lock();
        let since = |id: &InodeId| (*id, awaited.get(id).copied().unwrap_or_else(Stopwatch::start));
        *awaited = orphans.iter().map(since).collect();
        awaited.values().any(|since| since.elapsed() < PATIENCE)
    }
}

impl Adapter {
    /// Runs what needs space, and again as orphans go. A failure of it must change nothing that
    /// a second try would change further.
    pub fn with_room<T>(&self, operation: impl Fn() -> Result<T>) -> Result<T> {
        let is_full = |result: &Result<T>| matches!(result, Err(Error::Pool(PoolError::NoSpace)));
        let mut result = operation();
        if !is_full(&result) {
            return result;
        }
        let (started, mut tried_with) = (Stopwatch::start(), None);
        loop {
            self.filesystem.orphans().into_iter().for_each(|id| self.delete_if_evicted(id));
            let orphans = self.filesystem.orphans();
            if tried_with.as_ref() != Some(&orphans) {
                result = operation();
            }
            if !is_full(&result)
                || !self.awaited.has_hope(&orphans)
                || started.elapsed() > 2 * PATIENCE
            {
                return result;
            }
            tried_with = Some(orphans);
            thread::sleep(BEAT);
        }
    }
}
