//! Putting spares in the place of members that have failed. The rebuild does the rest.

use super::job::{Job, Stride, Turn};
use crate::error::Result;
use crate::pool::Pool;

pub struct Spares;

impl Job for Spares {
    fn resume(_: &Pool) -> Spares {
        Spares
    }

    fn step(&mut self, pool: &Pool, _: Turn) -> Result<Stride> {
        Ok(if pool.use_spares() { Stride::Worked } else { Stride::Idle })
    }
}
