//! Making and dropping copies of the metadata, as disks come, go and fill.

use super::job::{Job, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

/// A large index takes hours to copy, and the data's redundancy must not wait for that. After so
/// many steps in a row the rebuild has one.
const STEPS_IN_A_ROW: u32 = 6;

#[derive(Default)]
pub struct Copies {
    steps: u32,
}

impl Job for Copies {
    fn resume(_: &Pool) -> Copies {
        Copies::default()
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        let steps = std::mem::take(&mut self.steps) + 1;
        if !pool.volume().tend_copies()? {
            return Ok(Stride::Idle);
        }
        self.steps = steps % STEPS_IN_A_ROW;
        Ok(if self.steps == 0 { Stride::Shared } else { Stride::Worked })
    }
}
