//! Waiting ever longer before trying again what failed, so that a stuck pool lets its disks sleep.

use std::time::Duration;

use super::Volume;

const LONGEST: Duration = Duration::from_secs(3600);

pub struct Rest {
    length: Duration,
    until: Duration,
    /// The pool's count of arrivals when the failed work began. A disk's arrival ends any rest.
    arrivals: u64,
}

impl Rest {
    pub fn after(last: Option<&Rest>, first: Duration, volume: &Volume, arrivals: u64) -> Rest {
        let last = last.filter(|last| last.arrivals == arrivals);
        let length = last.map_or(first, |last| (last.length * 2).min(LONGEST));
        Rest { length, until: volume.host().uptime() + length, arrivals }
    }

    pub fn lasts(&self, volume: &Volume) -> bool {
        self.arrivals == volume.arrivals() && volume.host().uptime() < self.until
    }
}
