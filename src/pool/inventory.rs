//! Which drive each member and spare is, remembered for the day on which it no longer answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Pool;
use crate::codec;
use crate::disk::label::Identity;
use crate::disk::{Drive, Hardware};
use crate::error::Result;
use crate::meta::{Key, Records, Table};
use crate::volume::Volume;

/// Every release passes over the records of jobs that it does not know.
const INVENTORY_KEY: Key = Key::new(Table::Job, 2, 0);

pub(super) struct Inventory {
    /// By the serial in a disk's label.
    known: BTreeMap<u64, Hardware>,
    saved: BTreeMap<u64, Hardware>,
}

impl Inventory {
    /// A record that cannot be read costs only what it said of absent disks.
    pub fn load(volume: &Volume) -> Inventory {
        let saved: BTreeMap<_, _> = volume.load(INVENTORY_KEY).ok().flatten().unwrap_or_default();
        Inventory { known: saved.clone(), saved }
    }
}

impl Pool {
    /// What a disk is, or was when it was last seen.
    pub(super) fn hardware(&self, disk: &Identity) -> Option<Hardware> {
        self.inventory.lock().known.get(&disk.serial).cloned()
    }

    /// Notes what the disks in use are, and forgets those that have left the pool. Touches none.
    pub(super) fn take_inventory(&self) {
        let known = &mut self.inventory.lock().known;
        let serials =
            || self.disks.roster().members.into_iter().map(|it| (it.identity.serial, it.id));
        let before = Vec::from_iter(serials());
        let mut disks =
            Vec::from_iter(before.iter().map(|&(serial, id)| (serial, self.disks.drive(id))));
        // A replacement that came between would lend its drive to the disk that it replaces.
        if serials().ne(before) {
            return;
        }
        disks.extend(self.spare_drives());
        let describe = |(serial, drive): (u64, Option<Arc<Drive>>)| {
            let hardware = drive.map_or_else(|| known.remove(&serial), |it| it.hardware().cloned());
            Some((serial, hardware?))
        };
        *known = disks.into_iter().filter_map(describe).collect();
    }

    /// Writes only if something has changed, and returns whether it did.
    pub fn save_inventory(&self) -> Result<bool> {
        let inventory = self.inventory.lock();
        if inventory.known == inventory.saved {
            return Ok(false);
        }
        let known = inventory.known.clone();
        drop(inventory);
        self.volume.lock()?.save_note(INVENTORY_KEY, codec::encode(&known))?;
        self.inventory.lock().saved = known;
        Ok(true)
    }
}
