//! An open pool on a simulated machine, with the daemon's threads replaced by calls.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::crypt::{Cost, Passphrase};
use crate::disk::Host;
use crate::disk::sim::{DriveId, SimHost};
use crate::error::Error;
use crate::fs::{self, Filesystem};
use crate::pool::{CreateOptions, Encryption, Options, Pool, Unlock};
use crate::repair::{Repair, Step};

const BEAT: Duration = Duration::from_millis(500);
/// Long enough for every timer that follows a change or a disk's return.
const QUIET_BEATS: usize = 10;
const MOST_BEATS: usize = 100_000;

pub struct Rig {
    pub host: Arc<SimHost>,
    pub pool: Arc<Pool>,
    pub fs: Filesystem,
    pub repair: Repair,
}

pub fn homes(drives: &[DriveId]) -> Vec<PathBuf> {
    drives.iter().map(|&drive| SimHost::home(drive)).collect()
}

/// With the passphrase that `Rig::open` tries unless it is given another.
pub fn encryption() -> Encryption {
    Encryption { passphrase: Passphrase::new("open sesame").unwrap(), cost: Cost::LEAST }
}

impl Rig {
    /// Makes a pool on `drives`, and opens it.
    pub fn create(host: &Arc<SimHost>, drives: &[DriveId], options: &CreateOptions) -> Rig {
        Pool::create(host.clone(), &homes(drives), options).unwrap();
        Rig::open(host, drives, Options::default()).unwrap()
    }

    pub fn open(
        host: &Arc<SimHost>,
        drives: &[DriveId],
        mut options: Options,
    ) -> Result<Rig, Error> {
        if let Unlock::Never = options.unlock {
            options.unlock = Unlock::Ask(|| Ok(encryption().passphrase));
        }
        let pool = Pool::open(host.clone(), &homes(drives), options)?;
        let fs = Filesystem::open(pool.volume().clone()).map_err(|error| match error {
            fs::Error::Pool(error) => error,
            other => Error::Refused(other.to_string()),
        })?;
        Ok(Rig { host: host.clone(), repair: Repair::new(pool.clone()), pool, fs })
    }

    /// One turn for each of the daemon's threads. Returns what the repair thread did.
    pub fn beat(&self) -> Step {
        self.pool.watch_disks();
        // The daemon logs a failed commit and tries again, as the next beat does.
        let _ = self.pool.volume().tick();
        self.repair.step()
    }

    /// Lets time pass until the pool has nothing more to do, or the machine stops.
    pub fn settle(&self) {
        let mut quiet_beats = 0;
        for _ in 0..MOST_BEATS {
            let (step, volume) = (self.beat(), self.pool.volume());
            let idle = step == Step::Idle && !volume.has_garbage() && !volume.can_fold();
            let stuck = !self.pool.volume().may_write() || !self.pool.disks().is_available();
            quiet_beats = if idle || stuck { quiet_beats + 1 } else { 0 };
            if quiet_beats == QUIET_BEATS || self.host.has_stopped() {
                return;
            }
            if step != Step::Worked {
                self.host.advance(BEAT);
            }
        }
        panic!("still busy after {:?}: {:?}", self.host.uptime(), self.repair.jobs());
    }
}
