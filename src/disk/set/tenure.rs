//! Notices that another mount has written the pool, and then stops writing for good.
//!
//! Neither locks nor claims prevent that while the disks are away, or once a claim was deleted.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::State;
use crate::disk::label::{self, Found};
use crate::disk::{Disk, DiskSet, Standing};

#[derive(Debug, thiserror::Error)]
#[error("another mount has written the pool; unmount this one")]
pub struct TakenOver;

/// The latest round of labels that this mount, or a crashed one before it, can have written.
/// Another mount starts with three rounds, and so passes it.
#[derive(Clone)]
pub struct Tenure {
    pool: u64,
    last_epoch: Arc<AtomicU64>,
}

impl Tenure {
    pub(super) fn new(pool: u64, found_epoch: u64) -> Tenure {
        Tenure { pool, last_epoch: Arc::new(AtomicU64::new(found_epoch + 1)) }
    }

    pub(super) fn extend_to(&self, epoch: u64) {
        self.last_epoch.fetch_max(epoch, SeqCst);
    }

    /// Fails unless the disk is still ours to write.
    pub fn require(&self, disk: &dyn Disk) -> io::Result<()> {
        label::require(disk)?;
        disk.claim()?;
        if !disk.label_has_changed() {
            return Ok(());
        }
        match label::read(disk) {
            Found::Label(label)
                if label.roster.pool == self.pool
                    && label.roster.epoch > self.last_epoch.load(SeqCst) =>
            {
                Err(io::Error::other(TakenOver))
            }
            _ => Ok(()),
        }
    }
}

impl DiskSet {
    pub fn is_taken_over(&self) -> bool {
        self.state.lock().is_taken_over
    }
}

impl State {
    /// Leaves every disk to the other mount.
    pub(super) fn give_way(&mut self) {
        log::error!("{TakenOver}; what was not synced here is lost");
        self.is_taken_over = true;
        self.links.clear();
        for id in self.select(|_, _| true) {
            self.detach(id, Standing::Offline, &TakenOver.to_string());
        }
    }
}
