//! One commit in the making, and the order in which it becomes durable.

use super::scatter::Scatter;
use super::{Ledger, Stripes, stale};
use crate::disk::{BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Changes, Records, Table, Transaction};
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
        };
        edit.adopt_fresh_bands();
        Ok(edit)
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
        let backlog = changes.range(Table::Backlog.all()).next().is_some();
        self.store.commit(changes)?;
        if backlog {
            self.backlogs.reload(&self.store);
        }
        Ok(())
    }
}

impl Edit<'_> {
    /// Flushes the new stripes, then writes the journal record that points to them.
    /// On success, gives back `reserved_blocks` of reservation.
    pub fn commit(mut self, reserved_blocks: u64) -> Result<()> {
        let stripes = self.stripes;
        let missed = self.scatter.finish(stripes.store.sabotage, Omit::DataFlush);
        if !stripes.disks.is_available() {
            return Err(Error::Unavailable);
        }
        let unwritten = missed.stripes.keys().map(|&(_, disk)| disk).collect();
        if !stripes.disks.redundancy().survives(&unwritten) {
            return Err(Error::NoSpace);
        }
        for (&(band, disk), runs) in &missed.stripes {
            stale::mark(&mut self.records, &*stripes.band(band)?, disk, runs)?;
        }
        for &id in &self.adopted {
            let band = stripes.band(id)?;
            if self.records.get(id.key(Table::Band, 0))?.is_some() {
                for &disk in band.disks.iter().filter(|disk| missed.disks.contains(disk)) {
                    stale::mark(&mut self.records, &band, disk, &Runs::default())?;
                }
            }
        }
        if self.ledger != stripes.space.ledger() {
            self.records.save(Table::Ledger.only(), &self.ledger);
        }
        if !self.records.changes.is_empty() {
            stripes.commit_changes(self.records.changes)?;
        }
        stripes.space.settle(self.ledger, &self.adopted, reserved_blocks);
        Ok(())
    }
}
