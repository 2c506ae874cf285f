//! The list of file blocks that could not be rebuilt.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::numbers::{CONTAINER, HEAP};
use super::{Committer, Effect, Version, Volume, extents};
use crate::error::Result;
use crate::events::{EventKind, Events};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::stripe::{Edit, Mended};

const MOST_LISTED_FILES: usize = 10_000;
const MOST_LISTED_BLOCKS: usize = 1 << 20;
/// Bounds the time for which a mount or a commit waits while their stripes are looked up.
const MOST_WEIGHED_BLOCKS: usize = 1 << 16;
/// The most that one block takes on the list.
const ENTRY_BYTES: u64 = 20;
/// The same for listing it under another file.
pub const MOVE_BYTES: u64 = 2 * ENTRY_BYTES + 2;

pub fn exists(records: &impl Records) -> Result<bool> {
    Ok(records.first(Table::Damage.all())?.is_some())
}

/// How many of `blocks` are listed, up to `most`, and where those end. `blocks.end` if that is all.
pub fn step(
    records: &impl Records,
    file: u64,
    blocks: Range<u64>,
    most: usize,
) -> Result<(u64, u64)> {
    if blocks.is_empty() {
        return Ok((0, blocks.end));
    }
    let key = |block| Key::new(Table::Damage, file, block);
    let listed = records.scan(key(blocks.start)..=key(blocks.end - 1), most)?;
    Ok((listed.len() as u64, listed.get(most - 1).map_or(blocks.end, |(last, _)| last.minor + 1)))
}

/// Takes blocks that are about to go off the list. Their stripes may hold other files' blocks,
/// which lack parity until the stripes are healed.
pub fn clear(edit: &mut Edit<'_>, file: u64, blocks: Range<u64>) -> Result<()> {
    let key = |block| Key::new(Table::Damage, file, block);
    for (key, _) in edit.records.scan(key(blocks.start)..=key(blocks.end - 1), usize::MAX)? {
        edit.records.delete(key);
        let found = extents::find(&edit.records, file, key.minor..key.minor + 1)?;
        for span in found.iter().filter_map(extents::Extent::span) {
            edit.recheck(span.start)?;
        }
    }
    Ok(())
}

/// Lists the damage among `blocks` under the file that takes them over.
pub fn transfer(
    edit: &mut Edit<'_>,
    from: u64,
    blocks: Range<u64>,
    to: u64,
    to_first: u64,
) -> Result<()> {
    let key = |block| Key::new(Table::Damage, from, block);
    for (key, value) in edit.records.scan(key(blocks.start)..=key(blocks.end - 1), usize::MAX)? {
        edit.records.delete(key);
        edit.records.put(Key::new(Table::Damage, to, to_first + (key.minor - blocks.start)), value);
    }
    Ok(())
}

/// Lists damage, and tells of it.
pub(super) struct DamageNews {
    events: Arc<Events>,
    in_metadata: AtomicBool,
    /// Some was found that the index had no room to list.
    is_unlisted: AtomicBool,
}

impl DamageNews {
    pub fn new(events: Arc<Events>) -> DamageNews {
        DamageNews {
            events,
            in_metadata: AtomicBool::new(false),
            is_unlisted: AtomicBool::new(false),
        }
    }

    pub fn set(&self, edit: &mut Edit<'_>, file: u64, block: u64, damaged: bool) -> Result<()> {
        let key = Key::new(Table::Damage, file, block);
        if edit.records.get(key)?.is_some() == damaged {
            return Ok(());
        }
        if damaged
            && edit.records.first(Key::new(Table::Damage, file, 0).to_end_of_major())?.is_none()
        {
            let owner = match Version::of(file) {
                Some(version) => format!("a file in a snapshot (inode {})", version.file),
                None if file == CONTAINER => "a file that has been cloned".to_owned(),
                None if file == HEAP => "a compressed file".to_owned(),
                None => format!("a file (inode {file})"),
            };
            let message = format!("part of {owner} cannot be rebuilt; `twillfs status` names it");
            self.events.announce(EventKind::DamageFound, None, message);
        }
        edit.records.changes.insert(key, damaged.then(Bytes::new));
        Ok(())
    }

    pub fn set_in_metadata(&self, damaged: bool) {
        if !self.in_metadata.swap(damaged, Relaxed) && damaged {
            let message =
                "part of the index has no good copy; save the files with `twillfs extract`";
            self.events.announce(EventKind::DamageFound, None, message.to_owned());
        }
    }
}

