//! Giving back the space of deleted snapshots, clones and compressed blocks.

use std::time::Duration;

use super::job::{Gauge, Job, JobKind, JobStatus, Outcome, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;
use crate::volume::Rest;

const FIRST_REST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Delete {
    /// What all snapshots held when the deleting began.
    held_bytes: Option<u64>,
    /// A failure may last, and must not keep the jobs that could cure it from their turn.
    failed: Option<Rest>,
    /// The counts of snapshots and of blocks in use at that failure. Less of either ends the rest.
    failed_with: (usize, u64),
    waiting: Option<String>,
}

impl Delete {
    fn end(&mut self) -> Stride {
        let has_run = std::mem::take(self).held_bytes.is_some();
        if has_run { Stride::Settled(JobKind::Delete, Outcome::default()) } else { Stride::Idle }
    }
}

impl Job for Delete {
    fn resume(_: &Pool) -> Delete {
        Delete::default()
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        if !volume.has_shared_to_free() {
            return Ok(self.end());
        }
        let now_with = (volume.snapshot_count(), volume.ledger().live_blocks);
        self.failed.take_if(|_| now_with.0 < self.failed_with.0 || now_with.1 < self.failed_with.1);
        if self.failed.as_ref().is_some_and(|rest| rest.lasts(volume)) {
            return Ok(Stride::Idle);
        }
        self.failed_with = now_with;
        if self.held_bytes.is_none() && volume.is_deleting_snapshots() {
            self.held_bytes = volume.snapshot_bytes().ok();
        }
        self.waiting = match volume.free_shared() {
            // By its next turn a busy writer would have left more, and no other job would get one.
            Ok(_) if !volume.has_shared_to_free() => {
                volume.note_activity();
                return Ok(self.end());
            }
            Ok(true) => None,
            Ok(false) => {
                Some("the index is full; delete the oldest snapshot or some files".to_owned())
            }
            Err(error) => Some(error.to_string()),
        };
        let rest = Rest::after(self.failed.as_ref(), FIRST_REST, volume, turn.arrivals);
        self.failed = self.waiting.is_some().then_some(rest);
        Ok(if self.waiting.is_some() { Stride::Idle } else { Stride::Worked })
    }

    /// How much will be freed is not known beforehand, so the total is the most that can be.
    fn status(&self) -> Gauge {
        let (held_bytes, waiting) = (self.held_bytes, self.waiting.clone());
        Box::new(move |pool| {
            let volume = pool.volume();
            let is_running = volume.is_deleting_snapshots()
                || (held_bytes.is_some() && volume.has_shared_to_free());
            is_running.then(|| {
                let left_bytes = volume.snapshot_bytes().unwrap_or(0);
                let total_bytes = held_bytes.unwrap_or(0).max(left_bytes);
                let (kind, done_bytes) = (JobKind::Delete, total_bytes - left_bytes);
                JobStatus { kind, done_bytes, total_bytes, waiting: waiting.clone() }
            })
        })
    }
}
