//! The right to write to the disks, which one thread has at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{Access, Volume};
use crate::disk::Feature;
use crate::error::{Error, Result, refuse};
use crate::meta::Changes;
use crate::stripe::Scope;

pub struct Committer<'a> {
    pub(super) volume: &'a Volume,
    pub(super) desk: MutexGuard<'a, Desk>,
}

/// What only the committer may touch.
#[derive(Default)]
pub(super) struct Desk {
    /// Where new data may go.
    pub scope: Scope,
    /// While files are being changed, the background frees no more garbage before then.
    pub garbage_rests_until: Duration,
    /// Reserved, so that writers leave alone a band that a repack has yet to give back.
    pub lent_blocks: u64,
}

impl Volume {
    pub fn lock(&self) -> Result<Committer<'_>> {
        let committer = self.lock_even_if_read_only();
        if self.may_write() { Ok(committer) } else { Err(Error::ReadOnly) }
    }

    /// For what must not come in the middle of a commit, and writes only if it may.
    pub fn lock_even_if_read_only(&self) -> Committer<'_> {
        let desk = self.desk.lock();
        #[cfg(test)]
        self.pending.tell_audit(false);
        Committer { volume: self, desk }
    }

    /// Stops or resumes all writing, as a remount does.
    pub fn set_read_only(&self, read_only: bool) -> Result<()> {
        let committer = self.lock_even_if_read_only();
        let access = *self.access.read();
        match (access, read_only) {
            (Access::ReadOnly, false) => {
                refuse!("the pool was opened read-only; unmount it and mount it again to write")
            }
            (Access::Paused, false) => *self.access.write() = Access::ReadWrite,
            (Access::ReadWrite, true) => {
                *self.access.write() = Access::Paused;
                let synced = committer.commit_all();
                synced.inspect_err(|_| *self.access.write() = Access::ReadWrite)?;
            }
            _ => {}
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Commits records that belong to no file, and any bands that were made since the last commit.
    pub fn save(&self, records: Changes) -> Result<()> {
        let mut edit = self.volume.stripes.begin()?;
        edit.records.changes.extend(records);
        edit.commit(0)
    }

    /// Gives the pool a feature flag, durably. Call this before writing what needs it.
    pub fn enable(&self, feature: Feature) -> Result<()> {
        let disks = &self.volume.disks;
        if !disks.roster().features.has(feature) {
            disks.edit(|roster| roster.features.insert(feature));
        }
        disks.publish()
    }

    /// Call after putting a disk in use.
    pub fn note_arrival(&self) {
        self.volume.store.abandon_copy();
        self.volume.arrivals.fetch_add(1, Relaxed);
        self.volume.space.forget_refusal();
        self.volume.measure();
        self.volume.space.forget_refusal();
        self.volume.note_activity();
    }

    /// Keeps new data out of the bands that exist.
    #[cfg(test)]
    #[allow(dead_code, reason = "a benchmark uses it")]
    pub fn skip_old_bands(&mut self) {
        self.desk.scope.from = self.volume.ledger().next_band;
    }
}
