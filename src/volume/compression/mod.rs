//! Compression: up to 32 blocks, of one file or of several, stored as one zstd frame, a *chunk*.
//!
//! Chunks' blocks are numbered in a space of their own, into which `Packed` extents point. Each such
//! block has one owner, as a stored one does, so snapshots and clones hand it over like any other.
//! A chunk's frame lies at the same numbers in one hidden file, the heap, so repair and the mover
//! see only ordinary blocks.

mod batch;
mod chunk;
mod frames;
mod free;
mod read;
mod recode;
mod repack;
mod room;
mod setting;
#[cfg(test)]
mod tests;
mod trace;
mod write;

use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};

pub(super) use self::batch::Batch;
use self::chunk::Totals;
pub(super) use self::free::drop_later;
pub use self::setting::{Compressed, Compression};
use super::numbers::HEAP;
use crate::meta::{Key, Records, Table};

const CHUNK_BLOCKS: u64 = 32;
/// From this level on, whatever others wait for is done in smaller pieces.
const SLOW_LEVEL: u8 = 10;

/// The parts of the Chunk table. The numbers are part of the disk format.
const SETTING: Key = Key::new(Table::Chunk, 0, 0);
const TOTALS: Key = Key::new(Table::Chunk, 0, 1);
const RECODING: Key = Key::new(Table::Chunk, 0, 2);
const CHUNKS: Key = Key::new(Table::Chunk, 1, 0);
const DROPPED: Key = Key::new(Table::Chunk, 2, 0);
const HALF_DEAD: Key = Key::new(Table::Chunk, 3, 0);

#[derive(Default)]
pub(super) struct Chunks {
    /// Whether the table has had a record at any time since the pool was opened.
    were_used: AtomicBool,
    /// Changes only between groups.
    setting: RwLock<Compression>,
    /// Outlives the totals, so that the cache never meets a number with new contents.
    first_unused: AtomicU64,
    cache: Mutex<read::Cache>,
}

impl Chunks {
    /// If these records cannot be read, files still can.
    pub fn load(records: &impl Records) -> Chunks {
        let totals: Totals = records.load(TOTALS).unwrap_or_default().unwrap_or_default();
        Chunks {
            were_used: true.into(),
            setting: RwLock::new(records.load(SETTING).unwrap_or_default().unwrap_or_default()),
            first_unused: totals.first_unused.into(),
            cache: Mutex::default(),
        }
    }
}
