//! Saving which drive each disk is, whenever that has changed.

use std::time::Duration;

use super::backoff::Backoff;
use super::job::{Job, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

const FIRST_REST: Duration = Duration::from_secs(60);

pub struct Inventory(Backoff);

impl Job for Inventory {
    fn resume(_: &Pool) -> Inventory {
        Inventory(Backoff::new(FIRST_REST))
    }

    /// Never fails, since no repair may wait for a mere note.
    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        if self.0.is_resting(pool.volume()) {
            return Ok(Stride::Idle);
        }
        match pool.save_inventory() {
            Ok(true) => return Ok(Stride::Worked),
            Ok(false) => self.0.note_success(),
            Err(error) => {
                log::info!("the disks' serial numbers cannot be saved for now: {error}");
                self.0.note_failure(pool.volume(), turn);
            }
        }
        Ok(Stride::Idle)
    }
}
