//! A simulated drive: its files, its ailments, and a count of what was asked of it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSliceMut};
use std::mem;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use rustix::io::Errno;

use super::counts::Counts;
use super::file::{Loss, PAGE_BYTES, SimFile};
use crate::disk::FileId;

/// The most that the cache reads, and fails, as one.
const FOLIO_BYTES: u64 = 2 << 20;

pub type Files = BTreeMap<FileId, SimFile>;

/// One opening of a drive.
pub type HandleId = u64;

#[derive(Clone, Default)]
pub struct Drive {
    pub files: Files,
    pub ailments: Ailments,
    pub counts: Counts,
    /// How many reads have met a bad page.
    pub failed_reads: u64,
    /// Calls wait for that.
    pub(super) is_failing: bool,
    /// While this is set, it gathers the file and offset of each write.
    pub write_order: Option<Vec<(FileId, u64)>>,
    pub capacity_bytes: u64,
    /// Space taken by something other than the pool.
    pub foreign_bytes: u64,
    /// Drives with the same number share one capacity, like directories in one filesystem.
    pub(super) filesystem: usize,
    pub(super) mounted_times: u64,
    /// Each lock, and whether it is exclusive.
    pub(super) locks: BTreeMap<HandleId, bool>,
    /// Who last changed each unflushed file: like `fsync`, a flush covers only one's own files.
    changed: BTreeMap<FileId, HandleId>,
    /// What each unflushed name stood for before.
    old_names: BTreeMap<FileId, Option<SimFile>>,
}

/// What is wrong with a drive. The default is good health.
#[derive(Clone, Debug, Default)]
pub struct Ailments {
    /// Every call fails with EIO.
    pub dead: bool,
    pub read_only: bool,
    /// The journal and the index need free space even for an overwrite.
    pub copies_metadata_on_write: bool,
    /// Pages, by offset, that give EIO until they are written. Through the cache, so does the rest
    /// of their folio.
    pub bad_pages: BTreeSet<(FileId, u64)>,
    /// How long such a read takes. Every other call waits meanwhile. For a blocking host only.
    pub failure_delay: Duration,
    /// This many of the coming writes fail, each after storing its first part.
    pub failing_writes: u32,
    /// This many of the coming flushes fail and lose their writes.
    pub failing_flushes: u32,
    /// This many of the coming writes are acknowledged and dropped.
    pub lost_writes: u32,
    /// This many of the coming writes land on another written page of their file.
    pub misdirected_writes: u32,
    /// Calls wait until this is cleared. For a blocking host only.
    pub hung: bool,
    /// As `hung`, for writes alone.
    pub writes_hang: bool,
    /// The next call takes this long. For a blocking host only.
    pub spin_up: Option<Duration>,
}

/// Counts down, and says whether there was anything to count.
fn strikes(remaining: &mut u32) -> bool {
    mem::replace(remaining, remaining.saturating_sub(1)) > 0
}

impl Drive {
    pub fn used_bytes(&self) -> u64 {
        self.foreign_bytes + self.files.values().map(SimFile::used_bytes).sum::<u64>()
    }

    /// Every written page of the files that `wanted` picks, as file and offset.
    pub fn written_pages(&self, wanted: impl Fn(FileId) -> bool) -> Vec<(FileId, u64)> {
        let files = self.files.iter().filter(|(id, _)| wanted(**id));
        files.flat_map(|(id, file)| file.written_offsets().map(|offset| (*id, offset))).collect()
    }

    /// Flips bits of one byte, if the file reaches that far.
    pub fn rot(&mut self, id: FileId, offset: u64) {
        if let Some(file) = self.files.get_mut(&id) {
            let flipped: Vec<u8> = file.bytes(offset, 1).iter().map(|b| b ^ 0x5a).collect();
            file.store(offset, &[flipped.into()]);
        }
    }

    /// Puts other files in place of the drive's: none for a wipe, or an old copy.
    pub fn replace_files(&mut self, files: Files) {
        self.files = files;
        self.files.values_mut().for_each(SimFile::flush);
        self.old_names.clear();
    }

