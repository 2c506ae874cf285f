//! Keeps programs from changing the live files, while receives and rollbacks go on.

use std::sync::atomic::Ordering::SeqCst;

use crate::fs::{Filesystem, Result};

/// Programs may change files again when this is dropped, unless the pool is set to be a replica.
pub(super) struct Pause<'a>(&'a Filesystem);

impl Filesystem {
    /// Sets, durably, whether the pool is a replica. Returns once no program's change can follow.
    pub fn set_replica(&self, is_replica: bool) -> Result<()> {
        let _settled = self.replica.landing.lock();
        let _pause = is_replica.then(|| self.pause_changes());
        self.sync()?;
        let set = self.volume.set_replica(is_replica);
        // A failed write of the labels leaves the flag to the next one.
        self.load_protection();
        Ok(set?)
    }

    pub fn refuses_changes(&self) -> bool {
        self.replica.is_paused.load(SeqCst) || self.replica.is_protected.load(SeqCst)
    }

    pub(in crate::fs) fn load_protection(&self) {
        self.replica.is_protected.store(self.volume.is_replica(), SeqCst);
    }

    /// Call with `Replica::landing` held.
    pub(super) fn pause_changes(&self) -> Pause<'_> {
        self.replica.is_paused.store(true, SeqCst);
        self.locks.wait_for_writers();
        Pause(self)
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.replica.is_paused.store(false, SeqCst);
    }
}
