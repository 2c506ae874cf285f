//! Taking a snapshot, renaming one and deleting one. Each is one record, committed between two groups.

use std::sync::Arc;

use super::catalog::{Totals, snapshot_key};
use super::locks::{CLOCK_BYTES, TERM_BYTES};
use super::version::{FILE_LIMIT, LAST_SNAPSHOT};
use super::{Label, Snapshot, SnapshotId};
use crate::disk::Feature;
use crate::error::{Error, Result, refuse};
use crate::meta::Changes;
use crate::text::utc;
use crate::volume::{Change, Committer, Effect, Volume};

/// The most for a snapshot's record and the totals, with the clock and a lock's term.
const RECORD_BYTES: u64 = 512 + CLOCK_BYTES + TERM_BYTES;

impl Volume {
    /// Makes all that was applied so far a snapshot, durably. No file may have a number from
    /// `watermark` on.
    pub fn take_snapshot(&self, label: Label, watermark: u64) -> Result<Arc<Snapshot>> {
        self.amend_snapshot(|committer| committer.add_snapshot(label, watermark))
    }

    pub fn rename_snapshot(&self, id: SnapshotId, name: &str) -> Result<()> {
        self.amend_snapshot(|committer| {
            let mut snapshot = Snapshot::clone(&*self.snapshots.living(id)?);
            if snapshot.label.name != name {
                self.require_unused(name)?;
            }
            snapshot.label.name = name.to_owned();
            committer.commit_snapshot(snapshot, Changes::new())
        })
    }

    /// Takes a snapshot out of the list, durably. `free_shared` then gives its space back.
    pub fn delete_snapshot(&self, id: SnapshotId) -> Result<()> {
        self.note_clock();
        self.between_groups(|committer| {
            let snapshot = self.snapshots.living(id)?;
            if let Some(until) = self.locked_until(&snapshot, &self.read_clock()?)? {
                let (name, until) = (&snapshot.label.name, utc(until));
                refuse!(
                    "the snapshot {name} is locked until {until}, and cannot be deleted before"
                );
            }
            committer.doom(&snapshot)
        })
    }

    /// Deletes a snapshot that `prune` chose under this name, or returns the reason to keep it that
    /// has come up since. One that is gone already is no failure.
    pub fn prune_snapshot(&self, id: SnapshotId, name: &str) -> Result<Option<&'static str>> {
        self.between_groups(|committer| {
            let Ok(snapshot) = self.snapshots.living(id) else { return Ok(None) };
            Ok(Some(if snapshot.label.name != name {
                "it has been renamed"
            } else if self.locked_until(&snapshot, &self.read_clock()?)?.is_some() {
                "it has been locked"
            } else if self.anchored()?.contains(&id) {
                "replication builds on it"
            } else if self.snapshots_after(id, 1).is_empty() {
                "it is the newest snapshot"
            } else {
                return committer.doom(&snapshot).map(|()| None);
            }))
        })
    }

    /// `between_groups`, with room for one snapshot's records.
    pub(super) fn amend_snapshot<T>(
        &self,
        action: impl FnOnce(&mut Committer<'_>) -> Result<T>,
    ) -> Result<T> {
        self.wait_for_turn()?;
        self.note_clock();
        let change = Change { effect: Effect::Alters, ..Change::default() };
        let admission = self.reserve_for(&change, RECORD_BYTES)?;
        let done = self.between_groups(action);
        self.space.unreserve_records(admission.record_bytes);
        done
    }

    fn require_unused(&self, name: &str) -> Result<()> {
        if self.snapshot_named(name).is_some() {
            refuse!("there is a snapshot named {name} already; choose another name");
        }
        Ok(())
    }

    /// Runs `action` with everything committed, and no change on its way in.
    pub(in crate::volume) fn between_groups<T>(
        &self,
        action: impl FnOnce(&mut Committer<'_>) -> Result<T>,
    ) -> Result<T> {
        // Writers then wait only for what they add meanwhile.
        self.sync()?;
        let _gate = self.snapshots.stop_changes();
        // That is compressed here, and not under the lock.
        self.sync()?;
        let mut committer = self.lock()?;
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        committer.commit_all()?;
        action(&mut committer)
    }
}

impl Committer<'_> {
    fn add_snapshot(&self, label: Label, watermark: u64) -> Result<Arc<Snapshot>> {
        let volume = self.volume;
        volume.require_unused(&label.name)?;
        let id = volume.snapshots.last_id() + 1;
        let watermark = watermark.max(volume.newest_snapshot().map_or(0, |last| last.watermark));
        if id > LAST_SNAPSHOT || watermark > FILE_LIMIT {
            refuse!("this pool has had too many snapshots or files to take another");
        }
        self.enable(Feature::SNAPSHOTS)?;
        let snapshot = Snapshot { id, watermark, label, is_dying: false };
        let records = volume.read_clock()?.records_for(&snapshot);
        self.commit_snapshot(snapshot, records)?;
        volume.snapshots.living(id)
    }

    fn doom(&self, snapshot: &Snapshot) -> Result<()> {
        self.commit_snapshot(Snapshot { is_dying: true, ..snapshot.clone() }, Changes::new())
    }

    pub(super) fn commit_snapshot(&self, snapshot: Snapshot, records: Changes) -> Result<()> {
        let Volume { stripes, snapshots, .. } = self.volume;
        stripes.commit_with(0, |edit, _| {
            edit.records.changes.extend(records.clone());
            edit.records.save(snapshot_key(snapshot.id), &snapshot);
            Totals::change(edit, |totals| totals.last_id = totals.last_id.max(snapshot.id))
        })?;
        snapshots.put(snapshot);
        self.volume.note_activity();
        Ok(())
    }
}
