//! The space that the journal and the index have on every disk with a current copy.
//!
//! It is allocated before any change counts on it, so nothing else on a disk can take it. A disk
//! that is merely full therefore never loses its copy: what does not fit on it is refused.

use std::collections::BTreeSet;

use super::Store;
use crate::disk::{DiskId, FileId, Lane, Member, MetadataCopy, Writes};
use crate::error::{Error, Result};
use crate::sabotage::Omit;

/// The lengths of the two files.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Allocation {
    pub journal_bytes: u64,
    pub index_bytes: u64,
}

impl Allocation {
    pub fn covers(self, other: Allocation) -> bool {
        self.journal_bytes >= other.journal_bytes && self.index_bytes >= other.index_bytes
    }

    /// The least that covers both.
    pub fn with(self, other: Allocation) -> Allocation {
        Allocation {
            journal_bytes: self.journal_bytes.max(other.journal_bytes),
            index_bytes: self.index_bytes.max(other.index_bytes),
        }
    }

    pub fn total_bytes(self) -> u64 {
        self.journal_bytes + self.index_bytes
    }
}

impl Store {
    /// Finds out what the copies have, when writing begins.
    pub fn adopt_files(&self) -> Result<()> {
        let holders = self.tree.disks.holders();
        let found: Vec<Allocation> = holders.iter().filter_map(|&id| self.lengths(id)).collect();
        let root = self.least_lengths();
        let longest = found.iter().fold(root, |longest, &lengths| longest.with(lengths));
        match self.grow(longest) {
            Err(Error::NoSpace) => {}
            result => return result,
        }
        // Some disk is full, and its files are shorter than another's, or have holes.
        let whole = found.iter().map(|lengths| lengths.index_bytes);
        let index_bytes = whole.filter(|&bytes| bytes >= root.index_bytes).min();
        self.allocated.lock().index_bytes = index_bytes.unwrap_or(root.index_bytes);
        match self.grow(root) {
            Err(Error::NoSpace) => Ok(()),
            result => result,
        }
    }

    /// Makes the files at least this long on every current copy.
    pub fn grow(&self, wanted: Allocation) -> Result<()> {
        let old = *self.allocated.lock();
        if old.covers(wanted) {
            return Ok(());
        }
        let (new, mut writes) = (old.with(wanted), Writes::new(&self.tree.disks));
        for id in self.tree.disks.holders() {
            if new.journal_bytes > old.journal_bytes {
                writes.allocate(id, FileId::Journal, new.journal_bytes);
            }
            if new.index_bytes > old.index_bytes {
                writes.allocate(id, FileId::Index, new.index_bytes);
            }
        }
        // An absent copy lacks the room, and so stops being current.
        self.require_written(&self.sabotage.flush(Omit::GrowthFlush, writes))?;
        *self.allocated.lock() = new;
        Ok(())
    }

    /// Stops counting on more than `kept`, as far as the files have nothing beyond.
    pub fn renounce(&self, kept: Allocation) {
        let frames = Allocation { journal_bytes: self.tail.lock().offset, index_bytes: 0 };
        let kept = kept.with(self.least_lengths()).with(frames);
        let allocated = &mut *self.allocated.lock();
        allocated.journal_bytes = allocated.journal_bytes.min(kept.journal_bytes);
        allocated.index_bytes = allocated.index_bytes.min(kept.index_bytes);
    }

    /// Gives what was renounced back to the disks.
    pub fn cut_files(&self) -> Result<()> {
        let disks = &*self.tree.disks;
        // Until the labels have the last root, the one before it may have pages out there.
        disks.publish()?;
        let (mut writes, kept) = (Writes::new(disks), self.whole_lengths());
        for (id, found) in
            disks.holders().into_iter().filter_map(|id| Some((id, self.lengths(id)?)))
        {
            if found.journal_bytes > kept.journal_bytes {
                writes.set_length(id, FileId::Journal, kept.journal_bytes);
            }
            if found.index_bytes > kept.index_bytes {
                writes.set_length(id, FileId::Index, kept.index_bytes);
            }
        }
        // No promise rests on this: a mount adopts what a crash left uncut, and it is cut again.
        writes.flush();
        Ok(())
    }

    /// Gives `targets` the space that current copies have, and returns the disks that could not.
    pub(super) fn allocate_on(&self, targets: &BTreeSet<DiskId>, step: Omit) -> BTreeSet<DiskId> {
        let (allocated, mut writes) = (self.whole_lengths(), Writes::new(&self.tree.disks));
        for &id in targets {
            writes.allocate(id, FileId::Journal, allocated.journal_bytes);
            writes.allocate(id, FileId::Index, allocated.index_bytes);
        }
        self.sabotage.flush(step, writes)
    }

