//! Giving back the space of compressed chunks that are half dead.

use std::time::Duration;

use super::backoff::Backoff;
use super::job::{Job, Stride, Turn};
use crate::error::{Error, Result};
use crate::pool::Pool;

const FIRST_REST: Duration = Duration::from_secs(10);

pub struct Repack(Backoff);

impl Job for Repack {
    fn resume(_: &Pool) -> Repack {
        Repack(Backoff::new(FIRST_REST))
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        if volume.expects_landing() || self.0.is_resting(volume) {
            return Ok(Stride::Idle);
        }
        match volume.repack_some() {
            Ok(has_worked) => {
                self.0.note_success();
                Ok(if has_worked { Stride::Worked } else { Stride::Idle })
            }
            Err(error @ (Error::Damaged(_) | Error::NoSpace)) => {
                log::warn!("half-dead chunks cannot be repacked for now: {error}");
                self.0.note_failure(volume, turn);
                Ok(Stride::Idle)
            }
            Err(error) => Err(error),
        }
    }
}
