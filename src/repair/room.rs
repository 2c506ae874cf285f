//! Shrinking the index and packing bands, ahead of the writers that would need it.

use std::time::Duration;

use super::backoff::Backoff;
use super::job::{Job, Stride, Turn};
use crate::error::{Error, Result};
use crate::pool::Pool;

const FIRST_REST: Duration = Duration::from_secs(10);

pub struct Room(Backoff);

impl Job for Room {
    fn resume(_: &Pool) -> Room {
        Room(Backoff::new(FIRST_REST))
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        if self.0.is_resting(volume) {
            return Ok(Stride::Idle);
        }
        match volume.tend_room() {
            // The step that fails may be yet to come.
            Ok(true) => return Ok(Stride::Worked),
            Ok(false) => self.0.note_success(),
            Err(error @ (Error::Damaged(_) | Error::NoSpace)) => {
                log::error!("room cannot be made ahead of writers for now: {error}");
                self.0.note_failure(volume, turn);
            }
            Err(error) => return Err(error),
        }
        Ok(Stride::Idle)
    }
}
