//! Putting a whole, sound stream in place. All that can refuse comes before the point of no return,
//! and all that comes after can be done again by the next mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::Onlooker;
use super::failure::{Failure, Result};
use super::pair::for_each_pair;
use super::receive::{Receipt, Terms};
use super::stream::{Guid, Header};
use crate::codec;
use crate::error::Error as PoolError;
use crate::fs::records::{Bucket, INODE_COUNTER_KEY, Target};
use crate::fs::{self, Filesystem, InodeId, MAX_NAME_BYTES, ROOT};
use crate::meta::{Records, Table};
use crate::text::plain;
use crate::volume::{Anchor, Interval, Label, Note, Snapshot, SnapshotId};

/// A write while a rollback is staged means another snapshot, and a little more to stage.
const ROLLBACK_TRIES: u32 = 3;
/// In place of a watermark, for a landing that brings no snapshot. Release 0.2.0 can finish it too,
/// and then takes one under the note's label.
pub const NO_SNAPSHOT: u64 = 0;

impl Filesystem {
    pub(super) fn land(
        &self,
        header: &Header,
        base: Option<Arc<Snapshot>>,
        terms: Terms,
        onlooker: &dyn Onlooker,
    ) -> Result<Receipt> {
        let (mut landings, mut tries) = (self.replica.landing.lock(), 1);
        let (label, kept) = loop {
            match self.prepare(header, base.as_deref(), terms, onlooker) {
                Err(Failure::Written(_) | Failure::NotEmpty)
                    if terms.rolls_back && tries < ROLLBACK_TRIES =>
                {
                    tries += 1
                }
                prepared => break prepared?,
            }
        };
        let guid = label.guid;
        self.commit_landing(&mut landings, label, header.watermark)?;
        let snapshot = self.snapshot_with(guid).expect("no snapshot goes while `landings` is held");
        let kept_in = kept.map(|kept| kept.label.name.clone());
        Ok(Receipt { snapshot, sent_as: header.name.clone(), kept_in })
    }

    /// The point of no return, and all that follows it.
    pub(super) fn commit_landing(
        &self,
        landings: &mut u64,
        label: Label,
        watermark: u64,
    ) -> Result<()> {
        *landings += 1;
        // Whoever finishes the landing takes a missing counter for zero.
        let counter = self.volume.load(INODE_COUNTER_KEY).map(|it| it.unwrap_or(ROOT + 1));
        let note = (Note::Landing.key(), Some(codec::encode(&(&label, watermark))));
        let save = |counter: u64| {
            self.volume
                .save_for_landing([note, (INODE_COUNTER_KEY, Some(codec::encode(&counter)))].into())
        };
        (counter.and_then(save))
            .map_err(fs::Error::from)
            .and_then(|()| self.complete(label, watermark))
            .map_err(Failure::Unfinished)
    }

    /// Returns the new snapshot's label, and the snapshot that a rollback keeps the files in.
    /// Writers are then kept out, unless it fails.
    fn prepare(
        &self,
        header: &Header,
        base: Option<&Snapshot>,
        terms: Terms,
        onlooker: &dyn Onlooker,
    ) -> Result<(Label, Option<Arc<Snapshot>>)> {
        self.require_no_maps()?;
        let kept = match self.require_unchanged(base) {
            Err(Failure::Written(_) | Failure::NotEmpty) if terms.rolls_back => {
                Some(self.stage_rollback(&format!("before-{}", header.name), base, onlooker)?)
            }
            other => other.map(|()| None)?,
        };
        let label = self.new_label(&self.free_name(&header.name, header.guid)?, terms.lock);
        self.close_for_landing(kept.as_deref().or(base))?;
        Ok((Label { guid: header.guid, taken: header.taken, ..label }, kept))
    }

    /// Makes the last checks, with the live files still those of `current`. Writers are then kept
    /// out, unless it fails.
    pub(super) fn close_for_landing(&self, current: Option<&Snapshot>) -> Result<()> {
        let volume = &self.volume;
        self.await_staged_orphans()?;
        volume.reserve_landing_room()?;
        self.note_files_before_landing();
        let last_checks = || {
            volume.keep_writers_out()?;
            self.require_unchanged(current)?;
            self.require_no_users()?;
            if volume.staging_is_damaged()? {
                Err(Failure::Spoiled)
            } else {
                self.announce_landing()
            }
        };
        last_checks().inspect_err(|_| volume.let_writers_in())
    }