impl Committer<'_> {
    /// Brings the list up to date with what a repair found. Returns false if the index has no room
    /// for the lost blocks: the list never takes what is kept for deleting and overwriting.
    pub(super) fn record_damage(&self, edit: &mut Edit<'_>, mended: &Mended) -> Result<bool> {
        if mended.lost.is_empty() && !exists(&edit.records)? {
            return Ok(true);
        }
        if !mended.lost.is_empty() {
            self.volume.space.note_damage();
        }
        let (news, mut unlisted) = (&self.volume.damage, Vec::new());
        for &span in &mended.checked {
            for owned in extents::owners_within(&edit.records, span)? {
                for index in 0..owned.span.blocks {
                    let block = owned.first + u64::from(index);
                    if mended.lost.binary_search(&owned.span.start.plus(index)).is_err() {
                        // Without the key, a forged block looks whole.
                        if !self.volume.lacks_key() {
                            news.set(edit, owned.file, block, false)?;
                        }
                    } else if edit
                        .records
                        .get(Key::new(Table::Damage, owned.file, block))?
                        .is_none()
                    {
                        unlisted.push((owned.file, block));
                    }
                }
            }
        }
        if !unlisted.is_empty() {
            // They may have been vetted while their stripes were sound.
            self.volume.space.set_vetted(0);
        }
        let bytes = unlisted.len() as u64 * ENTRY_BYTES;
        let fits = bytes == 0 || edit.reserve_records(bytes, Effect::Alters)?;
        if fits {
            unlisted.into_iter().try_for_each(|(file, block)| news.set(edit, file, block, true))?;
        } else if !news.is_unlisted.swap(true, Relaxed) {
            let message = "more data cannot be rebuilt than the full pool has room to list";
            news.events.announce(EventKind::DamageFound, None, message.to_owned());
        }
        Ok(fits)
    }

    /// Finds out how much free space lies in the stripes of listed blocks, where it is of no use.
    pub(super) fn recount_ruined_gaps(&self) {
        if self.try_recount_ruined_gaps().is_err() {
            self.volume.space.note_damage();
        }
    }

    fn try_recount_ruined_gaps(&self) -> Result<()> {
        let Volume { store, stripes, space, .. } = self.volume;
        if self.volume.lacks_key() {
            return Ok(());
        }
        let mut addresses = Vec::new();
        for (key, _) in store.scan(Table::Damage.all(), MOST_WEIGHED_BLOCKS)? {
            let found = extents::find(&**store, key.major, key.minor..key.minor + 1)?;
            addresses.extend(found.iter().filter_map(|extent| Some(extent.span()?.start)));
        }
        let has_damage = self.volume.has_damaged_files()? || self.volume.lacks_parity();
        space.set_ruined(has_damage.then_some(stripes.count_gaps_around(&addresses)?));
        Ok(())
    }
}

impl Volume {
    pub fn metadata_is_damaged(&self) -> bool {
        self.damage.in_metadata.load(Relaxed)
    }

    pub fn set_metadata_damaged(&self, damaged: bool) {
        self.damage.set_in_metadata(damaged);
    }

    pub fn has_damaged_files(&self) -> Result<bool> {
        Ok(self.has_unlisted_damage() || exists(&*self.store)?)
    }

    pub fn has_unlisted_damage(&self) -> bool {
        self.damage.is_unlisted.load(Relaxed)
    }

    /// For a scrub that is about to find all damage again.
    pub fn forget_unlisted_damage(&self) {
        self.damage.is_unlisted.store(false, Relaxed);
    }

    /// Counts no further than `most`.
    pub fn count_damaged_blocks(&self, most: usize) -> Result<u64> {
        Ok(self.store.scan(Table::Damage.all(), most)?.len() as u64)
    }

    /// Whether some stripe has lost its damaged blocks, and has yet to get its parity back.
    pub fn lacks_parity(&self) -> bool {
        matches!(self.store.first(Table::Recheck.all()), Ok(Some(_)))
    }

    /// The first of a file's damaged blocks.
    pub(super) fn damaged_blocks(&self, file: u64) -> Result<Runs> {
        let keys = Key::new(Table::Damage, file, 0).to_end_of_major();
        let listed = self.store.scan(keys, MOST_LISTED_BLOCKS)?;
        Ok(listed.iter().map(|(key, _)| key.minor..key.minor + 1).collect())
    }

    /// The owners of damaged blocks, hidden ones included.
    pub fn damaged_files(&self) -> Result<Vec<u64>> {
        let mut files = Vec::new();
        let mut from = Table::Damage.only();
        while files.len() < MOST_LISTED_FILES
            && let Some((key, _)) = self.store.first(from.to_end_of_table())?
        {
            files.push(key.major);
            from = Key::new(Table::Damage, key.major + 1, 0);
        }
        Ok(files)
    }
}