    pub(super) fn read(
        &mut self,
        id: FileId,
        offset: u64,
        buffers: &mut [IoSliceMut<'_>],
        is_direct: bool,
    ) -> io::Result<usize> {
        let wanted: u64 = buffers.iter().map(|buffer| buffer.len() as u64).sum();
        self.counts.of(id).note_read(wanted);
        let file = self.files.get(&id).ok_or(Errno::NOENT)?;
        let unit = if is_direct { PAGE_BYTES } else { FOLIO_BYTES };
        let pages = (id, offset - offset % unit)..(id, (offset + wanted).next_multiple_of(unit));
        if self.ailments.bad_pages.range(pages).next().is_some() {
            self.failed_reads += 1;
            return Err(Errno::IO.into());
        }
        Ok(file.read(offset, buffers))
    }

    pub(super) fn write(
        &mut self,
        handle: HandleId,
        (id, offset): (FileId, u64),
        parts: &[Bytes],
        rng: &mut Rng,
    ) -> io::Result<()> {
        let length_bytes = parts.iter().map(|part| part.len() as u64).sum();
        self.counts.of(id).note_write(length_bytes);
        self.write_order.iter_mut().for_each(|order| order.push((id, offset)));
        if strikes(&mut self.ailments.failing_writes) {
            let first = &parts[..parts.len().min(1)];
            self.change(handle, id).write(offset, first);
            return Err(Errno::IO.into());
        }
        if strikes(&mut self.ailments.lost_writes) {
            return Ok(());
        }
        let misdirected = strikes(&mut self.ailments.misdirected_writes);
        let file = self.change(handle, id);
        let elsewhere = misdirected.then(|| rng.choice(Vec::from_iter(file.written_offsets())));
        let offset = elsewhere.flatten().unwrap_or(offset);
        file.write(offset, parts);
        let pages = (id, offset - offset % PAGE_BYTES)..(id, offset + length_bytes);
        let mended = self.ailments.bad_pages.extract_if(pages, |_| true);
        mended.for_each(drop);
        Ok(())
    }

    /// The file, created if need be and marked for `handle`'s next flush.
    pub(super) fn change(&mut self, handle: HandleId, id: FileId) -> &mut SimFile {
        self.changed.insert(id, handle);
        self.files.entry(id).or_insert_with(|| {
            self.old_names.entry(id).or_insert(None);
            SimFile::default()
        })
    }

    pub(super) fn remove(&mut self, handle: HandleId, id: FileId) {
        if let Some(file) = self.files.remove(&id) {
            self.changed.insert(id, handle);
            self.old_names.entry(id).or_insert(Some(file));
            self.ailments.bad_pages.retain(|(other, _)| *other != id);
        }
    }

    pub(super) fn flush(&mut self, handle: HandleId) -> io::Result<()> {
        self.counts.flushes += 1;
        let own = self.changed.extract_if(.., |_, owner| *owner == handle);
        let own: Vec<_> = own.map(|(id, _)| id).collect();
        let fails = !own.is_empty() && strikes(&mut self.ailments.failing_flushes);
        let mut result = if fails { Err(Errno::IO) } else { Ok(()) };
        for id in own {
            let name_changed = self.old_names.contains_key(&id);
            match self.files.get_mut(&id) {
                Some(file) if fails => file.fail_flush(),
                Some(file) => file.flush(),
                None if name_changed => {}
                None => result = Err(Errno::NOENT),
            }
            if !fails {
                self.old_names.remove(&id);
            }
        }
        Ok(result?)
    }

    pub(super) fn lose_power(&mut self, loss: Loss, rng: &mut Rng) {
        self.changed.clear();
        for (id, old) in mem::take(&mut self.old_names) {
            if !loss.spares(rng) {
                self.files.remove(&id);
                self.files.extend(old.map(|file| (id, file)));
            }
        }
        for file in self.files.values_mut() {
            file.lose_power(loss, rng);
        }
    }
}