    /// Goes on with a landing that a crash or a failure cut short, if there is one.
    pub(super) fn finish_landing(&self) -> Result<()> {
        let _landing = self.replica.landing.lock();
        let finish = || match self.volume.load(Note::Landing.key())? {
            Some((label, watermark)) => self.complete(label, watermark),
            None => {
                // Its commit failed, and this one makes sure that no crash brings it back.
                self.volume.save_for_landing([(Note::Landing.key(), None)].into())?;
                self.volume.let_writers_in();
                Ok(())
            }
        };
        if self.volume.is_landing() { finish().map_err(Failure::Unfinished) } else { Ok(()) }
    }

    /// Keeps a landing from beginning, and waits for one that has. It holds their count.
    pub(in crate::fs) fn between_landings(&self) -> fs::Result<MutexGuard<'_, u64>> {
        let landing = self.replica.landing.lock();
        if self.volume.is_landing() { Err(PoolError::ReadOnly.into()) } else { Ok(landing) }
    }

    /// The same for deleting a snapshot, which may be what lets a stuck landing finish.
    pub(in crate::fs) fn before_deleting(&self, id: SnapshotId) -> fs::Result<MutexGuard<'_, u64>> {
        let landing = self.replica.landing.lock();
        let is_newest = self.volume.newest_snapshot().is_some_and(|newest| newest.id == id);
        if is_newest && self.volume.is_landing() {
            Err(PoolError::ReadOnly.into())
        } else {
            Ok(landing)
        }
    }

    /// Fails for a number that was reserved before a landing, which may have brought a file with it.
    pub(in crate::fs) fn require_unreceived(&self, id: InodeId) -> fs::Result<()> {
        if id < self.replica.floor.load(SeqCst) { Err(PoolError::ReadOnly.into()) } else { Ok(()) }
    }

    /// `wanted`, or if a snapshot has that name, the same with part of `guid`.
    pub(super) fn free_name(&self, wanted: &str, guid: Guid) -> Result<String> {
        let suffix = format!("-{:08x}", u128::from_be_bytes(guid) >> 96);
        let cut = |most_bytes| &wanted[..wanted.floor_char_boundary(most_bytes)];
        let names = [
            cut(MAX_NAME_BYTES).to_owned(),
            cut(MAX_NAME_BYTES - suffix.len()).to_owned() + &suffix,
        ];
        names.into_iter().find(|name| self.volume.snapshot_named(name).is_none()).ok_or_else(|| {
            Failure::Refused(format!("this pool has another snapshot named {}", plain(wanted)))
        })
    }

    fn complete(&self, label: Label, watermark: u64) -> fs::Result<()> {
        let mut snapshot = self.snapshot_with(label.guid);
        if snapshot.is_none() {
            self.raise_counter(watermark)?;
            while self.volume.land_some()? {}
            self.volume.release_landing_room();
            snapshot =
                (watermark != NO_SNAPSHOT).then(|| self.take_own_snapshot(label)).transpose()?;
        }
        let id = snapshot.map(|snapshot| snapshot.id);
        if let Err(failure) = self.tell_of_changes(id) {
            log::warn!("the kernel may show old files until the pool is mounted again: {failure}");
        }
        // An operation that has read the old files is refused before any is let in.
        self.locks.wait_for_writers();
        if let Some(Err(error)) = id.map(|id| self.volume.anchor(Anchor::Received, id)) {
            log::warn!("prune may delete the snapshot that was just received: {error}");
        }
        self.volume.end_landing()?;
        self.delete_refused_orphans();
        Ok(())
    }

    fn raise_counter(&self, watermark: u64) -> fs::Result<()> {
        let mut reserved = self.reserved_inodes.lock();
        let counter = watermark.max(self.volume.load(INODE_COUNTER_KEY)?.unwrap_or(0));
        self.volume
            .save_for_landing([(INODE_COUNTER_KEY, Some(codec::encode(&counter)))].into())?;
        self.replica.floor.store(counter, SeqCst);
        *reserved = 0..0;
        Ok(())
    }

    /// All that the landing touched is among the changes since the snapshot before.
    fn tell_of_changes(&self, to: Option<SnapshotId>) -> Result<()> {
        let mut earlier = self.volume.snapshots().into_iter().map(|snapshot| snapshot.id);
        let interval = Interval { from: earlier.rfind(|id| to.is_none_or(|to| *id < to)), to };
        self.invalidate(|stale| {
            for_each_pair(&self.volume, interval, ROOT, |pair| {
                if !stale.inode(pair.file) {
                    return Ok(());
                }
                pair.for_each_record(Table::Entry, 0, |_, older, newer| {
                    for bucket in older.iter().chain(&newer) {
                        for (name, _) in codec::decode::<Bucket<Target>>(bucket)? {
                            stale.name(pair.file, OsStr::from_bytes(&name));
                        }
                    }
                    Ok(())
                })
            })
        })
    }
}
