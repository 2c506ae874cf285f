//! Space and placement: reserving room when a write is accepted, so that a commit never runs out.
//!
//! A reservation is backed by band files that are already allocated, which nothing else on a
//! disk can take away. Any thread may call in here.

mod account;
mod placement;
mod rooms;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};

use self::account::Account;
pub use self::account::Ledger;
pub use self::placement::Placement;
use self::placement::usable_bytes;
pub use self::rooms::Effect;
use super::Band;
use super::stale::Backlogs;
use crate::code::Code;
use crate::disk::{BLOCK_BYTES, BandId, DiskSet, FileId, Writes};
use crate::error::{Error, Result};
use crate::meta::{Records, Store, Table};

/// Who is asking for space.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    User,
    /// The pool itself, which may use the room kept for moving bands.
    Pool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
}

pub struct Space {
    disks: Arc<DiskSet>,
    store: Arc<Store>,
    backlogs: Arc<Backlogs>,
    /// Held while disks are measured or a band is made.
    growth: Mutex<()>,
    placement: RwLock<Placement>,
    account: Mutex<Account>,
}

impl Space {
    pub(super) fn new(
        disks: Arc<DiskSet>,
        store: Arc<Store>,
        backlogs: Arc<Backlogs>,
        placement: Placement,
    ) -> Result<Space> {
        let ledger: Ledger = store.load(Table::Ledger.only())?.unwrap_or_default();
        if !ledger.adds_up() {
            return Err(Error::Damaged);
        }
        Ok(Space {
            disks,
            store,
            backlogs,
            growth: Mutex::default(),
            placement: RwLock::new(placement),
            account: Mutex::new(Account::new(ledger)),
        })
    }

    /// The bands whose files exist, and which the next commit will record.
    pub(super) fn fresh_bands(&self) -> Vec<Arc<Band>> {
        self.account.lock().fresh.clone()
    }

