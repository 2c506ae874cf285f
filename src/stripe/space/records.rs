//! Room for records: setting it aside in the journal and the index before a change is accepted.
//!
//! The files are allocated on every copy for all that has been accepted, and further for what must
//! still be possible once the pool is full. Beyond that, their room is the bands' to take.

use super::Space;
use super::account::Account;
use crate::crypt::BLOCK_STAMP_BYTES;
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Allocation, Sizes, index_floor_bytes};

/// The most that a band's own records take, and one disk's coarse mark on it.
const BAND_BYTES: u64 = 64;
const MARK_BYTES: u64 = 16;
/// Marks are kept room for on this many disks at once.
const MARKED_DISKS: u64 = 8;
/// What a block in a new stripe adds to the index, as a rule. Bands leave room for it.
const USUAL_BLOCK_BYTES: u64 = 16;
/// The most for a block that is an extent by itself, checksums aside: its Extent and Owner records,
/// its stripe's key, and the records that listed its place as free.
const LONE_BLOCK_BYTES: u64 = 96;

/// What a change does to the size of the index. Each kind leaves room for those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Effect {
    /// It takes away more than it adds, and is never refused.
    Frees,
    /// It frees blocks that were shared, and may have to cut the extents of those that stay.
    Splits,
    /// It may take a few bytes more, as a new time or a shorter file does.
    Keeps,
    /// It may take a record more, as a longer name or a split extent does.
    Alters,
    #[default]
    Adds,
}

/// Room for records that is set aside until this is dropped.
pub struct HeldRecords<'a>(&'a Space, u64);

impl Drop for HeldRecords<'_> {
    fn drop(&mut self) {
        self.0.unreserve_records(self.1);
    }
}

fn whole_pages(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK_BYTES as u64)
}

impl Account {
    /// The most that the store makes of records that were counted as `bytes`. Whoever counts
    /// allows at least 26 bytes for each record that is encrypted, so this has room for its stamp.
    fn when_stored(&self, bytes: u64) -> u64 {
        if self.is_encrypted { bytes + bytes / 4 * 5 } else { bytes }
    }

    /// What a block's stamp adds to its stripe's record.
    pub fn stamp_bytes(&self) -> u64 {
        if self.is_encrypted { BLOCK_STAMP_BYTES as u64 } else { 0 }
    }

    /// For the record of a stripe that few blocks have paid for. Stamps can also make it longer than
    /// the floor allows for rewriting.
    pub fn loose_stripe_bytes(&self) -> u64 {
        self.stripe_bytes / BLOCK_BYTES as u64 * (16 + 3 * self.stamp_bytes())
    }

    /// What the files must be to take `more_bytes` of records as well.
    pub fn need(&self, sizes: &Sizes, more_bytes: u64, effect: Effect) -> Allocation {
        let accepted_bytes = self.when_stored(self.reserved_bytes + more_bytes);
        let eighth_bytes = sizes.journal_bytes / 8;
        // A frame has a group's records, its last updates in place, and the gaps that it filled.
        let frame_bytes = accepted_bytes + self.stripe_bytes + 3 * eighth_bytes;
        let journal_bytes = whole_pages(sizes.journal_bytes.max(frame_bytes));
        let kept_bytes = match effect {
            Effect::Frees => return Allocation { journal_bytes, index_bytes: 0 },
            Effect::Splits => eighth_bytes / 2,
            Effect::Keeps => eighth_bytes,
            Effect::Alters => 3 * eighth_bytes,
            Effect::Adds => 7 * eighth_bytes,
        };
        // Nobody asks before a disk misses a band, or a commit ends in a half-empty stripe.
        let unasked_bytes = self.band_count() * (BAND_BYTES + MARK_BYTES * MARKED_DISKS)
            + self.loose_stripe_bytes();
        let content_bytes = sizes.index_used_bytes
            + sizes.recent_bytes
            + accepted_bytes
            + self.when_stored(self.logged_bytes);
        let index_bytes = index_floor_bytes(content_bytes) + unasked_bytes;
        Allocation { journal_bytes, index_bytes: whole_pages(index_bytes + kept_bytes) }
    }

    /// What the files should be, so that `quarters` of a journal can be accepted without growing them.
    pub fn comfort(&self, sizes: &Sizes, quarters: u64) -> Allocation {
        let (need, ahead_bytes) = (self.need(sizes, 0, Effect::Adds), sizes.journal_bytes / 4);
        let frame_bytes = self.stripe_bytes + sizes.journal_bytes / 8 * 3 + quarters * ahead_bytes;
        Allocation {
            journal_bytes: whole_pages(sizes.journal_bytes.max(frame_bytes)),
            index_bytes: whole_pages(need.index_bytes + quarters * ahead_bytes),
        }
    }

    /// What the files keep when they give room back.
    fn kept(&self, sizes: &Sizes) -> Allocation {
        // A band of an earlier code may have longer stripes, for which the journal was lengthened.
        let journal_bytes = if self.band_count() > 0 { sizes.allocated.journal_bytes } else { 0 };
        let need = self.need(sizes, 0, Effect::Adds);
        self.comfort(sizes, 2).with(need).with(Allocation { journal_bytes, index_bytes: 0 })
    }

