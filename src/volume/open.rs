//! A volume's beginning and end: formatting, opening, recovering from a crash, and closing.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::compression::Chunks;
use super::damage::DamageNews;
use super::pending::Pending;
use super::snapshots::Snapshots;
use super::{Access, Committer, Ledger, Settings, Volume, staging};
use crate::codec;
use crate::crypt::Cipher;
use crate::disk::{BANDS_PER_FOLDER, DiskSet, Feature, Host};
use crate::error::{Error, Result};
use crate::events::Events;
use crate::meta::{Allocation, Changes, Records, Store, Table};
use crate::sabotage::Sabotage;
use crate::stripe::Stripes;

impl Volume {
    /// Writes an empty volume to disks that have their first labels, and leaves it closed.
    pub fn format(
        host: Arc<dyn Host>,
        disks: Arc<DiskSet>,
        settings: &Settings,
        journal_bytes: u64,
    ) -> Result<Volume> {
        disks.set_redundancy(settings.redundancy(&Ledger::default(), &disks.roster()));
        let store = Store::create(disks.clone(), host.clone(), journal_bytes);
        let record = (Table::Settings.only(), Some(codec::encode(settings)));
        store.checkpoint(Changes::from([record]), u64::MAX / 2)?;
        let volume = Volume::new(host, disks.clone(), store, Arc::default())?;
        volume.store.grow(Allocation { journal_bytes, index_bytes: 0 })?;
        volume.space.grow_records_ahead()?;
        disks.edit(|roster| roster.clean = true);
        disks.publish().map(|()| volume)
    }

    /// Opens it for reading. Also tells whether acknowledged records may be missing from the journal.
    pub fn open(
        host: Arc<dyn Host>,
        disks: Arc<DiskSet>,
        events: Arc<Events>,
        sabotage: Sabotage,
        cipher: Option<Cipher>,
    ) -> Result<(Volume, bool)> {
        let (mut store, journal_is_broken) = Store::open(disks.clone(), host.clone(), sabotage)?;
        cipher.into_iter().for_each(|cipher| store.unlock(cipher));
        Ok((Volume::new(host, disks, store, events)?, journal_is_broken))
    }

    fn new(
        host: Arc<dyn Host>,
        disks: Arc<DiskSet>,
        store: Store,
        events: Arc<Events>,
    ) -> Result<Volume> {
        let store = Arc::new(store);
        let settings: Settings = store
            .load(Table::Settings.only())?
            .ok_or(Error::inconsistent("the pool has no settings"))?;
        let (stripes, space) = Stripes::open(disks.clone(), store.clone(), settings.placement()?)?;
        let features = disks.roster().features;
        let volume = Volume {
            snapshots: match features.has(Feature::SNAPSHOTS) {
                true => Snapshots::load(&*store),
                false => Snapshots::default(),
            },
            chunks: match features.has(Feature::COMPRESSION) {
                true => Chunks::load(&*store),
                false => Chunks::default(),
            },
            had_clones: features.has(Feature::CLONES).into(),
            had_flags: features.has(Feature::FILE_FLAGS).into(),
            landing: staging::Landing::load(&*store, features),
            salt: disks.roster().pool,
            pending: Pending::new(store.sizes().journal_bytes),
            host,
            disks,
            store,
            space,
            stripes,
            copies: Mutex::default(),
            packing: Mutex::default(),
            folding: Mutex::default(),
            streams: Mutex::default(),
            desk: Mutex::default(),
            ahead: Mutex::default(),
            damage: DamageNews::new(events),
            access: RwLock::new(Access::ReadOnly),
            settings: RwLock::new(settings),
            arrivals: Default::default(),
            room_changes: Default::default(),
            requests: Default::default(),
            measured_at: Mutex::default(),
        };
        volume.refresh_redundancy();
        Ok(volume)
    }

    /// Recovers from any crash, and makes the volume writable if that succeeds.
    pub fn start_writing(&self) -> Result<()> {
        let mut committer = self.lock_even_if_read_only();
        // Without the key no file can be changed, and so no snapshot harmed.
        if !self.lacks_key() {
            self.snapshots.require_readable()?;
        }
        let was_clean = self.disks.roster().clean;
        self.disks.edit(|roster| roster.clean = false);
        self.store.level_journal(true)?;
        self.disks.publish()?;
        self.store.adopt_files()?;
        if !was_clean {
            match self.stripes.checkpoint() {
                // An index that something deleted comes back with holes, which a full disk cannot fill.
                Err(Error::NoSpace) if self.store.leave_short_copies()? => {
                    self.stripes.checkpoint()?
                }
                recovered => recovered?,
            }
            self.note_activity();
            // Bands that were made and never recorded.
            let folder = self.ledger().next_band.0 / BANDS_PER_FOLDER;
            (folder..=folder + 1).try_for_each(|folder| self.stripes.remove_stray_files(folder))?;
        }
        self.stripes.remove_doomed_files()?;
        *self.access.write() = Access::ReadWrite;
        committer.recount_ruined_gaps();
        if let Err(error) = committer.repay_unfinished() {
            log::warn!("a band that was lent to a repack stays in use: {error}");
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Makes everything durable, and ends all writing. An error means that changes were lost.
    pub fn close(&self) -> Result<()> {
        let access = std::mem::replace(&mut *self.volume.access.write(), Access::ReadOnly);
        if access == Access::ReadOnly {
            return Ok(());
        }
        let result = self.commit_all();
        // Whatever happens here, the journal has all that was committed.
        if let Err(error) = result.clone().and_then(|()| self.mark_clean())
            && error != Error::Unavailable
        {
            log::warn!("the next mount will replay the journal: {error}");
        }
        result
    }

    fn mark_clean(&self) -> Result<()> {
        self.tidy()?;
        // Two rounds: the second records that every disk saw the first, so that a copy of a disk
        // taken before now is known for one.
        for clean in [false, true] {
            self.volume.disks.edit(|roster| roster.clean = clean);
            self.volume.disks.publish()?;
        }
        Ok(())
    }
}
