//! Changes that are committed together.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;

use super::change::framed_bytes;
use super::clones::Loans;
use super::compression::Batch;
use super::extents::{EXTENT_BYTES, INLINE_BYTES};
use super::{BLOCK_BYTES, Change, DataChange};
use crate::meta::Changes;
use crate::runs::Runs;
use crate::stripe::ZERO_BLOCK;

/// Large enough that a spinning disk spends little of a commit seeking. Two groups fit in memory.
pub(super) const FULL_DATA_BYTES: u64 = 128 << 20;
const FULL_RECORD_BYTES: u64 = 4 << 20;
/// A group this large is committed at once, so that the disks work while the writer does.
pub(super) const DUE_DATA_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub(super) struct Group {
    pub number: u64,
    pub records: Changes,
    pub files: BTreeMap<u64, DirtyFile>,
    pub reserved_blocks: u64,
    /// The most that its commit can add to the journal and the index, updates in place aside.
    pub record_bytes: u64,
    /// When its first change came.
    pub since: Option<Duration>,
    data_bytes: u64,
    /// Some of its blocks were accepted with no reservation.
    pub is_short: bool,
    /// Those of its blocks that are to be stored compressed, once it is frozen.
    pub chunks: OnceLock<Batch>,
}

#[derive(Default)]
pub(super) struct DirtyFile {
    pub size_bytes: u64,
    /// Committed blocks that are gone.
    pub punched: Runs,
    pub blocks: BTreeMap<u64, Bytes>,
    /// The blocks for which the index has room set aside.
    pub inlinable: Runs,
    pinned: Runs,
    /// Punched blocks that are to be another file's.
    pub loans: Loans,
    /// Committed blocks that another file is to share.
    pub lent: Runs,
}

/// What was set aside for a change, and found out about it, before it joins a group.
pub(super) struct Admission {
    pub reserved_blocks: u64,
    /// If not, only blocks that have no place yet are covered.
    pub covers_every_block: bool,
    pub record_bytes: u64,
    /// The part of that which goes with each reserved block.
    pub block_bytes: u64,
}

/// The most committed extents that one change may punch.
pub(super) fn most_punched_extents(journal_bytes: u64) -> usize {
    (full_record_bytes(journal_bytes) / 2 / EXTENT_BYTES) as usize
}

pub(super) fn full_record_bytes(journal_bytes: u64) -> u64 {
    FULL_RECORD_BYTES.min(journal_bytes / 4)
}

impl Group {
    pub fn numbered(number: u64) -> Group {
        Group { number, ..Group::default() }
    }

    pub fn is_full(&self, journal_bytes: u64, full_data_bytes: u64) -> bool {
        self.data_bytes >= full_data_bytes || self.record_bytes >= full_record_bytes(journal_bytes)
    }

    pub fn has_much_data(&self) -> bool {
        self.data_bytes >= DUE_DATA_BYTES
    }

    pub fn is_large(&self, journal_bytes: u64) -> bool {
        self.has_much_data() || self.record_bytes >= full_record_bytes(journal_bytes) / 2
    }

    /// Returns how many of the reserved blocks and bytes turn out not to be needed.
    pub fn add(&mut self, change: Change, admission: &Admission, now: Duration) -> (u64, u64) {
        self.since.get_or_insert(now);
        let mut surplus_bytes = 0;
        for (key, value) in change.records {
            surplus_bytes +=
                self.records.insert(key, value).map_or(0, |old| framed_bytes(key, &old));
        }
        let replaced = change.data.map_or(0, |data| self.add_data(data));
        self.is_short |= !admission.covers_every_block;
        let surplus = if self.is_short { 0 } else { replaced };
        self.reserved_blocks += admission.reserved_blocks - surplus;
        surplus_bytes += surplus * admission.block_bytes;
        self.record_bytes = self.record_bytes + admission.record_bytes - surplus_bytes;
        (surplus, surplus_bytes)
    }

    /// Returns how many of the written blocks were dirty already.
    fn add_data(&mut self, change: DataChange) -> u64 {
        let loan = change.cloned().zip(change.source);
        if let Some((blocks, source)) = &loan {
            self.files
                .entry(source.live_file())
                .or_default()
                .lent
                .insert(source.blocks_for(blocks));
        }
        let file = self.files.entry(change.file).or_default();
        file.size_bytes = change.size_bytes;
        if let Some(range) = change.punch.clone().filter(|range| !range.is_empty()) {
            file.inlinable.remove(range.clone());
            file.pinned.remove(range.clone());
            file.blocks.extract_if(range.clone(), |_, _| true).for_each(drop);
            file.loans.remove(&range);
            file.punched.insert(range);
        }
        loan.into_iter().for_each(|(blocks, source)| file.loans.insert(blocks, source));
        change.written().for_each(|run| file.loans.remove(&run));
        file.pinned.insert(change.pinned.clone());
        change.written().for_each(|run| file.inlinable.remove(run));
        for (index, _) in change.inlinable().filter(|(index, _)| !file.pinned.contains(*index)) {
            file.inlinable.insert(index..index + 1);
        }
        let mut replaced = 0;
        let mut insert =
            |index, block| replaced += u64::from(file.blocks.insert(index, block).is_some());
        for (first, mut bytes) in change.writes {
            assert!(bytes.len() % BLOCK_BYTES == 0);
            // Counted even where it replaces blocks: those may share a buffer that lives on.
            self.data_bytes += bytes.len() as u64;
            for index in first..first + (bytes.len() / BLOCK_BYTES) as u64 {
                insert(index, bytes.split_to(BLOCK_BYTES));
            }
        }
        change.zeros.into_iter().flatten().for_each(|index| insert(index, ZERO_BLOCK.clone()));
        replaced
    }
}

impl DirtyFile {
    pub fn has_pinned(&self) -> bool {
        !self.pinned.is_empty()
    }

    /// The dirty blocks within `range`.
    pub fn runs(&self, range: Range<u64>) -> Runs {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (&index, _) in self.blocks.range(range) {
            match runs.last_mut() {
                Some(run) if run.end == index => run.end += 1,
                _ => runs.push(index..index + 1),
            }
        }
        runs.into()
    }

    /// A stream's blocks are one run, and the disks should not wait while they are walked.
    pub fn all_runs(&self) -> Runs {
        match self.blocks.first_key_value().zip(self.blocks.last_key_value()) {
            Some(((&first, _), (&last, _))) if last - first + 1 == self.blocks.len() as u64 => {
                Runs::from(first..last + 1)
            }
            _ => self.runs(0..u64::MAX),
        }
    }

    pub fn short_last_block(&self) -> Option<u64> {
        let (block, bytes) =
            (self.size_bytes / BLOCK_BYTES as u64, self.size_bytes as usize % BLOCK_BYTES);
        (1..=INLINE_BYTES).contains(&bytes).then_some(block)
    }
}
