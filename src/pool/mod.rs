//! A pool's members: making, finding and opening them, and disks that come and go.
//!
//! What the disks hold is the [`Volume`]'s business. A disk is put in use, or changes its role,
//! only with the volume's committer locked. `docs/internals/design.md` has the order of all locks.

mod assemble;
mod attach;
mod blank;
mod claim;
mod clear;
mod create;
mod events;
mod fast;
mod fullness;
mod inventory;
mod key;
mod labels;
mod last_scrub;
mod members;
mod open;
mod replace;
mod spares;
mod status;
mod watch;

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

pub use self::create::{CreateOptions, Created};
pub use self::fullness::is_nearly_full;
pub use self::key::{Encryption, LOSSY_PASSPHRASE, Unlock};
pub use self::last_scrub::{LastScrub, ScrubResult};
pub use self::open::Options;
pub use self::spares::{DEFAULT_SPARE_AFTER, SpareState, SpareStatus};
pub use self::status::{DiskState, DiskStatus, PoolState, Status};
use crate::disk::DiskSet;
use crate::error::Result;
use crate::events::Events;
use crate::volume::Volume;

pub struct Pool {
    volume: Arc<Volume>,
    disks: Arc<DiskSet>,
    warnings: Vec<String>,
    read_only_because: Option<String>,
    /// Why a pool that was opened read-only could be written only by force.
    doubt: Option<&'static str>,
    /// The wrapped key that the pool was opened with, if its passphrase had lost characters.
    lossy_envelope: Option<Bytes>,
    /// Held by whoever is looking at disks that are not in use.
    searching: Mutex<()>,
    watch: Mutex<watch::Watch>,
    spares: Mutex<spares::Spares>,
    observer: Mutex<events::Observer>,
    inventory: Mutex<inventory::Inventory>,
    last_scrub: Mutex<Option<LastScrub>>,
    events: Arc<Events>,
}

impl Pool {
    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume
    }

    pub fn disks(&self) -> &DiskSet {
        &self.disks
    }

    /// What the user should know about how the pool was opened.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    /// Makes everything durable and releases the disks. An error means that changes were lost.
    pub fn close(&self) -> Result<()> {
        let committer = self.volume.lock_even_if_read_only();
        let result = committer.close();
        self.disks.release_all();
        self.release_spares();
        self.watch.lock().stop();
        result
    }
}
