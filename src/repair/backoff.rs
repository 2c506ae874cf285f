//! The rest that a job takes after a failure, which may last and must not keep the jobs that could
//! cure it from their turn.

use std::time::Duration;

use super::job::Turn;
use crate::volume::{Rest, Volume};

pub struct Backoff {
    first: Duration,
    rest: Option<Rest>,
    /// The counts of snapshots and of blocks in use when the job last had its turn.
    held: (usize, u64),
}

impl Backoff {
    pub fn new(first: Duration) -> Backoff {
        Backoff { first, rest: None, held: (0, 0) }
    }

    /// Ask before each step. Fewer snapshots or blocks end a rest, as a disk's arrival does.
    pub fn is_resting(&mut self, volume: &Volume) -> bool {
        let held = (volume.snapshot_count(), volume.ledger().live_blocks);
        self.rest.take_if(|_| held.0 < self.held.0 || held.1 < self.held.1);
        let is_resting = self.rest.as_ref().is_some_and(|rest| rest.lasts(volume));
        if !is_resting {
            self.held = held;
        }
        is_resting
    }

    /// Begins a rest that is longer than the last.
    pub fn note_failure(&mut self, volume: &Volume, turn: Turn) {
        self.rest = Some(Rest::after(self.rest.as_ref(), self.first, volume, turn.arrivals));
    }

    pub fn note_success(&mut self) {
        self.rest = None;
    }
}
