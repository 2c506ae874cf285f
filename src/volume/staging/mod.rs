//! Staging: a change of any size that gathers beside the live files, and then *lands* on them.
//!
//! A staged record is what a live record is to become. Staged blocks belong to a hidden file, and a
//! record says which run of the live file they replace, holes included. Until the landing, all of it
//! can be thrown away. From then on other writers are kept out, across a crash too, until it is over.

mod discard;
mod land;
mod piece;
mod replica;
mod room;

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;

use super::numbers::{HEAP, HIDDEN_BIT};
use super::{Change, Volume};
use crate::codec;
use crate::disk::{Feature, Features};
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Records, Table};

/// A staged record's `major` is the live table's number above these bits of the live `major`.
const FILE_BITS: u32 = 48;
/// The most for a note and its key.
const NOTE_BYTES: u64 = 1024;

/// What the layer above keeps about the staged change. The numbers are part of the disk format.
#[derive(Clone, Copy)]
pub enum Note {
    Purpose,
    Progress,
    /// Exists from the point of no return on.
    Landing,
}

impl Note {
    pub const fn key(self) -> Key {
        Key::new(Table::Staged, 0, self as u64)
    }

    fn all_deleted() -> Changes {
        [Note::Purpose, Note::Progress, Note::Landing].map(|note| (note.key(), None)).into()
    }
}

pub fn hidden_file(file: u64) -> u64 {
    HIDDEN_BIT | file
}

fn staged_key(live: Key) -> Key {
    assert!(live.major >> FILE_BITS == 0, "only live files are staged");
    Key::new(Table::Staged, (live.table as u64) << FILE_BITS | live.major, live.minor)
}

pub fn live_key(staged: Key) -> Result<Key> {
    let table = Table::numbered(staged.major >> FILE_BITS)
        .ok_or(Error::inconsistent("a received record is for no known table"))?;
    Ok(Key::new(table, staged.major & ((1 << FILE_BITS) - 1), staged.minor))
}

/// The keys of all that is staged for one table.
pub fn staged_keys(table: Table) -> RangeInclusive<Key> {
    staged_key(table.only())..=staged_key(Key::new(table, (1 << FILE_BITS) - 1, u64::MAX))
}

/// All but the notes.
fn contents() -> RangeInclusive<Key> {
    Key::new(Table::Staged, 1, 0).to_end_of_table()
}

fn run_key(file: u64, end: u64) -> Key {
    staged_key(Key::new(Table::Extent, file, end))
}

fn decode_run(key: Key, value: &[u8]) -> Result<Range<u64>> {
    Ok(codec::decode(value)?..key.minor)
}

pub(super) struct Landing {
    keeps_writers_out: AtomicBool,
    /// From when its room is worked out until that is released.
    is_weighed: AtomicBool,
    room_bytes: AtomicU64,
}

impl Landing {
    /// One that cannot be ruled out counts as under way.
    pub fn load(records: &impl Records, features: Features) -> Landing {
        let is_under_way =
            features.has(Feature::REPLICAS) && records.get(Note::Landing.key()) != Ok(None);
        Landing {
            keeps_writers_out: is_under_way.into(),
            is_weighed: false.into(),
            room_bytes: 0.into(),
        }
    }
}

impl Change {
    /// None stages the record's deletion.
    pub fn stage(&mut self, live: Key, value: Option<Bytes>) {
        self.put(staged_key(live), value.unwrap_or_default());
    }

    /// Stages that `blocks` are to be as the hidden file has them. No other run may overlap them.
    pub fn stage_run(&mut self, file: u64, blocks: Range<u64>) {
        self.put(run_key(file, blocks.end), codec::encode(&blocks.start));
    }

    /// Takes back the run that ends there, for a longer one.
    pub fn unstage_run(&mut self, file: u64, end: u64) {
        self.delete(run_key(file, end));
    }
}

impl Volume {
    /// What a record is to become, if anything is staged for it.
    pub fn staged(&self, live: Key) -> Result<Option<Option<Bytes>>> {
        Ok(self.get(staged_key(live))?.map(|value| Some(value).filter(|value| !value.is_empty())))
    }

    /// The first staged run of a file that ends after block `from`.
    pub fn staged_run(&self, file: u64, from: u64) -> Result<Option<Range<u64>>> {
        let found = self.first(run_key(file, from + 1).to_end_of_major())?;
        found.map(|(key, value)| decode_run(key, &value)).transpose()
    }

    /// Whether anything is staged, or left over from that.
    pub fn has_staging(&self) -> Result<bool> {
        let has_flag = self.disks.roster().features.has(Feature::REPLICAS);
        Ok(has_flag && self.first(Table::Staged.all())?.is_some())
    }

    /// Whether some staged block is listed as lost.
    pub fn staging_is_damaged(&self) -> Result<bool> {
        let [first, end] = [0, 1 << FILE_BITS].map(hidden_file);
        let key = |file| Key::new(Table::Damage, file, 0);
        // Damage to a compressed block is listed under the heap.
        let frames = self.damaged_blocks(HEAP)?;
        Ok(self.store.first(key(first)..=key(end))?.is_some()
            || !(frames.is_empty() || self.owners_in_chunks(first..=end, &frames, 1)?.is_empty()))
    }

    /// Begins, durably, with these notes. Nothing may be staged.
    pub fn begin_staging(&self, purpose: Option<Bytes>, progress: Bytes) -> Result<()> {
        self.admit()?;
        let admission = self.reserve_for(&Change::default(), 2 * NOTE_BYTES)?;
        let notes = [(Note::Purpose.key(), purpose), (Note::Progress.key(), Some(progress))];
        // Under one lock, or a tidy-up could drop the flag before a record needs it.
        let begun = self.lock().and_then(|committer| {
            committer.enable(Feature::REPLICAS).and_then(|()| committer.save(notes.into()))
        });
        self.space.unreserve_records(admission.record_bytes);
        self.note_activity();
        begun
    }

    /// Whether the live files are, or may be, part old and part new.
    pub fn is_landing(&self) -> bool {
        self.landing.keeps_writers_out.load(SeqCst)
    }

    /// Whether jobs that rewrite extents should wait. A landing has room only for the extents that
    /// it counted, and after a crash nothing else keeps that room for it.
    pub fn expects_landing(&self) -> bool {
        self.landing.is_weighed.load(SeqCst) || self.is_landing()
    }

    pub(super) fn refuse_while_landing(&self) -> Result<()> {
        if self.is_landing() { Err(Error::ReadOnly) } else { Ok(()) }
    }
}
