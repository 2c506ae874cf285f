//! One commit in the making, and the order in which it becomes durable.

use std::collections::{BTreeMap, BTreeSet};

use super::scatter::Scatter;
use super::space::HeldRecords;
use super::stale::Grain;
use super::{Effect, Ledger, Stripes};
use crate::disk::{BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Records, Table, Transaction};
use crate::runs::Runs;
use crate::sabotage::Omit;

/// Dropping an edit loses nothing: it has written only to free space, and logged only whole updates.
///
/// Call `overwrite`, then `store` once, then whatever frees blocks. In that order no block is
/// reused before the commit that freed it.
pub struct Edit<'a> {
    pub records: Transaction<'a>,
    pub(super) stripes: &'a Stripes,
    pub(super) ledger: Ledger,
    pub(super) scatter: Scatter<'a>,
    /// Bands that this edit is the first to record.
    pub(super) adopted: Vec<BandId>,
    /// A superparity disk that is not being kept up to date.
    pub(super) dormant: Option<DiskId>,
    /// Bytes of in-place updates that wait in `records`.
    pub(super) logged_bytes: u64,
    /// How much of the journal its updates leave for the last frame.
    pub(super) closing_bytes: u64,
    pub(super) grain: Grain,
    /// Some updates went straight to their cells, which are yet to be flushed.
    pub(super) has_filled: bool,
    /// The disks that have missed some of its writes.
    missed: BTreeSet<DiskId>,
    /// Free stripes that new blocks take only if there are no others.
    pub(super) avoided: BTreeMap<BandId, Runs>,
    /// As in `Stripes`, were this edit committed.
    pub(super) free_from: Key,
    held: Vec<HeldRecords<'a>>,
    #[cfg(test)]
    pub(super) placed_blocks: u64,
}

impl Stripes {
    pub fn begin(&self) -> Result<Edit<'_>> {
        self.make_room()?;
        let mut edit = Edit {
            records: Transaction::new(&self.store),
            stripes: self,
            ledger: self.space.ledger(),
            scatter: Scatter::new(&self.disks),
            adopted: Vec::new(),
            dormant: self.disks.redundancy().dormant,
            logged_bytes: 0,
            closing_bytes: self.store.sizes().journal_bytes / 8,
            grain: self.grain(),
            has_filled: false,
            missed: BTreeSet::new(),
            avoided: BTreeMap::new(),
            free_from: *self.free_from.lock(),
            held: Vec::new(),
            #[cfg(test)]
            placed_blocks: 0,
        };
        edit.adopt_fresh_bands();
        Ok(edit)
    }

    /// Commits an edit that `fill` makes. If its frame runs past the end of a journal that cannot
    /// grow, it is made again and gets all of the journal. `fill` is told when that is so.
    pub fn commit_with<T>(
        &self,
        reserved_blocks: u64,
        mut fill: impl FnMut(&mut Edit<'_>, bool) -> Result<T>,
    ) -> Result<T> {
        let mut attempt = |is_cramped: bool| {
            let mut edit = self.begin()?;
            if is_cramped {
                edit.closing_bytes = self.store.sizes().journal_bytes;
            }
            let result = fill(&mut edit, is_cramped)?;
            edit.commit(reserved_blocks).map(|()| result)
        };
        match attempt(false) {
            Err(Error::NoSpace) if self.store.needs_checkpoint() => attempt(true),
            result => result,
        }
    }

    /// Settles what an earlier failure left open, and keeps the journal from filling up.
    pub(super) fn make_room(&self) -> Result<()> {
        self.disks.publish()?;
        if self.store.needs_checkpoint() {
            return self.checkpoint();
        }
        match self.store.wants_checkpoint().then(|| self.checkpoint()) {
            // The journal still has room for the deletes that will make more.
            Some(Err(Error::NoSpace)) | None => Ok(()),
            Some(result) => result,
        }
    }

    pub(super) fn commit_changes(&self, changes: Changes) -> Result<()> {
        #[cfg(test)]
        self.audit_records(&changes);
        let backlog = changes.range(Table::Backlog.all()).next().is_some();
        self.deferred.commit(&self.store, changes)?;
        if backlog {
            self.backlogs.reload(&self.store);
        }
        Ok(())
    }
}

impl Edit<'_> {
    /// Sets room aside for records that this edit has turned out to add. False if there is none.
    pub fn reserve_records(&mut self, bytes: u64, effect: Effect) -> Result<bool> {
        let held = self.stripes.space.hold_records(bytes, effect)?;
        Ok(held.map(|held| self.held.push(held)).is_some())
    }

    /// Makes the cells written so far durable, and marks what any disk has missed of them.
    pub(super) fn flush_cells(&mut self) -> Result<()> {
        let stripes = self.stripes;
        let scatter = std::mem::replace(&mut self.scatter, Scatter::new(&stripes.disks));
        let missed = scatter.finish(stripes.store.sabotage, Omit::DataFlush);
        if !stripes.disks.is_available() {
            return Err(Error::Unavailable);
        }
        let unwritten = missed.stripes.keys().map(|&(_, disk)| disk).collect();
        if !stripes.disks.redundancy().survives(&unwritten) {
            return Err(Error::NoSpace);
        }
        for (&(band, disk), runs) in &missed.stripes {
            self.mark(&*stripes.band(band)?, disk, runs)?;
        }
        self.missed.extend(missed.disks);
        self.has_filled = false;
        Ok(())
    }

    /// Flushes the new stripes, then writes the journal record that points to them.
    /// On success, gives back `reserved_blocks` of reservation.
    pub fn commit(mut self, reserved_blocks: u64) -> Result<()> {
        let stripes = self.stripes;
        self.flush_cells()?;
        let missed = std::mem::take(&mut self.missed);
        for id in self.adopted.clone() {
            let band = stripes.band(id)?;
            if self.records.get(id.key(Table::Band, 0))?.is_some() {
                for &disk in band.disks.iter().filter(|disk| missed.contains(disk)) {
                    self.mark(&band, disk, &Runs::default())?;
                }
            }
        }
        if self.ledger != stripes.space.ledger() {
            self.records.save(Table::Ledger.only(), &self.ledger);
        }
        if !self.records.changes.is_empty() {
            stripes.commit_changes(self.records.changes)?;
        }
        #[cfg(test)]
        stripes.audit_blocks(self.placed_blocks, self.ledger.live_blocks);
        *stripes.free_from.lock() = self.free_from;
        stripes.space.settle(self.ledger, &self.adopted, reserved_blocks);
        Ok(())
    }
}