    /// Hands the unused end of the journal to the index, for a pool that an older release left with
    /// no free pages. The journal keeps its length, and gets the space back once there is some.
    pub(super) fn lend_journal(&self) -> Result<bool> {
        let (disks, journal_bytes) = (&*self.tree.disks, self.root().journal_bytes);
        let kept_bytes = self.tail.lock().offset.max(journal_bytes / 4);
        let old = *self.allocated.lock();
        let lent_bytes = old.journal_bytes.min(journal_bytes).saturating_sub(kept_bytes);
        if lent_bytes == 0 {
            return Ok(false);
        }
        self.allocated.lock().journal_bytes = kept_bytes;
        // One disk at a time: while all are short, a crash would leave the journal's end in doubt.
        for id in disks.holders() {
            let mut writes = Writes::new(disks);
            writes.set_length(id, FileId::Journal, kept_bytes);
            writes.set_length(id, FileId::Journal, journal_bytes);
            self.require_written(&self.sabotage.flush(Omit::LendFlush, writes))?;
        }
        self.grow(Allocation { journal_bytes: 0, index_bytes: old.index_bytes + lent_bytes })?;
        Ok(true)
    }

    /// Gives up the copies whose index file something has cut shorter than another's, if that is
    /// why there is less room than was promised. Returns whether there were any.
    pub fn leave_short_copies(&self) -> Result<bool> {
        let holders = self.tree.disks.holders();
        let length = |id| self.lengths(id).map_or(0, |lengths| lengths.index_bytes);
        let longest_bytes = holders.iter().map(|&id| length(id)).max().unwrap_or(0);
        let promised_bytes = super::index_floor_bytes(self.sizes().index_used_bytes);
        let mut short = holders;
        short.retain(|&id| length(id) < longest_bytes.min(promised_bytes));
        if short.is_empty() {
            return Ok(false);
        }
        self.leave_behind(&short)?;
        self.adopt_files().map(|()| true)
    }

    /// The disks that had no room for a write into space that they had allocated, as happens on a
    /// filesystem that copies on write.
    pub fn choked(&self) -> BTreeSet<DiskId> {
        self.choked.lock().clone()
    }

    /// Ends a write to all current copies, given the disks on which it failed. One that is still in
    /// use was full, which fails the write unless something has cut that disk's files.
    pub(super) fn require_written(&self, failed: &BTreeSet<DiskId>) -> Result<()> {
        let full = failed & &self.tree.disks.holders();
        let whole = self.whole_lengths();
        let is_whole = |&id: &DiskId| self.lengths(id).is_some_and(|found| found.covers(whole));
        if self.tree.disks.is_available() && full.iter().any(is_whole) {
            return Err(Error::NoSpace);
        }
        self.leave_behind(&full)
    }

    /// Records that `damaged` and the absent disks no longer have current copies, if the pool can
    /// go on without them.
    pub(super) fn leave_behind(&self, damaged: &BTreeSet<DiskId>) -> Result<()> {
        let disks = &self.tree.disks;
        if !disks.is_available() {
            return Err(Error::Unavailable);
        }
        if disks.holders().is_subset(damaged) {
            return Err(Error::NoSpace);
        }
        let generation = self.root().generation;
        let is_left = |member: &Member, online: bool| {
            member.metadata == MetadataCopy::Current && (!online || damaged.contains(&member.id))
        };
        for id in disks.select(is_left) {
            let reached = if disks.drive(id).is_some() { 0 } else { generation };
            disks.edit_member(id, |member| member.metadata = MetadataCopy::Behind(reached));
        }
        Ok(())
    }

    /// How long the files of a current copy are, even while not all of that is known to be allocated.
    pub(super) fn whole_lengths(&self) -> Allocation {
        self.least_lengths().with(self.sizes().allocated)
    }

    /// What the root itself implies of every copy.
    fn least_lengths(&self) -> Allocation {
        let sizes = self.sizes();
        Allocation { journal_bytes: sizes.journal_bytes, index_bytes: sizes.index_file_bytes }
    }

    /// None if the disk does not answer, which takes it out of use.
    fn lengths(&self, id: DiskId) -> Option<Allocation> {
        let drive = self.tree.disks.drive(id)?;
        let ticket = drive.submit(Lane::Read, |disk| {
            let journal_bytes = disk.length(FileId::Journal)?.unwrap_or(0);
            Ok(Allocation { journal_bytes, index_bytes: disk.length(FileId::Index)?.unwrap_or(0) })
        });
        ticket.wait().inspect_err(|error| self.tree.disks.fail(id, &drive, Lane::Read, error)).ok()
    }
}
