//! Sending a snapshot to another pool, and receiving one. `docs/internals/stream.md` has the bytes.
//!
//! A stream says what differs from a base, file by file, under the sender's inode numbers. The
//! receiver trusts none of it. It stages the stream beside the live files, checks that the result
//! is a sound tree, and only then lands it and takes the snapshot.

mod check;
mod failure;
mod frames;
#[cfg(test)]
mod frozen;
mod landing;
mod pair;
mod protection;
mod receive;
mod refill;
mod rollback;
mod send;
mod stage;
mod stream;
mod transition;
mod users;

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::Mutex;

pub use self::failure::Failure;
pub use self::frames::MAGIC;
pub use self::receive::{Incoming, Receipt, Terms};
pub use self::refill::MOST_REFILLED_BLOCKS;
pub use self::send::Order;
pub use self::stream::Guid;
pub use self::transition::Transition;

/// For tests that write streams of their own.
#[cfg(test)]
pub mod parts {
    pub use super::frames::{Frame, Reader, Writer};
    pub use super::stream::{Bookmark, Facts, Header, Item};
    pub use crate::fs::records::Target;
}

/// Whoever may want a transfer to stop.
pub trait Onlooker {
    fn has_left(&self) -> bool {
        false
    }
}

/// Nobody.
impl Onlooker for () {}

#[derive(Default)]
pub(super) struct Replica {
    /// Held by whoever stages, lands or discards.
    receiving: Mutex<()>,
    /// Counts the landings. Held for one, and to take or delete a snapshot.
    landing: Mutex<u64>,
    /// Programs get `EROFS`: by the pool's setting, and for a while.
    is_protected: AtomicBool,
    is_paused: AtomicBool,
    /// The snapshot that has the live files as they were before the last landing, or zero.
    before_landing: AtomicU32,
    /// Inode numbers below this that were reserved before the last landing may be taken now.
    floor: AtomicU64,
}
