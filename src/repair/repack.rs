//! Giving back the space of compressed chunks that are half dead.

use std::time::Duration;

use super::job::{Job, Stride, Turn};
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::volume::Rest;

const FIRST_REST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Repack {
    /// A failure may last, and must not keep the jobs that could cure it from their turn. Fewer
    /// blocks in use than it came with end the rest.
    failed: Option<(Rest, u64)>,
}

impl Job for Repack {
    fn resume(_: &Pool) -> Repack {
        Repack::default()
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        let volume = pool.volume();
        self.failed.take_if(|(_, live_blocks)| volume.ledger().live_blocks < *live_blocks);
        if self.failed.as_ref().is_some_and(|(rest, _)| rest.lasts(volume)) {
            return Ok(Stride::Idle);
        }
        let last = self.failed.take().map(|(rest, _)| rest);
        match volume.repack_some() {
            Ok(has_worked) => Ok(if has_worked { Stride::Worked } else { Stride::Idle }),
            Err(error @ (Error::Damaged | Error::NoSpace)) => {
                log::warn!("half-dead chunks cannot be repacked for now: {error}");
                let rest = Rest::after(last.as_ref(), FIRST_REST, volume, turn.arrivals);
                self.failed = Some((rest, volume.ledger().live_blocks));
                Ok(Stride::Idle)
            }
            Err(error) => Err(error),
        }
    }
}
