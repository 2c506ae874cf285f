//! The blocks that bands hold, and how many of them are promised.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Claim, Lack};
use crate::disk::{BandId, DiskId};
use crate::stripe::Band;

/// Totals over all bands, so that no question about space needs a scan.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub next_band: BandId,
    pub capacity_blocks: u64,
    /// In use, or garbage that has yet to be freed.
    pub live_blocks: u64,
    pub garbage_blocks: u64,
    /// The free blocks that lie in wholly free stripes.
    pub whole_free_blocks: u64,
    /// How many bands survive each number of lost disks.
    pub bands_by_tolerance: BTreeMap<u8, u64>,
    pub band_bytes: BTreeMap<DiskId, u64>,
}

impl Ledger {
    pub(super) fn adds_up(&self) -> bool {
        self.capacity_blocks < 1 << 50
            && self.garbage_blocks <= self.live_blocks
            && self.live_blocks.saturating_add(self.whole_free_blocks) <= self.capacity_blocks
            && self.band_bytes.values().all(|&bytes| bytes < 1 << 56)
    }
}

pub(super) struct Account {
    /// As committed.
    pub ledger: Ledger,
    /// Bands whose files exist, and which the next commit will record.
    pub fresh: Vec<Arc<Band>>,
    pub next_band: BandId,
    pub reserved_blocks: u64,
    /// The most that the accepted changes can add to the journal and the index.
    pub reserved_bytes: u64,
    /// The same for records that are logged in frames of their own, and so bear on the index alone.
    pub logged_bytes: u64,
    /// Free blocks in gaps that were seen to be usable, and have not been promised since.
    pub vetted_blocks: u64,
    /// Some stripes are beyond repair, so a gap that has not been vetted may be of no use.
    pub has_damage: bool,
    /// The free blocks in those stripes, when they were last counted.
    pub ruined_blocks: u64,
    /// The last measurement found no room for a band.
    pub exhausted: bool,
    /// Of the widest stripe that new bands have had, parity included.
    pub stripe_bytes: u64,
    pub strongest_tolerance: u64,
    /// What the last change that was refused lacked, and whether it was of one block at most.
    /// Forgotten once room may have come.
    pub refused: Option<(Lack, bool)>,
    /// How many were refused since the mount.
    pub refusals: u64,
    /// The records for which the files last failed to grow, until they grow again.
    pub unmet_bytes: u64,
    /// The disks on which the last measurement found a journal or an index.
    pub with_copy_files: BTreeSet<DiskId>,
    pub is_encrypted: bool,
}

impl Account {
    pub fn new(ledger: Ledger, is_encrypted: bool) -> Account {
        Account {
            next_band: ledger.next_band,
            ledger,
            fresh: Vec::new(),
            reserved_blocks: 0,
            vetted_blocks: 0,
            has_damage: false,
            ruined_blocks: 0,
            exhausted: false,
            reserved_bytes: 0,
            logged_bytes: 0,
            stripe_bytes: 0,
            strongest_tolerance: 0,
            refused: None,
            refusals: 0,
            unmet_bytes: 0,
            with_copy_files: BTreeSet::new(),
            is_encrypted,
        }
    }

    pub fn settle(&mut self, ledger: Ledger, adopted: &[BandId], reserved_blocks: u64) {
        let kept = |ledger: &Ledger| ledger.live_blocks - ledger.garbage_blocks;
        self.refused.take_if(|_| kept(&ledger) < kept(&self.ledger));
        if self.has_damage && ledger != self.ledger {
            // Vetted gaps may have become whole stripes, and would then count twice.
            self.vetted_blocks = 0;
        }
        self.ledger = ledger;
        self.fresh.retain(|band| !adopted.contains(&band.id));
        self.reserved_blocks -= reserved_blocks;
    }

    pub fn band_count(&self) -> u64 {
        self.ledger.bands_by_tolerance.values().sum::<u64>() + self.fresh.len() as u64
    }

    fn fresh_blocks(&self) -> u64 {
        self.fresh.iter().map(|band| band.capacity_blocks()).sum()
    }

    pub fn free_blocks(&self) -> u64 {
        self.ledger.capacity_blocks - self.ledger.live_blocks + self.fresh_blocks()
    }

    pub fn whole_blocks(&self) -> u64 {
        self.ledger.whole_free_blocks + self.fresh_blocks()
    }

    pub fn has_free(&self, blocks: u64) -> bool {
        self.reserved_blocks + blocks <= self.free_blocks()
    }

    pub fn take_whole(&mut self, blocks: u64) -> bool {
        self.reserved_blocks + blocks <= self.whole_blocks() && self.take(blocks, Claim::Pool)
    }

    /// The gaps that reservations count on, where that must be known exactly.
    pub fn promised_gaps(&self) -> u64 {
        if self.has_damage { self.reserved_blocks.saturating_sub(self.whole_blocks()) } else { 0 }
    }

    /// Counts gaps too. A user gets only vetted ones. The pool's own work can cope with failing, but
    /// it takes the best blocks first, and must not leave ruined gaps to those who came before.
    pub fn take(&mut self, blocks: u64, claim: Claim) -> bool {
        let in_gaps =
            blocks.saturating_sub(self.whole_blocks().saturating_sub(self.reserved_blocks));
        let must_be_sure = claim == Claim::User || (self.has_damage && self.reserved_blocks > 0);
        let to_vet = if must_be_sure { in_gaps } else { 0 };
        let fits = self.has_free(blocks) && to_vet <= self.vetted_blocks;
        if fits {
            self.reserved_blocks += blocks;
            self.vetted_blocks -= to_vet;
        }
        fits
    }

    pub fn band_bytes(&self, disk: DiskId) -> u64 {
        let fresh = self.fresh.iter().filter(|band| band.disks.contains(&disk));
        let fresh_bytes: u64 = fresh.map(|band| band.file_bytes()).sum();
        self.ledger.band_bytes.get(&disk).unwrap_or(&0) + fresh_bytes
    }
}
