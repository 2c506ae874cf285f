//! Taking a snapshot, and deleting one. Each is one record, committed between two groups.

use std::sync::Arc;

use super::catalog::{Totals, snapshot_key};
use super::version::{FILE_LIMIT, LAST_SNAPSHOT};
use super::{Label, Snapshot, SnapshotId};
use crate::disk::Feature;
use crate::error::{Error, Result, refuse};
use crate::volume::{Change, Committer, Effect, Volume};

/// The most for a snapshot's record and the totals.
const RECORD_BYTES: u64 = 512;

impl Volume {
    /// Makes all that was applied so far a snapshot, durably. No file may have a number from
    /// `watermark` on.
    pub fn take_snapshot(&self, label: Label, watermark: u64) -> Result<Arc<Snapshot>> {
        self.wait_for_turn()?;
        let change = Change { effect: Effect::Alters, ..Change::default() };
        let admission = self.reserve_for(&change, RECORD_BYTES)?;
        let taken = self.between_groups(|committer| committer.add_snapshot(label, watermark));
        self.space.unreserve_records(admission.record_bytes);
        taken
    }

    /// Takes a snapshot out of the list, durably. `free_shared` then gives its space back.
    pub fn delete_snapshot(&self, id: SnapshotId) -> Result<()> {
        self.between_groups(|committer| {
            let snapshot = self.snapshots.living(id)?;
            let now = self.host.wall_clock();
            let until = snapshot.label.locked_until.map(|until| std::time::UNIX_EPOCH + until);
            if let Some(until) = until.filter(|&until| now < until) {
                let (name, until) =
                    (&snapshot.label.name, humantime::format_rfc3339_seconds(until));
                refuse!(
                    "the snapshot {name} is locked until {until}, and cannot be deleted before"
                );
            }
            committer.commit_snapshot(Snapshot { is_dying: true, ..Snapshot::clone(&snapshot) })
        })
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
        if volume.snapshot_named(&label.name).is_some() {
            refuse!("there is a snapshot named {} already; choose another name", label.name);
        }
        let id = volume.snapshots.last_id() + 1;
        let watermark = watermark.max(volume.newest_snapshot().map_or(0, |last| last.watermark));
        if id > LAST_SNAPSHOT || watermark > FILE_LIMIT {
            refuse!("this pool has had too many snapshots or files to take another");
        }
        self.enable(Feature::SNAPSHOTS)?;
        self.commit_snapshot(Snapshot { id, watermark, label, is_dying: false })?;
        volume.snapshots.living(id)
    }

    fn commit_snapshot(&self, snapshot: Snapshot) -> Result<()> {
        let Volume { stripes, snapshots, .. } = self.volume;
        stripes.commit_with(0, |edit, _| {
            edit.records.save(snapshot_key(snapshot.id), &snapshot);
            Totals::change(edit, |totals| totals.last_id = totals.last_id.max(snapshot.id))
        })?;
        snapshots.put(snapshot);
        self.volume.note_activity();
        Ok(())
    }
}