    /// What bands must leave on a disk with a copy.
    pub fn copy_room(&self, sizes: &Sizes) -> Allocation {
        let kept = self.kept(sizes);
        Allocation {
            index_bytes: kept.index_bytes
                + self.free_blocks() * (USUAL_BLOCK_BYTES + self.stamp_bytes()),
            ..kept
        }
    }
}

impl Space {
    /// The most that a newly placed block can add to the journal and the index.
    pub fn placed_block_bytes(&self) -> u64 {
        LONE_BLOCK_BYTES + 8 * (self.account.lock().strongest_tolerance + 1)
    }

    /// Whether the files, as they are, have room for `bytes` more of records.
    pub fn has_record_room(&self, bytes: u64, effect: Effect) -> bool {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        sizes.allocated.covers(account.need(&sizes, bytes, effect))
    }

    /// Sets room aside for records if the files have it. `anyway` is for those that free some.
    pub fn reserve_records(&self, bytes: u64, effect: Effect, anyway: bool) -> bool {
        // The store's sizes are read under the lock, so a commit cannot hide its records from both.
        let (mut account, sizes) = (self.account.lock(), self.store.sizes());
        let fits = anyway || sizes.allocated.covers(account.need(&sizes, bytes, effect));
        account.reserved_bytes += if fits { bytes } else { 0 };
        fits
    }

    /// `reserve_records`, lengthening the files if need be. For the committer.
    pub fn hold_records(&self, bytes: u64, effect: Effect) -> Result<Option<HeldRecords<'_>>> {
        let fits = self.grow_records(bytes, effect)? && self.reserve_records(bytes, effect, false);
        Ok(fits.then(|| HeldRecords(self, bytes)))
    }

    pub fn unreserve_records(&self, bytes: u64) {
        self.account.lock().reserved_bytes -= bytes;
    }

    /// Sets room aside for records that could also be done without. For the committer.
    pub fn reserve_logged_records(&self, bytes: u64) -> Result<bool> {
        // Counted first, so that no writer is promised the same room.
        self.account.lock().logged_bytes += bytes;
        let fits = self.grow_records(0, Effect::Adds);
        if fits != Ok(true) {
            self.unreserve_logged_records(bytes);
        }
        fits
    }

    pub fn unreserve_logged_records(&self, bytes: u64) {
        self.account.lock().logged_bytes -= bytes;
    }

    /// Lengthens the files for `bytes` more of records, if every copy's disk has the room. Returns
    /// whether they have it now. For the committer.
    pub fn grow_records(&self, bytes: u64, effect: Effect) -> Result<bool> {
        if self.has_record_room(bytes, effect) {
            return Ok(true);
        }
        self.measure();
        let limit_bytes = self.holders_limit_bytes(effect);
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        let need = account.need(&sizes, bytes, effect).with(sizes.allocated);
        let ample = need.with(account.comfort(&sizes, 2));
        drop(account);
        let left_bytes = limit_bytes.checked_sub(need.total_bytes());
        self.account.lock().unmet_bytes = if left_bytes.is_some() { 0 } else { bytes };
        let Some(left_bytes) = left_bytes else { return Ok(false) };
        // Some way ahead, or every change would come back for more.
        let index_bytes = need.index_bytes + left_bytes - left_bytes % BLOCK_BYTES as u64;
        let most = Allocation { index_bytes: index_bytes.min(ample.index_bytes), ..need };
        match self.store.grow(if ample.total_bytes() <= limit_bytes { ample } else { most }) {
            Err(Error::NoSpace) => Ok(false),
            grown => grown.map(|()| true),
        }
    }

    /// Whether the next changes would soon have to wait for the files to grow.
    pub fn lacks_headroom(&self) -> bool {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        !sizes.allocated.covers(account.comfort(&sizes, 1))
    }

    /// Lengthens the files ahead of need, where there is room. For the committer.
    pub fn grow_records_ahead(&self) -> Result<()> {
        self.measure();
        let limit_bytes = self.holders_limit_bytes(Effect::Adds);
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        let wanted = account.comfort(&sizes, 2).with(sizes.allocated);
        drop(account);
        match (wanted.total_bytes() <= limit_bytes).then(|| self.store.grow(wanted)) {
            Some(Err(Error::NoSpace)) | None => Ok(()),
            Some(result) => result,
        }
    }

    /// The length that the index file should have, and how much longer the two files are.
    pub fn excess(&self) -> (u64, u64) {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        let kept = account.kept(&sizes);
        (kept.index_bytes, kept.with(sizes.allocated).total_bytes() - kept.total_bytes())
    }

    /// Gives the unneeded ends of the files back to the disks. For the committer.
    pub fn trim_files(&self) -> Result<()> {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        self.store.renounce(account.kept(&sizes));
        drop(account);
        self.store.cut_files()?;
        self.measure();
        Ok(())
    }

    /// The most that the files must be for one more small change, once all before it are in the index.
    pub(super) fn need_at_rest(&self) -> Allocation {
        let (account, sizes) = (self.account.lock(), self.store.sizes());
        let need = account.need(&Sizes { recent_bytes: 0, ..sizes }, 1024, Effect::Adds);
        let less = |bytes: u64| bytes.saturating_sub(account.when_stored(account.reserved_bytes));
        Allocation { journal_bytes: less(need.journal_bytes), index_bytes: less(need.index_bytes) }
    }
}