    /// Keeps new bands from being made.
    pub(super) fn pause_growth(&self) -> MutexGuard<'_, ()> {
        self.growth.lock()
    }

    /// Takes note of a commit, which used up `reserved_blocks` of reservation.
    pub(super) fn settle(&self, ledger: Ledger, adopted: &[BandId], reserved_blocks: u64) {
        self.account.lock().settle(ledger, adopted, reserved_blocks);
    }

    pub(super) fn has_free(&self, blocks: u64) -> bool {
        self.account.lock().has_free(blocks)
    }

    /// Sets blocks aside, given how many in gaps were just seen to be usable.
    pub(super) fn take_vetted(&self, blocks: u64, vetted_blocks: u64) -> bool {
        self.account.lock().take_vetted(blocks, vetted_blocks)
    }

    pub fn ledger(&self) -> Ledger {
        self.account.lock().ledger.clone()
    }

    pub fn garbage_blocks(&self) -> u64 {
        self.account.lock().ledger.garbage_blocks
    }

    pub fn placement(&self) -> Placement {
        self.placement.read().clone()
    }

    /// Changes how bands are made, and returns the number of the first that will be made so.
    pub fn set_placement(&self, placement: Placement) -> BandId {
        let _growth = self.growth.lock();
        *self.placement.write() = placement;
        let mut account = self.account.lock();
        account.exhausted = false;
        account.next_band
    }

    /// Sets blocks aside, making bands as needed. Gaps count only when no band can be made,
    /// because filling them goes through the log.
    pub fn reserve(&self, blocks: u64, claim: Claim) -> Result<()> {
        if self.account.lock().take_whole(blocks) {
            return Ok(());
        }
        let _growth = self.growth.lock();
        loop {
            let mut account = self.account.lock();
            if account.take_whole(blocks) || (account.exhausted && account.take(blocks, claim)) {
                return Ok(());
            }
            drop(account);
            if !self.make_band(claim)? {
                return self.account.lock().take(blocks, claim).then_some(()).ok_or(Error::NoSpace);
            }
        }
    }

    /// Sets blocks aside only if existing bands have them.
    pub fn try_reserve(&self, blocks: u64) -> bool {
        self.account.lock().take(blocks, Claim::Pool)
    }

    pub fn unreserve(&self, blocks: u64) {
        self.account.lock().reserved_blocks -= blocks;
    }

    /// Makes one more band, if there is room.
    pub(super) fn grow(&self, claim: Claim) -> Result<bool> {
        let _growth = self.growth.lock();
        self.make_band(claim)
    }

    /// Makes bands, where there is room, until `blocks` more could be reserved.
    pub fn grow_ahead(&self, blocks: u64) -> Result<()> {
        let is_short = || {
            let account = self.account.lock();
            !account.exhausted && account.whole_blocks() < account.reserved_blocks + blocks
        };
        while is_short() && self.grow(Claim::User)? {}
        Ok(())
    }

    fn make_band(&self, claim: Claim) -> Result<bool> {
        self.measure_now();
        let (placement, mut rooms) = (self.placement(), self.rooms(claim));
        loop {
            if !self.disks.is_available() {
                return Err(Error::Unavailable);
            }
            let mut account = self.account.lock();
            let used_bytes = rooms.iter().map(|room| account.band_bytes(room.disk)).max();
            let band = placement.next_band(account.next_band, &rooms, used_bytes.unwrap_or(0));
            account.exhausted = band.is_none();
            drop(account);
            let Some(band) = band else { return Ok(false) };

            let file = FileId::Band(band.id);
            let mut writes = Writes::new(&self.disks);
            band.disks.iter().for_each(|&disk| writes.allocate(disk, file, band.file_bytes()));
            // An absent disk gets its file when it catches up. One that failed and stayed is full.
            let full = &writes.finish_unflushed() & &self.disks.online();
            if full.is_empty() {
                let mut account = self.account.lock();
                account.next_band = BandId(band.id.0 + 1);
                account.fresh.push(Arc::new(band));
                return Ok(true);
            }
            let mut writes = Writes::new(&self.disks);
            band.disks.iter().for_each(|&disk| writes.remove(disk, file));
            writes.finish_unflushed();
            for room in rooms.iter_mut().filter(|room| full.contains(&room.disk)) {
                room.free_bytes = 0;
            }
        }
    }

    /// What the pool would hold if all its bands were made anew under `placement`.
    pub fn usable_bytes_under(&self, placement: &Placement) -> u64 {
        let mut rooms = self.rooms(Claim::User);
        let account = self.account.lock();
        for room in &mut rooms {
            room.free_bytes =
                (room.free_bytes + account.band_bytes(room.disk)).min(room.capacity_bytes);
        }
        usable_bytes(placement, &rooms)
    }

    /// The code that a band made now by the pool itself would have.
    pub fn next_code(&self) -> Option<Arc<Code>> {
        self.placement().choose(&self.rooms(Claim::Pool)).map(|(code, _)| code)
    }

    /// The pool's space, as last measured.
    pub fn usage(&self) -> Usage {
        // The checksums of new data will take their share of the room.
        let unallocated_bytes =
            usable_bytes(&self.placement(), &self.rooms(Claim::User)) / 100 * 99;
        let index_bytes = self.store.sizes().index_used_bytes;
        let account = self.account.lock();
        let Ledger { live_blocks, garbage_blocks, .. } = account.ledger;
        let free_blocks =
            (account.free_blocks() + garbage_blocks).saturating_sub(account.reserved_blocks);
        let used_blocks = live_blocks - garbage_blocks + account.reserved_blocks;
        let used_bytes = used_blocks * BLOCK_BYTES as u64 + index_bytes;
        let available_bytes = free_blocks * BLOCK_BYTES as u64 + unallocated_bytes;
        Usage { total_bytes: used_bytes + available_bytes, used_bytes, available_bytes }
    }
}
