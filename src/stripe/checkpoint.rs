//! Writing logged blocks in place, which lets the journal forget them.

use std::collections::BTreeSet;

use super::record::{Stripe, checksum, logged_place};
use super::scatter::Scatter;
use super::{Stripes, stale};
use crate::disk::{BandId, DiskId};
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table, Transaction};
use crate::sabotage::Omit;

impl Stripes {
    /// Writes the log in place, then moves the rest of the journal into the index.
    /// This is also all that recovery does: writing whole contents twice does no harm.
    pub fn checkpoint(&self) -> Result<()> {
        self.disks.publish()?;
        let mut records = Transaction::new(&self.store);
        let mut scatter = Scatter::new(&self.disks);
        let mut written: Vec<(Stripe, Vec<(DiskId, Key)>)> = Vec::new();
        let logged = self.store.scan(Table::Logged.all(), usize::MAX)?;
        for blocks in
            logged.chunk_by(|(a, _), (b, _)| (a.major, a.minor >> 16) == (b.major, b.minor >> 16))
        {
            blocks.iter().for_each(|(key, _)| records.delete(*key));
            let (id, index) = (BandId::from_key(blocks[0].0), logged_place(blocks[0].0).0);
            let Some(record) = self.store.get(id.key(Table::Stripe, index))? else { continue };
            let band = self.band(id)?;
            let stripe = Stripe::decode(&band, index, &record)?;
            let mut keys = Vec::new();
            for (key, block) in blocks {
                // A stripe that was freed and written anew has outlived its logged blocks.
                let cell = logged_place(*key).1;
                if cell < band.cell_count() && checksum(block) == stripe.checksum(cell) {
                    scatter.put(&band, index, cell, block.clone());
                    keys.push((band.disk_of(cell), *key));
                }
            }
            written.push((stripe, keys));
        }
        let missed = scatter.finish(self.store.sabotage, Omit::InPlaceFlush);
        if !self.disks.is_available() {
            return Err(Error::Unavailable);
        }
        for (stripe, mut keys) in written {
            keys.retain(|(disk, _)| missed.disks.contains(disk));
            if !keys.is_empty()
                && !self.can_do_without(&stripe, keys.iter().map(|(disk, _)| *disk))?
            {
                // The log has the only good copy, so it moves into the index until the next try.
                for (_, key) in keys {
                    records.changes.insert(key, self.store.get(key)?);
                }
            }
        }
        for (&(band, disk), runs) in &missed.stripes {
            stale::mark(&mut records, self.grain(), &*self.band(band)?, disk, runs)?;
        }
        let result = self.store.checkpoint(records.changes, self.space.index_limit_bytes());
        self.space.measure();
        self.backlogs.reload(&self.store);
        result
    }

    fn can_do_without(&self, stripe: &Stripe, disks: impl Iterator<Item = DiskId>) -> Result<bool> {
        let mut lost: BTreeSet<DiskId> = disks.chain(self.disks.absent()).collect();
        lost.extend(stale::disks_behind(&*self.store, &self.disks, &stripe.band, stripe.index)?);
        lost.retain(|disk| stripe.band.disks.contains(disk));
        Ok(self.disks.redundancy().survives(&lost))
    }
}
