//! The list of snapshots, which is kept in memory as it is committed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde::{Deserialize, Serialize};

use super::SnapshotId;
use crate::codec;
use crate::error::{Error, Result, refuse};
use crate::meta::{Key, Records, Table};
use crate::stripe::Edit;
use crate::volume::{BLOCK_BYTES, Volume};

/// What people know a snapshot by. Times count from 1970.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    /// Random, and the same in every pool that has this snapshot.
    pub guid: [u8; 16],
    pub taken: Duration,
    pub locked_until: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    #[serde(skip)]
    pub id: SnapshotId,
    /// No file from this number on is in it, so those need no shadow.
    pub watermark: u64,
    pub label: Label,
    /// It was deleted, and its shadows have yet to be.
    pub(super) is_dying: bool,
}

/// Exists for as long as any snapshot's record does.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Totals {
    pub last_id: SnapshotId,
    /// In all shadows.
    pub held_blocks: u64,
}

#[derive(Default)]
pub struct Snapshots {
    /// Shared by each change while it is admitted, so that the newest snapshot stays the newest.
    gate: RwLock<()>,
    /// Only the committer changes it.
    list: RwLock<List>,
    /// Without the list, a commit would destroy what snapshots need.
    is_unreadable: bool,
}

#[derive(Default)]
struct List {
    living: BTreeMap<SnapshotId, Arc<Snapshot>>,
    dying: BTreeMap<SnapshotId, Arc<Snapshot>>,
    /// Outlives the totals, since the kernel may still know a deleted snapshot's files by number.
    last_id: SnapshotId,
}

pub(super) fn snapshot_key(id: SnapshotId) -> Key {
    Key::new(Table::Snapshot, id.into(), 0)
}

pub(super) fn changed_key(id: SnapshotId, file: u64) -> Key {
    Key::new(Table::Changed, id.into(), file)
}

impl Totals {
    pub const KEY: Key = Table::Snapshot.only();

    pub fn load(records: &impl Records) -> Result<Totals> {
        Ok(records.load(Totals::KEY)?.unwrap_or_default())
    }

    pub fn change(edit: &mut Edit<'_>, change: impl FnOnce(&mut Totals)) -> Result<()> {
        let mut totals = Totals::load(&edit.records)?;
        change(&mut totals);
        edit.records.save(Totals::KEY, &totals);
        Ok(())
    }
}

impl Snapshots {
    /// If the list cannot be read, the live files still can.
    pub fn load(records: &impl Records) -> Snapshots {
        let snapshots = Snapshots::default();
        let loaded = Totals::load(records).and_then(|totals| {
            snapshots.list.write().last_id = totals.last_id;
            for (key, value) in records.scan(snapshot_key(1).to_end_of_table(), usize::MAX)? {
                snapshots.put(Snapshot { id: key.major as SnapshotId, ..codec::decode(&value)? });
            }
            Ok(())
        });
        Snapshots { is_unreadable: loaded.is_err(), ..snapshots }
    }

    pub fn require_readable(&self) -> Result<()> {
        if self.is_unreadable {
            refuse!(
                "the list of snapshots is damaged, so a write could harm them; mount with `-o ro`, \
                 or save the files with `twillfs extract`"
            );
        }
        Ok(())
    }

    pub fn keep_steady(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read()
    }

    pub(super) fn stop_changes(&self) -> RwLockWriteGuard<'_, ()> {
        self.gate.write()
    }

    pub(super) fn living(&self, id: SnapshotId) -> Result<Arc<Snapshot>> {
        self.list.read().living.get(&id).cloned().ok_or(Error::SnapshotGone)
    }

    /// The newest living snapshot that is older than `id`.
    pub(super) fn before(&self, id: SnapshotId) -> Option<Arc<Snapshot>> {
        self.list.read().living.range(..id).next_back().map(|(_, snapshot)| snapshot.clone())
    }

    pub(super) fn oldest_dying(&self) -> Option<SnapshotId> {
        self.list.read().dying.keys().next().copied()
    }

    /// The oldest of each run of deleted snapshots that no living one interrupts.
    pub(super) fn mergeable(&self, limit: usize) -> Vec<SnapshotId> {
        let list = self.list.read();
        let next_run = |&id: &SnapshotId| {
            let (&living, _) = list.living.range(id..).next()?;
            list.dying.range(living..).next().map(|(&id, _)| id)
        };
        std::iter::successors(list.dying.keys().next().copied(), next_run).take(limit).collect()
    }

    pub(super) fn last_id(&self) -> SnapshotId {
        self.list.read().last_id
    }

    /// Living and dying.
    pub fn count(&self) -> usize {
        let list = self.list.read();
        list.living.len() + list.dying.len()
    }

    /// Call once its record is committed.
    pub(super) fn put(&self, snapshot: Snapshot) {
        let list = &mut *self.list.write();
        list.last_id = list.last_id.max(snapshot.id);
        list.living.remove(&snapshot.id);
        let part = if snapshot.is_dying { &mut list.dying } else { &mut list.living };
        part.insert(snapshot.id, Arc::new(snapshot));
    }

    pub(super) fn bury(&self, id: SnapshotId) {
        self.list.write().dying.remove(&id);
    }
}

impl Volume {
    /// The oldest first.
    pub fn snapshots(&self) -> Vec<Arc<Snapshot>> {
        self.snapshots_after(0, usize::MAX)
    }

    pub fn snapshots_after(&self, id: SnapshotId, limit: usize) -> Vec<Arc<Snapshot>> {
        let list = self.snapshots.list.read();
        list.living.range(id.saturating_add(1)..).take(limit).map(|(_, one)| one.clone()).collect()
    }

    pub fn snapshot(&self, id: SnapshotId) -> Result<Arc<Snapshot>> {
        self.snapshots.living(id)
    }

    pub fn snapshot_named(&self, name: &str) -> Option<Arc<Snapshot>> {
        let list = self.snapshots.list.read();
        list.living.values().find(|snapshot| snapshot.label.name == name).cloned()
    }

    pub fn newest_snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshots.before(SnapshotId::MAX)
    }

    pub fn snapshot_count(&self) -> usize {
        self.snapshots.list.read().living.len()
    }

    /// Whether there has been a snapshot at any time since the pool was opened.
    pub fn has_had_snapshots(&self) -> bool {
        self.snapshots.last_id() > 0
    }

    pub fn is_deleting_snapshots(&self) -> bool {
        self.snapshots.oldest_dying().is_some()
    }

    /// The data that live files have overwritten or deleted, and snapshots still hold.
    pub fn snapshot_bytes(&self) -> Result<u64> {
        if self.snapshots.count() == 0 {
            return Ok(0);
        }
        Ok(Totals::load(&*self.store)?.held_blocks * BLOCK_BYTES as u64)
    }
}
