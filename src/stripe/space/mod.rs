//! Space and placement: reserving room when a write is accepted, so that a commit never runs out.
//!
//! A reservation is backed by band files that are already allocated, which nothing else on a
//! disk can take away. Any thread may call in here.

mod account;
mod fast;
mod placement;
mod records;
mod rooms;
mod usage;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use self::account::Account;
pub use self::account::Ledger;
pub use self::placement::Placement;
pub use self::records::{Effect, HeldRecords};
use self::rooms::Copies;
pub use self::usage::{Lack, Usage};
use super::Band;
use super::stale::Backlogs;
use crate::code::Code;
use crate::disk::{BandId, DiskSet, FileId, Writes};
use crate::error::{Error, Result};
use crate::meta::{Records, Store, Table};

/// Who is asking for space.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    User,
    /// The pool itself, which may use the room kept for moving bands.
    Pool,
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
            return Err(Error::inconsistent("the totals of space do not add up"));
        }
        let account = Mutex::new(Account::new(ledger, store.secrecy().is_encrypted()));
        Ok(Space {
            disks,
            store,
            backlogs,
            growth: Mutex::default(),
            placement: RwLock::new(placement),
            account,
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

    /// Notes how many free blocks in gaps were just seen to be usable, promised or not.
    pub fn set_vetted(&self, blocks: u64) {
        let mut account = self.account.lock();
        account.vetted_blocks = blocks.saturating_sub(account.promised_gaps());
    }

    pub(super) fn promised_gaps(&self) -> u64 {
        self.account.lock().promised_gaps()
    }

    /// Notes that a stripe is beyond repair.
    pub fn note_damage(&self) {
        let mut account = self.account.lock();
        if !std::mem::replace(&mut account.has_damage, true) {
            account.vetted_blocks = 0;
        }
    }

    /// Notes how many free blocks lie in such stripes. None if there is no such stripe.
    pub fn set_ruined(&self, blocks: Option<u64>) {
        let mut account = self.account.lock();
        (account.has_damage, account.ruined_blocks) = (blocks.is_some(), blocks.unwrap_or(0));
    }

    /// The blocks, and the bytes of records.
    #[cfg(test)]
    pub(super) fn reserved(&self) -> (u64, u64) {
        let account = self.account.lock();
        (account.reserved_blocks, account.reserved_bytes + account.logged_bytes)
    }

    #[cfg(test)]
    pub(super) fn loose_stripe_bytes(&self) -> u64 {
        self.account.lock().loose_stripe_bytes()
    }

    /// The free blocks that nobody has been promised: all, and those in wholly free stripes.
    pub fn unpromised_blocks(&self) -> (u64, u64) {
        let account = self.account.lock();
        let less = |blocks: u64| blocks.saturating_sub(account.reserved_blocks);
        (less(account.free_blocks()), less(account.whole_blocks()))
    }

    /// Whether the last measurement found no room for a band.
    pub fn is_exhausted(&self) -> bool {
        self.account.lock().exhausted
    }

    pub fn ledger(&self) -> Ledger {
        self.account.lock().ledger.clone()
    }

    /// The most lost disks that any band survives, committed or not.
    pub fn strongest_band_tolerance(&self) -> Option<usize> {
        let account = self.account.lock();
        let committed = account.ledger.bands_by_tolerance.keys().map(|&count| count.into());
        committed.chain(account.fresh.iter().map(|band| band.code.tolerance())).max()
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
        (account.exhausted, account.refused) = (false, None);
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
            if !self.make_band(claim, claim == Claim::Pool)? {
                return self.account.lock().take(blocks, claim).then_some(()).ok_or(Error::NoSpace);
            }
        }
    }

    /// Sets blocks aside only if existing bands have them.
    pub fn try_reserve(&self, blocks: u64) -> bool {
        self.account.lock().take(blocks, Claim::Pool)
    }

    /// Sets aside every block that is left, and returns how many.
    pub fn reserve_rest(&self) -> u64 {
        let mut account = self.account.lock();
        let blocks = account.free_blocks().saturating_sub(account.reserved_blocks);
        account.reserved_blocks += blocks;
        blocks
    }

    pub fn unreserve(&self, blocks: u64) {
        self.account.lock().reserved_blocks -= blocks;
    }

    /// Makes one more band, if there is room.
    pub fn grow(&self, claim: Claim) -> Result<bool> {
        let _growth = self.growth.lock();
        self.make_band(claim, true)
    }

    /// Makes bands, where there is room, until `blocks` more could be reserved.
    pub fn grow_ahead(&self, blocks: u64) -> Result<()> {
        let is_short = || {
            let account = self.account.lock();
            !account.exhausted && account.whole_blocks() < account.reserved_blocks + blocks
        };
        let _growth = self.growth.lock();
        while is_short() && self.make_band(Claim::User, false)? {}
        Ok(())
    }

    /// Unless it `may_narrow`, it makes no band that leaves out a disk for the sake of its index.
    /// That costs capacity for as long as the band lasts, so the index should shrink first if it can.
    fn make_band(&self, claim: Claim, may_narrow: bool) -> Result<bool> {
        self.measure_now();
        let (placement, mut rooms) = (self.placement(), self.rooms(claim, Copies::AsTheyAre));
        let width = |rooms: &[_]| placement.choose(rooms).map_or(0, |(code, _)| code.columns());
        if !may_narrow && (1..width(&self.rooms(claim, Copies::Emptied))).contains(&width(&rooms)) {
            return Ok(false);
        }
        loop {
            if !self.disks.is_available() {
                return Err(Error::Unavailable);
            }
            let mut account = self.account.lock();
            let used_bytes = rooms.iter().map(|room| account.band_bytes(room.disk)).max();
            let band = placement.next_band(
                account.next_band,
                &rooms,
                used_bytes.unwrap_or(0),
                account.is_encrypted,
            );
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

    /// The code that a band made now by the pool itself would have.
    pub fn next_code(&self) -> Option<Arc<Code>> {
        self.placement().choose(&self.rooms(Claim::Pool, Copies::AsTheyAre)).map(|(code, _)| code)
    }
}
