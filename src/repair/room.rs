//! Shrinking the index and packing bands, ahead of the writers that would need it.

use std::time::Duration;

use super::job::{Job, Stride, Turn};
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::volume::Rest;

const FIRST_REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Room {
    /// A failure may last, and must not keep the jobs that could cure it from their turn.
    failed: Option<Rest>,
}

impl Job for Room {
    fn resume(_: &Pool) -> Room {
        Room::default()
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        if self.failed.as_ref().is_some_and(|rest| rest.lasts(volume)) {
            return Ok(Stride::Idle);
        }
        let has_worked = volume.tend_room().inspect_err(|error| {
            if matches!(error, Error::Damaged | Error::NoSpace) {
                let last = self.failed.as_ref();
                self.failed = Some(Rest::after(last, FIRST_REST, volume, turn.arrivals));
            }
        })?;
        self.failed.take_if(|_| !has_worked);
        Ok(if has_worked { Stride::Worked } else { Stride::Idle })
    }
}
