//! The numbers of files as snapshots have them. They are part of the disk format.

use std::ops::RangeInclusive;

use crate::meta::Table;
use crate::volume::numbers::VERSION_BIT;

/// Snapshots are numbered from 1, in the order in which they were taken.
pub type SnapshotId = u32;

const SNAPSHOT_BITS: u32 = 23;
/// The golden section of 2^16 in the low half, and of 2^32 as a whole.
const GOLDEN_STEP: u64 = 0x9e37_9e37;

pub(super) const LAST_SNAPSHOT: SnapshotId = (1 << SNAPSHOT_BITS) - 1;
/// The first file number that a snapshot cannot hold.
pub(super) const FILE_LIMIT: u64 = VERSION_BIT >> SNAPSHOT_BITS;

/// The tables whose `major` is a file, and of which snapshots keep the old records.
pub const TABLES: &[Table] =
    &[Table::Inode, Table::Entry, Table::Xattr, Table::Symlink, Table::Flags];

/// A file in a snapshot. To the layers above, its number reads as that file. In the index, it is
/// the shadow: only what changed between that snapshot and the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub file: u64,
    pub snapshot: SnapshotId,
}

impl Version {
    /// None for a live file.
    pub const fn of(number: u64) -> Option<Version> {
        if number & VERSION_BIT == 0 {
            return None;
        }
        let (file, snapshot) =
            ((number ^ VERSION_BIT) >> SNAPSHOT_BITS, number as u32 & LAST_SNAPSHOT);
        Some(Version { file, snapshot })
    }

    pub const fn number(self) -> u64 {
        VERSION_BIT | self.file << SNAPSHOT_BITS | self.snapshot as u64
    }

    /// What programs are shown. Some keep only the low 32 or 16 bits, so there a snapshot's files
    /// count up as the live ones do, from a start that the golden ratio keeps far from the others'.
    pub const fn serial_number(self) -> u64 {
        let (snapshot, start) = (self.snapshot as u64, self.snapshot as u64 * GOLDEN_STEP);
        VERSION_BIT | (snapshot * FILE_LIMIT) | ((start + self.file) % FILE_LIMIT)
    }

    /// This shadow and the file's later ones, which follow it in the index.
    pub(super) fn onwards(self) -> RangeInclusive<u64> {
        self.number()..=Version { snapshot: LAST_SNAPSHOT, ..self }.number()
    }

    /// The same, short of the shadow for `end`.
    pub(super) fn until(self, end: Option<SnapshotId>) -> RangeInclusive<u64> {
        let last = end.map_or(LAST_SNAPSHOT, |end| end - 1);
        self.number()..=Version { snapshot: last, ..self }.number()
    }
}
