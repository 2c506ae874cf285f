//! The keys of all records. Their order and numbering are part of the disk format.

use std::ops::RangeInclusive;

use serde::de::value::{Error, U32Deserializer};
use serde::{Deserialize, Serialize};

/// New tables go at the end. `docs/internals/format.md` gives each one's keys and values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Table {
    Settings,
    Ledger,
    Job,
    Backlog,
    Stale,
    Doomed,
    Damage,
    Logged,
    Garbage,
    EmptyBand,
    FreeStripes,
    Gap,
    Band,
    BandUse,
    Stripe,
    Owner,
    Extent,
    Filesystem,
    Orphan,
    Inode,
    Entry,
    Xattr,
    Symlink,
    Recheck,
    Deferred,
    Snapshot,
    Changed,
    Share,
    Released,
    Flags,
    Staged,
    Chunk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub table: Table,
    pub major: u64,
    pub minor: u64,
}

impl Table {
    pub fn numbered(number: u64) -> Option<Table> {
        Table::deserialize(U32Deserializer::<Error>::new(number.try_into().ok()?)).ok()
    }

    /// The key of a table that has one record.
    pub const fn only(self) -> Key {
        Key::new(self, 0, 0)
    }

    pub const fn all(self) -> RangeInclusive<Key> {
        self.only().to_end_of_table()
    }
}

impl Key {
    pub const FIRST: Key = Table::Settings.only();

    pub const fn new(table: Table, major: u64, minor: u64) -> Key {
        Key { table, major, minor }
    }

    pub const fn to_end_of_major(self) -> RangeInclusive<Key> {
        self..=Key::new(self.table, self.major, u64::MAX)
    }

    pub const fn to_end_of_table(self) -> RangeInclusive<Key> {
        self..=Key::new(self.table, u64::MAX, u64::MAX)
    }

    /// The next possible key in the same table.
    pub fn next(self) -> Option<Key> {
        match self.minor.checked_add(1) {
            Some(minor) => Some(Key { minor, ..self }),
            None => Some(Key::new(self.table, self.major.checked_add(1)?, 0)),
        }
    }
}
