//! The record of which stripes each disk has missed.
//!
//! Checksums keep a stale block from ever being believed. These marks say what to catch up on.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Band, Edit, Effect, Stripes};
use crate::codec;
use crate::disk::{BandId, DiskId, DiskSet};
use crate::error::Result;
use crate::meta::{Key, Records, Store, Table, Transaction};
use crate::runs::Runs;

/// The sum of one disk's marks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    pub bands: u64,
    pub bytes: u64,
    /// The most that `bytes` has been, to show progress against.
    pub peak_bytes: u64,
}

/// Every disk's backlog as committed, kept in memory so that asking touches no disk.
pub struct Backlogs(Mutex<BTreeMap<DiskId, Backlog>>);

impl Backlogs {
    pub fn load(store: &Store) -> Result<Backlogs> {
        backlogs(store).map(Mutex::new).map(Backlogs)
    }

    pub fn reload(&self, store: &Store) {
        match backlogs(store) {
            Ok(backlogs) => *self.0.lock() = backlogs,
            Err(error) => log::error!("cannot read what the disks have missed: {error}"),
        }
    }

    pub fn of(&self, disk: DiskId) -> Backlog {
        self.0.lock().get(&disk).copied().unwrap_or_default()
    }
}

fn backlogs(records: &impl Records) -> Result<BTreeMap<DiskId, Backlog>> {
    let found = records.scan(Table::Backlog.all(), usize::MAX)?;
    found.iter().map(|(key, bytes)| Ok((DiskId(key.major as u16), codec::decode(bytes)?))).collect()
}

/// The marked stripes of a band, by disk. An empty mark means that the band's file is missing.
pub fn marks(records: &impl Records, band: BandId) -> Result<BTreeMap<DiskId, Runs>> {
    let found = records.scan(band.key(Table::Stale, 0).to_end_of_major(), usize::MAX)?;
    found.iter().map(|(key, bytes)| Ok((DiskId(key.minor as u16), codec::decode(bytes)?))).collect()
}

/// The disks that may lack their part of a stripe.
pub fn disks_behind(
    records: &impl Records,
    disks: &DiskSet,
    band: &Band,
    stripe: u32,
) -> Result<BTreeSet<DiskId>> {
    // In this order: a disk stops being unverified only after it has its marks.
    let mut behind = disks.select(|member, _| member.unverified && band.disks.contains(&member.id));
    let marked =
        marks(records, band.id)?.into_iter().filter(|(_, runs)| runs.contains(stripe.into()));
    behind.extend(marked.map(|(disk, _)| disk));
    Ok(behind)
}

/// How exactly marks are kept.
#[derive(Clone, Copy, PartialEq)]
pub enum Grain {
    Fine,
    /// No mark gets more runs, so a disk catches up on more than it missed. For a full index.
    Coarse,
}

pub fn mark(
    records: &mut Transaction<'_>,
    grain: Grain,
    band: &Band,
    disk: DiskId,
    stripes: &Runs,
) -> Result<()> {
    change(records, grain, band, disk, |old| {
        let mut runs = old.unwrap_or_default();
        runs.extend(stripes.iter());
        Some(runs)
    })
}

fn change(
    records: &mut Transaction<'_>,
    grain: Grain,
    band: &Band,
    disk: DiskId,
    change: impl FnOnce(Option<Runs>) -> Option<Runs>,
) -> Result<()> {
    let key = band.id.key(Table::Stale, disk.0.into());
    let weigh = |runs: &Option<Runs>| match runs {
        Some(runs) => (1, runs.total() * band.strip_bytes()),
        None => (0, 0),
    };
    let old: Option<Runs> = records.load(key)?;
    let before = weigh(&old);
    let most_runs = old.as_ref().map_or(0, |runs| runs.iter().count()).max(1);
    let mut new = change(old);
    if let Some(runs) = &mut new
        && grain == Grain::Coarse
        && runs.iter().count() > most_runs
    {
        *runs = Runs::from_iter(runs.iter().reduce(|first, last| first.start..last.end));
    }
    let after = weigh(&new);
    if before == after {
        return Ok(());
    }
    records.changes.insert(key, new.as_ref().map(codec::encode));

    let key = Key::new(Table::Backlog, disk.0.into(), 0);
    let mut backlog: Backlog = records.load(key)?.unwrap_or_default();
    backlog.bands = (backlog.bands + after.0).saturating_sub(before.0);
    backlog.bytes = (backlog.bytes + after.1).saturating_sub(before.1);
    backlog.peak_bytes = backlog.peak_bytes.max(backlog.bytes);
    records.changes.insert(key, (backlog.bands > 0).then(|| codec::encode(&backlog)));
    Ok(())
}

impl Stripes {
    pub(super) fn grain(&self) -> Grain {
        if self.space.has_record_room(0, Effect::Alters) { Grain::Fine } else { Grain::Coarse }
    }

    /// The disks that have something to catch up on.
    pub fn backlog(&self) -> BTreeMap<DiskId, Backlog> {
        self.backlogs.0.lock().clone()
    }

    /// The first band from `from` on that some disk is behind on, with its marks.
    pub fn next_stale(&self, from: BandId) -> Result<Option<(BandId, BTreeMap<DiskId, Runs>)>> {
        let found = self.store.first(from.key(Table::Stale, 0).to_end_of_table())?;
        let band = found.map(|(key, _)| BandId::from_key(key));
        band.map(|band| Ok((band, marks(&*self.store, band)?))).transpose()
    }
}

impl Edit<'_> {
    /// Marks a disk as lacking all of a band.
    pub fn mark_whole_band(&mut self, band: &Band, disk: DiskId) -> Result<()> {
        self.mark(band, disk, &Runs::from(0..band.stripes.into()))
    }

    pub(super) fn mark(&mut self, band: &Band, disk: DiskId, stripes: &Runs) -> Result<()> {
        mark(&mut self.records, self.grain, band, disk, stripes)
    }

    pub(super) fn unmark(&mut self, band: &Band, disk: DiskId, stripes: &Runs) -> Result<()> {
        change(&mut self.records, self.grain, band, disk, |old| {
            let mut runs = old?;
            stripes.iter().for_each(|run| runs.remove(run));
            (!runs.is_empty()).then_some(runs)
        })
    }
}
