//! Sending a snapshot to another pool, and receiving one. `docs/stream.md` has the bytes.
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
mod receive;
mod rollback;
mod send;
mod stage;
mod stream;
mod users;

use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

pub use self::failure::Failure;
pub use self::frames::MAGIC;
pub use self::receive::{Incoming, Receipt, Terms};
pub use self::send::Order;
pub use self::stream::Guid;
use super::InodeId;

/// For tests that write streams of their own.
#[cfg(test)]
pub mod parts {
    pub use super::frames::{Frame, Reader, Writer};
    pub use super::stream::{Bookmark, Facts, Header, Item};
    pub use crate::fs::records::Target;
}

/// Whoever has the files cached, and may want the receiver to stop.
pub trait Onlooker {
    /// Called for all that a landing may have changed, before writers are let in again.
    /// Returns whether to be told of the entries in it.
    fn inode_changed(&self, _: InodeId) -> bool {
        false
    }

    fn entry_changed(&self, _directory: InodeId, _name: &OsStr) {}

    /// Whether it may still use this inode.
    fn knows(&self, _: InodeId) -> bool {
        false
    }

    /// Whether some file is open in a way that allows a shared, writable map.
    fn may_have_maps(&self) -> bool {
        false
    }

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
    /// The last landing gives some inode numbers to other files.
    is_replacing: AtomicBool,
    /// Inode numbers below this that were reserved before the last landing may be taken now.
    floor: AtomicU64,
}
