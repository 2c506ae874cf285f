//! Giving back the space of deleted snapshots, clones and compressed blocks.

use std::time::Duration;

use super::backoff::Backoff;
use super::job::{Gauge, Job, JobKind, JobStatus, Outcome, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

const FIRST_REST: Duration = Duration::from_secs(1);

pub struct Delete {
    /// What all snapshots held when the deleting began.
    held_bytes: Option<u64>,
    backoff: Backoff,
    waiting: Option<String>,
}

impl Delete {
    fn idle() -> Delete {
        Delete { held_bytes: None, backoff: Backoff::new(FIRST_REST), waiting: None }
    }

    fn end(&mut self) -> Stride {
        let has_run = std::mem::replace(self, Delete::idle()).held_bytes.is_some();
        if has_run { Stride::Settled(JobKind::Delete, Outcome::default()) } else { Stride::Idle }
    }
}

impl Job for Delete {
    fn resume(_: &Pool) -> Delete {
        Delete::idle()
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        if !volume.has_shared_to_free() {
            return Ok(self.end());
        }
        if self.backoff.is_resting(volume) {
            return Ok(Stride::Idle);
        }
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
        if self.waiting.is_some() {
            self.backoff.note_failure(volume, turn);
            return Ok(Stride::Idle);
        }
        self.backoff.note_success();
        Ok(Stride::Worked)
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
