//! Erasure codes as XOR equations, and the engine that turns them into schedules. No I/O.
//!
//! A file in `families/` states a code's equations. `solver` derives recipes for missing cells
//! from them, `schedule` orders those over buffers, and `kernel` does the XORs.

mod bits;
mod cache;
mod definition;
mod engine;
mod error;
mod families;
mod kernel;
mod locate;
mod mixing;
mod name;
mod profile;
mod reliability;
mod schedule;
mod sharing;
mod solver;
mod system;

pub(crate) use engine::{CellKind, Code};
pub(crate) use error::CodeError;
pub(crate) use kernel::xor_into;
pub(crate) use locate::Located;
pub(crate) use name::CodeName;
pub(crate) use profile::Profile;
pub(crate) use reliability::{Losses, Rates};
pub(crate) use schedule::{Buffer, Schedule};

/// The most disks that one stripe may span.
pub(crate) const MAX_DISKS: usize = 128;

/// A place in a stripe: `column * rows + row`.
pub(crate) type Cell = usize;

#[cfg(test)]
mod tests;
