//! Shrinking the index and packing bands, ahead of the writers that would need it.

use super::job::{Job, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

pub struct Room;

impl Job for Room {
    fn resume(_: &Pool) -> Room {
        Room
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        Ok(if pool.volume().tend_room()? { Stride::Worked } else { Stride::Idle })
    }
}
