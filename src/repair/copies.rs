//! Making and dropping copies of the metadata, as disks come, go and fill.

use super::job::{Job, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

pub struct Copies;

impl Job for Copies {
    fn resume(_: &Pool) -> Copies {
        Copies
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        Ok(if pool.volume().tend_copies()? { Stride::Worked } else { Stride::Idle })
    }
}
